//! Gives each labelled person a role in each fold, and finds the unlabelled people whom a fold must
//! leave out as well.

use std::collections::{BTreeMap, BTreeSet};

use super::people::column_name;
use crate::base::error::suggest;
use crate::engine::cohort::Cohort;
use crate::eval::endpoint::Endpoint;
use crate::eval::split::{Fold, Role, Split};

/// Each person's values of the covariate that the split follows.
type Groups<'a> = BTreeMap<&'a str, BTreeSet<String>>;

/// Fills in the cohort's `folds` and `held_out`.
pub fn assign(cohort: &mut Cohort, split: &Split, seed: u64) {
    let present = cohort.persons_to_fit();
    let mut labels = BTreeMap::new();
    for row in cohort.subjects.values().filter(|row| present.contains(row.person.as_str())) {
        if let Some(label) = row.label {
            labels.insert(row.person.clone(), label);
        }
    }

    // Where the labels do not divide the people, as when all recover, any halves do.
    if labels_only_balance(cohort) {
        let mut sizes: BTreeMap<i32, usize> = BTreeMap::new();
        for &label in labels.values() {
            *sizes.entry(label).or_default() += 1;
        }
        if sizes.len() < 2 || sizes.values().any(|&size| size < 2) {
            labels = labels.into_keys().zip([0, 1].into_iter().cycle()).collect();
        }
    }

    let Some(column) = &split.by else {
        cohort.folds = split.assign(&labels, seed);
        return;
    };
    match by_group(cohort, column, split, &labels, seed) {
        Ok((folds, held_out)) => {
            cohort.folds = Ok(folds);
            cohort.held_out = held_out;
        }
        Err(why) => cohort.folds = Err(why),
    }
}

/// The halves of the scores and the labels of last visits only keep the folds alike.
fn labels_only_balance(cohort: &Cohort) -> bool {
    cohort.truths.per_visit || cohort.truths.endpoint == Endpoint::Score
}

/// Labels that divide each group in two.
fn halves_of_each(group_of: &BTreeMap<String, String>) -> BTreeMap<String, i32> {
    let mut people: Vec<&String> = group_of.keys().collect();
    people.sort_by_key(|person| &group_of[*person]);
    people.into_iter().cloned().zip([0, 1].into_iter().cycle()).collect()
}

fn by_group(
    cohort: &Cohort,
    column: &str,
    split: &Split,
    labels: &BTreeMap<String, i32>,
    seed: u64,
) -> Result<(Vec<Fold>, Vec<BTreeSet<String>>), String> {
    let Some(values) = cohort.covariates.get(&column_name(column)) else {
        let hint = suggest(column, cohort.covariates.keys());
        return Err(format!("`split.by`: the sheet has no column `{column}`{hint}"));
    };
    let groups = cohort.of_persons(values);

    let mut group_of = BTreeMap::new();
    for person in labels.keys() {
        let own: Vec<&String> = groups.get(person.as_str()).into_iter().flatten().collect();
        let [group] = own[..] else {
            return Err(format!(
                "`split.by` needs one `{column}` for each labelled person, and `{person}` has {}",
                own.len()
            ));
        };
        group_of.insert(person.clone(), group.clone());
    }

    // A site whose scores are all in one half can still be trained on.
    let folds = match split.follow(labels, &group_of, seed) {
        Err(_) if labels_only_balance(cohort) => {
            split.follow(&halves_of_each(&group_of), &group_of, seed)?
        }
        folds => folds?,
    };
    let held_out = folds.iter().map(|fold| unlabelled_of_tested_groups(fold, &groups)).collect();
    Ok((folds, held_out))
}

/// Pretraining on a tested site's unlabelled people would make the site no longer a new one.
fn unlabelled_of_tested_groups(fold: &Fold, groups: &Groups) -> BTreeSet<String> {
    let tested_people = fold.iter().filter(|(_, role)| **role == Role::Test);
    let tested: BTreeSet<&String> =
        tested_people.flat_map(|(person, _)| &groups[person.as_str()]).collect();

    let unlabelled = groups.iter().filter(|(person, _)| !fold.contains_key(**person));
    unlabelled
        .filter(|(_, own)| own.iter().any(|group| tested.contains(group)))
        .map(|(person, _)| (*person).to_owned())
        .collect()
}
