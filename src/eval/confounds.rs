//! How well a label follows from which strata people are in, and whether chance would do as well.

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

impl People {
    /// Each tested person's log-likelihood ratio for their stratum, from the counts among the people outside their fold.
    fn evidence(&self, labels: &[bool], strata: &Strata) -> Vec<f64> {
        let (kinds, folds) = (
            strata.iter().max().map_or(0, |last| last + 1),
            self.folds.iter().flatten().max().map_or(0, |last| last + 1),
        );
        // The last row counts everyone, and the last column all strata.
        let mut counts = vec![vec![[0.0_f64; 2]; kinds + 1]; folds + 1];
        for ((&label, &stratum), fold) in labels.iter().zip(strata).zip(&self.folds) {
            for row in fold.iter().chain([&folds]) {
                [stratum, kinds]
                    .into_iter()
                    .for_each(|column| counts[*row][column][usize::from(label)] += 1.0);
            }
        }
        let ratio = |(&stratum, fold): (&usize, &Option<usize>)| {
            let [own, all] = [stratum, kinds].map(|column| {
                [0, 1].map(|class| {
                    counts[folds][column][class]
                        - fold.map_or(0.0, |fold| counts[fold][column][class])
                })
            });
            // Two more people, divided as the classes are, leave a stratum that training has not seen at zero.
            let share =
                |class: usize| own[class] / all[class].max(1.0) + 2.0 / (all[0] + all[1]).max(1.0);
            (share(1) / share(0)).ln()
        };
        strata.iter().zip(&self.folds).map(ratio).collect()
    }

    fn auroc(&self, labels: &[bool], scores: impl Fn(usize) -> f64) -> f64 {
        let tested = (0..labels.len()).filter(|&person| self.folds[person].is_some());
        metrics::auroc(&Vec::from_iter(tested.map(|person| Scored {
            person,
            label: labels[person],
            probability: scores(person),
        })))
    }

    /// Each of `measure`'s values, and the share of shuffles of the labels in which the highest of them all is at least as high.
    /// So the p-values allow for how many are looked at (Westfall and Young 1993).
    fn permuted(&self, seed: u64, measure: impl Fn(&[bool]) -> Vec<f64> + Sync) -> Vec<[f64; 2]> {
        let highest = |index: usize| {
            let mut labels = self.labels.clone();
            labels.shuffle(&mut random(&(seed, "permutation", index)));
            measure(&labels).into_iter().fold(0.0, f64::max)
        };
        let by_chance: Vec<f64> = (0..PERMUTATIONS).into_par_iter().map(highest).collect();
        let p_value = |value: f64| {
            (1 + by_chance
                .iter()
                .filter(|&&other| other >= value - 1e-12 || value.is_nan())
                .count()) as f64
                / (PERMUTATIONS + 1) as f64
        };
        measure(&self.labels).into_iter().map(|value| [value, p_value(value)]).collect()
    }

    /// The AUROC and p-value of naive Bayes on each set of facts. It is fitted anew for every shuffle.
    pub fn predicted_by(&self, facts: &[&Strata], sets: &[Vec<usize>], seed: u64) -> Vec<[f64; 2]> {
        self.permuted(seed, |labels| {
            let evidence = Vec::from_iter(facts.iter().map(|strata| self.evidence(labels, strata)));
            sets.iter()
                .map(|set| {
                    self.auroc(labels, |person| {
                        set.iter().map(|&fact| evidence[fact][person]).sum()
                    })
                })
                .collect()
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

    #[test]
    fn a_planted_fact_is_found_among_twenty_and_an_id_predicts_nothing() {
        let (people, random) = (
            People {
                labels: (0..60).map(|at| at % 2 == 0).collect(),
                folds: (0..60).map(|at| Some(at % 5)).collect(),
            },
            &mut random(&0),
        );
        let mut facts: Vec<Strata> =
            (0..20).map(|_| (0..60).map(|_| random.random_range(0..3)).collect()).collect();
        facts.extend([
            (0..60).collect(),
            (0..60).map(|at| usize::from((at % 2 == 0) != (at < 10))).collect(),
        ]);
        let found = people.predicted_by(
            &Vec::from_iter(&facts),
            &Vec::from_iter((0..22).map(|fact| vec![fact])),
            0,
        );
        assert!(
            found[..20].iter().all(|[_, p_value]| *p_value > 0.05) && found[20][0] == 0.5,
            "{found:?}"
        );
        // Five in six of each class are in their own stratum.
        assert!((found[21][0] - 5.0 / 6.0).abs() < 0.02 && found[21][1] < 0.01, "{found:?}");
    }

    #[test]
    fn a_p_value_is_the_exact_one() {
        // One of the 20 ways to choose three of six is perfect.
        let people = People { labels: (0..6).map(|at| at > 2).collect(), folds: vec![Some(0); 6] };
        let [auroc, p_value] = people.scored_by(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0], 0);
        assert!(auroc == 1.0 && (p_value - 0.05).abs() < 0.02);
    }
}
