//! Recordings that are copies of one another, whole or in part. Whole copies are known from the
//! catalog. Partial ones are found by marks, the hashes that a scan keeps of some of the samples.

use super::row::AuditRow;
use crate::dsp::landmarks::{self, Mark};
use crate::engine::cohort::{Cohort, Usable};
use crate::recording::Severity;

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

    let marks: Vec<Vec<Mark>> = usable.iter().map(|(_, scan)| scan.marks().collect()).collect();

    let mut rows = Vec::new();
    for (pair, offset) in landmarks::overlaps(&marks) {
        let [(first, scan), (second, _)] = pair.map(|at| usable[at]);
        if first.modality != second.modality {
            continue;
        }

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
