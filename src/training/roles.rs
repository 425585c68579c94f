//! Which folds of a stored model may score whom.
//!
//! A person whom a fold held out is scored by that fold alone. Anyone else is scored by all folds,
//! under a role that says whether the model has seen them.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::engine::cohort::Cohort;
use crate::eval::split::Role;
use crate::lake::schema::ModelRow;

/// What a person was to the model that predicts for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum PredictionRole {
    Train,
    Validation,
    Test,
    /// In no fold of the model.
    New,
}

impl PredictionRole {
    /// The text of a `role` column.
    pub fn name(self) -> &'static str {
        match self {
            Self::Train => Role::Train.name(),
            Self::Validation => Role::Validation.name(),
            Self::Test => Role::Test.name(),
            Self::New => "new",
        }
    }
}

/// How a subject is scored.
pub struct Scoring {
    pub role: PredictionRole,
    /// The folds whose mean their predictions are.
    pub folds: Vec<usize>,
}

/// Each of today's people's role in each fold of a model. A person is recognised by any of their
/// subject ids or recordings, so neither a late duplicate nor a renamed file passes for someone
/// new.
pub struct Roles<'a> {
    cohort: &'a Cohort,
    folds: Vec<HashMap<&'a str, Role>>,
}

/// The subject ids and content hashes that a fold lists. A later entry overrules an earlier one:
/// whoever was fitted on is never a test person.
fn lists(row: &ModelRow) -> [(&[String], Role); 5] {
    [
        (&row.test_subjects, Role::Test),
        (&row.test_hashes, Role::Test),
        (&row.fitted_hashes, Role::Train),
        (&row.validation_subjects, Role::Validation),
        (&row.train_subjects, Role::Train),
    ]
}

/// The people whom each name in the folds' lists stands for today.
fn people_by_name<'a, 'r>(
    rows: &'r [ModelRow],
    cohort: &'a Cohort,
) -> HashMap<&'r str, Vec<&'a str>> {
    let names = rows.iter().flat_map(lists).flat_map(|(names, _)| names);
    let mut people: HashMap<_, _> = names.map(|name| (name.as_str(), Vec::new())).collect();

    for recording in &cohort.recordings {
        let Some(scan) = &recording.scan else { continue };
        let subject = &recording.found.subject;
        for name in [subject, &scan.content_hash] {
            if let Some(named) = people.get_mut(name.as_str()) {
                named.push(cohort.subjects[subject].person.as_str());
            }
        }
    }
    people
}

impl<'a> Roles<'a> {
    /// `rows` has one row for each fold, in order.
    pub fn new(rows: &[ModelRow], cohort: &'a Cohort) -> Self {
        let people = people_by_name(rows, cohort);
        let roles_in = |row| {
            let mut roles = HashMap::new();
            for (names, role) in lists(row) {
                let named = names.iter().flat_map(|name| &people[name.as_str()]);
                roles.extend(named.map(|&person| (person, role)));
            }
            roles
        };
        Self { cohort, folds: rows.iter().map(roles_in).collect() }
    }

    pub fn in_fold(&self, subject: &str, fold: usize) -> Option<Role> {
        self.folds[fold].get(self.cohort.subjects[subject].person.as_str()).copied()
    }

    pub fn for_scoring(&self, subject: &str) -> Scoring {
        let person = self.cohort.subjects[subject].person.as_str();
        let first_with = |role| self.folds.iter().position(|fold| fold.get(person) == Some(&role));
        if let Some(fold) = first_with(Role::Test) {
            return Scoring { role: PredictionRole::Test, folds: vec![fold] };
        }

        let role = if first_with(Role::Train).is_some() {
            PredictionRole::Train
        } else if first_with(Role::Validation).is_some() {
            PredictionRole::Validation
        } else {
            PredictionRole::New
        };
        Scoring { role, folds: (0..self.folds.len()).collect() }
    }
}
