//! From window predictions to subject predictions and metrics.
//!
//! A subject's probability is the mean of their windows'. Only labelled test people count in
//! metrics.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::cohort::Cohort;
use crate::eval::metrics::{self, Scored};
use crate::lake::schema::{MetricRow, PredictionRow, SubjectPredictionRow};
use crate::training::roles::PredictionRole;

/// What a metric counts.
#[derive(Clone, Copy)]
pub enum Level {
    Subject,
    Window,
}

impl Level {
    pub const ALL: [Self; 2] = [Self::Subject, Self::Window];

    pub fn name(self) -> &'static str {
        match self {
            Self::Subject => "subject",
            Self::Window => "window",
        }
    }
}

/// The labelled subjects among some predictions, and their windows.
pub struct Labelled {
    pub subjects: Vec<Scored>,
    pub windows: Vec<Scored>,
    /// The number of people, since one may have several subject ids.
    people: usize,
}

impl Labelled {
    pub fn among<'a>(
        predictions: impl Iterator<Item = &'a PredictionRow>,
        cohort: &Cohort,
    ) -> Self {
        let labelled =
            by_subject(predictions.filter(|row| cohort.subjects[&row.subject].label.is_some()));
        let people: BTreeSet<&String> =
            labelled.keys().map(|&subject| &cohort.subjects[subject].person).collect();
        let people: Vec<&String> = people.into_iter().collect();

        let mut subjects = Vec::new();
        let mut windows = Vec::new();
        for (subject, rows) in labelled {
            let subject = &cohort.subjects[subject];
            let scored = Scored {
                person: people.partition_point(|person| **person < subject.person),
                label: subject.label == Some(1),
                probability: mean_probability(&rows),
            };
            windows
                .extend(rows.iter().map(|row| Scored { probability: row.probability, ..scored }));
            subjects.push(scored);
        }
        Self { subjects, windows, people: people.len() }
    }

    pub fn at(&self, level: Level) -> &[Scored] {
        match level {
            Level::Subject => &self.subjects,
            Level::Window => &self.windows,
        }
    }
}

/// Whether the text of a `role` column is that of a person whom the model held out.
pub fn is_test(role: &str) -> bool {
    role == PredictionRole::Test.name()
}

/// Sorts by recording and window, so that sums do not depend on the order of a table's files.
pub fn sort(predictions: &mut [PredictionRow]) {
    predictions
        .sort_by(|a, b| (&a.recording_id, a.window_index).cmp(&(&b.recording_id, b.window_index)));
}

/// Each subject's predictions, in the given order.
fn by_subject<'a>(
    predictions: impl Iterator<Item = &'a PredictionRow>,
) -> BTreeMap<&'a str, Vec<&'a PredictionRow>> {
    let mut subjects: BTreeMap<&str, Vec<_>> = BTreeMap::new();
    for row in predictions {
        subjects.entry(&row.subject).or_default().push(row);
    }
    subjects
}

fn mean_probability(rows: &[&PredictionRow]) -> f64 {
    rows.iter().map(|row| row.probability).sum::<f64>() / rows.len() as f64
}

/// Each flag that any of the rows has, once.
fn all_flags(rows: &[&PredictionRow]) -> Option<String> {
    let lists = rows.iter().filter_map(|row| row.flags.as_deref());
    let flags: BTreeSet<&str> = lists.flat_map(|flags| flags.split("; ")).collect();
    let flags: Vec<&str> = flags.into_iter().collect();
    (!flags.is_empty()).then(|| flags.join("; "))
}

pub fn subjects(predictions: &[PredictionRow], cohort: &Cohort) -> Vec<SubjectPredictionRow> {
    let row = |(subject, rows): (&str, Vec<&PredictionRow>)| SubjectPredictionRow {
        model: rows[0].model.clone(),
        subject: subject.to_owned(),
        label: cohort.subjects[subject].label,
        role: rows[0].role.clone(),
        probability: mean_probability(&rows),
        windows: rows.len() as i64,
        flags: all_flags(&rows),
    };
    by_subject(predictions.iter()).into_iter().map(row).collect()
}

/// The metrics of the labelled test people: over all tasks, and for each.
pub fn metrics(predictions: &[PredictionRow], cohort: &Cohort, seed: u64) -> Vec<MetricRow> {
    let tested: Vec<&PredictionRow> = predictions
        .iter()
        .filter(|row| is_test(&row.role) && cohort.subjects[&row.subject].label.is_some())
        .collect();
    // `None` stands for all tasks together.
    let tasks: BTreeSet<Option<&String>> =
        tested.iter().flat_map(|row| [None, row.task.as_ref()]).collect();

    let mut rows = Vec::new();
    for task in tasks {
        let of_task = tested.iter().filter(|row| task.is_none() || row.task.as_ref() == task);
        let labelled = Labelled::among(of_task.copied(), cohort);

        for level in Level::ALL {
            let estimates = metrics::estimates(labelled.at(level), seed);
            for (metric, estimate) in metrics::NAMES.into_iter().zip(estimates) {
                let [value, ci_low, ci_high] = estimate.defined();
                rows.push(MetricRow {
                    model: predictions[0].model.clone(),
                    level: level.name().to_owned(),
                    task: task.cloned(),
                    metric: metric.to_owned(),
                    value,
                    ci_low,
                    ci_high,
                    people: labelled.people as i32,
                });
            }
        }
    }
    rows
}
