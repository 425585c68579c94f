//! Takes in the sources' files. Only new and changed ones are read; what is known of the others is
//! in the notes of the `events` table.

use std::collections::{HashMap, HashSet};

use rayon::prelude::*;

use super::absence::{Absence, cannot_read};
use super::arrivals::Arrivals;
use super::forgotten::{Blocklist, is_forgotten, of_named_cohorts, redact};
use super::listing::{self, Listed};
use super::opener::Opener;
use super::scan::Scanner;
use crate::base::error::Result;
use crate::engine::cohort::{Catalogued, Found, Problem, Scan};
use crate::engine::sources::{Source, Sources};
use crate::engine::tables::Tables;
use crate::engine::target::{SettingsHash, Target, Units};
use crate::engine::work;
use crate::engine::work::note::{Note, Noted};
use crate::engine::work::worker::Worker;
use crate::lake::file::Unit;
use crate::lake::schema::{EVENTS, FORGOTTEN};
use crate::lake::table::Table;
use crate::recording::{Finding, Modality};

const ALGORITHM: u32 = 6;
/// These versions read the same samples, and only noted less of them.
const SAME_READING: [u32; 2] = [4, 5];

/// What a command asks of the catalog.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Write nothing.
    Plan,
    Run,
    /// Leave arriving files for later, and the stored split as it is.
    Score(&'a Arrivals),
}

/// What reading one file gave.
struct Reading {
    scan: Option<Scan>,
    findings: Vec<Finding>,
}

/// The files of the sources, and what `events` should hold of them.
pub struct Survey {
    listed: Listed,
    target: Target,
    /// The ids of those that keep their rows although they cannot be read.
    missing: HashSet<String>,
    forgotten: HashSet<String>,
    /// Those of `forgotten` that its table may lack.
    to_note: Vec<String>,
}

pub struct Intake {
    pub recordings: Vec<Catalogued>,
    pub missing: HashSet<String>,
    pub problems: Vec<Problem>,
    /// How many files were read, and how many dropped.
    pub changes: (usize, usize),
}

impl Survey {
    pub(super) fn of(
        sources: &Sources,
        tables: &Tables,
        purpose: Purpose,
        absence: &Absence,
    ) -> Result<Self> {
        let mut forgotten = Blocklist(&mut tables.get(FORGOTTEN)?.borrow_mut()).digests()?;
        let mut listed = listing::list(sources)?;
        let mut to_note = Vec::new();
        if !forgotten.is_empty() {
            to_note = of_named_cohorts(&listed.files, &tables.get(EVENTS)?.borrow());
            forgotten.extend(to_note.iter().cloned());

            listed.files.retain(|found| {
                !is_forgotten(&forgotten, found.cohort.as_deref(), found.id_in_cohort())
            });
            listed.problems.par_iter_mut().for_each(|problem| redact(problem, &forgotten));
        }

        let settings = Settings::of(sources, ALGORITHM);
        let earlier = SAME_READING.map(|algorithm| Settings::of(sources, algorithm));
        let unit = |found: &Found| (found.id.clone(), settings.of_file(found).on(&found.stamp));
        let mut target = Target::whole(EVENTS, listed.files.iter().map(unit).collect());
        let missing = absence.keep_missing(sources, tables, &target, &mut listed)?;

        let events = tables.get(EVENTS)?;
        let events = events.borrow();
        let stored = events.units().filter(|unit| missing.contains(&unit.key));
        let stored: HashMap<&String, &String> =
            stored.map(|unit| (&unit.key, &unit.fingerprint)).collect();
        let mut outdated = Vec::new();
        for found in listed.files.iter().filter(|found| missing.contains(&found.id)) {
            // A run must not mix two ways of reading.
            let is_scoring = matches!(purpose, Purpose::Score(_));
            let is_alike =
                |kept| earlier.iter().chain([&settings]).any(|own| own.of_file(found).made(kept));
            match stored.get(&found.id) {
                Some(&kept) if is_scoring || is_alike(kept) => {
                    target.units.insert(found.id.clone(), kept.clone());
                }
                _ => outdated.push(found),
            }
        }
        if let Some(first) = outdated.first() {
            return Err(cannot_read(first, outdated.len()));
        }
        Ok(Self { listed, target, missing, forgotten, to_note })
    }

    pub fn has_missing(&self) -> bool {
        !self.missing.is_empty()
    }

    pub(super) fn take_in(
        self,
        sources: &Sources,
        tables: &Tables,
        purpose: Purpose,
        is_late: &dyn Fn(&String) -> bool,
    ) -> Result<Intake> {
        let Self { listed, mut target, mut missing, forgotten, to_note } = self;
        let Listed { files, mut problems, .. } = listed;
        let events = tables.get(EVENTS)?;

        let by_id: HashMap<&str, &Found> =
            files.iter().map(|file| (file.id.as_str(), file)).collect();
        let scanner = Scanner { opener: Opener::new(sources)?, forgotten };
        let mut change = tables.change(&target)?;
        if let Purpose::Score(arrivals) = purpose {
            let fresh: Vec<&Found> = change.missing.iter().map(|id| by_id[id.as_str()]).collect();
            for (id, finding) in arrivals.waiting(sources, &files, &fresh, &scanner.opener)? {
                // A file that is being replaced keeps its old rows meanwhile.
                problems.push(by_id[id.as_str()].problem(finding));
                target.keep_stored(&events.borrow(), &id);
                change.missing.retain(|other| *other != id);
                change.stale.remove(&id);
            }
        }

        let mut unstored: Vec<(String, Reading)> = Vec::new();
        if let Purpose::Plan = purpose {
            let read = |id: &String| (id.clone(), read_only(&scanner, by_id[id.as_str()]));
            unstored = change.missing.par_iter().map(read).collect();
        } else {
            Blocklist(&mut tables.get(FORGOTTEN)?.borrow_mut()).complete(to_note)?;
            if !change.is_empty() {
                let item = |id: &str| (by_id[id].clone(), by_id[id].size);
                work::run::<Scanner>(tables, "catalog", &target, scanner, item)?;
            }
        }
        let mut readings = stored_readings(&events.borrow(), &target.units);
        readings.extend(unstored);

        let moved = moved(&missing, &change.missing, &readings);
        for id in &moved {
            let found = by_id[id.as_str()];
            problems.retain(|own| own.path != found.path || own.cohort != found.cohort);
            readings.remove(id);
            missing.remove(id);
        }
        if !moved.is_empty() && !matches!(purpose, Purpose::Plan) {
            events.borrow_mut().remove(&|id| moved.contains(id))?;
        }
        let recordings = catalogue(files, readings, is_late, &mut problems);

        // To the stages, a recording's events change only with its layout, not with its file's stamp.
        let layout = |Catalogued { found, scan, .. }: &Catalogued| {
            Some((found.id.clone(), scan.as_ref()?.layout_hash.clone()))
        };
        tables.plan(EVENTS, recordings.iter().filter_map(layout).collect());

        let removed = change.stale.iter().filter(|id| !target.units.contains_key(*id)).count();
        let changes = (change.missing.len(), removed + moved.len());
        Ok(Intake { recordings, missing, problems, changes })
    }
}

/// A file is read again when it changes, or when its own source's hints do.
struct Settings<'a>(Vec<(Modality, &'a Option<String>, SettingsHash)>);

impl<'a> Settings<'a> {
    fn of(sources: &'a Sources, algorithm: u32) -> Self {
        let hash = |source: &Source| SettingsHash::new(algorithm, &source.hints());
        Self(sources.iter().map(|(modality, own)| (modality, &own.cohort, hash(own))).collect())
    }

    fn of_file(&self, found: &Found) -> &SettingsHash {
        let mut all = self.0.iter();
        let own = all
            .find(|(modality, cohort, _)| *modality == found.modality && **cohort == found.cohort);
        &own.expect("a file is found in a source").2
    }
}

/// The missing recordings whose samples have turned up in a file that was just read.
fn moved(
    missing: &HashSet<String>,
    read: &[String],
    readings: &HashMap<String, Reading>,
) -> HashSet<String> {
    let content = |id: &String| Some(&readings.get(id)?.scan.as_ref()?.content_hash);
    let arrived: HashSet<&String> = read.iter().filter_map(content).collect();
    let has_arrived = |id: &&String| content(id).is_some_and(|hash| arrived.contains(hash));
    missing.iter().filter(has_arrived).cloned().collect()
}

/// What the notes of `events` say of the `wanted` files.
fn stored_readings(events: &Table, wanted: &Units) -> HashMap<String, Reading> {
    let reading = |unit: &Unit| {
        let findings = Vec::of_unit(unit).unwrap_or_default();
        (unit.key.clone(), Reading { scan: Scan::of_unit(unit), findings })
    };
    let units = events.files.par_iter().flat_map(|file| &file.units);
    units.filter(|unit| wanted.contains_key(&unit.key)).map(reading).collect()
}

fn read_only(scanner: &Scanner, found: &Found) -> Reading {
    let note = scanner.process(found, &mut |_| Ok(())).unwrap_or_else(Note::failed);
    Reading { scan: note.get(), findings: note.findings }
}

/// Joins files to their readings, and marks all but the first of each set of copies. One that is
/// late for an interrupted fit does not take the place of one that the fit reads.
fn catalogue(
    files: Vec<Found>,
    mut readings: HashMap<String, Reading>,
    is_late: &dyn Fn(&String) -> bool,
    problems: &mut Vec<Problem>,
) -> Vec<Catalogued> {
    let mut recordings: Vec<Catalogued> = Vec::new();
    for found in files {
        // Without a reading a file is waiting, and with an empty one it is a forgotten recording.
        let Some(Reading { scan, findings }) = readings.remove(&found.id) else { continue };
        if scan.is_some() || !findings.is_empty() {
            problems.extend(findings.into_iter().map(|finding| found.problem(finding)));
            recordings.push(Catalogued { found, scan, duplicate_of: None });
        }
    }

    let mut order: Vec<usize> = (0..recordings.len()).collect();
    order.sort_by_key(|&at| is_late(&recordings[at].found.id));
    let mut first_with_samples = HashMap::new();
    for own in order {
        let Some(scan) = &recordings[own].scan else { continue };
        let first = *first_with_samples.entry(scan.content_hash.clone()).or_insert(own);
        if first == own {
            continue;
        }

        let original = &recordings[first].found;
        let of_cohort = original.cohort.as_ref().map(|name| format!(" of `{name}`"));
        let message = format!(
            "it has the same samples as `{}`{}, which is used in its place",
            original.path,
            of_cohort.unwrap_or_default()
        );
        problems.push(recordings[own].found.problem(Finding::warning("duplicate", message)));
        recordings[own].duplicate_of = Some(first);
    }
    recordings
}
