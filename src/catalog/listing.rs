//! Finds the files that the sources match, and what their paths say about them. A file that looks
//! like a recording and is passed over gets a row in `problems`.

use std::collections::HashMap;

use regex::Captures;

use crate::base::error::{Error, Result, Within};
use crate::base::hash::fingerprint;
use crate::engine::cohort::{Found, Problem, subject_id};
use crate::engine::sources::{Source, Sources};
use crate::engine::work::note::UNREADABLE;
use crate::formats;
use crate::formats::bids::names::{self, Name};
use crate::formats::companions::{self, Index};
use crate::lake::store::{Entry, Store};
use crate::recording::{Finding, Modality, Severity};

/// What the sources have.
#[derive(Default)]
pub struct Listed {
    /// Every matching file, by modality, source and path.
    pub files: Vec<Found>,
    pub problems: Vec<Problem>,
    unreadable: Vec<Unreadable>,
}

/// A path that could not be looked at.
struct Unreadable {
    modality: Modality,
    cohort: Option<String>,
    path: String,
    why: String,
}

impl Listed {
    /// The paths of one source that could not be looked at, and why.
    pub fn unreadable_of(&self, modality: Modality, source: &Source) -> HashMap<&str, &str> {
        let is_its = |own: &&Unreadable| own.modality == modality && own.cohort == source.cohort;
        self.unreadable.iter().filter(is_its).map(|own| (&*own.path, &*own.why)).collect()
    }

    /// Puts `files` in order again.
    pub fn sort(&mut self, sources: &Sources) {
        self.files.sort_by_cached_key(|found| {
            let mut all = sources.iter();
            let at = all
                .position(|(own, source)| own == found.modality && source.cohort == found.cohort);
            (at, found.files[0].0.clone())
        });
    }
}

pub fn list(sources: &Sources) -> Result<Listed> {
    let mut listed = Listed::default();
    for (modality, source) in sources.iter() {
        let place = match &source.cohort {
            Some(cohort) => format!("source `{}`, cohort `{cohort}`", modality.name()),
            None => format!("source `{}`", modality.name()),
        };
        Lister { source, modality, listed: &mut listed }.list().within(place)?;
    }
    Ok(listed)
}

pub fn recording_id(modality: Modality, cohort: Option<&str>, path: &str) -> String {
    match cohort {
        Some(cohort) => fingerprint(&(modality, cohort, path)),
        None => fingerprint(&(modality, path)),
    }
}

/// What a path says of a recording that is not there; `None` if the source would not take it.
pub fn unlisted(source: &Source, modality: Modality, path: &str) -> Option<Found> {
    let mut lister = Lister { source, modality, listed: &mut Listed::default() };
    let main = Entry {
        path: companions::main_file(path),
        size: 0,
        stamp: String::new(),
        modified: std::time::SystemTime::UNIX_EPOCH,
    };
    let fields = lister.fields(path)?;
    lister.recording(path, &fields, &[&main])
}

/// What a path says: the groups of `match`, and for BIDS its entities.
struct PathFields<'a> {
    groups: Option<Captures<'a>>,
    entities: Option<Name<'a>>,
}

impl PathFields<'_> {
    fn entity(&self, key: &str) -> Option<String> {
        self.entities.as_ref()?.get(key).map(str::to_owned)
    }

    /// A group overrules an entity.
    fn get(&self, field: &str) -> Option<String> {
        if field == "run" && self.entities.is_some() {
            return self.entity("run");
        }
        if let Some(found) = self.groups.as_ref().and_then(|groups| groups.name(field)) {
            return Some(found.as_str().to_owned());
        }
        match field {
            "subject" => Some(format!("sub-{}", self.entity("sub")?)),
            "session" => self.entity("ses"),
            "task" => self.entity("task"),
            _ => None,
        }
    }
}

struct Lister<'a> {
    source: &'a Source,
    modality: Modality,
    listed: &'a mut Listed,
}

impl Lister<'_> {
    /// `None` unless the source takes the path.
    fn fields<'p>(&self, path: &'p str) -> Option<PathFields<'p>> {
        let Source { pattern, bids, .. } = self.source;
        if *bids && !names::is_recording(path, self.modality) {
            return None;
        }

        let groups = match pattern {
            Some(pattern) => Some(pattern.0.captures(path)?),
            None => None,
        };
        Some(PathFields { groups, entities: bids.then(|| Name::of(path)) })
    }

    fn report(&mut self, path: &str, severity: Severity, code: &'static str, message: &str) {
        self.listed.problems.push(Problem {
            cohort: self.source.cohort.clone(),
            path: path.to_owned(),
            finding: Finding::new(severity, code, message),
        });
    }

    fn list(mut self) -> Result<()> {
        let store = Store::open(&self.source.root)?;
        let listing = store.list("")?;

        let mut unfetched = 0;
        for (path, why) in &listing.unreadable {
            self.listed.unreadable.push(Unreadable {
                modality: self.modality,
                cohort: self.source.cohort.clone(),
                path: path.clone(),
                why: why.clone(),
            });

            if !store.is_annex_link(path) {
                self.report(path, Severity::Error, UNREADABLE, why);
            } else if let Some(path) = companions::recording_path(path)
                && self.fields(path).is_some()
            {
                unfetched += 1;
                self.report(path, Severity::Error, "no_content", formats::NO_CONTENT);
            }
        }

        let index = Index::new(listing.files.iter().map(|entry| entry.path.as_str()));
        let mut found = Vec::new();
        for main in &listing.files {
            let Some(path) = companions::recording_path(&main.path) else { continue };
            let Some(fields) = self.fields(path) else {
                let is_one = formats::looks_like(path, self.modality) && !index.is_only_data(path);
                if !self.source.bids && is_one {
                    let name = self.modality.name();
                    let message = format!("the `{name}` source's `match` does not take it");
                    self.report(path, Severity::Info, "unmatched", &message);
                }
                continue;
            };

            let companions = index.companions(path, self.source.bids);
            let mut files = vec![main];
            files.extend(companions.into_iter().map(|at| &listing.files[at]));
            found.extend(self.recording(path, &fields, &files));
        }

        // An unmounted share looks like an empty folder, and must not pass for the removal of every
        // file.
        if found.is_empty() {
            return Err(Error::failed(self.why_none(&listing.files, unfetched)));
        }
        self.listed.files.append(&mut found);
        Ok(())
    }

    /// The recording at `path`, unless it is to be passed over. `files` begin with its main file.
    fn recording(&mut self, path: &str, fields: &PathFields, files: &[&Entry]) -> Option<Found> {
        // Copying tools, version control and macOS keep their own files under such names.
        if path.split('/').any(|part| part.starts_with('.')) {
            self.report(path, Severity::Info, "hidden", "a hidden file is not read");
            return None;
        }

        let mut subject = String::new();
        for (text, group) in self.source.template() {
            subject += text;
            subject += &group.and_then(|group| fields.get(group)).unwrap_or_default();
        }
        if subject.trim().is_empty() {
            let message = "`match` gives this file an empty subject";
            self.report(path, Severity::Error, "no_subject", message);
            return None;
        }

        // The first of two eyes stands for both.
        let main = files[0];
        if files.iter().any(|file| file.path.ends_with(names::PHYSIO) && file.path < main.path) {
            return None;
        }

        let modality = self.modality;
        let cohort = self.source.cohort.clone();
        let stamps: Vec<&str> = files.iter().map(|file| file.stamp.as_str()).collect();
        let listed = |file: &&Entry| (file.path.clone(), file.size, file.stamp.clone());
        Some(Found {
            id: recording_id(modality, cohort.as_deref(), path),
            modality,
            path: path.to_owned(),
            files: files.iter().map(listed).collect(),
            size: files.iter().map(|file| file.size).sum(),
            stamp: stamps.join(" "),
            changed: files.iter().fold(main.modified, |latest, file| latest.max(file.modified)),
            subject: subject_id(cohort.as_deref(), &subject),
            cohort,
            session: fields.get("session"),
            task: fields.get("task"),
            run: fields.entity("run"),
            label: fields.get("label"),
        })
    }

    fn why_none(&self, files: &[Entry], unfetched: usize) -> String {
        let root = &self.source.root;
        if unfetched > 0 {
            let why = formats::NO_CONTENT;
            return format!("{root} has {unfetched} recordings, and of each: {why}");
        }

        let Some(example) = files.first() else { return format!("{root} is empty") };
        let all = format!("the {} files in {root}, such as `{}`", files.len(), example.path);
        if self.source.bids {
            let modality = self.modality.name();
            format!("none of {all}, is a BIDS {modality} recording that the source takes")
        } else {
            format!("`match` takes none of {all}")
        }
    }
}
