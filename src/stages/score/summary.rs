//! From window predictions to subject predictions and metrics.
//!
//! A subject's prediction is the mean of their windows'; where labels are per visit, each visit has
//! its own. Only labelled people whom the model was not fitted on count in metrics.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::cohort::Cohort;
use crate::eval::endpoint::{Endpoint, likeliest};
use crate::eval::evaluation::{self, Case, Evaluation};
use crate::lake::rows::Numbers;
use crate::lake::schema::{MetricRow, PredictionRow, SubjectPredictionRow};
use crate::training::classifier::head::Head;
use crate::training::roles::PredictionRole;

/// A prediction as a table holds it.
#[derive(Default)]
pub struct Columns {
    pub probability: Option<f64>,
    pub value: Option<f64>,
    pub class: Option<String>,
    pub probabilities: Option<Numbers>,
}

impl Columns {
    pub fn new(head: &Head, predicted: &[f64]) -> Self {
        match head {
            Head::Binary => Self { probability: Some(predicted[0]), ..Self::default() },
            Head::Score { .. } => Self { value: Some(predicted[0]), ..Self::default() },
            Head::Classes(names) => Self::of_classes(names, predicted),
        }
    }

    fn of_classes(names: &[String], predicted: &[f64]) -> Self {
        Self {
            class: Some(names[likeliest(predicted)].clone()),
            probabilities: Some(names.iter().cloned().zip(predicted.iter().copied()).collect()),
            ..Self::default()
        }
    }

    /// Of one model's rows.
    fn mean(rows: &[&PredictionRow]) -> Self {
        let mean = |cell: &dyn Fn(&PredictionRow) -> Option<f64>| {
            Some(rows.iter().map(|row| cell(row)).sum::<Option<f64>>()? / rows.len() as f64)
        };
        let Some(first) = &rows[0].probabilities else {
            let probability = mean(&|row| row.probability);
            return Self { probability, value: mean(&|row| row.value), ..Self::default() };
        };

        let names: Vec<String> = first.keys().cloned().collect();
        let of_class = |name| mean(&|row| row.probabilities.as_ref()?.get(name).copied());
        let means: Vec<f64> = names.iter().map(|name| of_class(name).unwrap_or(0.0)).collect();
        Self::of_classes(&names, &means)
    }
}

/// A row's prediction as [`Endpoint`] describes it; `None` if a kept model predicts something else.
/// A class that the model does not know has no probability.
fn predicted(row: &PredictionRow, endpoint: &Endpoint) -> Option<Vec<f64>> {
    match endpoint {
        Endpoint::Binary => Some(vec![row.probability?]),
        Endpoint::Score => Some(vec![row.value?]),
        Endpoint::Classes(names) => {
            let known = row.probabilities.as_ref()?;
            Some(names.iter().map(|name| known.get(name).copied().unwrap_or(0.0)).collect())
        }
    }
}

/// What a metric counts.
#[derive(Clone, Copy)]
pub enum Level {
    Subject,
    Window,
}

impl Level {
    pub const ALL: [Self; 2] = [Self::Subject, Self::Window];

    pub const SUBJECT: &str = "subject";

    /// `per` is what one prediction is about.
    pub fn name(self, per: &str) -> &str {
        match self {
            Self::Subject => Self::SUBJECT,
            Self::Window => per,
        }
    }
}

/// A subject, and where labels are per visit, one of their sessions.
pub type Visit<'a> = (&'a str, Option<&'a str>);

/// The labelled subjects or visits among some predictions, and their windows.
pub struct Labelled<'a> {
    /// Sorted. A case's `person` is a position here.
    pub persons: Vec<&'a str>,
    pub subjects: Vec<Case>,
    /// Whose each of the `subjects` is.
    pub visits: Vec<Visit<'a>>,
    windows: Vec<Case>,
    endpoint: &'a Endpoint,
}

impl<'a> Labelled<'a> {
    pub fn among(predictions: impl Iterator<Item = &'a PredictionRow>, cohort: &'a Cohort) -> Self {
        let truths = &cohort.truths;
        let endpoint = &truths.endpoint;
        let mut labelled = by_visit(predictions, cohort);
        labelled.retain(|&(subject, session), rows| {
            truths.of(subject, session).is_some() && predicted(rows[0], endpoint).is_some()
        });

        let person_of = |subject: &str| cohort.subjects[subject].person.as_str();
        let persons: BTreeSet<&str> =
            labelled.keys().map(|(subject, _)| person_of(subject)).collect();
        let persons: Vec<&str> = persons.into_iter().collect();

        let mut subjects = Vec::new();
        let mut windows = Vec::new();
        for (&(subject, session), rows) in &labelled {
            let case = |predicted| Case {
                person: persons.partition_point(|person| *person < person_of(subject)),
                fold: rows[0].fold.unwrap_or(0) as usize,
                truth: truths.of(subject, session).expect("it is labelled"),
                predicted,
            };
            let own = || rows.iter().filter_map(|row| predicted(row, endpoint));
            subjects.push(case(evaluation::mean(own())));
            windows.extend(own().map(case));
        }
        Self { persons, subjects, visits: labelled.into_keys().collect(), windows, endpoint }
    }

    pub fn at(&self, level: Level) -> Evaluation<'a> {
        let cases = match level {
            Level::Subject => &self.subjects,
            Level::Window => &self.windows,
        };
        Evaluation::new(self.endpoint, cases.clone())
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

/// The visit that a prediction counts for.
pub fn visit<'a>(row: &'a PredictionRow, cohort: &Cohort) -> Visit<'a> {
    (&row.subject, row.session.as_deref().filter(|_| cohort.truths.per_visit))
}

/// Each visit's predictions, in the given order.
fn by_visit<'a>(
    predictions: impl Iterator<Item = &'a PredictionRow>,
    cohort: &Cohort,
) -> BTreeMap<Visit<'a>, Vec<&'a PredictionRow>> {
    let mut visits: BTreeMap<Visit, Vec<_>> = BTreeMap::new();
    for row in predictions {
        visits.entry(visit(row, cohort)).or_default().push(row);
    }
    visits
}

/// Each flag that any of the rows has, once.
fn all_flags(rows: &[&PredictionRow]) -> Option<String> {
    let lists = rows.iter().filter_map(|row| row.flags.as_deref());
    let flags: BTreeSet<&str> = lists.flat_map(|flags| flags.split("; ")).collect();
    let flags: Vec<&str> = flags.into_iter().collect();
    (!flags.is_empty()).then(|| flags.join("; "))
}

pub fn subjects(predictions: &[PredictionRow], cohort: &Cohort) -> Vec<SubjectPredictionRow> {
    let truths = &cohort.truths;
    let row = |((subject, session), rows): (Visit, Vec<&PredictionRow>)| {
        let Columns { probability, value, class, probabilities } = Columns::mean(&rows);
        let truth = truths.of(subject, session);
        let label = truth.map(|truth| truths.label(truth));
        let true_class = match &truths.endpoint {
            Endpoint::Classes(names) => label.map(|label| names[label as usize].clone()),
            _ => None,
        };
        SubjectPredictionRow {
            model: rows[0].model.clone(),
            subject: subject.to_owned(),
            label,
            role: rows[0].role.clone(),
            probability,
            windows: rows.len() as i64,
            flags: all_flags(&rows),
            session: session.map(str::to_owned),
            value,
            class,
            probabilities,
            true_value: truth.filter(|_| truths.endpoint == Endpoint::Score),
            true_class,
        }
    };
    by_visit(predictions.iter(), cohort).into_iter().map(row).collect()
}

/// A row for each metric, over all tasks.
pub fn metric_rows(model: &str, level: &str, evaluation: &Evaluation, seed: u64) -> Vec<MetricRow> {
    let people = evaluation.people() as i32;
    let mut rows = Vec::new();
    for (metric, estimate) in
        evaluation::names(evaluation.endpoint).into_iter().zip(evaluation.estimates(seed))
    {
        let [value, ci_low, ci_high] = estimate.defined();
        rows.push(MetricRow {
            model: model.to_owned(),
            level: level.to_owned(),
            task: None,
            metric: metric.to_owned(),
            value,
            ci_low,
            ci_high,
            people,
        });
    }
    rows
}

/// The metrics of the labelled test people, and then of the labelled new ones: over all tasks, and
/// for each.
pub fn metrics(
    predictions: &[PredictionRow],
    per: &str,
    cohort: &Cohort,
    seed: u64,
) -> Vec<MetricRow> {
    let mut rows = Vec::new();
    for (role, prefix) in [(PredictionRole::Test, ""), (PredictionRole::New, "new_")] {
        let own = || predictions.iter().filter(|row| row.role == role.name());
        // `None` stands for all tasks together.
        let tasks: BTreeSet<Option<&String>> =
            own().flat_map(|row| [None, row.task.as_ref()]).collect();

        for task in tasks {
            let of_task = own().filter(|row| task.is_none() || row.task.as_ref() == task);
            let labelled = Labelled::among(of_task, cohort);
            for level in Level::ALL.into_iter().filter(|_| !labelled.persons.is_empty()) {
                let name = format!("{prefix}{}", level.name(per));
                let measured = metric_rows(&predictions[0].model, &name, &labelled.at(level), seed);
                rows.extend(
                    measured.into_iter().map(|row| MetricRow { task: task.cloned(), ..row }),
                );
            }
        }
    }
    rows
}
