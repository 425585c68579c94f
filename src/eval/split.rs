//! Who trains, validates and tests. Only people can be split: nothing here knows of windows.
//!
//! Every fold trains on two classes at least, and the same people and seed give the same folds.

use std::collections::{BTreeMap, BTreeSet};

use rand::seq::SliceRandom;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::suggest;
use crate::base::hash::random;
use crate::base::settings::{Check, require};

const DEFAULT_FOLDS: usize = 5;
const DEFAULT_VALIDATION: f64 = 0.2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Train,
    Validation,
    Test,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Train => "train",
            Self::Validation => "validation",
            Self::Test => "test",
        }
    }
}

/// Each labelled person's role in one fold.
pub type Fold = BTreeMap<String, Role>;

/// How labelled people are divided, stratified by label. Default: 5 folds.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Split {
    /// Cross-validation: every person is tested in exactly one fold.
    pub folds: Option<usize>,
    /// One fold with these shares of training, validation and test people.
    pub holdout: Option<[f64; 3]>,
    /// With `folds` or `by`, the share of each fold's training people that validates. Default: 0.2.
    pub validation: Option<f64>,
    /// A column of the participants sheet, like `site`. Each of its values is left out in turn, unless there is a `test`.
    pub by: Option<String>,
    /// With `by`, the values that are tested, in one fold.
    pub test: Vec<String>,
    /// With `test`, the values that validate. Default: a share of the rest.
    pub validate: Vec<String>,
}

/// How many of `count` people a share is: at least one, unless it is zero.
fn share_of(share: f64, count: usize) -> usize {
    if share > 0.0 { ((share * count as f64).round() as usize).max(1).min(count) } else { 0 }
}

impl Split {
    pub fn check(&self) -> Check {
        require(
            self.holdout.is_none() || self.folds.is_none() && self.validation.is_none(),
            "holdout",
            "`holdout` excludes `folds` and `validation`",
        )?;
        require(
            self.by.is_none() || self.folds.is_none() && self.holdout.is_none(),
            "by",
            "`by` excludes `folds` and `holdout`",
        )?;
        require(self.by.is_some() || self.test.is_empty(), "test", "needs `by`")?;
        require(
            self.validate.is_empty() || !self.test.is_empty() && self.validation.is_none(),
            "validate",
            "needs `test`, and excludes `validation`",
        )?;
        let tested = normalised(&self.test);
        for (at, value) in normalised(&self.validate).iter().enumerate() {
            let message = format!("`{value}` is in `test` too");
            require(!tested.contains(value), format!("validate.{at}"), message)?;
        }

        require(
            self.folds.is_none_or(|folds| folds >= 2),
            "folds",
            "there must be at least 2 folds",
        )?;
        require(
            self.validation.is_none_or(|share| (0.0..=0.5).contains(&share)),
            "validation",
            "the share must be from 0 to 0.5",
        )?;

        let valid = |[train, validation, test]: [f64; 3]| {
            train > 0.0
                && validation >= 0.0
                && test > 0.0
                && (train + validation + test - 1.0).abs() < 1e-6
        };
        require(
            self.holdout.is_none_or(valid),
            "holdout",
            "the three shares must add up to 1, and leave people to train and to test",
        )
    }

    /// The folds that follow each person's group, which is in lower case; or why there are none.
    pub fn follow(
        &self,
        labels: &BTreeMap<String, i32>,
        groups: &BTreeMap<String, String>,
        seed: u64,
    ) -> Result<Vec<Fold>, String> {
        let values: BTreeSet<&String> = groups.values().collect();
        let test = normalised(&self.test);
        let validate = normalised(&self.validate);

        if let Some(absent) = test.iter().chain(&validate).find(|value| !values.contains(value)) {
            let hint = suggest(absent, values);
            return Err(format!("`split` names `{absent}`, which no labelled person has{hint}"));
        }
        if values.len() < 2 {
            return Err(format!(
                "`split.by` needs two values among the labelled people, and finds {}",
                values.len()
            ));
        }

        let fold = |tested: &[String]| {
            let mut roles = roles_by_group(groups, tested, &validate);
            let share = if validate.is_empty() { self.validation_share() } else { 0.0 };
            draw_validation(&mut roles, labels, share, tested, seed)?;
            Ok(roles)
        };
        if test.is_empty() {
            values.into_iter().map(|value| fold(std::slice::from_ref(value))).collect()
        } else {
            Ok(vec![fold(&test)?])
        }
    }

    /// The folds, or why these people cannot be split.
    pub fn assign(&self, labels: &BTreeMap<String, i32>, seed: u64) -> Result<Vec<Fold>, String> {
        let classes: Vec<Vec<&String>> =
            classes(labels).map(|class| shuffled_class(labels, class, seed)).collect();
        check_enough(&classes, self.fold_count())?;

        // The deal goes on from one class to the next, so that folds differ in size by one at most.
        let fold = |index: usize| {
            let mut roles = Fold::new();
            for people in classes.iter().filter(|people| !people.is_empty()) {
                roles.extend(self.deal(people, roles.len(), index, seed));
            }
            roles
        };
        Ok((0..self.fold_count()).map(fold).collect())
    }

    fn fold_count(&self) -> usize {
        if self.holdout.is_some() { 1 } else { self.folds.unwrap_or(DEFAULT_FOLDS) }
    }

    fn validation_share(&self) -> f64 {
        self.validation.unwrap_or(DEFAULT_VALIDATION)
    }

    /// The roles in one fold of the people of one class, who come after `dealt` others. At least
    /// one of them trains.
    fn deal(&self, people: &[&String], dealt: usize, fold: usize, seed: u64) -> Fold {
        let is_tested = |position: &usize| match self.holdout {
            Some([_, _, test]) => *position < share_of(test, people.len()).min(people.len() - 1),
            None => (dealt + position) % self.fold_count() == fold,
        };
        let (test, mut rest): (Vec<usize>, Vec<usize>) = (0..people.len()).partition(is_tested);

        rest.shuffle(&mut random(&(seed, "validation", fold, dealt)));
        let validating = match self.holdout {
            Some([_, validation, _]) => share_of(validation, people.len()),
            None => share_of(self.validation_share(), rest.len()),
        };
        let (validation, train) = rest.split_at(validating.min(rest.len() - 1));

        let mut roles = Fold::new();
        for (positions, role) in
            [(&test[..], Role::Test), (validation, Role::Validation), (train, Role::Train)]
        {
            roles.extend(positions.iter().map(|&position| (people[position].clone(), role)));
        }
        roles
    }
}

/// Values from the pipeline file, written as groups are.
fn normalised(values: &[String]) -> Vec<String> {
    values.iter().map(|value| value.trim().to_lowercase()).collect()
}

/// Everyone trains whose group is not named.
fn roles_by_group(groups: &BTreeMap<String, String>, test: &[String], validate: &[String]) -> Fold {
    let role = |group: &String| {
        if test.contains(group) {
            Role::Test
        } else if validate.contains(group) {
            Role::Validation
        } else {
            Role::Train
        }
    };
    groups.iter().map(|(person, group)| (person.clone(), role(group))).collect()
}

/// Moves a share of each class from training to validation, but never its last person. It fails if
/// leaving out the groups `tested` has left only one class to train on.
fn draw_validation(
    roles: &mut Fold,
    labels: &BTreeMap<String, i32>,
    share: f64,
    tested: &[String],
    seed: u64,
) -> Result<(), String> {
    let mut trained_classes = 0;
    for class in classes(labels) {
        let mut training: Vec<&mut Role> = roles
            .iter_mut()
            .filter(|(person, role)| **role == Role::Train && labels[*person] == class)
            .map(|(_, role)| role)
            .collect();
        if training.is_empty() {
            continue;
        }
        trained_classes += 1;

        training.shuffle(&mut random(&(seed, "validation", tested, class_key(class))));
        let validating = share_of(share, training.len()).min(training.len() - 1);
        for role in training.into_iter().take(validating) {
            *role = Role::Validation;
        }
    }

    if trained_classes < 2 {
        let tested = tested.join("` and `");
        return Err(format!("without `{tested}`, only one class is left to train on"));
    }
    Ok(())
}

/// From 0 to the highest, and at least two.
fn classes(labels: &BTreeMap<String, i32>) -> impl Iterator<Item = i32> + use<> {
    0..=labels.values().copied().fold(1, i32::max)
}

/// What names a class's random stream. Stored splits have the first two as `false` and `true`.
fn class_key(class: i32) -> serde_json::Value {
    if class < 2 { (class == 1).into() } else { class.into() }
}

fn shuffled_class(labels: &BTreeMap<String, i32>, class: i32, seed: u64) -> Vec<&String> {
    let mut people: Vec<&String> =
        labels.iter().filter(|(_, label)| **label == class).map(|(person, _)| person).collect();
    people.shuffle(&mut random(&(seed, "split", class_key(class))));
    people
}

fn check_enough(classes: &[Vec<&String>], folds: usize) -> Result<(), String> {
    let sizes: Vec<usize> = classes.iter().map(Vec::len).collect();
    let people: usize = sizes.iter().sum();
    let counts = match sizes[..] {
        [negatives, positives] => format!("{positives} positive and {negatives} negative people"),
        _ => format!("classes of {sizes:?} people"),
    };

    if people == 0 {
        return Err("nobody with a usable recording has a label; check `labels`".to_owned());
    }
    if sizes.contains(&people) {
        return Err(format!("the cohort has only one class ({counts}); check `labels`"));
    }
    if people < folds {
        return Err(format!(
            "the cohort has fewer people ({people}) than folds ({folds}); lower `split.folds`"
        ));
    }
    if sizes.contains(&1) {
        return Err(format!(
            "each class needs a person to train on and another to test, and there are {counts}"
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::quick;

    fn people(positive: usize, negative: usize) -> BTreeMap<String, i32> {
        (0..positive + negative).map(|n| (format!("p{n}"), i32::from(n < positive))).collect()
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn everyone_is_tested_once_and_every_fold_trains_on_both_classes(
            positive in 2usize..40,
            negative in 5usize..40,
            folds in 2usize..8,
            seed in 0u64..9,
        ) {
            let labels = people(positive, negative);
            let settings = Split { folds: Some(folds), ..Split::default() };
            let split = settings.assign(&labels, seed).unwrap();

            for person in labels.keys() {
                prop_assert_eq!(split.iter().filter(|fold| fold[person] == Role::Test).count(), 1);
            }
            for fold in &split {
                for (class, size) in [(1, positive), (0, negative)] {
                    let of_class = || fold.iter().filter(|(person, _)| labels[*person] == class);
                    let count = |role| of_class().filter(|(_, other)| **other == role).count();
                    prop_assert!(count(Role::Train) > 0);
                    let fair = size / folds..=size.div_ceil(folds);
                    prop_assert!(fair.contains(&count(Role::Test)));
                }
            }
        }
    }

    #[test]
    fn a_holdout_has_its_shares() {
        let settings = Split { holdout: Some([0.8, 0.1, 0.1]), ..Split::default() };
        let folds = settings.assign(&people(40, 60), 0).unwrap();
        assert_eq!(folds.len(), 1);

        let count = |role| folds[0].values().filter(|other| **other == role).count();
        assert_eq!([Role::Train, Role::Validation, Role::Test].map(count), [80, 10, 10]);
    }
}
