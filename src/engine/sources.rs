//! The roots of a pipeline's graph: where recordings are, and how they are to be read. These are only
//! settings; the catalog lists the files.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Result, Within, suggest};
use crate::base::settings::{Check, Pattern, Several, require, under};
use crate::formats::{self, ColumnMap, Hints, Voltage};
use crate::lake::store::Store;
use crate::recording::Modality;
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;

/// The recordings of each modality. They pair up by subject, session and task. Each is one source,
/// or a list of sources that name their `cohort`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sources {
    /// EDF, BDF, BrainVision, EEGLAB, MATLAB arrays, EGI `.raw` and `.mff`, FIF, XDF, Neuroscan, Curry, Nihon Kohden, GDF, DSI-24, OpenBCI and delimited text.
    pub eeg: Several<Source>,
    /// Tobii exports, EyeLink ASC files, BIDS physio files, XDF and delimited tables, gzipped or not.
    pub eye: Several<Source>,
    /// WAV, FLAC and MP3 files.
    pub audio: Several<Source>,
    /// Plain text, tables of turns as DAIC-WOZ has them, SRT, WebVTT, and Whisper's JSON.
    pub transcript: Several<Source>,
}

/// A folder of recordings.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// A name for these people, like `berlin`. Their subject ids begin with it, as in `berlin/007`.
    /// Give a cohort's other modalities the same name.
    pub cohort: Option<String>,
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
    /// Reads each file of a `transcript` source as a sheet, with a text in each row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sheet: Option<TextColumns>,
    /// The display, for turning gaze into degrees.
    #[serde(default)]
    pub screen: Screen,
}

/// The headings of a sheet of texts, which is delimited text or a workbook.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TextColumns {
    /// The column of subject ids.
    pub subject: String,
    /// The column of texts. Of several, each one's heading is its task.
    pub text: Several<String>,
    /// The column of sessions.
    pub session: Option<String>,
    /// The column of tasks.
    pub task: Option<String>,
}

impl Sources {
    fn of(&self, modality: Modality) -> &Several<Source> {
        match modality {
            Modality::Eeg => &self.eeg,
            Modality::Eye => &self.eye,
            Modality::Audio => &self.audio,
            Modality::Transcript => &self.transcript,
        }
    }

    pub fn of_mut(&mut self, modality: Modality) -> &mut Several<Source> {
        match modality {
            Modality::Eeg => &mut self.eeg,
            Modality::Eye => &mut self.eye,
            Modality::Audio => &mut self.audio,
            Modality::Transcript => &mut self.transcript,
        }
    }

    /// Whether any cohort has the modality.
    pub fn has(&self, modality: Modality) -> bool {
        !self.of(modality).is_empty()
    }

    pub fn get(&self, modality: Modality, cohort: Option<&str>) -> Option<&Source> {
        self.of(modality).iter().find(|source| source.cohort.as_deref() == cohort)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Modality, &Source)> {
        let of_modality = |modality| self.of(modality).iter().map(move |source| (modality, source));
        Modality::ALL.into_iter().flat_map(of_modality)
    }

    /// The cohorts' names, or just `None` where the sources name none.
    pub fn cohorts(&self) -> BTreeSet<Option<&str>> {
        self.iter().map(|(_, source)| source.cohort.as_deref()).collect()
    }

    pub fn check(&self) -> Check {
        let cohorts = self.cohorts();
        require(!cohorts.is_empty(), "", "name an `eeg`, `eye`, `audio` or `transcript` source")?;

        let any_named = cohorts.iter().any(Option::is_some);
        for modality in Modality::ALL {
            let sources = self.of(modality);
            for (at, source) in sources.iter().enumerate() {
                let key = sources.key_of(modality.name(), at);
                under(&key, source.check(modality))?;

                let needs_name = any_named || sources.len() > 1;
                require(
                    source.cohort.is_some() || !needs_name,
                    &key,
                    "needs a `cohort`: with several cohorts, every source names its own",
                )?;
                let repeated = sources[..at].iter().any(|other| other.cohort == source.cohort);
                let message = format!("has two `{}` sources", modality.name());
                require(!repeated, format!("{key}.cohort"), message)?;
            }
        }
        Ok(())
    }

    /// The electrodes that one cohort's `positions` file places.
    pub fn montage_of(&self, cohort: Option<&str>) -> Result<Montage> {
        match self.get(Modality::Eeg, cohort).and_then(|source| source.positions.as_ref()) {
            Some(path) => formats::montage::read(&Store::read_file(path)?).within(path),
            None => Ok(Montage::default()),
        }
    }

    /// Those of all cohorts. Where two place one name, the first counts.
    pub fn montage(&self) -> Result<Montage> {
        let mut all = Montage::default();
        for source in self.eeg.iter() {
            all.add(self.montage_of(source.cohort.as_deref())?);
        }
        Ok(all)
    }
}

/// A cohort's name stands in front of subject ids, and must not pass for a number in `subjects`.
fn is_cohort_name(name: &str) -> bool {
    name.starts_with(char::is_alphabetic)
        && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
}

impl Source {
    pub fn has_group(&self, name: &str) -> bool {
        self.groups().any(|group| group == name)
    }

    fn groups(&self) -> impl Iterator<Item = &str> {
        let named = self.pattern.iter().flat_map(|pattern| pattern.0.capture_names().flatten());
        named.chain(self.bids.then_some("subject"))
    }

    /// The subject template, as pairs of literal text and the group that follows it.
    pub fn template(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let parts = self.subject.as_deref().unwrap_or("{subject}").split('}');
        parts.map(|part| match part.split_once('{') {
            Some((text, group)) => (text, Some(group)),
            None => (part, None),
        })
    }

    fn check(&self, modality: Modality) -> Check {
        require(self.pattern.is_some() || self.bids, "", "needs a `match`, or `bids: true`")?;
        require(
            self.cohort.as_deref().is_none_or(is_cohort_name),
            "cohort",
            "a cohort's name starts with a letter, and has only letters, digits, `_`, `-` and `.`",
        )?;
        let is_rate = |rate_hz| formats::limits::RATE_HZ.contains(&rate_hz);
        require(self.rate.is_none_or(is_rate), "rate", "is not a sampling rate")?;
        require(
            Modality::PAIR.contains(&modality) || !self.bids && self.stream.is_none(),
            "",
            "`bids` and `stream` are for the `eeg` and `eye` sources",
        )?;
        match &self.sheet {
            Some(columns) => self.check_sheet(columns)?,
            None => self.check_template()?,
        }

        let Screen { size_px, size_mm, distance_mm } = self.screen;
        let mut sizes = [size_px, size_mm].into_iter().flatten().flatten().chain(distance_mm);
        require(sizes.all(|size| size > 0.0), "screen", "sizes must be above 0")?;

        let own_keys = [
            ("unit", self.unit.is_some(), Modality::Eeg),
            ("rate", self.rate.is_some(), Modality::Eeg),
            ("rename", !self.rename.is_empty(), Modality::Eeg),
            ("variable", self.variable.is_some(), Modality::Eeg),
            ("positions", self.positions.is_some(), Modality::Eeg),
            ("columns", self.columns.is_some(), Modality::Eye),
            ("screen", self.screen != Screen::default(), Modality::Eye),
            ("speaker", self.speaker.is_some(), Modality::Transcript),
            ("sheet", self.sheet.is_some(), Modality::Transcript),
        ];
        own_keys.into_iter().try_for_each(|(key, given, owner)| {
            require(
                !given || owner == modality,
                key,
                format!("is for the `{}` source", owner.name()),
            )
        })
    }

    fn check_sheet(&self, TextColumns { text, task, .. }: &TextColumns) -> Check {
        require(self.subject.is_none(), "subject", "a `sheet` has its subjects in a column")?;
        require(!text.is_empty(), "sheet.text", "name at least one column")?;
        let message = "with several columns of texts, their headings are the tasks";
        require(text.len() == 1 || task.is_none(), "sheet.task", message)
    }

    fn check_template(&self) -> Check {
        require(
            self.subject.is_some() || self.has_group("subject"),
            "match",
            "needs a group `(?<subject>...)`, or a `subject` template beside it",
        )?;

        let used: Vec<&str> = self.template().filter_map(|(_, group)| group).collect();
        require(
            !used.is_empty(),
            "subject",
            "names no group, so all files would be one subject; write it like `{site}-{id}`",
        )?;
        for group in used {
            let hint = suggest(group, self.groups());
            let message = format!("`match` has no group `{group}`{hint}");
            require(self.has_group(group), "subject", message)?;
        }
        Ok(())
    }

    pub fn hints(&self) -> Hints {
        let Self { unit, columns, speaker, rate, variable, stream, rename, bids, .. } =
            self.clone();
        Hints { unit, columns, speaker, rate_hz: rate, variable, stream, rename, bids }
    }
}
