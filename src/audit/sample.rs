//! The people of a split, and whether facts about them predict the label. Each person counts once,
//! however many subject ids and visits they have.

use std::collections::BTreeMap;

use super::facts::{Fact, FactKind};
use super::row::AuditRow;
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::engine::truths::Truths;
use crate::eval::confounds;
use crate::recording::Severity;
use crate::training::roles::{PredictionRole, Roles};
use crate::training::stored;

/// Facts are a warning if they predict the label this well, and chance would hardly.
const WARNING_AUROC: f64 = 0.6;
pub const WARNING_P: f64 = 0.01;
/// Up to here, a fact that is no warning is still worded as a doubt.
const DOUBT_P: f64 = 0.05;

/// The labelled people of a model's split.
pub struct Sample<'a> {
    /// Their ids, sorted.
    pub persons: Vec<&'a str>,
    /// In the same order, as `subjects` has them.
    labels: Vec<usize>,
    truths: &'a Truths,
}

impl<'a> Sample<'a> {
    pub fn of(model: &str, context: &Context<'a>) -> Result<Self> {
        let cohort = context.cohort;
        let roles = Roles::new(&stored::rows(context.tables, model)?, cohort);

        let mut found = BTreeMap::new();
        for subject in cohort.subjects.values() {
            if let Some(label) = subject.label
                && roles.for_scoring(&subject.subject).role != PredictionRole::New
            {
                found.insert(subject.person.as_str(), label as usize);
            }
        }

        let (persons, labels) = found.into_iter().unzip();
        Ok(Self { persons, labels, truths: &cohort.truths })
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

        let known: Vec<confounds::Fact> = facts
            .iter()
            .map(|fact| confounds::Fact { strata: &fact.strata, numbers: fact.numbers.as_deref() })
            .collect();
        let results = confounds::predicted_by(&self.labels, &known, &sets, seed);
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
        } else if p_value <= DOUBT_P {
            (Severity::Info, "may predict")
        } else {
            (Severity::Info, "is not shown to predict")
        };
        let verdict = format!("{verb} the label (AUROC {auroc:.2}, p = {p_value:.3})");

        let kind = facts[0].kind.name();
        let row = if let [fact] = facts {
            let counts = fact.counts(&self.labels, self.truths);
            let message = format!("the {} alone {verdict}: {counts}", fact.name);
            AuditRow::new(kind, severity, &fact.name, message)
        } else {
            let names: Vec<&str> = facts.iter().map(|fact| fact.name.as_str()).collect();
            let message = format!("{kind} as a whole ({}) {verdict}", names.join(", "));
            AuditRow::new(kind, severity, "all", message)
        };
        row.measured(auroc, p_value, self.persons.len())
    }
}
