//! The people of a split, and the two tests against chance: whether facts about them predict the
//! label, and whether a model does. Each person counts once, however many subject ids they have.

use std::collections::BTreeMap;

use super::facts::{Fact, FactKind};
use super::row::AuditRow;
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::eval::confounds::People;
use crate::eval::split::Role;
use crate::lake::schema::{SUBJECT_PREDICTIONS, SubjectPredictionRow, split_key};
use crate::recording::Severity;
use crate::training::roles::{PredictionRole, Roles};
use crate::training::stored;

/// Facts are a warning if they predict the label this well, and chance would hardly.
const WARNING_AUROC: f64 = 0.6;
const WARNING_P: f64 = 0.01;
/// A model beats chance at this p-value or below.
const CHANCE_P: f64 = 0.05;

/// The labelled people of a model's split.
pub struct Sample<'a> {
    /// Their ids, sorted.
    pub persons: Vec<&'a str>,
    /// Their labels and test folds, in the same order.
    pub people: People,
}

impl<'a> Sample<'a> {
    pub fn of(model: &str, context: &Context<'a>) -> Result<Self> {
        let rows = stored::rows(context.tables, model)?;
        let roles = Roles::new(&rows, context.cohort);

        let mut found = BTreeMap::new();
        for subject in context
            .cohort
            .subjects
            .values()
            .filter(|subject| roles.for_scoring(&subject.subject).role != PredictionRole::New)
        {
            let Some(label) = subject.label else { continue };
            let test_fold = (0..rows.len())
                .find(|&fold| roles.in_fold(&subject.subject, fold) == Some(Role::Test));
            found.insert(subject.person.as_str(), (label == 1, test_fold));
        }

        let (labels, folds) = found.values().copied().unzip();
        Ok(Self { persons: found.into_keys().collect(), people: People { labels, folds } })
    }

    /// How well each fact, and all of a kind together, predict the label.
    pub fn confounds(&self, facts: &[Fact], seed: u64) -> Vec<AuditRow> {
        let mut rows = Vec::new();
        let mut sets: Vec<Vec<usize>> = Vec::new();
        for kind in FactKind::ALL {
            let of_kind: Vec<usize> =
                (0..facts.len()).filter(|&at| facts[at].kind == kind).collect();
            if of_kind.is_empty() {
                let message = format!("no {} fact differs between people", kind.name());
                rows.push(AuditRow::new(kind.name(), Severity::Info, "all", message));
            }

            sets.extend(of_kind.iter().map(|&at| vec![at]));
            if of_kind.len() > 1 {
                sets.push(of_kind);
            }
        }

        let strata: Vec<_> = facts.iter().map(|fact| &fact.strata).collect();
        let results = self.people.predicted_by(&strata, &sets, seed);
        for (set, [auroc, p_value]) in sets.iter().zip(results) {
            let members: Vec<&Fact> = set.iter().map(|&at| &facts[at]).collect();
            rows.push(self.confound_row(&members, auroc, p_value));
        }
        rows
    }

    /// `facts` are one fact, or all of one kind.
    fn confound_row(&self, facts: &[&Fact], auroc: f64, p_value: f64) -> AuditRow {
        let (severity, verb) = if auroc >= WARNING_AUROC && p_value <= WARNING_P {
            (Severity::Warning, "predicts")
        } else {
            (Severity::Info, "is not shown to predict")
        };
        let verdict = format!("{verb} the label (AUROC {auroc:.2}, p = {p_value:.3})");

        let kind = facts[0].kind.name();
        let row = if let [fact] = facts {
            let counts = fact.counts(&self.people.labels);
            let message = format!("the {} alone {verdict}: {counts}", fact.name);
            AuditRow::new(kind, severity, &fact.name, message)
        } else {
            let names: Vec<&str> = facts.iter().map(|fact| fact.name.as_str()).collect();
            let message = format!("{kind} as a whole ({}) {verdict}", names.join(", "));
            AuditRow::new(kind, severity, "all", message)
        };

        let tested = self.people.folds.iter().flatten().count();
        row.measured(auroc, p_value, tested)
    }

    /// Each person's mean probability; NaN unless the model has tested them.
    pub fn scores(&self, model: &str, context: &Context) -> Result<Vec<f64>> {
        let predictions: Vec<SubjectPredictionRow> = context
            .tables
            .get(SUBJECT_PREDICTIONS)?
            .borrow()
            .rows(|key| split_key(key).0 == model)?;

        let mut sums = vec![0.0; self.persons.len()];
        let mut counts = vec![0.0; self.persons.len()];
        for row in predictions.iter().filter(|row| row.role == Role::Test.name()) {
            if let Some(subject) = context.cohort.subjects.get(&row.subject)
                && let Ok(at) = self.persons.binary_search(&subject.person.as_str())
            {
                sums[at] += row.probability;
                counts[at] += 1.0;
            }
        }
        Ok(sums.into_iter().zip(counts).map(|(sum, count)| sum / count).collect())
    }

    /// Whether the model's scores beat those of shuffled labels.
    pub fn permutation(&self, model: &str, scores: &[f64], seed: u64) -> AuditRow {
        let (labels, scores): (Vec<bool>, Vec<f64>) =
            self.people.labels.iter().zip(scores).filter(|(_, score)| score.is_finite()).unzip();
        let tested = People { folds: vec![Some(0); labels.len()], labels };
        let [auroc, p_value] = tested.scored_by(&scores, seed);

        let (severity, verdict) = if p_value <= CHANCE_P {
            (Severity::Info, "beats")
        } else {
            (Severity::Warning, "is not shown to beat")
        };
        let message = format!("`{model}` {verdict} chance (AUROC {auroc:.2}, p = {p_value:.3})");
        let row = AuditRow::new("permutation", severity, "labels", message);
        row.of_model(model).measured(auroc, p_value, scores.len())
    }
}
