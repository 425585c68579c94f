//! Known recordings that the sources do not have now: which were removed, and which are missing.
//!
//! A file that was deleted from among others was removed. One that is behind a dead link or cannot
//! be read, or whose folder has lost all its known recordings, is missing: that is what an unmounted
//! disk looks like. A missing recording keeps its rows until it returns, or `--prune` is given.

use std::collections::{BTreeSet, HashMap, HashSet};

use rayon::prelude::*;

use super::listing::{self, Listed};
use super::opener::Opener;
use super::scan::examine;
use crate::base::error::{Error, Result};
use crate::engine::cohort::{Found, Problem};
use crate::engine::sources::{Source, Sources};
use crate::engine::tables::Tables;
use crate::engine::target::Target;
use crate::formats::companions::Index;
use crate::lake::schema::{EVENTS, RECORDINGS, RecordingRow};
use crate::lake::store::Store;
use crate::lake::table::FOREIGN;
use crate::recording::{Finding, Modality};

/// The code of a missing recording's row in `problems`.
const MISSING: &str = "missing";
/// So many known files are read to tell a source that has moved from another one.
const COMPARED_FILES: usize = 3;

/// What to make of recordings that are gone.
#[derive(Default)]
pub struct Absence {
    /// The user says that they were removed.
    pub prune: bool,
    /// The modality and cohort of each source whose root is not that of the lake's last run.
    pub moved: BTreeSet<(Modality, Option<String>)>,
}

/// The error of work that needs a missing recording.
pub fn cannot_read(found: &Found, count: usize) -> Error {
    Error::failed(format!(
        "{count} missing recordings, such as `{}`, must be read again; bring them back, or remove \
         their rows with `--prune`",
        found.path
    ))
}

/// Each folder above a path, ending in `/`, and the empty root.
fn folders_above(path: &str) -> impl Iterator<Item = &str> {
    [""].into_iter().chain(path.match_indices('/').map(|(slash, _)| &path[..=slash]))
}

impl Absence {
    /// Adds the missing recordings to `listed`, and returns their ids. `events` is the target of the
    /// files that are there.
    pub(super) fn keep_missing(
        &self,
        sources: &Sources,
        tables: &Tables,
        events: &Target,
        listed: &mut Listed,
    ) -> Result<HashSet<String>> {
        let change = tables.change(events)?;
        let mut differing = change.stale;
        let stored = tables.get(EVENTS)?;
        let lost =
            stored.borrow().lost.iter().flat_map(|file| file.units.clone()).collect::<Vec<_>>();
        differing.extend(lost.into_iter().map(|unit| unit.key));
        if self.prune || differing.is_empty() && !change.first_run {
            return Ok(HashSet::new());
        }

        let recordings = tables.get(RECORDINGS)?;
        let mut known: Vec<RecordingRow> = recordings.borrow().rows(|_| true)?;
        known.retain(|row| row.content_hash.is_some());
        if change.first_run || differing.contains(FOREIGN) {
            // `events` was removed or rewritten, and so no longer says what is known.
            differing.extend(known.iter().map(|row| row.recording_id.clone()));
        }

        let is_gone = |id: &String| !id.is_empty() && !events.units.contains_key(id);
        if !recordings.borrow().lost.is_empty() && differing.iter().any(is_gone) {
            return Err(Error::failed(
                "recordings are gone from the sources, and the table that has their paths has lost \
                 a file; bring them back, or remove their rows with `--prune`",
            ));
        }

        let opener = Opener::new(sources)?;
        let present = listed.files.iter().map(|found| (found.id.as_str(), found)).collect();
        let mut missing = Vec::new();
        for (modality, source) in sources.iter() {
            let is_its = |row: &&RecordingRow| {
                row.modality == modality.name() && row.cohort == source.cohort
            };
            let own = SourceNow {
                modality,
                source,
                opener: &opener,
                known: known.iter().filter(is_its).collect(),
                differing: &differing,
                present: &present,
                unreadable: listed.unreadable_of(modality, source),
            };
            if self.moved.contains(&(modality, source.cohort.clone())) {
                own.require_same_recordings()?;
            }
            missing.extend(own.gone());
            missing.extend(own.out_of_reach()?);
        }

        let ids: HashSet<String> = missing.iter().map(|(found, _)| found.id.clone()).collect();
        listed.files.retain(|found| !ids.contains(&found.id));
        for (found, why) in missing {
            listed.problems.push(problem(&found, &why));
            listed.files.push(found);
        }
        listed.sort(sources);
        Ok(ids)
    }
}

fn problem(found: &Found, why: &str) -> Problem {
    let message = format!("{why}; its rows stay until it returns, or `--prune` removes them");
    found.problem(Finding::warning(MISSING, message))
}

/// One source, as the lake knows it and as it is listed now.
struct SourceNow<'a> {
    modality: Modality,
    source: &'a Source,
    opener: &'a Opener,
    /// Those that could be read.
    known: Vec<&'a RecordingRow>,
    /// The ids of known recordings that are changed or gone.
    differing: &'a HashSet<String>,
    present: &'a HashMap<&'a str, &'a Found>,
    /// The paths that could not be looked at, and why.
    unreadable: HashMap<&'a str, &'a str>,
}

impl SourceNow<'_> {
    fn file_of(&self, row: &RecordingRow) -> Option<&Found> {
        self.present.get(row.recording_id.as_str()).copied()
    }

    fn differs(&self, row: &RecordingRow) -> bool {
        self.differing.contains(&row.recording_id)
    }

    /// Another study's files may well have the same names.
    fn require_same_recordings(&self) -> Result<()> {
        if self.known.is_empty() || !self.known.iter().all(|row| self.differs(row)) {
            return Ok(());
        }

        let content_of =
            |found: &Found| -> Result<_> { Ok(examine(&mut self.opener.open(found)?)?.0) };
        let is_same = |(row, found): (&RecordingRow, &Found)| {
            // The hash of a transcript is of its name, and not of any samples.
            self.modality == Modality::Transcript
                || content_of(found).is_ok_and(|scan| Some(scan.content_hash) == row.content_hash)
        };
        let namesakes = self.known.iter().filter_map(|&row| Some((row, self.file_of(row)?)));
        if namesakes.take(COMPARED_FILES).any(is_same) {
            return Ok(());
        }

        Err(Error::failed(format!(
            "{} does not have the {} {} recordings that the lake holds; give this pipeline a lake \
             of its own, or replace them with `run --prune`",
            self.source.root,
            self.known.len(),
            self.modality.name()
        )))
    }

    /// The missing ones among those that are not listed, each with the reason.
    fn gone(&self) -> Vec<(Found, String)> {
        let there = self.known.iter().filter(|row| self.file_of(row).is_some());
        let inhabited: HashSet<&str> = there.flat_map(|row| folders_above(&row.path)).collect();

        let why_missing = |found: &Found| {
            let (main, ..) = &found.files[0];
            let folders = folders_above(main).map(|folder| folder.trim_end_matches('/'));
            for path in folders.chain([main.as_str()]) {
                if let Some(why) = self.unreadable.get(path) {
                    return Some(format!("`{path}` cannot be read ({why})"));
                }
            }

            let folder = folders_above(&found.path).last()?;
            let place = format!("{}/{folder}", self.source.root.trim_end_matches('/'));
            (!inhabited.contains(folder)).then(|| format!("{place} has none of its recordings"))
        };

        // A path that `match` no longer takes has no `Found`: the user has said so.
        let gone = self.known.iter().filter(|row| self.differs(row) && self.file_of(row).is_none());
        gone.filter_map(|row| listing::unlisted(self.source, self.modality, &row.path))
            .filter_map(|found| why_missing(&found).map(|why| (found, why)))
            .collect()
    }

    /// Those that look changed only because one of their files cannot be read.
    fn out_of_reach(&self) -> Result<Vec<(Found, String)>> {
        let store = Store::open(&self.source.root)?;
        let first_byte = |(path, size, _): &(String, u64, String)| {
            store.reader(path, Some(*size))?.read_into(0, &mut [0])
        };
        let why_not = |found: &Found| {
            let mut with_content = found.files.iter().filter(|(_, size, _)| *size > 0);
            let failure = with_content.find_map(|file| first_byte(file).err());
            let why =
                failure.map(|error| error.to_string()).or_else(|| self.dead_companion(found))?;

            // The reader may know more, as it does of git-annex.
            Some(self.opener.open(found).err().map_or(why, |error| error.to_string()))
        };

        let changed = self.known.par_iter().filter(|row| self.differs(row));
        let changed = changed.filter_map(|row| self.file_of(row));
        Ok(changed.filter_map(|found| Some((found.clone(), why_not(found)?))).collect())
    }

    fn dead_companion(&self, found: &Found) -> Option<String> {
        let own = found.files.iter().map(|(path, ..)| path.as_str());
        let paths: Vec<&str> = own.chain(self.unreadable.keys().copied()).collect();
        let companions =
            Index::new(paths.iter().copied()).companions(&found.path, self.source.bids);

        let dead = companions.into_iter().filter(|&at| at >= found.files.len());
        let path = dead.map(|at| paths[at]).min()?;
        Some(format!("`{path}` cannot be read ({})", self.unreadable[path]))
    }
}
