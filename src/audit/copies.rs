//! Recordings that are copies of one another, whole or in part.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::AuditRow;
use crate::engine::cohort::{Cohort, Usable};

/// Two recordings overlap if they share this many marks at one offset.
const SHARED_MARKS: usize = 2;
/// A mark that more recordings have is of something that they all hold, like a calibration signal.
const COMMON: usize = 16;

/// Each overlapping pair's positions, and by how many samples the shared part comes later in the second.
fn overlaps(recordings: &[Usable]) -> BTreeMap<[usize; 2], i64> {
    let (mut holders, mut shared) =
        (HashMap::<_, Vec<(usize, u32)>>::new(), BTreeMap::<_, usize>::new());
    for (at, (found, scan)) in recordings.iter().enumerate() {
        scan.marks().for_each(|(hash, place)| {
            holders.entry((found.modality, hash)).or_default().push((at, place))
        });
    }
    for own in holders.values().filter(|own| own.len() <= COMMON) {
        let pairs = own.iter().flat_map(|first| {
            own.iter().filter(|second| first.0 < second.0).map(move |second| (first, second))
        });
        pairs.for_each(|(first, second)| {
            *shared
                .entry(([first.0, second.0], i64::from(second.1) - i64::from(first.1)))
                .or_default() += 1
        });
    }
    shared.into_iter().filter(|(_, count)| *count >= SHARED_MARKS).map(|(pair, _)| pair).collect()
}

pub fn rows(cohort: &Cohort) -> Vec<AuditRow> {
    let (mut rows, usable) = (Vec::new(), Vec::from_iter(cohort.usable()));
    for (copy, original) in cohort
        .recordings
        .iter()
        .filter_map(|own| Some((&own.found, &cohort.recordings[own.duplicate_of?].found)))
    {
        let (severity, outcome) = if copy.subject == original.subject {
            ("info", "it is used once")
        } else {
            ("warning", "their subjects count as one person")
        };
        rows.push(AuditRow::new(
            "duplicate",
            severity,
            &copy.path,
            format!("`{}` has the samples of `{}`; {outcome}", copy.path, original.path),
        ));
    }
    for (pair, offset) in overlaps(&usable) {
        let [(first, scan), (second, _)] = pair.map(|at| usable[at]);
        let one_person =
            BTreeSet::from([first, second].map(|found| &cohort.subjects[&found.subject].person))
                .len()
                == 1;
        let outcome = if one_person {
            "that part counts twice"
        } else {
            "they count as two people, who may be on both sides of a split; remove one, or give both one subject"
        };
        let message = format!(
            "`{}` shares samples with `{}`, {:.1} s apart; {outcome}",
            second.path,
            first.path,
            offset.abs() as f64 / scan.rate_hz
        );
        rows.push(AuditRow::new(
            "overlap",
            if one_person { "info" } else { "warning" },
            &second.path,
            message,
        ));
    }
    if rows.iter().all(|row| row.kind != "overlap") {
        rows.push(AuditRow::new(
            "overlap",
            "info",
            "all",
            format!("no overlap is found among the {} recordings that are used", usable.len()),
        ));
    }
    rows
}
