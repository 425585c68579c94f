//! Readers: bytes to a recording. A new format is a file here and a line in [`FORMATS`].

pub mod audio;
mod binary;
pub mod edf;
mod eye_samples;
mod eye_table;
mod eyelink;
pub mod montage;
pub mod sheet;
pub mod text;
pub mod torch;
pub mod transcript;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use eye_table::ColumnMap;

use crate::error::{Error, Result};
use crate::recording::{Modality, Recording};

/// A file that can be read in pieces, wherever it is.
pub trait File: Send + Sync {
    fn size(&self) -> u64;

    fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>>;

    fn read_one(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.read(&[range])?.remove(0))
    }
}

impl File for Bytes {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        Ok(ranges.iter().map(|range| self.slice(range.start as usize..range.end as usize)).collect())
    }
}

/// A unit of voltage.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Voltage {
    V,
    #[serde(rename = "mV")]
    Millivolts,
    #[serde(rename = "uV", alias = "µV", alias = "μV")]
    Microvolts,
    #[serde(rename = "nV")]
    Nanovolts,
}

impl Voltage {
    pub fn parse(unit: &str) -> Option<Self> {
        match unit.to_lowercase().trim_end_matches('s') {
            "v" | "volt" => Some(Self::V),
            "mv" | "millivolt" => Some(Self::Millivolts),
            "uv" | "µv" | "μv" | "microv" | "microvolt" | "uvolt" => Some(Self::Microvolts),
            "nv" | "nanovolt" => Some(Self::Nanovolts),
            _ => None,
        }
    }

    pub fn in_microvolts(self) -> f64 {
        match self {
            Self::V => 1e6,
            Self::Millivolts => 1e3,
            Self::Microvolts => 1.0,
            Self::Nanovolts => 1e-3,
        }
    }
}

/// What the user has said about files that do not say it themselves.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Hints {
    pub unit: Option<Voltage>,
    pub columns: Option<ColumnMap>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speaker: Option<String>,
}

struct Format {
    modality: Modality,
    extensions: &'static [&'static str],
    read: fn(Arc<dyn File>, &Hints) -> Result<Recording>,
}

/// The first format of a modality also takes the files whose extension no format lists.
const FORMATS: &[Format] = &[
    Format { modality: Modality::Eeg, extensions: &["edf", "bdf", "rec"], read: edf::read },
    Format { modality: Modality::Eye, extensions: &["tsv", "csv", "txt"], read: eye_table::read },
    Format { modality: Modality::Eye, extensions: &["asc"], read: eyelink::read },
    Format { modality: Modality::Audio, extensions: &["wav", "flac", "mp3"], read: audio::read },
    Format { modality: Modality::Transcript, extensions: &["srt", "vtt", "json", "txt", "csv", "tsv"], read: transcript::read },
];

fn candidates(modality: Option<Modality>) -> impl Iterator<Item = &'static Format> {
    FORMATS.iter().filter(move |format| modality.is_none_or(|modality| format.modality == modality))
}

fn by_extension(path: &str, modality: Option<Modality>) -> Option<&'static Format> {
    let path = path.to_lowercase();
    let (_, extension) = path.trim_end_matches(".gz").rsplit_once('.')?;
    candidates(modality).find(|format| format.extensions.contains(&extension))
}

/// Whether a file is named like a recording of this modality.
pub fn looks_like(path: &str, modality: Modality) -> bool {
    by_extension(path, Some(modality)).is_some()
}

/// Opens a recording. `path` only chooses the reader; errors leave naming the file to the caller.
pub fn open(path: &str, mut file: Arc<dyn File>, modality: Option<Modality>, hints: &Hints) -> Result<Recording> {
    if file.size() >= 2 && file.read_one(0..2)?[..] == [0x1f, 0x8b] {
        file = Arc::new(text::gunzip(&file.read_one(0..file.size())?)?);
    }
    if file.size() == 0 {
        return Err(Error::input("empty", "the file is empty"));
    }
    let format = by_extension(path, modality).or_else(|| candidates(modality).next());
    let mut recording = (format.expect("every modality has a format").read)(file, hints)?;
    recording.events.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
    Ok(recording)
}
