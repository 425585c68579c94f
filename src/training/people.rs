//! Who does what in one fold. Whatever is fitted chooses its rows through [`People::role`], which
//! goes by person, so that no person is on both sides of a split.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;

use super::cap::Cap;
use crate::base::error::{Error, Result};
use crate::engine::cohort::Cohort;
use crate::eval::split::{Fold, Role};
use crate::lake::rows::Names;
use crate::recording::Modality;

/// Whether a stage learns from labels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Learning {
    Supervised,
    /// Unlabelled people train too.
    Unsupervised,
}

#[derive(Clone)]
pub struct People<'a> {
    pub fold: usize,
    /// The only electrodes to use, if a ranking has chosen them.
    pub channels: Option<Cap>,
    cohort: &'a Cohort,
    roles: &'a Fold,
    learning: Learning,
}

/// A cohort without any label has one fold, in which everyone pretrains.
static EVERYONE: [Fold; 1] = [Fold::new()];

impl<'a> People<'a> {
    /// Those of each fold.
    pub fn of_folds(cohort: &'a Cohort, learning: Learning) -> Result<Vec<Self>> {
        let no_labels = || cohort.subjects.values().all(|subject| subject.label.is_none());
        let folds = match &cohort.folds {
            Ok(folds) => &folds[..],
            Err(_) if learning == Learning::Unsupervised && no_labels() => &EVERYONE,
            Err(why) => return Err(Error::failed(why)),
        };

        let people = |(fold, roles)| Self { fold, channels: None, cohort, roles, learning };
        Ok(folds.iter().enumerate().map(people).collect())
    }

    /// Unlabelled people train whatever needs no label, and have no role otherwise.
    pub fn role(&self, subject: &str) -> Option<Role> {
        let person = &self.cohort.subjects.get(subject)?.person;
        let unlabelled = (self.learning == Learning::Unsupervised).then_some(Role::Train);
        self.roles.get(person).copied().or(unlabelled)
    }

    pub fn label(&self, subject: &str) -> bool {
        self.cohort.subjects[subject].label == Some(1)
    }

    pub fn subjects(&self, role: Role) -> Names {
        let all = self.cohort.subjects.keys();
        all.filter(|subject| self.role(subject) == Some(role)).cloned().collect()
    }

    /// The content hashes of the recordings of everyone with one of these roles.
    pub fn hashes(&self, roles: &[Role]) -> BTreeSet<String> {
        let has_role = |subject: &str| self.role(subject).is_some_and(|role| roles.contains(&role));
        let theirs = self.cohort.usable().filter(|(found, _)| has_role(&found.subject));
        theirs.map(|(_, scan)| scan.content_hash.clone()).collect()
    }

    /// A number for each of these subjects' persons, and how many persons there are.
    pub fn numbered<'s>(
        &self,
        subjects: impl Iterator<Item = &'s str>,
    ) -> (BTreeMap<&'s str, u32>, usize) {
        let mut persons = IndexSet::new();
        let mut numbers = BTreeMap::new();
        for subject in subjects {
            let (number, _) = persons.insert_full(&self.cohort.subjects[subject].person);
            numbers.insert(subject, number as u32);
        }
        (numbers, persons.len())
    }

    /// The electrodes that the training subjects among `caps` all have, and that the model may use.
    /// None, unless `modalities` has EEG.
    pub fn training_cap<'c>(
        &self,
        modalities: &[Modality],
        caps: impl Iterator<Item = (&'c str, &'c [String])>,
    ) -> Result<Cap> {
        if !modalities.contains(&Modality::Eeg) {
            return Ok(Cap(Vec::new()));
        }

        let mut trained_on: Vec<&[String]> = Vec::new();
        for (subject, names) in caps {
            if !names.is_empty() && self.role(subject) == Some(Role::Train) {
                trained_on.push(names);
            }
        }
        trained_on.extend(self.channels.as_ref().map(|chosen| &chosen.0[..]));
        Cap::shared(trained_on)
    }

    /// Fails unless the `subjects` that have something to train on are of both classes.
    pub fn require_both_classes<'s>(
        &self,
        subjects: impl Iterator<Item = &'s str>,
        input: &str,
    ) -> Result<()> {
        let classes: BTreeSet<bool> = subjects.map(|subject| self.label(subject)).collect();
        let found = match classes.len() {
            0 => "no class",
            1 => "only one class",
            _ => return Ok(()),
        };
        Err(Error::failed(format!(
            "the training people with rows in `{input}` are of {found}; see the `problems` table"
        )))
    }
}
