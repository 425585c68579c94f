//! Takes in the sources' files. Only new and changed ones are read; what is known of the others is
//! in the notes of the `events` table.

use std::collections::{HashMap, HashSet};

use rayon::prelude::*;

use super::arrivals::Arrivals;
use super::listing;
use super::opener::Opener;
use super::scan::Scanner;
use crate::base::error::{Error, Result};
use crate::base::hash::fingerprint;
use crate::engine::cohort::{Catalogued, Found, Problem, Scan};
use crate::engine::sources::Sources;
use crate::engine::tables::Tables;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::{Note, Noted, UNREADABLE};
use crate::engine::work::worker::Worker;
use crate::lake::schema::{EVENTS, FORGOTTEN, ForgottenRow, RECORDINGS, RecordingRow};
use crate::recording::Finding;

const ALGORITHM: u32 = 4;

/// What a command asks of the catalog.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Write nothing.
    Plan,
    Run,
    /// Leave arriving files for later, and the stored split as it is.
    Score(&'a Arrivals),
}

/// What stands for a forgotten subject id in the lake.
pub fn subject_digest(subject: &str) -> String {
    fingerprint(&("subject", subject))
}

/// What reading one file gave.
struct Reading {
    scan: Option<Scan>,
    findings: Vec<Finding>,
}

/// The recordings, and how many files were read and how many dropped.
pub fn take_in(
    sources: &Sources,
    tables: &Tables,
    purpose: Purpose,
    problems: &mut Vec<Problem>,
) -> Result<(Vec<Catalogued>, (usize, usize))> {
    let forgotten: Vec<ForgottenRow> = tables.get(FORGOTTEN)?.borrow().rows(|_| true)?;
    let forgotten: HashSet<String> = forgotten.into_iter().map(|row| row.digest).collect();
    let mut files = listing::list(sources, problems)?;
    if !forgotten.is_empty() {
        files.retain(|found| !forgotten.contains(&subject_digest(&found.subject)));
    }

    let by_id: HashMap<&str, &Found> = files.iter().map(|file| (file.id.as_str(), file)).collect();
    let scanner = Scanner { opener: Opener::new(sources)?, forgotten };
    let mut target = target(sources, &files);
    if let Purpose::Score(arrivals) = purpose {
        require_known_folders(tables, problems)?;
        let missing = tables.change(&target)?.missing;
        let fresh: Vec<&Found> = missing.iter().map(|id| by_id[id.as_str()]).collect();
        for (id, finding) in arrivals.waiting(sources, &files, &fresh, &scanner.opener)? {
            problems.push(by_id[id.as_str()].problem(finding));
            keep_stored(tables, &mut target, id)?;
        }
    }

    let change = tables.change(&target)?;
    let mut readings: HashMap<String, Reading> = HashMap::new();
    if let Purpose::Plan = purpose {
        let read = |id: &String| (id.clone(), read_only(&scanner, by_id[id.as_str()]));
        readings = change.missing.par_iter().map(read).collect();
    } else if !change.is_empty() {
        let item = |id: &str| (by_id[id].clone(), by_id[id].size);
        work::run::<Scanner>(tables, "catalog", &target, scanner, item)?;
    }

    let events = tables.get(EVENTS)?;
    for unit in events.borrow().units().filter(|unit| target.units.contains_key(&unit.key)) {
        readings.entry(unit.key.clone()).or_insert_with(|| Reading {
            scan: Scan::of_unit(unit),
            findings: Vec::of_unit(unit).unwrap_or_default(),
        });
    }
    let recordings = catalogue(files, readings, problems);

    // To the stages, a recording's events change only with its layout, not with its file's stamp.
    let layout = |Catalogued { found, scan, .. }: &Catalogued| {
        Some((found.id.clone(), scan.as_ref()?.layout_hash.clone()))
    };
    tables.plan(EVENTS, recordings.iter().filter_map(layout).collect());

    let removed = change.stale.iter().filter(|id| !target.units.contains_key(*id)).count();
    Ok((recordings, (change.missing.len(), removed)))
}

/// A file is read again when it changes, or when its own source's hints do.
fn target(sources: &Sources, files: &[Found]) -> Target {
    let mut settings = HashMap::new();
    for (modality, source) in sources.iter() {
        let hash = SettingsHash::new(ALGORITHM, &source.hints());
        settings.insert((modality, source.cohort.as_deref()), hash);
    }

    let unit = |found: &Found| {
        let settings = &settings[&(found.modality, found.cohort.as_deref())];
        (found.id.clone(), settings.on(&found.stamp))
    };
    Target::whole(EVENTS, files.iter().map(unit).collect())
}

/// A file that is being replaced keeps its old rows meanwhile, and a new one has none yet.
fn keep_stored(tables: &Tables, target: &mut Target, id: String) -> Result<()> {
    match tables.get(EVENTS)?.borrow().units().find(|unit| unit.key == id) {
        Some(unit) => target.units.insert(id, unit.fingerprint.clone()),
        None => target.units.remove(&id),
    };
    Ok(())
}

fn read_only(scanner: &Scanner, found: &Found) -> Reading {
    let note = scanner.process(found, &mut |_| Ok(())).unwrap_or_else(Note::failed);
    Reading { scan: note.get(), findings: note.findings }
}

/// A folder that held recordings and cannot be listed now is an outage, not their removal.
fn require_known_folders(tables: &Tables, listed: &[Problem]) -> Result<()> {
    let unreadable = listed.iter().filter(|problem| problem.finding.code == UNREADABLE);
    for Problem { cohort, path, finding } in unreadable {
        let known: Vec<RecordingRow> = tables.get(RECORDINGS)?.borrow().rows(|_| true)?;
        let folder = format!("{path}/");
        if known.iter().any(|row| row.cohort == *cohort && row.path.starts_with(&folder)) {
            return Err(Error::failed(format!(
                "the folder `{path}` held recordings, and cannot be read now: {}",
                finding.message
            )));
        }
    }
    Ok(())
}

/// Joins files to their readings, and marks the later of each set of copies.
fn catalogue(
    files: Vec<Found>,
    mut readings: HashMap<String, Reading>,
    problems: &mut Vec<Problem>,
) -> Vec<Catalogued> {
    let mut recordings: Vec<Catalogued> = Vec::new();
    let mut first_with_samples = HashMap::new();
    for found in files {
        // Without a reading a file is waiting, and with an empty one it is a forgotten recording.
        let Some(Reading { scan, mut findings }) = readings.remove(&found.id) else { continue };
        if scan.is_none() && findings.is_empty() {
            continue;
        }

        let mut duplicate_of = None;
        if let Some(scan) = &scan {
            let own = recordings.len();
            let first = *first_with_samples.entry(scan.content_hash.clone()).or_insert(own);
            duplicate_of = (first < own).then_some(first);
        }
        if let Some(first) = duplicate_of {
            let original = &recordings[first].found;
            let of_cohort = original.cohort.as_ref().map(|name| format!(" of `{name}`"));
            let message = format!(
                "it has the same samples as `{}`{}, which is used in its place",
                original.path,
                of_cohort.unwrap_or_default()
            );
            findings.push(Finding::warning("duplicate", message));
        }

        problems.extend(findings.into_iter().map(|finding| found.problem(finding)));
        recordings.push(Catalogued { found, scan, duplicate_of });
    }
    recordings
}
