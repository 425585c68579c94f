//! The catalog, which comes before every stage: which files there are, who they are of, and the split.

pub mod arrivals;
pub mod labels;
mod listing;
pub mod opener;
mod people;
pub mod quality;
pub mod scan;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use rayon::prelude::*;

use self::arrivals::Arrivals;
use self::labels::Labels;
use self::opener::Opener;
pub use self::people::column_name;
use self::scan::Scanner;
use crate::base::error::{Error, Result, suggest};
use crate::base::hash::fingerprint;
use crate::engine::cohort::{Catalogued, Cohort, Fault, Found, Problem, Scan};
use crate::engine::sources::{Source, Sources};
use crate::engine::tables::Tables;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::{Note, Noted};
use crate::engine::work::worker::Worker;
use crate::eval::split::Split;
use crate::formats::text;
use crate::lake::rows::Row;
use crate::lake::schema::{
    EVENTS, FORGOTTEN, ForgottenRow, RECORDINGS, RecordingRow, SPLITS, SUBJECTS, SplitRow,
    SubjectRow,
};
use crate::recording::{Finding, Modality};

const ALGORITHM: u32 = 3;

/// What a command asks of the catalog.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Write nothing.
    Plan,
    Run,
    /// Leave arriving files for later, and the stored split as it is.
    Score(&'a Arrivals),
}

pub struct Catalog<'a> {
    pub sources: &'a Sources,
    pub labels: Option<&'a Labels>,
    pub split: &'a Split,
    pub seed: u64,
}

/// What stands for a forgotten subject id in the lake.
pub fn subject_digest(subject: &str) -> String {
    fingerprint(&("subject", subject))
}

impl Catalog<'_> {
    pub fn build(&self, tables: &Tables, purpose: Purpose) -> Result<Cohort> {
        let mut problems = Vec::new();
        let (recordings, changes) = self.scan(tables, purpose, &mut problems)?;
        let readable: Vec<&Found> = recordings
            .iter()
            .filter(|recording| recording.scan.is_some())
            .map(|recording| &recording.found)
            .collect();
        let anyone_forgotten = tables.get(FORGOTTEN)?.borrow().units().next().is_some();
        let statements = self
            .labels
            .map(|labels| labels.read(&readable, anyone_forgotten, &mut problems))
            .transpose()?
            .unwrap_or_default();
        let subjects = people::subjects(&recordings, &statements, &mut problems);
        let labels = subjects
            .values()
            .filter_map(|row| Some((row.person.clone(), row.label? == 1)))
            .collect();
        let of_subjects = |at: usize| {
            statements
                .values
                .iter()
                .filter_map(|(subject, own)| Some((subject.clone(), own[at].clone()?)))
                .collect()
        };
        let covariates = statements
            .covariates
            .iter()
            .enumerate()
            .rev()
            .map(|(at, heading)| (column_name(heading), of_subjects(at)))
            .collect();
        let mut cohort =
            Cohort { folds: Ok(Vec::new()), recordings, subjects, covariates, problems, changes };
        cohort.folds = match &self.split.by {
            Some(column) => cohort
                .groups(column, &labels)
                .and_then(|groups| self.split.follow(&labels, &groups, self.seed)),
            None => self.split.assign(&labels, self.seed),
        };

        let write = !matches!(purpose, Purpose::Plan);
        let rows = cohort.recording_rows();
        tables.overwrite(RECORDINGS, &rows, write, || Ok(RecordingRow::batch(&rows)))?;
        let rows: Vec<SubjectRow> = cohort.subjects.values().cloned().collect();
        tables.overwrite(
            SUBJECTS,
            &(&rows, &statements.covariates, &statements.values),
            write,
            || people::table(&rows, &statements),
        )?;
        if let Purpose::Score(_) = purpose {
            tables.plan_stored(SPLITS, |_| true)?;
        } else {
            let rows = cohort.split_rows();
            tables.overwrite(SPLITS, &rows, write, || Ok(SplitRow::batch(&rows)))?;
        }
        Ok(cohort)
    }

    /// Reads the new and changed files. What is known of the others is in the `events` table's log.
    fn scan(
        &self,
        tables: &Tables,
        purpose: Purpose,
        problems: &mut Vec<Problem>,
    ) -> Result<(Vec<Catalogued>, (usize, usize))> {
        let forgotten: HashSet<String> = tables
            .get(FORGOTTEN)?
            .borrow()
            .rows::<ForgottenRow>(|_| true)?
            .into_iter()
            .map(|row| row.digest)
            .collect();
        let mut files = self.sources.list(problems)?;
        files.retain(|found| {
            forgotten.is_empty() || !forgotten.contains(&subject_digest(&found.subject))
        });
        let settings = Modality::ALL.map(|modality| {
            SettingsHash::new(ALGORITHM, &self.sources.get(modality).map(Source::hints))
        });
        let mut target = Target::whole(
            EVENTS,
            files
                .iter()
                .map(|found| (found.id.clone(), settings[found.modality as usize].on(&found.stamp)))
                .collect(),
        );
        let scanner = Scanner { opener: Opener::new(self.sources)?, forgotten };
        let by_id: HashMap<&str, &Found> =
            files.iter().map(|found| (found.id.as_str(), found)).collect();
        let events = tables.get(EVENTS)?;

        if let Purpose::Score(arrivals) = purpose {
            require_known_folders(tables, problems)?;
            let fresh: Vec<&Found> =
                tables.change(&target)?.missing.iter().map(|id| by_id[id.as_str()]).collect();
            for (id, finding) in arrivals.waiting(self.sources, &files, &fresh, &scanner.opener)? {
                problems.push(Problem { path: by_id[id.as_str()].path.clone(), finding });
                // A file that is being replaced keeps its old rows meanwhile.
                target.units.remove(&id);
                target.units.extend(
                    events
                        .borrow()
                        .units()
                        .find(|unit| unit.key == id)
                        .map(|unit| (id, unit.fingerprint.clone())),
                );
            }
        }
        let change = tables.change(&target)?;
        let mut notes: HashMap<String, Read> = HashMap::new();
        if let Purpose::Plan = purpose {
            let note = |id: &String| {
                let note = scanner
                    .process(by_id[id.as_str()], &mut |_| Ok(()))
                    .unwrap_or_else(Note::failed);
                (id.clone(), Read { scan: note.get(), findings: note.findings })
            };
            notes = change.missing.par_iter().map(note).collect();
        } else if !change.is_empty() {
            work::run::<Scanner>(tables, "catalog", &target, scanner, |id| {
                (by_id[id].clone(), by_id[id].size)
            })?;
        }
        for unit in events.borrow().units().filter(|unit| target.units.contains_key(&unit.key)) {
            notes.entry(unit.key.clone()).or_insert_with(|| Read {
                scan: Scan::of_unit(unit),
                findings: Vec::of_unit(unit).unwrap_or_default(),
            });
        }
        let removed = change.stale.iter().filter(|id| !target.units.contains_key(*id)).count();
        let recordings = catalogue(files, notes, problems);
        tables.plan(
            EVENTS,
            recordings
                .iter()
                .filter_map(|recording| {
                    Some((recording.found.id.clone(), recording.scan.as_ref()?.layout_hash.clone()))
                })
                .collect(),
        );
        Ok((recordings, (change.missing.len(), removed)))
    }
}

/// A folder that held recordings and cannot be listed now is an outage, not their removal.
fn require_known_folders(tables: &Tables, listed: &[Problem]) -> Result<()> {
    for Problem { path, finding } in
        listed.iter().filter(|problem| problem.finding.code == work::note::UNREADABLE)
    {
        let known: Vec<RecordingRow> = tables.get(RECORDINGS)?.borrow().rows(|_| true)?;
        if known.iter().any(|row| row.path.starts_with(&format!("{path}/"))) {
            return Err(Error::failed(format!(
                "the folder `{path}` held recordings, and cannot be read now: {}",
                finding.message
            )));
        }
    }
    Ok(())
}

/// What reading one file gave.
struct Read {
    scan: Option<Scan>,
    findings: Vec<Finding>,
}

/// Joins files to their notes, and marks the later of each set of copies.
fn catalogue(
    files: Vec<Found>,
    mut notes: HashMap<String, Read>,
    problems: &mut Vec<Problem>,
) -> Vec<Catalogued> {
    let (mut recordings, mut first_with) = (Vec::<Catalogued>::new(), HashMap::new());
    for found in files {
        // Without a note a file is waiting, and with an empty one it is a forgotten recording.
        let Some(mut note) =
            notes.remove(&found.id).filter(|note| note.scan.is_some() || !note.findings.is_empty())
        else {
            continue;
        };
        let first = note
            .scan
            .as_ref()
            .map(|scan| *first_with.entry(scan.content_hash.clone()).or_insert(recordings.len()));
        let duplicate_of = first.filter(|&first| first < recordings.len());
        if let Some(first) = duplicate_of {
            note.findings.push(Finding::warning(
                "duplicate",
                format!(
                    "it has the same samples as `{}`, which is used in its place",
                    recordings[first].found.path
                ),
            ));
        }
        problems.extend(
            note.findings.into_iter().map(|finding| Problem { path: found.path.clone(), finding }),
        );
        recordings.push(Catalogued { found, scan: note.scan, duplicate_of });
    }
    recordings
}

impl Cohort {
    /// Each person's values of a covariate, in lower case.
    pub fn of_persons<'a>(
        &'a self,
        of_subjects: &BTreeMap<String, String>,
    ) -> BTreeMap<&'a str, BTreeSet<String>> {
        let mut values = BTreeMap::<_, BTreeSet<_>>::new();
        for (subject, value) in of_subjects
            .iter()
            .filter_map(|(subject, value)| Some((self.subjects.get(subject)?, value)))
        {
            values.entry(subject.person.as_str()).or_default().insert(text::fold(value));
        }
        values
    }

    /// Each labelled person's one value of a covariate.
    fn groups(
        &self,
        column: &str,
        labels: &BTreeMap<String, bool>,
    ) -> Result<BTreeMap<String, String>, String> {
        let unknown = || {
            format!(
                "`split.by`: the sheet has no column `{column}`{}",
                suggest(column, self.covariates.keys())
            )
        };
        let values =
            self.of_persons(self.covariates.get(&column_name(column)).ok_or_else(unknown)?);
        let group = |person: &String| match Vec::from_iter(
            values.get(person.as_str()).into_iter().flatten(),
        )[..]
        {
            [value] => Ok((person.clone(), value.clone())),
            ref own => Err(format!(
                "`split.by` needs one `{column}` for each labelled person, and `{person}` has {}",
                own.len()
            )),
        };
        labels.keys().map(group).collect()
    }

    fn recording_rows(&self) -> Vec<RecordingRow> {
        let row = |Catalogued { found, scan, duplicate_of }: &Catalogued| RecordingRow {
            recording_id: found.id.clone(),
            subject: found.subject.clone(),
            session: found.session.clone(),
            task: found.task.clone(),
            run: found.run.clone(),
            modality: found.modality.name().to_owned(),
            path: found.path.clone(),
            format: scan.as_ref().map(|scan| scan.format.clone()),
            content_hash: scan.as_ref().map(|scan| scan.content_hash.clone()),
            channels: scan.as_ref().map(|scan| scan.channels.len() as i32),
            channel_names: scan.as_ref().map(|scan| scan.channels.clone()),
            rate_hz: scan.as_ref().map(|scan| scan.rate_hz),
            duration_s: scan.as_ref().map(|scan| scan.duration_s),
            amplitude_uv: scan.as_ref().and_then(|scan| scan.amplitude_uv),
            missing: scan.as_ref().map(|scan| scan.missing),
            status: if scan.is_none() {
                "failed"
            } else {
                duplicate_of.map_or("ok", |_| "duplicate")
            }
            .to_owned(),
            duplicate_of: duplicate_of.map(|first| self.recordings[first].found.id.clone()),
            bad_channels: scan.as_ref().map(|scan| scan.with(Fault::Marked)),
            flat_channels: scan.as_ref().map(|scan| scan.with(Fault::Flat)),
            noisy_channels: scan.as_ref().map(|scan| scan.with(Fault::Noisy)),
            clipped_channels: scan.as_ref().map(|scan| scan.with(Fault::Clipped)),
            mains_hz: scan.as_ref().and_then(|scan| scan.mains_hz),
            device: scan.as_ref().and_then(|scan| scan.device.clone()),
        };
        self.recordings.iter().map(row).collect()
    }

    fn split_rows(&self) -> Vec<SplitRow> {
        let mut rows = Vec::new();
        for (fold, roles) in (0..).zip(self.folds.iter().flatten()) {
            let row = |row: &SubjectRow| {
                Some(SplitRow {
                    fold,
                    subject: row.subject.clone(),
                    role: roles.get(&row.person)?.name().to_owned(),
                })
            };
            rows.extend(self.subjects.values().filter_map(row));
        }
        rows
    }
}
