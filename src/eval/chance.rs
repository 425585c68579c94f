//! Whether a model's predictions beat chance, without training it again.
//!
//! Labels are shuffled over the people of each fold, whom one and the same model has scored. So
//! nothing counts that tells only folds apart, like a site that is left out. The shuffles cannot show
//! that the folds trained on each other's labels, so with several folds their spread is widened by
//! [`CROSSED_VARIANCE`].

use std::collections::BTreeMap;

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::bootstrap::CROSSED_VARIANCE;
use super::endpoint::Endpoint;
use super::evaluation::{Case, Evaluation};
use crate::base::hash::random;

pub const PERMUTATIONS: usize = 999;
/// With fewer people than this in a fold, on average, all folds are shuffled as one.
const MIN_FOLD_PEOPLE: usize = 4;

/// The share of the shuffles that reach `value`, with the true labels counted as one of them.
pub fn share_reaching(value: f64, by_chance: &[f64]) -> f64 {
    if value.is_nan() {
        return 1.0;
    }
    let reaching = by_chance.iter().filter(|&&other| other >= value - 1e-9).count();
    (1 + reaching) as f64 / (by_chance.len() + 1) as f64
}

/// Each value's rank less the mean rank. Ties share theirs, and NaN has the mean.
pub fn centred_ranks(values: &[f64]) -> Vec<f64> {
    let mut sorted: Vec<f64> = values.iter().copied().filter(|value| !value.is_nan()).collect();
    sorted.sort_by(f64::total_cmp);

    let rank = |value: &f64| {
        let below = sorted.partition_point(|other| other < value);
        let above = sorted.len() - sorted.partition_point(|other| other <= value);
        if value.is_nan() { 0.0 } else { (below as f64 - above as f64) / 2.0 }
    };
    values.iter().map(rank).collect()
}

/// One person's cases, as two lists whose product is their part of the statistic. For two classes
/// the statistic is the AUROC within folds, but for its scale.
#[derive(Default)]
struct Person {
    ranks: Vec<f64>,
    truths: Vec<f64>,
}

fn people(cases: &[Case], endpoint: &Endpoint) -> Vec<Person> {
    let column = |cell: &dyn Fn(&Case) -> f64| cases.iter().map(cell).collect::<Vec<f64>>();
    let truths: Vec<Vec<f64>> = if *endpoint == Endpoint::Score {
        let ranks = centred_ranks(&column(&|case| case.truth));
        vec![ranks.into_iter().map(|rank| rank / cases.len() as f64).collect()]
    } else {
        let is_of = |class: usize| column(&|case| f64::from(case.truth as usize == class));
        endpoint.predicted_classes().map(is_of).collect()
    };

    let mut people: BTreeMap<usize, Person> = BTreeMap::new();
    for (at, truths) in truths.into_iter().enumerate() {
        let ranks = centred_ranks(&column(&|case| case.predicted[at]));
        for ((case, rank), truth) in cases.iter().zip(ranks).zip(truths) {
            let person = people.entry(case.person).or_default();
            person.ranks.push(rank);
            person.truths.push(truth);
        }
    }
    people.into_values().collect()
}

/// One-sided. A person's visits move together, to someone with as many.
pub fn p_value(evaluation: &Evaluation, seed: u64) -> f64 {
    let mut folds: Vec<&[Case]> = evaluation.folds().collect();
    let spread = if folds.len() > 1 { CROSSED_VARIANCE.sqrt() } else { 1.0 };
    if evaluation.people() < MIN_FOLD_PEOPLE * folds.len() {
        folds = vec![evaluation.cases()];
    }

    let mut groups: BTreeMap<(usize, usize), Vec<Person>> = BTreeMap::new();
    for (fold, cases) in folds.into_iter().enumerate() {
        for person in people(cases, evaluation.endpoint) {
            groups.entry((fold, person.ranks.len())).or_default().push(person);
        }
    }

    let statistic = |shuffle: Option<usize>| {
        let mut random = shuffle.map(|index| random(&(seed, "permutation", index)));
        let mut sum = 0.0;
        for group in groups.values() {
            let mut labelled: Vec<&Person> = group.iter().collect();
            if let Some(random) = &mut random {
                labelled.shuffle(random);
            }
            for (scored, labelled) in group.iter().zip(labelled) {
                sum += scored.ranks.iter().zip(&labelled.truths).map(|(a, b)| a * b).sum::<f64>();
            }
        }
        sum
    };

    let shuffled: Vec<f64> =
        (0..PERMUTATIONS).into_par_iter().map(|at| statistic(Some(at))).collect();
    let mean = shuffled.iter().sum::<f64>() / PERMUTATIONS as f64;
    share_reaching(mean + (statistic(None) - mean) / spread, &shuffled)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, noise};

    fn test(cases: impl Iterator<Item = (usize, bool, f64)>) -> f64 {
        let case = |(person, (fold, label, probability)): (usize, (usize, bool, f64))| Case {
            person,
            fold,
            truth: f64::from(label),
            predicted: vec![probability],
        };
        p_value(&Evaluation::new(&Endpoint::Binary, cases.enumerate().map(case).collect()), 0)
    }

    #[test]
    fn with_one_fold_the_p_value_is_the_exact_one() {
        // One of the 20 ways to choose three of six is perfect.
        assert_within(&[test((0..6).map(|at| (0, at > 2, f64::from(at))))], &[0.05], 0.02);
    }

    #[test]
    fn what_tells_only_folds_apart_does_not_beat_chance() {
        let of_site = |(at, jitter): (usize, f32)| {
            let site = at % 2;
            (site, (site == 1) != (at < 8), site as f64 + 0.1 * f64::from(jitter))
        };
        assert!(test(noise(64, 0).into_iter().enumerate().map(of_site)) > 0.05);
        assert_eq!(test((0..64).map(|at| (at / 16, at % 2 == 0, f64::from(at % 2 == 0)))), 0.001);
    }
}
