//! From window predictions to subject predictions and metrics.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::cohort::Cohort;
use crate::eval::metrics::{self, Scored};
use crate::lake::schema::{MetricRow, PredictionRow, SubjectPredictionRow};

/// Each subject's predictions, given all in order.
fn by_subject<'a>(
    predictions: impl Iterator<Item = &'a PredictionRow>,
) -> BTreeMap<&'a str, Vec<&'a PredictionRow>> {
    let mut subjects: BTreeMap<&str, Vec<_>> = BTreeMap::new();
    predictions.for_each(|row| subjects.entry(&row.subject).or_default().push(row));
    subjects
}

fn mean(rows: &[&PredictionRow]) -> f64 {
    rows.iter().map(|row| row.probability).sum::<f64>() / rows.len() as f64
}

pub fn subjects(predictions: &[PredictionRow], cohort: &Cohort) -> Vec<SubjectPredictionRow> {
    let row = |(subject, rows): (&str, Vec<&PredictionRow>)| {
        let flags: BTreeSet<&str> = rows
            .iter()
            .filter_map(|row| row.flags.as_deref())
            .flat_map(|flags| flags.split("; "))
            .collect();
        SubjectPredictionRow {
            model: rows[0].model.clone(),
            subject: subject.to_owned(),
            label: cohort.subjects[subject].label,
            role: rows[0].role.clone(),
            probability: mean(&rows),
            windows: rows.len() as i64,
            flags: (!flags.is_empty()).then(|| Vec::from_iter(flags).join("; ")),
        }
    };
    by_subject(predictions.iter()).into_iter().map(row).collect()
}

pub const LEVELS: [&str; 2] = ["subject", "window"];

/// The labelled subjects among these predictions, and their windows.
pub fn levels<'a>(
    predictions: impl Iterator<Item = &'a PredictionRow>,
    cohort: &Cohort,
) -> [(&'static str, Vec<Scored>); 2] {
    let (mut windows, mut subjects, labelled) = (
        Vec::new(),
        Vec::new(),
        by_subject(predictions.filter(|row| cohort.subjects[&row.subject].label.is_some())),
    );
    let people = Vec::from_iter(
        labelled.keys().map(|&subject| &cohort.subjects[subject].person).collect::<BTreeSet<_>>(),
    );
    for (subject, own) in labelled {
        let subject = &cohort.subjects[subject];
        let scored = Scored {
            person: people.partition_point(|person| **person < subject.person),
            label: subject.label == Some(1),
            probability: mean(&own),
        };
        windows.extend(own.iter().map(|row| Scored { probability: row.probability, ..scored }));
        subjects.push(scored);
    }
    [(LEVELS[0], subjects), (LEVELS[1], windows)]
}

/// The metrics of the labelled test people: over all tasks, and for each.
pub fn metrics(predictions: &[PredictionRow], cohort: &Cohort, seed: u64) -> Vec<MetricRow> {
    let tested = || {
        predictions
            .iter()
            .filter(|row| row.role == "test" && cohort.subjects[&row.subject].label.is_some())
    };
    let tasks: BTreeSet<Option<&String>> =
        tested().flat_map(|row| [None, row.task.as_ref()]).collect();
    let mut rows = Vec::new();
    for task in tasks {
        let levels =
            levels(tested().filter(|row| task.is_none() || row.task.as_ref() == task), cohort);
        let people =
            levels[0].1.iter().map(|scored| scored.person).collect::<BTreeSet<_>>().len() as i32;
        for (level, items) in levels {
            for (metric, estimate) in metrics::NAMES.iter().zip(metrics::estimates(&items, seed)) {
                let [value, ci_low, ci_high] = estimate.defined();
                rows.push(MetricRow {
                    model: predictions[0].model.clone(),
                    level: level.to_owned(),
                    task: task.cloned(),
                    metric: (*metric).to_owned(),
                    value,
                    ci_low,
                    ci_high,
                    people,
                });
            }
        }
    }
    rows
}
