//! A recording as every reader presents it: channels, continuous segments, events and findings.
//! Samples are read in pieces, so that no recording has to fit in memory.

pub mod electrodes;
pub mod eye;
mod paired;
pub mod positions;
pub mod words;

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::paired::Paired;
use crate::base::error::{Error, Kind, Result};
pub use crate::base::ranges::pieces;

/// The unit of every voltage.
pub const MICROVOLTS: &str = "µV";

/// A kind of signal.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Modality {
    /// EEG.
    Eeg,
    /// Pupil sizes and gaze.
    Eye,
    /// Sound.
    Audio,
    /// The words that were spoken; also written `text`.
    #[serde(alias = "text")]
    Transcript,
}

impl Modality {
    pub const ALL: [Self; 4] = [Self::Eeg, Self::Eye, Self::Audio, Self::Transcript];
    /// The two that a [`Paired`], and so a [`Window`], holds.
    pub const PAIR: [Self; 2] = [Self::Eeg, Self::Eye];

    pub fn name(self) -> &'static str {
        match self {
            Self::Eeg => "eeg",
            Self::Eye => "eye",
            Self::Audio => "audio",
            Self::Transcript => "transcript",
        }
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Channel {
    /// Unique within the recording.
    pub name: String,
    /// [`MICROVOLTS`] for a voltage, the file's own word for anything else, empty if unknown.
    pub unit: String,
    pub rate_hz: f64,
    /// Whether it carries the recording's modality, unlike a trigger, an ECG or a dummy.
    pub primary: bool,
}

/// A stretch without gaps. Times count from the recording's first sample.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Segment {
    pub start_s: f64,
    pub duration_s: f64,
}

impl Segment {
    pub fn samples(&self, rate_hz: f64) -> usize {
        (self.duration_s * rate_hz).round() as usize
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Event {
    pub onset_s: f64,
    pub duration_s: f64,
    pub description: String,
}

impl Event {
    /// Whether it marks a stretch as bad. As in MNE, it does if it begins with `bad` in any case.
    /// Converters put a type in front, as in `Comment/BAD_muscle`.
    pub fn is_bad(&self) -> bool {
        let text = self.description.trim_start();
        let text = text.strip_prefix("Comment/").unwrap_or(text);
        text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("bad"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// The file is not used.
    Error,
    /// The file is used, and may not be what it seems.
    Warning,
    Info,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Warning => "warning",
            Self::Info => "info",
        }
    }
}

/// Something that the user should know about a file: a row of `problems`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub severity: Severity,
    pub code: String,
    pub message: String,
}

impl Finding {
    pub fn new(severity: Severity, code: &str, message: impl ToString) -> Self {
        Self { severity, code: code.to_owned(), message: message.to_string() }
    }

    pub fn warning(code: &str, message: impl ToString) -> Self {
        Self::new(Severity::Warning, code, message)
    }
}

impl From<Error> for Finding {
    fn from(error: Error) -> Self {
        let code = if let Kind::Input(code) = error.kind { code } else { "unreadable" };
        Self::new(Severity::Error, code, error)
    }
}

/// Random access to a recording's samples. Missing samples are NaN.
pub trait Samples: Send + Sync {
    /// Samples `range` of one segment, for `channels` that share a rate.
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>>;
}

/// Samples in memory, by segment and channel.
impl Samples for Vec<Vec<Vec<f32>>> {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        Ok(channels.iter().map(|&channel| self[segment][channel][range.clone()].to_vec()).collect())
    }
}

/// What a file or its sidecars say about how it was recorded.
#[derive(Debug, Default)]
pub struct Facts {
    /// The channels that are marked as bad.
    pub bad: Vec<String>,
    pub mains_hz: Option<f64>,
    pub device: Option<String>,
    /// Only its month is stored, for the audit.
    pub day: Option<chrono::NaiveDate>,
    /// When the constant samples begin with which a writer has filled the file up.
    pub padded_from_s: Option<f64>,
}

pub struct Recording {
    pub format: &'static str,
    pub modality: Modality,
    pub channels: Vec<Channel>,
    pub segments: Vec<Segment>,
    /// Sorted by onset.
    pub events: Vec<Event>,
    pub findings: Vec<Finding>,
    /// The time of day of the first sample. It aligns two devices, and reaches no table.
    pub started: Option<chrono::NaiveTime>,
    /// What the file says about the screen that gaze refers to.
    pub screen: eye::Screen,
    pub facts: Facts,
    pub samples: Box<dyn Samples>,
}

/// Samples over all channels that are held at once while a recording is read through.
pub const BLOCK_SAMPLES: usize = 4 << 20;

/// The positions of `rates`, grouped by rate in order of first appearance.
pub fn group_by_rate(rates: impl IntoIterator<Item = f64>) -> Vec<(f64, Vec<usize>)> {
    let mut groups: Vec<(f64, Vec<usize>)> = Vec::new();
    for (position, rate) in rates.into_iter().enumerate() {
        match groups.iter_mut().find(|(other, _)| *other == rate) {
            Some((_, members)) => members.push(position),
            None => groups.push((rate, vec![position])),
        }
    }
    groups
}

impl Recording {
    /// One segment, without events.
    pub fn new(
        format: &'static str,
        modality: Modality,
        channels: Vec<Channel>,
        duration_s: f64,
        samples: Box<dyn Samples>,
    ) -> Self {
        let segments = vec![Segment { start_s: 0.0, duration_s }];
        Self {
            format,
            modality,
            channels,
            segments,
            events: Vec::new(),
            findings: Vec::new(),
            started: None,
            screen: eye::Screen::default(),
            facts: Facts::default(),
            samples,
        }
    }

    /// With the day and the time of its first sample.
    pub fn begun(mut self, when: Option<chrono::NaiveDateTime>) -> Self {
        self.started = when.map(|when| when.time());
        self.facts.day = when.map(|when| when.date());
        self
    }

    /// The channels' names as they are compared with electrodes'. A bipolar pair such as `Fz-Cz`
    /// has a mark, so that no step takes it for Fz.
    pub fn labels(&self) -> Vec<String> {
        let eeg: Vec<usize> =
            (0..self.channels.len()).filter(|&at| self.channels[at].primary).collect();
        let names: Vec<&str> = eeg.iter().map(|&at| self.channels[at].name.as_str()).collect();

        let mut labels: Vec<String> = self.channels.iter().map(|own| own.name.clone()).collect();
        for (at, is_pair) in eeg.into_iter().zip(electrodes::hidden_pairs(&names)) {
            if is_pair {
                labels[at].push_str(electrodes::PAIR_MARK);
            }
        }
        labels
    }

    /// The recorded time, without gaps.
    pub fn duration_s(&self) -> f64 {
        self.segments.iter().fold(0.0, |total, segment| total + segment.duration_s)
    }

    /// Shows `visit` all samples as (channel, piece), each channel's in order.
    pub fn read_through(&self, mut visit: impl FnMut(usize, &[f32])) -> Result<()> {
        let groups = group_by_rate(self.channels.iter().map(|channel| channel.rate_hz));
        for (rate_hz, channels) in groups {
            // Small pieces stay in the cache between decoding and visiting.
            let step = (BLOCK_SAMPLES / 16 / channels.len()).next_multiple_of(4096);

            for (index, segment) in self.segments.iter().enumerate() {
                for range in pieces(segment.samples(rate_hz), step) {
                    let signals = self.samples.read(index, &channels, range)?;
                    for (&channel, piece) in channels.iter().zip(signals) {
                        visit(channel, &piece);
                    }
                }
            }
        }
        Ok(())
    }
}

/// One modality of one window.
#[derive(Debug, Clone)]
pub struct Signal {
    pub channels: std::sync::Arc<[String]>,
    pub rate_hz: f64,
    /// Channel-major.
    pub values: Vec<f32>,
}

impl Signal {
    pub fn samples(&self) -> usize {
        self.values.len() / self.channels.len()
    }

    pub fn rows(&self) -> std::slice::ChunksExact<'_, f32> {
        self.values.chunks_exact(self.samples())
    }
}

/// The EEG and the eye data of one window.
pub type Window = Paired<Option<Signal>>;
