//! Who does what in one fold. Whatever is fitted chooses its rows through [`People::role`], which
//! goes by person, so that no person is on both sides of a split.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use indexmap::IndexSet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cap::Cap;
use crate::base::error::{Error, Result};
use crate::base::hash::fingerprint;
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
    /// Only unlabelled people train, so that one fit serves all folds.
    Once,
}

/// Whom a stage that needs no labels is fitted on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Participants {
    /// In each fold, its training people and the unlabelled ones.
    #[default]
    Fold,
    /// Once for all folds, those outside the split.
    #[serde(alias = "unlabeled")]
    Unlabelled,
}

impl Participants {
    pub fn learning(self) -> Learning {
        match self {
            Self::Fold => Learning::Unsupervised,
            Self::Unlabelled => Learning::Once,
        }
    }
}

#[derive(Clone)]
pub struct People<'a> {
    pub fold: usize,
    /// The only electrodes to use, if a ranking has chosen them.
    pub channels: Option<Cap>,
    cohort: &'a Cohort,
    /// By person.
    roles: Arc<Fold>,
}

/// In a fit on unlabelled people, one in this many validates.
const PEOPLE_PER_VALIDATOR: usize = 20;

impl<'a> People<'a> {
    /// Those of each fold, or of the one fit that serves all folds.
    pub fn of_folds(cohort: &'a Cohort, learning: Learning) -> Result<Vec<Self>> {
        let people = |fold, roles| Self { fold, channels: None, cohort, roles: Arc::new(roles) };
        if learning == Learning::Once {
            return Ok(vec![people(0, outside_the_split(cohort)?)]);
        }

        // A cohort without any label has one fold, in which everyone pretrains.
        let no_labels = || cohort.subjects.values().all(|subject| subject.label.is_none());
        let mut folds = match &cohort.folds {
            Ok(folds) => folds.clone(),
            Err(_) if learning == Learning::Unsupervised && no_labels() => vec![Fold::new()],
            Err(why) => return Err(Error::failed(why)),
        };
        if learning == Learning::Unsupervised {
            for (fold, roles) in folds.iter_mut().enumerate() {
                let others =
                    unlabelled(cohort, cohort.held_out.get(fold..=fold).unwrap_or_default());
                roles.extend(others.into_iter().map(|person| (person.clone(), Role::Train)));
            }
        }
        Ok(folds.into_iter().enumerate().map(|(fold, roles)| people(fold, roles)).collect())
    }

    /// `None` for someone who takes no part.
    pub fn role(&self, subject: &str) -> Option<Role> {
        self.roles.get(&self.cohort.subjects.get(subject)?.person).copied()
    }

    /// Whether the fold tests them, or with `split.by` their group.
    pub fn is_held_out(&self, subject: &str) -> bool {
        let person = &self.cohort.subjects[subject].person;
        let of_tested_group =
            self.cohort.held_out.get(self.fold).is_some_and(|all| all.contains(person));
        of_tested_group || self.role(subject) == Some(Role::Test)
    }

    pub fn subjects(&self, role: Role) -> Names {
        let all = self.cohort.subjects.keys();
        all.filter(|subject| self.role(subject) == Some(role)).cloned().collect()
    }

    /// The content hashes of the recordings of everyone with one of these roles.
    pub fn hashes(&self, roles: &[Role]) -> BTreeSet<String> {
        let has_role = |subject: &str| self.role(subject).is_some_and(|role| roles.contains(&role));
        let theirs = self.cohort.to_fit().filter(|(found, _)| has_role(&found.subject));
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
}

/// The unlabelled persons who are in none of `held_out`.
fn unlabelled<'a>(cohort: &'a Cohort, held_out: &[BTreeSet<String>]) -> BTreeSet<&'a String> {
    let present = cohort.persons_to_fit();
    let rows = cohort.subjects.values().filter(|row| row.label.is_none());
    rows.map(|row| &row.person)
        .filter(|person| present.contains(person.as_str()))
        .filter(|person| !held_out.iter().any(|tested| tested.contains(*person)))
        .collect()
}

/// The roles of a fit that serves all folds. They follow from these people's ids alone.
fn outside_the_split(cohort: &Cohort) -> Result<Fold> {
    let mut persons: Vec<&String> = unlabelled(cohort, &cohort.held_out).into_iter().collect();
    if persons.is_empty() {
        let who = if cohort.held_out.is_empty() { "" } else { " outside the tested groups" };
        return Err(Error::failed(format!(
            "`people: unlabelled` finds no unlabelled person{who}; add a cohort without labels, \
             or leave the key out to fit in each fold"
        )));
    }

    persons.sort_by_cached_key(fingerprint);
    let validators = persons.len() / PEOPLE_PER_VALIDATOR;
    let role = |at: usize| if at < validators { Role::Validation } else { Role::Train };
    Ok(persons.into_iter().enumerate().map(|(at, person)| (person.clone(), role(at))).collect())
}
