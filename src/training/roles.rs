//! Which folds of a stored model may score whom.

use std::collections::{HashMap, HashSet};

use crate::engine::cohort::Cohort;
use crate::eval::split::Role;
use crate::lake::schema::ModelRow;

/// Each of today's people's role in each fold of a model. A person is recognised by any of their
/// subject ids or recordings, so neither a late duplicate nor a renamed file passes for someone new.
pub struct Roles<'a> {
    cohort: &'a Cohort,
    folds: Vec<HashMap<&'a str, Role>>,
}

impl<'a> Roles<'a> {
    pub fn new(rows: &[ModelRow], cohort: &'a Cohort) -> Self {
        let fold = |row: &ModelRow| {
            let mut roles = HashMap::new();
            // A later entry overrules an earlier one: whoever was fitted on is never a test person.
            for (names, role) in [
                (&row.test_subjects, Role::Test),
                (&row.test_hashes, Role::Test),
                (&row.fitted_hashes, Role::Train),
                (&row.validation_subjects, Role::Validation),
                (&row.train_subjects, Role::Train),
            ] {
                let names: HashSet<&String> = names.iter().collect();
                let theirs = cohort.recordings.iter().filter(|recording| {
                    recording.scan.as_ref().is_some_and(|scan| {
                        names.contains(&recording.found.subject)
                            || names.contains(&scan.content_hash)
                    })
                });
                roles.extend(theirs.map(|recording| {
                    (cohort.subjects[&recording.found.subject].person.as_str(), role)
                }));
            }
            roles
        };
        Self { cohort, folds: rows.iter().map(fold).collect() }
    }

    pub fn in_fold(&self, subject: &str, fold: usize) -> Option<Role> {
        self.folds[fold].get(self.cohort.subjects[subject].person.as_str()).copied()
    }

    /// The role of a subject's predictions, and the folds whose mean they are.
    pub fn for_scoring(&self, subject: &str) -> (&'static str, Vec<usize>) {
        let roles: Vec<Option<Role>> =
            (0..self.folds.len()).map(|fold| self.in_fold(subject, fold)).collect();
        if let Some(fold) = roles.iter().position(|&role| role == Some(Role::Test)) {
            return (Role::Test.name(), vec![fold]);
        }
        let in_sample =
            [Role::Train, Role::Validation].into_iter().find(|&role| roles.contains(&Some(role)));
        (in_sample.map_or("new", Role::name), (0..roles.len()).collect())
    }
}
