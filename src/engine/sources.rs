//! The roots of a pipeline's graph: where recordings are, and how they are to be read. These are only
//! settings; the catalog lists the files.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Result, Within, suggest};
use crate::base::settings::{Check, Pattern, require, under};
use crate::formats::{self, ColumnMap, Hints, Voltage};
use crate::lake::store::Store;
use crate::recording::Modality;
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;

/// The recordings of each modality. They pair up by subject, session and task.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sources {
    /// EDF, BDF, BrainVision, EEGLAB, MATLAB arrays, EGI `.raw` and `.mff`, FIF, XDF, DSI-24, OpenBCI and delimited text.
    pub eeg: Option<Source>,
    /// Tobii exports, EyeLink ASC files, BIDS physio files, XDF and delimited tables, gzipped or not.
    pub eye: Option<Source>,
    /// WAV, FLAC and MP3 files.
    pub audio: Option<Source>,
    /// Plain text, tables of turns as DAIC-WOZ has them, SRT, WebVTT, and Whisper's JSON.
    pub transcript: Option<Source>,
}

/// A folder of recordings.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// A folder, or an `s3://` prefix.
    pub root: String,
    /// Searched in each path below `root`. The groups `subject`, `session`, `task` and `label` have their plain meaning.
    #[serde(rename = "match")]
    pub pattern: Option<Pattern>,
    /// Reads `root` as a BIDS dataset, with its entities and sidecars. A `match` then only narrows the files down.
    #[serde(default)]
    pub bids: bool,
    /// Builds the subject id from groups, as in `{site}-{id}`. Default: `{subject}`.
    pub subject: Option<String>,
    /// The unit of EEG signals whose own is blank or garbled.
    pub unit: Option<Voltage>,
    /// In Hz, for EEG files that state none.
    pub rate: Option<f64>,
    /// New names for EEG channels, as in `{E22: Fp1}`. Channels without a name are `E1`, `E2` and so on.
    #[serde(default)]
    pub rename: BTreeMap<String, String>,
    /// The array of a MATLAB file, as `name` or `name.field`. Default: the one that is far larger than all others.
    pub variable: Option<String>,
    /// The stream of an XDF file. Default: the only one of the source's type.
    pub stream: Option<String>,
    /// A `.sfp` or `electrodes.tsv` file with the places of electrodes that have no 10-20, 10-10 or 10-5 name.
    pub positions: Option<String>,
    /// The columns of an eye table that is no Tobii export.
    pub columns: Option<ColumnMap>,
    /// Whose turns of a transcript to keep, where it names its speakers. Default: `Participant`, or the only one.
    pub speaker: Option<String>,
    /// The display, for turning gaze into degrees.
    #[serde(default)]
    pub screen: Screen,
}

impl Sources {
    pub fn get(&self, modality: Modality) -> Option<&Source> {
        [&self.eeg, &self.eye, &self.audio, &self.transcript][modality as usize].as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Modality, &Source)> {
        Modality::ALL.into_iter().filter_map(|modality| Some((modality, self.get(modality)?)))
    }

    pub fn check(&self) -> Check {
        require(
            self.iter().next().is_some(),
            "",
            "name an `eeg`, `eye`, `audio` or `transcript` source",
        )?;
        self.iter()
            .try_for_each(|(modality, source)| under(modality.name(), source.check(modality)))
    }

    pub fn montage(&self) -> Result<Montage> {
        let Some(path) = self.eeg.as_ref().and_then(|source| source.positions.as_ref()) else {
            return Ok(Montage::default());
        };
        formats::montage::read(&Store::read_file(path)?).within(path)
    }
}

impl Source {
    pub fn has_group(&self, name: &str) -> bool {
        self.groups().any(|group| group == name)
    }

    fn groups(&self) -> impl Iterator<Item = &str> {
        self.pattern
            .iter()
            .flat_map(|pattern| pattern.0.capture_names().flatten())
            .chain(self.bids.then_some("subject"))
    }

    /// The subject template, as pairs of literal text and the group that follows it.
    pub fn template(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.subject.as_deref().unwrap_or("{subject}").split('}').map(|part| {
            part.split_once('{').map_or((part, None), |(text, group)| (text, Some(group)))
        })
    }

    fn check(&self, modality: Modality) -> Check {
        require(self.pattern.is_some() || self.bids, "", "needs a `match`, or `bids: true`")?;
        require(
            self.rate.is_none_or(|rate_hz| formats::limits::RATE_HZ.contains(&rate_hz)),
            "rate",
            "is not a sampling rate",
        )?;
        require(
            Modality::PAIR.contains(&modality) || !self.bids && self.stream.is_none(),
            "",
            "`bids` and `stream` are for the `eeg` and `eye` sources",
        )?;
        let groups = || self.template().filter_map(|(_, group)| group);
        require(
            self.subject.is_some() || self.has_group("subject"),
            "match",
            "needs a group `(?<subject>...)`, or a `subject` template beside it",
        )?;
        require(
            groups().next().is_some(),
            "subject",
            "names no group, so all files would be one subject; write it like `{site}-{id}`",
        )?;
        for group in groups() {
            require(
                self.has_group(group),
                "subject",
                format!("`match` has no group `{group}`{}", suggest(group, self.groups())),
            )?;
        }
        let Screen { size_px, size_mm, distance_mm } = self.screen;
        require(
            [size_px, size_mm]
                .into_iter()
                .flatten()
                .flatten()
                .chain(distance_mm)
                .all(|size| size > 0.0),
            "screen",
            "sizes must be above 0",
        )?;
        let own_keys = [
            ("unit", self.unit.is_some(), Modality::Eeg),
            ("rate", self.rate.is_some(), Modality::Eeg),
            ("rename", !self.rename.is_empty(), Modality::Eeg),
            ("variable", self.variable.is_some(), Modality::Eeg),
            ("positions", self.positions.is_some(), Modality::Eeg),
            ("columns", self.columns.is_some(), Modality::Eye),
            ("screen", self.screen != Screen::default(), Modality::Eye),
            ("speaker", self.speaker.is_some(), Modality::Transcript),
        ];
        own_keys.into_iter().try_for_each(|(key, given, owner)| {
            require(
                !given || owner == modality,
                key,
                format!("is for the `{}` source", owner.name()),
            )
        })
    }

    pub fn hints(&self) -> Hints {
        let Self { unit, columns, speaker, rate, variable, stream, rename, bids, .. } =
            self.clone();
        Hints { unit, columns, speaker, rate_hz: rate, variable, stream, rename, bids }
    }
}
