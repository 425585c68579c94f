//! Recordings that are copies of one another, whole or in part. Whole copies are known from the
//! catalog. Partial ones are found by marks, the hashes that a scan keeps of some of the samples.

use std::collections::{BTreeMap, HashMap};

use super::row::AuditRow;
use crate::engine::cohort::{Cohort, Usable};
use crate::recording::Severity;

/// Two recordings overlap if they share this many marks at one offset.
const SHARED_MARKS: usize = 2;
/// A mark that more recordings have is of something that they all hold, like a calibration signal.
const MAX_HOLDERS: usize = 16;

pub fn rows(cohort: &Cohort) -> Vec<AuditRow> {
    let mut rows = duplicate_rows(cohort);
    rows.extend(overlap_rows(cohort));
    rows
}

fn duplicate_rows(cohort: &Cohort) -> Vec<AuditRow> {
    let mut rows = Vec::new();
    for recording in &cohort.recordings {
        let Some(at) = recording.duplicate_of else { continue };
        let copy = &recording.found;
        let original = &cohort.recordings[at].found;

        let (severity, outcome) = if copy.subject == original.subject {
            (Severity::Info, "it is used once")
        } else {
            (Severity::Warning, "their subjects count as one person")
        };
        let message = format!("`{}` has the samples of `{}`; {outcome}", copy.path, original.path);
        rows.push(AuditRow::new("duplicate", severity, &copy.path, message));
    }
    rows
}

fn overlap_rows(cohort: &Cohort) -> Vec<AuditRow> {
    let usable: Vec<Usable> = cohort.usable().collect();
    let person = |subject: &String| &cohort.subjects[subject].person;

    let mut rows = Vec::new();
    for (pair, offset) in overlaps(&usable) {
        let [(first, scan), (second, _)] = pair.map(|at| usable[at]);
        let (severity, outcome) = if person(&first.subject) == person(&second.subject) {
            (Severity::Info, "that part counts twice")
        } else {
            let outcome = "they count as two people, who may be on both sides of a split; \
                           remove one, or give both one subject";
            (Severity::Warning, outcome)
        };

        let apart_s = offset.abs() as f64 / scan.rate_hz;
        let message = format!(
            "`{}` shares samples with `{}`, {apart_s:.1} s apart; {outcome}",
            second.path, first.path
        );
        rows.push(AuditRow::new("overlap", severity, &second.path, message));
    }

    if rows.is_empty() {
        let count = usable.len();
        let message = format!("no overlap is found among the {count} recordings that are used");
        rows.push(AuditRow::new("overlap", Severity::Info, "all", message));
    }
    rows
}

/// Each overlapping pair's positions, and by how many samples the shared part comes later in the
/// second.
fn overlaps(recordings: &[Usable]) -> BTreeMap<[usize; 2], i64> {
    let mut holders_of_mark: HashMap<_, Vec<(usize, u32)>> = HashMap::new();
    for (at, (found, scan)) in recordings.iter().enumerate() {
        for (hash, sample) in scan.marks() {
            holders_of_mark.entry((found.modality, hash)).or_default().push((at, sample));
        }
    }

    let mut shared: BTreeMap<([usize; 2], i64), usize> = BTreeMap::new();
    for holders in holders_of_mark.values().filter(|holders| holders.len() <= MAX_HOLDERS) {
        for &(first, first_sample) in holders {
            for &(second, second_sample) in holders.iter().filter(|(second, _)| first < *second) {
                let offset = i64::from(second_sample) - i64::from(first_sample);
                *shared.entry(([first, second], offset)).or_default() += 1;
            }
        }
    }

    shared.retain(|_, count| *count >= SHARED_MARKS);
    shared.into_keys().collect()
}
