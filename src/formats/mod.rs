//! Readers: bytes to a recording. Whatever the bytes, [`open`] gives a refusal that costs one
//! recording, or a recording within [`limits`] whose parts agree.
//!
//! A new format is a file here, a line in [`FORMATS`], and a sample in `tests/reference/formats`.

pub mod audio;
pub mod bids;
mod binary;
mod brainvision;
#[cfg(test)]
mod cases;
pub mod companions;
mod curry;
mod doubts;
pub mod edf;
mod eeg_table;
mod egi;
mod encoding;
mod eye_samples;
mod eye_table;
mod eyelink;
mod fif;
mod gdf;
mod grid;
mod input;
mod joins;
pub mod limits;
mod matlab;
pub mod montage;
mod neuroscan;
mod nihon_kohden;
mod part;
mod pauses;
mod raster;
mod records;
#[cfg(any(test, fuzzing))]
pub mod samples;
mod settle;
pub mod sheet;
mod signals;
mod stamps;
#[cfg(test)]
mod tests;
pub mod text;
mod thousands;
pub mod torch;
pub mod transcript;
mod validity;
mod voltage;
mod workbook;
mod xdf;
mod xml;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

pub use self::eye_table::ColumnMap;
pub use self::input::{File, Folder, Hints, Input, parts};
pub use self::voltage::Voltage;
use crate::base::error::{Error, Result};
use crate::recording::Modality::{Audio, Eeg, Eye, Transcript};
use crate::recording::{Modality, Recording};

pub const NO_CONTENT: &str =
    "it is a git-annex link whose content is not here; `datalad get` or `git annex get` fetches it";

#[derive(Clone, Copy)]
struct Format {
    modality: Modality,
    extensions: &'static [&'static str],
    read: fn(&Input) -> Result<Recording>,
}

const EDF: &Format = &FORMATS[0];
const CURRY: &Format = &Format { modality: Eeg, extensions: &["cdt", "dap"], read: curry::read };
const EEG_TABLE: &Format =
    &Format { modality: Eeg, extensions: &["csv", "tsv", "txt", "dat"], read: eeg_table::read };
const PHYSIO: &Format = &Format { modality: Eye, extensions: &[], read: bids::eyetrack::read };

/// The first format of a modality also takes the files whose extension no format lists.
const FORMATS: &[Format] = &[
    Format {
        modality: Eeg,
        extensions: &["edf", "bdf", "rec"],
        read: |input| edf::read(input.file.clone(), input.hints),
    },
    Format { modality: Eeg, extensions: &["vhdr"], read: brainvision::read },
    Format { modality: Eeg, extensions: &["set", "mat"], read: matlab::read },
    Format { modality: Eeg, extensions: &["raw"], read: egi::simple::read },
    Format { modality: Eeg, extensions: &["mff"], read: egi::mff::read },
    Format { modality: Eeg, extensions: &["fif"], read: fif::read },
    Format { modality: Eeg, extensions: &["cnt"], read: neuroscan::read },
    *CURRY,
    Format { modality: Eeg, extensions: &["eeg"], read: nihon_kohden::read },
    Format { modality: Eeg, extensions: &["gdf"], read: gdf::read },
    Format { modality: Eeg, extensions: &["xdf", "xdfz"], read: xdf::read_eeg },
    Format {
        modality: Eye,
        extensions: &["tsv", "csv", "txt"],
        read: |input| eye_table::read(input.file.clone(), input.hints),
    },
    Format {
        modality: Eye,
        extensions: &["asc"],
        read: |input| eyelink::read(input.file.clone(), input.hints),
    },
    Format { modality: Eye, extensions: &["xdf", "xdfz"], read: xdf::read_eye },
    Format {
        modality: Audio,
        extensions: &["wav", "flac", "mp3"],
        read: |input| audio::read(input.file.clone(), input.hints),
    },
    Format {
        modality: Transcript,
        extensions: &["srt", "vtt", "json", "txt", "csv", "tsv", "textgrid"],
        read: |input| transcript::read(input.file.clone(), input.hints),
    },
];

fn extension(path: &str) -> String {
    parts(path.to_lowercase().trim_end_matches(".gz")).2
}

fn candidates(modality: Option<Modality>) -> impl Iterator<Item = &'static Format> {
    FORMATS.iter().filter(move |format| modality.is_none_or(|modality| format.modality == modality))
}

fn by_extension(path: &str, modality: Option<Modality>) -> Option<&'static Format> {
    let extension = extension(path);
    candidates(modality).find(|format| format.extensions.contains(&extension.as_str()))
}

/// Whether a file is named like a recording of this modality. Text is not taken for EEG, since most
/// text is none.
pub fn looks_like(path: &str, modality: Modality) -> bool {
    by_extension(path, Some(modality)).is_some()
}

/// What a file begins with comes before what it is called.
fn choose(path: &str, head: &[u8], modality: Option<Modality>, hints: &Hints) -> &'static Format {
    if modality.is_none_or(|modality| modality == Eeg) {
        // A table may begin with a zero and spaces too, but an EDF header has no line end.
        let is_edf = head.starts_with(b"0       ") && !head[..head.len().min(256)].contains(&b'\n');
        if is_edf || head.starts_with(b"\xffBIOSEMI") {
            return EDF;
        }

        let is_text = EEG_TABLE.extensions.contains(&extension(path).as_str());
        if is_text && (modality.is_some() || eeg_table::recognises(head)) {
            return EEG_TABLE;
        }
    }

    if hints.bids && path.ends_with(bids::names::PHYSIO) {
        return PHYSIO;
    }
    by_extension(path, modality).or_else(|| candidates(modality).next()).unwrap_or(EDF)
}

/// A file's content, whether it is gzipped or not.
fn unpacked(file: Arc<dyn File>) -> Result<Arc<dyn File>> {
    if file.read_one(0..file.size().min(3))?[..] != [0x1f, 0x8b, 8] {
        return Ok(file);
    }
    let packed = file.whole("a gzipped file", limits::WHOLE_BYTES)?;
    Ok(Arc::new(text::unpack(flate2::read::MultiGzDecoder::new(&packed[..]), limits::WHOLE_BYTES)?))
}

/// Gives files as they are, and refuses the stand-ins that version control leaves for large ones.
struct Fetched<'a>(&'a dyn Folder);

impl Folder for Fetched<'_> {
    fn file(&self, path: &str) -> Result<Option<Arc<dyn File>>> {
        let Some(file) = self.0.file(path)? else { return Ok(None) };

        if file.size() < 1024
            && let Some(why) = stand_in(&file.read_one(0..file.size())?)
        {
            let name = &path[parts(path).0.len()..];
            return Err(Error::input("no_content", format!("`{name}`: {why}")));
        }
        Ok(Some(file))
    }
}

/// What to tell the user, if a small file only points to its content.
fn stand_in(bytes: &[u8]) -> Option<&'static str> {
    let content = String::from_utf8_lossy(bytes);
    let content = content.trim_start_matches(['.', '/']);

    if content.starts_with("annex/objects/") || content.starts_with("git/annex/objects/") {
        Some(NO_CONTENT)
    } else if content.starts_with("version https://git-lfs") {
        Some("it is a Git LFS pointer whose content is not here; `git lfs pull` fetches it")
    } else {
        None
    }
}

/// Opens the recording at a path of a folder. Errors leave naming it to the caller.
pub fn open(
    recording: &str,
    folder: &dyn Folder,
    companions: &[String],
    modality: Option<Modality>,
    hints: &Hints,
) -> Result<Recording> {
    let path = &companions::main_file(recording);
    let folder = &Fetched(folder);
    let file = folder.file(path)?.ok_or_else(|| Error::input("unreadable", "no such file"))?;
    let file = unpacked(file)?;
    if file.size() == 0 {
        return Err(Error::input("empty", "the file is empty"));
    }

    let head = file.read_one(0..file.size().min(2048))?;
    let is_curry = modality.is_none_or(|own| own == Eeg) && curry::owns(path, companions);
    let format = if is_curry { CURRY } else { choose(recording, &head, modality, hints) };

    // A sidecar's unit comes before the source's.
    let own_hints = Hints { unit: hints.unit.filter(|_| !hints.bids), ..hints.clone() };
    let input = Input { path, file, folder, companions, hints: &own_hints };
    let recording = (format.read)(&input)?;
    settle::settled(recording, &Input { hints, ..input })
}

/// Opens a recording that is one file in memory. `name` only chooses the reader.
pub fn open_bytes(
    name: &str,
    content: impl Into<Bytes>,
    modality: Option<Modality>,
    hints: &Hints,
) -> Result<Recording> {
    open(name, &BTreeMap::from([(name.to_owned(), content.into())]), &[], modality, hints)
}
