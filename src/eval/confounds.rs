//! How well a label follows from which strata people are in, and whether chance would do as well.
//!
//! Nobody is scored with counts from their own fold, so a fact that only tells people apart, like
//! an id, predicts nothing.

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::metrics::{self, Scored};
use crate::base::hash::random;

const PERMUTATIONS: usize = 999;

/// People, with the fold that tests each; `None` for those who only train.
pub struct People {
    pub labels: Vec<bool>,
    pub folds: Vec<Option<usize>>,
}

/// Each person's stratum, numbered from 0.
pub type Strata = Vec<usize>;

/// How many people of each class there are in each stratum, and in all. Negatives come first.
#[derive(Clone)]
struct Counts {
    by_stratum: Vec<[f64; 2]>,
    total: [f64; 2],
}

impl Counts {
    fn new(strata: usize) -> Self {
        Self { by_stratum: vec![[0.0; 2]; strata], total: [0.0; 2] }
    }

    fn add(&mut self, stratum: usize, label: bool) {
        self.by_stratum[stratum][usize::from(label)] += 1.0;
        self.total[usize::from(label)] += 1.0;
    }

    /// ln(P(stratum | positive) / P(stratum | negative)), without the people in `left_out`.
    fn log_ratio(&self, stratum: usize, left_out: &Self) -> f64 {
        let without = |all: [f64; 2], out: [f64; 2]| [all[0] - out[0], all[1] - out[1]];
        let own = without(self.by_stratum[stratum], left_out.by_stratum[stratum]);
        let total = without(self.total, left_out.total);

        // Two more people, divided as the classes are, leave a stratum that training has not seen
        // at zero.
        let prior = 2.0 / (total[0] + total[1]).max(1.0);
        let share = |class: usize| own[class] / total[class].max(1.0) + prior;
        (share(1) / share(0)).ln()
    }
}

/// The share of the shuffles that reach `value`, with the true labels counted as one of them.
fn p_value(value: f64, by_chance: &[f64]) -> f64 {
    if value.is_nan() {
        return 1.0;
    }
    let reaching = by_chance.iter().filter(|&&other| other >= value - 1e-12).count();
    (1 + reaching) as f64 / (by_chance.len() + 1) as f64
}

impl People {
    /// Each person's log-likelihood ratio for their stratum, from the counts among the people
    /// outside their fold.
    fn evidence(&self, labels: &[bool], strata: &Strata) -> Vec<f64> {
        let stratum_count = strata.iter().max().map_or(0, |last| last + 1);
        let fold_count = self.folds.iter().flatten().max().map_or(0, |last| last + 1);
        let nobody = Counts::new(stratum_count);

        let mut everyone = nobody.clone();
        let mut by_fold = vec![nobody.clone(); fold_count];
        for ((&label, &stratum), &fold) in labels.iter().zip(strata).zip(&self.folds) {
            everyone.add(stratum, label);
            if let Some(fold) = fold {
                by_fold[fold].add(stratum, label);
            }
        }

        let of_person = |(&stratum, fold): (&usize, &Option<usize>)| {
            everyone.log_ratio(stratum, fold.map_or(&nobody, |fold| &by_fold[fold]))
        };
        strata.iter().zip(&self.folds).map(of_person).collect()
    }

    /// Over the people who are tested.
    fn auroc(&self, labels: &[bool], score: impl Fn(usize) -> f64) -> f64 {
        let tested: Vec<Scored> = (0..labels.len())
            .filter(|&person| self.folds[person].is_some())
            .map(|person| Scored { person, label: labels[person], probability: score(person) })
            .collect();
        metrics::auroc(&tested)
    }

    /// Each of `measure`'s values, and the share of shuffles of the labels in which the highest of
    /// them all is at least as high. So the p-values allow for how many are looked at (Westfall
    /// and Young 1993).
    fn permuted(&self, seed: u64, measure: impl Fn(&[bool]) -> Vec<f64> + Sync) -> Vec<[f64; 2]> {
        let highest = |index: usize| {
            let mut labels = self.labels.clone();
            labels.shuffle(&mut random(&(seed, "permutation", index)));
            measure(&labels).into_iter().fold(0.0, f64::max)
        };
        let by_chance: Vec<f64> = (0..PERMUTATIONS).into_par_iter().map(highest).collect();

        measure(&self.labels).into_iter().map(|value| [value, p_value(value, &by_chance)]).collect()
    }

    /// The AUROC and p-value of naive Bayes on each set of facts. It is fitted anew for every
    /// shuffle.
    pub fn predicted_by(&self, facts: &[&Strata], sets: &[Vec<usize>], seed: u64) -> Vec<[f64; 2]> {
        self.permuted(seed, |labels| {
            let evidence: Vec<Vec<f64>> =
                facts.iter().map(|strata| self.evidence(labels, strata)).collect();
            let of_set = |set: &Vec<usize>| {
                self.auroc(labels, |person| set.iter().map(|&fact| evidence[fact][person]).sum())
            };
            sets.iter().map(of_set).collect()
        })
    }

    /// The AUROC and p-value of scores that stay as they are.
    pub fn scored_by(&self, scores: &[f64], seed: u64) -> [f64; 2] {
        self.permuted(seed, |labels| vec![self.auroc(labels, |person| scores[person])])[0]
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::assert_within;

    #[test]
    fn a_planted_fact_is_found_among_twenty_and_an_id_predicts_nothing() {
        let people = People {
            labels: (0..60).map(|at| at % 2 == 0).collect(),
            folds: (0..60).map(|at| Some(at % 5)).collect(),
        };
        let mut random = random(&0);
        let unrelated: Vec<Strata> =
            (0..20).map(|_| (0..60).map(|_| random.random_range(0..3)).collect()).collect();
        let id: Strata = (0..60).collect();
        let planted: Strata = (0..60).map(|at| usize::from((at % 2 == 0) != (at < 10))).collect();

        let facts: Vec<&Strata> = unrelated.iter().chain([&id, &planted]).collect();
        let each_alone: Vec<Vec<usize>> = (0..facts.len()).map(|fact| vec![fact]).collect();
        let found = people.predicted_by(&facts, &each_alone, 0);

        assert!(found[..20].iter().all(|[_, p_value]| *p_value > 0.05), "{found:?}");
        assert_eq!(found[20][0], 0.5);
        // Five in six of each class are in their own stratum.
        let [auroc, p_value] = found[21];
        assert_within(&[auroc], &[5.0 / 6.0], 0.02);
        assert!(p_value < 0.01, "{found:?}");
    }

    #[test]
    fn a_p_value_is_the_exact_one() {
        // One of the 20 ways to choose three of six is perfect.
        let people = People { labels: (0..6).map(|at| at > 2).collect(), folds: vec![Some(0); 6] };
        let [auroc, p_value] = people.scored_by(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0], 0);
        assert_eq!(auroc, 1.0);
        assert_within(&[p_value], &[0.05], 0.02);
    }
}
