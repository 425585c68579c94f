//! Where recordings are, and what their paths say about them.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Problem;
use crate::error::{Error, Result, Within, suggest};
use crate::formats::{self, ColumnMap, Hints, Voltage};
use crate::hash::fingerprint;
use crate::lake::store::{Entry, Reader, Store};
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;
use crate::recording::{Finding, Modality, Recording, Severity};
use crate::settings::{Check, Pattern, require, under};
use crate::stages::work::UNREADABLE;

/// The recordings of each modality. They pair up by subject, session and task.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sources {
    /// EDF, EDF+ and BDF files.
    pub eeg: Option<Source>,
    /// Tobii exports, EyeLink ASC files and other delimited tables, gzipped or not.
    pub eye: Option<Source>,
    /// WAV, FLAC and MP3 files.
    pub audio: Option<Source>,
    /// Plain text, tables of turns as DAIC-WOZ has them, SRT, WebVTT, and Whisper's JSON.
    pub transcript: Option<Source>,
}

/// A folder of recordings.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// A folder, or an `s3://` prefix.
    pub root: String,
    /// Searched in each path below `root`. The groups `subject`, `session`, `task` and `label` have their plain meaning.
    #[serde(rename = "match")]
    pub pattern: Pattern,
    /// Builds the subject id from groups, as in `{site}-{id}`. Default: `{subject}`.
    pub subject: Option<String>,
    /// The unit of EEG signals whose own is blank or garbled.
    pub unit: Option<Voltage>,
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
    pub size: u64,
    pub stamp: String,
    pub changed: std::time::SystemTime,
    pub subject: String,
    pub session: Option<String>,
    pub task: Option<String>,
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
        require(self.iter().next().is_some(), "", "name an `eeg`, `eye`, `audio` or `transcript` source")?;
        self.iter().try_for_each(|(modality, source)| under(modality.name(), source.check(modality)))
    }

    pub fn montage(&self) -> Result<Montage> {
        let Some(path) = self.eeg.as_ref().and_then(|source| source.positions.as_ref()) else { return Ok(Montage::default()) };
        formats::montage::read(&Store::read_file(path)?).within(path)
    }

    /// Every matching file, by modality and path.
    pub fn list(&self, problems: &mut Vec<Problem>) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        for (modality, source) in self.iter() {
            found.extend(source.list(modality, problems).within(format!("source `{}`", modality.name()))?);
        }
        Ok(found)
    }
}

impl Source {
    pub fn has_group(&self, name: &str) -> bool {
        self.pattern.0.capture_names().flatten().any(|group| group == name)
    }

    /// The subject template, as pairs of literal text and the group that follows it.
    fn template(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.subject
            .as_deref()
            .unwrap_or("{subject}")
            .split('}')
            .map(|part| part.split_once('{').map_or((part, None), |(text, group)| (text, Some(group))))
    }

    fn check(&self, modality: Modality) -> Check {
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
                format!("`match` has no group `{group}`{}", suggest(group, self.pattern.0.capture_names().flatten())),
            )?;
        }
        let Screen { size_px, size_mm, distance_mm } = self.screen;
        require(
            [size_px, size_mm].into_iter().flatten().flatten().chain(distance_mm).all(|size| size > 0.0),
            "screen",
            "sizes must be above 0",
        )?;
        let own_keys = [
            ("unit", self.unit.is_some(), Modality::Eeg),
            ("positions", self.positions.is_some(), Modality::Eeg),
            ("columns", self.columns.is_some(), Modality::Eye),
            ("screen", self.screen != Screen::default(), Modality::Eye),
            ("speaker", self.speaker.is_some(), Modality::Transcript),
        ];
        own_keys.into_iter().try_for_each(|(key, given, owner)| {
            require(!given || owner == modality, key, format!("is for the `{}` source", owner.name()))
        })
    }

    pub fn hints(&self) -> Hints {
        Hints { unit: self.unit, columns: self.columns.clone(), speaker: self.speaker.clone() }
    }

    fn list(&self, modality: Modality, problems: &mut Vec<Problem>) -> Result<Vec<Found>> {
        let listing = Store::open(&self.root)?.list("")?;
        for (path, why) in listing.unreadable {
            problems.push(Problem { path, finding: Finding::new(Severity::Error, UNREADABLE, why) });
        }
        let (total, example) = (listing.files.len(), listing.files.first().map(|entry| entry.path.clone()));
        let mut found = Vec::new();
        for Entry { path, size, stamp, modified } in listing.files {
            let groups = self.pattern.0.captures(&path);
            let group = |name: &str| Some(groups.as_ref()?.name(name)?.as_str().to_owned());
            let subject: String =
                self.template().map(|(text, name)| text.to_owned() + &name.and_then(group).unwrap_or_default()).collect();
            let skipped = match groups {
                // Copying tools, version control and macOS keep their own files under such names.
                Some(_) if path.split('/').any(|part| part.starts_with('.')) => {
                    Finding::new(Severity::Info, "hidden", "a hidden file is not read")
                }
                Some(_) if subject.trim().is_empty() => {
                    Finding::new(Severity::Error, "no_subject", "`match` gives this file an empty subject")
                }
                Some(_) => {
                    let (id, session, task, label) =
                        (fingerprint(&(modality, &path)), group("session"), group("task"), group("label"));
                    found.push(Found { id, modality, path, size, stamp, changed: modified, subject, session, task, label });
                    continue;
                }
                None if formats::looks_like(&path, modality) => Finding::new(
                    Severity::Info,
                    "unmatched",
                    format!("the `{}` source's `match` does not take it", modality.name()),
                ),
                None => continue,
            };
            problems.push(Problem { path, finding: skipped });
        }
        // An unmounted share looks like an empty folder, and must not pass for the removal of every file.
        match example {
            _ if !found.is_empty() => Ok(found),
            Some(example) => {
                Err(Error::failed(format!("`match` takes none of the {total} files in {}, such as `{example}`", self.root)))
            }
            None => Err(Error::failed(format!("{} is empty", self.root))),
        }
    }
}

/// A source's files as the readers want them. Any failure to read may pass, and is tried again.
struct SourceFile(Reader);

fn unreadable(error: Error) -> Error {
    Error::input(UNREADABLE, error)
}

impl formats::File for SourceFile {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn read(&self, ranges: &[std::ops::Range<u64>]) -> Result<Vec<bytes::Bytes>> {
        self.0.read_ranges(ranges).map_err(unreadable)
    }
}

/// Opens any one recording.
pub fn open_file(location: &str, modality: Option<Modality>, hints: &Hints) -> Result<Recording> {
    let (store, name) = Store::of_file(location)?;
    formats::open(name, Arc::new(SourceFile(store.reader(name, None)?)), modality, hints)
}

/// Opens the files that the sources matched.
#[derive(Serialize, Deserialize)]
pub struct Opener(Vec<Option<(Store, Hints)>>);

impl Opener {
    pub fn new(sources: &Sources) -> Result<Self> {
        let open = |source: &Source| Store::open(&source.root).map(|store| (store, source.hints()));
        Modality::ALL.into_iter().map(|modality| sources.get(modality).map(open).transpose()).collect::<Result<_>>().map(Self)
    }

    /// A worker without the sources' folders would call every file unreadable.
    pub fn require_roots(&self) -> Result<()> {
        match self.0.iter().flatten().find(|(store, _)| store.lacks_folder("")) {
            Some((store, _)) => Err(Error::failed(format!("there is no folder {store}"))),
            None => Ok(()),
        }
    }

    pub fn open(&self, found: &Found) -> Result<Recording> {
        let (store, hints) = self.0[found.modality as usize].as_ref().expect("a file is found in a source");
        let reader = store.reader(&found.path, Some(found.size)).map_err(unreadable)?;
        if reader.changed_since(&found.stamp) {
            return Err(Error::input(UNREADABLE, "the file changed during the run; the next one reads it again"));
        }
        formats::open(&found.path, Arc::new(SourceFile(reader)), Some(found.modality), hints)
    }
}
