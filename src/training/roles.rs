//! Which folds of a stored model may score whom.
//!
//! A person whom a fold held out is scored by that fold alone. Anyone else is scored by all folds,
//! under a role that says whether the model has seen them.

use std::collections::{HashMap, HashSet};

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

/// Each person's role in the fold that `row` describes.
fn roles_in<'a>(row: &ModelRow, cohort: &'a Cohort) -> HashMap<&'a str, Role> {
    // A later entry overrules an earlier one: whoever was fitted on is never a test person.
    let lists = [
        (&row.test_subjects, Role::Test),
        (&row.test_hashes, Role::Test),
        (&row.fitted_hashes, Role::Train),
        (&row.validation_subjects, Role::Validation),
        (&row.train_subjects, Role::Train),
    ];

    let mut roles = HashMap::new();
    for (names, role) in lists {
        let names: HashSet<&String> = names.iter().collect();
        for recording in &cohort.recordings {
            let Some(scan) = &recording.scan else { continue };
            let subject = &recording.found.subject;
            if names.contains(subject) || names.contains(&scan.content_hash) {
                roles.insert(cohort.subjects[subject].person.as_str(), role);
            }
        }
    }
    roles
}

impl<'a> Roles<'a> {
    /// `rows` has one row for each fold, in order.
    pub fn new(rows: &[ModelRow], cohort: &'a Cohort) -> Self {
        Self { cohort, folds: rows.iter().map(|row| roles_in(row, cohort)).collect() }
    }

    pub fn in_fold(&self, subject: &str, fold: usize) -> Option<Role> {
        self.folds[fold].get(self.cohort.subjects[subject].person.as_str()).copied()
    }

    pub fn for_scoring(&self, subject: &str) -> Scoring {
        let folds = 0..self.folds.len();
        let first_with =
            |role| folds.clone().find(|&fold| self.in_fold(subject, fold) == Some(role));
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
        Scoring { role, folds: folds.collect() }
    }
}
