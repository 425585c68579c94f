//! Where recordings are, and what their paths say about them.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Problem;
use crate::base::error::{Error, Result, Within, suggest};
use crate::base::hash::fingerprint;
use crate::base::settings::{Check, Pattern, require, under};
use crate::formats::bids::names::{self, Name};
use crate::formats::companions::{self, Index};
use crate::formats::{self, ColumnMap, Hints, Voltage};
use crate::lake::store::Store;
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;
use crate::recording::{Finding, Modality, Severity};
use crate::stages::work::UNREADABLE;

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

/// A file that a source matched.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Found {
    pub id: String,
    pub modality: Modality,
    pub path: String,
    /// The path, size and stamp of its main file, and then of those that belong to it.
    pub files: Vec<(String, u64, String)>,
    /// Of all its files, like the next two.
    pub size: u64,
    pub stamp: String,
    pub changed: std::time::SystemTime,
    pub subject: String,
    pub session: Option<String>,
    pub task: Option<String>,
    pub run: Option<String>,
    pub label: Option<String>,
}

impl Found {
    /// What the recordings of one sitting share.
    pub fn sitting(&self) -> (&str, Option<&str>, Option<&str>) {
        (&self.subject, self.session.as_deref(), self.task.as_deref())
    }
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

    /// Every matching file, by modality and path.
    pub fn list(&self, problems: &mut Vec<Problem>) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        for (modality, source) in self.iter() {
            found.extend(
                source.list(modality, problems).within(format!("source `{}`", modality.name()))?,
            );
        }
        Ok(found)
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
    fn template(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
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

    /// The value of each group or entity; `None` unless the source takes the path.
    fn takes<'a>(
        &'a self,
        path: &'a str,
        modality: Modality,
    ) -> Option<impl Fn(&str) -> Option<String> + 'a> {
        let groups = self
            .pattern
            .as_ref()
            .map(|pattern| pattern.0.captures(path))
            .map_or(Some(None), |groups| groups.map(Some))?;
        let name = self.bids.then(|| Name::of(path));
        let group =
            move |group: &str| match (groups.as_ref().and_then(|groups| groups.name(group)), group)
            {
                (_, "run") if name.is_some() => name.as_ref()?.get("run").map(str::to_owned),
                (Some(found), _) => Some(found.as_str().to_owned()),
                (None, "subject") => Some(format!("sub-{}", name.as_ref()?.get("sub")?)),
                (None, "session") => name.as_ref()?.get("ses").map(str::to_owned),
                (None, other) => {
                    name.as_ref()?.get(other).filter(|_| other == "task").map(str::to_owned)
                }
            };
        (!self.bids || names::is_recording(path, modality)).then_some(group)
    }

    pub fn list(&self, modality: Modality, problems: &mut Vec<Problem>) -> Result<Vec<Found>> {
        let store = Store::open(&self.root)?;
        let (listing, mut found, mut unfetched) = (store.list("")?, Vec::new(), 0);
        for (path, why) in listing.unreadable {
            if !store.is_annex_link(&path) {
                problems.push(Problem {
                    path,
                    finding: Finding::new(Severity::Error, UNREADABLE, why),
                });
            } else if let Some(path) = companions::recording_path(&path)
                .filter(|path| self.takes(path, modality).is_some())
            {
                unfetched += 1;
                problems.push(Problem {
                    path: path.to_owned(),
                    finding: Finding::new(Severity::Error, "no_content", formats::NO_CONTENT),
                });
            }
        }
        let index = Index::new(listing.files.iter().map(|entry| entry.path.as_str()));
        for (main, path) in listing
            .files
            .iter()
            .filter_map(|entry| Some((entry, companions::recording_path(&entry.path)?)))
        {
            let mut skip = |severity, code, message: &str| {
                problems.push(Problem {
                    path: path.to_owned(),
                    finding: Finding::new(severity, code, message),
                })
            };
            let Some(group) = self.takes(path, modality) else {
                if !self.bids && formats::looks_like(path, modality) {
                    skip(
                        Severity::Info,
                        "unmatched",
                        &format!("the `{}` source's `match` does not take it", modality.name()),
                    );
                }
                continue;
            };
            let subject: String = self
                .template()
                .map(|(text, name)| text.to_owned() + &name.and_then(&group).unwrap_or_default())
                .collect();
            let files =
                Vec::from_iter([main].into_iter().chain(
                    index.companions(path, self.bids).into_iter().map(|at| &listing.files[at]),
                ));
            // Copying tools, version control and macOS keep their own files under such names.
            if path.split('/').any(|part| part.starts_with('.')) {
                skip(Severity::Info, "hidden", "a hidden file is not read");
            } else if subject.trim().is_empty() {
                skip(Severity::Error, "no_subject", "`match` gives this file an empty subject");
            // The first of two eyes stands for both.
            } else if files
                .iter()
                .all(|file| !file.path.ends_with(names::PHYSIO) || file.path >= main.path)
            {
                found.push(Found {
                    id: fingerprint(&(modality, path)),
                    modality,
                    path: path.to_owned(),
                    files: files
                        .iter()
                        .map(|file| (file.path.clone(), file.size, file.stamp.clone()))
                        .collect(),
                    size: files.iter().map(|file| file.size).sum(),
                    stamp: Vec::from_iter(files.iter().map(|file| file.stamp.as_str())).join(" "),
                    changed: files
                        .iter()
                        .fold(main.modified, |latest, file| latest.max(file.modified)),
                    subject,
                    session: group("session"),
                    task: group("task"),
                    run: group("run").filter(|_| self.bids),
                    label: group("label"),
                });
            }
        }
        let (total, example) =
            (listing.files.len(), listing.files.first().map(|entry| &entry.path));
        // An unmounted share looks like an empty folder, and must not pass for the removal of every file.
        match example {
            _ if !found.is_empty() => Ok(found),
            _ if unfetched > 0 => Err(Error::failed(format!(
                "{} has {unfetched} recordings, and of each: {}",
                self.root,
                formats::NO_CONTENT
            ))),
            Some(example) if self.bids => Err(Error::failed(format!(
                "none of the {total} files in {}, such as `{example}`, is a BIDS {} recording that the source takes",
                self.root,
                modality.name()
            ))),
            Some(example) => Err(Error::failed(format!(
                "`match` takes none of the {total} files in {}, such as `{example}`",
                self.root
            ))),
            None => Err(Error::failed(format!("{} is empty", self.root))),
        }
    }
}
