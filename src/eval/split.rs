//! Who trains, validates and tests. Only people can be split: nothing here knows of windows.

use std::collections::{BTreeMap, BTreeSet};

use rand::seq::SliceRandom;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::suggest;
use crate::base::hash::random;
use crate::base::settings::{Check, require};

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
        labels: &BTreeMap<String, bool>,
        groups: &BTreeMap<String, String>,
        seed: u64,
    ) -> Result<Vec<Fold>, String> {
        let (values, [test, validate]) = (
            BTreeSet::from_iter(groups.values()),
            [&self.test, &self.validate]
                .map(|own| Vec::from_iter(own.iter().map(|value| value.trim().to_lowercase()))),
        );
        if let Some(absent) = test.iter().chain(&validate).find(|value| !values.contains(value)) {
            return Err(format!(
                "`split` names `{absent}`, which no labelled person has{}",
                suggest(absent, values)
            ));
        } else if values.len() < 2 {
            return Err(format!(
                "`split.by` needs two values among the labelled people, and finds {}",
                values.len()
            ));
        }
        let fold = |tested: &[String]| {
            let role = |group: &String| {
                [(tested, Role::Test), (&validate, Role::Validation)]
                    .into_iter()
                    .find(|(own, _)| own.contains(group))
                    .map_or(Role::Train, |(_, role)| role)
            };
            let mut roles =
                Fold::from_iter(groups.iter().map(|(person, group)| (person.clone(), role(group))));
            for class in [false, true] {
                let mut rest = Vec::from_iter(
                    roles
                        .iter_mut()
                        .filter(|(person, role)| **role == Role::Train && labels[*person] == class)
                        .map(|(_, role)| role),
                );
                let most = rest.len().checked_sub(1).ok_or_else(|| {
                    format!(
                        "without `{}`, only one class is left to train on",
                        tested.join("` and `")
                    )
                })?;
                rest.shuffle(&mut random(&(seed, "validation", tested, class)));
                let validating = if validate.is_empty() {
                    share_of(self.validation.unwrap_or(0.2), rest.len()).min(most)
                } else {
                    0
                };
                rest.into_iter().take(validating).for_each(|role| *role = Role::Validation);
            }
            Ok(roles)
        };
        if test.is_empty() {
            values.into_iter().map(|value| fold(std::slice::from_ref(value))).collect()
        } else {
            fold(&test).map(|only| vec![only])
        }
    }

    /// The folds, or why these people cannot be split.
    pub fn assign(&self, labels: &BTreeMap<String, bool>, seed: u64) -> Result<Vec<Fold>, String> {
        let classes = [false, true].map(|class| {
            let mut people: Vec<&String> = labels
                .iter()
                .filter(|(_, label)| **label == class)
                .map(|(person, _)| person)
                .collect();
            people.shuffle(&mut random(&(seed, "split", class)));
            people
        });
        let [negative, positive] = [classes[0].len(), classes[1].len()];
        let folds = if self.holdout.is_some() { 1 } else { self.folds.unwrap_or(5) };
        let counts = format!("{positive} positive and {negative} negative people");
        if labels.is_empty() {
            return Err("nobody with a usable recording has a label; check `labels`".to_owned());
        } else if negative.min(positive) == 0 {
            return Err(format!("the cohort has only one class ({counts}); check `labels`"));
        } else if labels.len() < folds {
            return Err(format!(
                "the cohort has fewer people ({}) than folds ({folds}); lower `split.folds`",
                labels.len()
            ));
        } else if negative.min(positive) < 2 {
            return Err(format!(
                "each class needs a person to train on and another to test, and there are {counts}"
            ));
        }
        let fold = |index: usize| {
            let mut roles = Fold::new();
            // The deal goes on from one class to the next, so that folds differ in size by one at most.
            for (people, dealt) in classes.iter().zip([0, negative]) {
                let is_test = |position: usize| match self.holdout {
                    Some([.., test]) => {
                        position < share_of(test, people.len()).min(people.len() - 1)
                    }
                    None => (dealt + position) % folds == index,
                };
                let (test, mut rest): (Vec<usize>, Vec<usize>) =
                    (0..people.len()).partition(|&position| is_test(position));
                rest.shuffle(&mut random(&(seed, "validation", index, dealt)));
                let validating = match self.holdout {
                    Some([_, validation, _]) => share_of(validation, people.len()),
                    None => share_of(self.validation.unwrap_or(0.2), rest.len()),
                };
                let (validation, train) = rest.split_at(validating.min(rest.len() - 1));
                for (positions, role) in
                    [(&test[..], Role::Test), (validation, Role::Validation), (train, Role::Train)]
                {
                    roles
                        .extend(positions.iter().map(|&position| (people[position].clone(), role)));
                }
            }
            roles
        };
        Ok((0..folds).map(fold).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::quick;

    fn people(positive: usize, negative: usize) -> BTreeMap<String, bool> {
        (0..positive + negative).map(|n| (format!("p{n}"), n < positive)).collect()
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn everyone_is_tested_once_and_every_fold_trains_on_both_classes(positive in 2usize..40, negative in 5usize..40, folds in 2usize..8, seed in 0u64..9) {
            let labels = people(positive, negative);
            let split = Split { folds: Some(folds), ..Split::default() }.assign(&labels, seed).unwrap();
            for person in labels.keys() {
                prop_assert_eq!(split.iter().filter(|fold| fold[person] == Role::Test).count(), 1);
            }
            for fold in &split {
                for (class, size) in [(true, positive), (false, negative)] {
                    let count = |role| fold.iter().filter(|(person, other)| labels[*person] == class && **other == role).count();
                    prop_assert!(count(Role::Train) > 0 && (size / folds..=size.div_ceil(folds)).contains(&count(Role::Test)));
                }
            }
        }
    }

    #[test]
    fn a_holdout_has_its_shares() {
        let folds = Split { holdout: Some([0.8, 0.1, 0.1]), ..Split::default() }
            .assign(&people(40, 60), 0)
            .unwrap();
        let count = |role| folds[0].values().filter(|other| **other == role).count();
        assert_eq!(
            (folds.len(), count(Role::Train), count(Role::Validation), count(Role::Test)),
            (1, 80, 10, 10)
        );
    }
}
