//! Intervals from resamples of people, which allow for cross-validation.
//!
//! People are drawn, so more windows or visits of the same people do not narrow an interval.
//!
//! Cross-validated predictions are not independent: if A's label helps to predict B's by chance,
//! B's helps to predict A's too. Every such pair counts twice, which up to doubles the variance of
//! a linear model's metric. So where the people are of several folds, a resample has half as many
//! of them. That doubles the variance, and keeps the interval within the metric's range.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rayon::prelude::*;

use crate::base::hash::random;
use crate::dsp::stats::quantile;

const RESAMPLES: usize = 1000;
/// The variance of a cross-validated metric, over that of one on independent predictions.
pub const CROSSED_VARIANCE: f64 = 2.0;

/// A metric and its 95 % interval. NaN where it is undefined, like AUROC with one class.
#[derive(Debug, Clone, Copy)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    /// Two-sided, for a true value of zero. It is meant for a difference.
    pub p_value: f64,
}

impl Estimate {
    /// The value and the interval's ends, as a table holds them.
    pub fn defined(self) -> [Option<f64>; 3] {
        [self.value, self.low, self.high].map(|value| value.is_finite().then_some(value))
    }

    fn of(value: f64, resampled: &[f64]) -> Self {
        let count = |test: fn(f64) -> bool| resampled.iter().filter(|&&own| test(own)).count();
        let beyond_zero = count(|own| own <= 1e-12).min(count(|own| own >= -1e-12));
        let p_value = 2.0 * (beyond_zero + 1) as f64 / (count(f64::is_finite) + 1) as f64;

        let percentile = |share| quantile(resampled.iter().copied(), share);
        Self { value, low: percentile(0.025), high: percentile(0.975), p_value: p_value.min(1.0) }
    }
}

/// The people to draw from.
pub struct Bootstrap {
    /// Each is drawn from by itself, so that every resample has every class.
    strata: Vec<Vec<usize>>,
    is_crossed: bool,
}

impl Bootstrap {
    /// `stratum_of` is by person. `is_crossed` says that they were tested in several folds.
    pub fn new(stratum_of: &BTreeMap<usize, usize>, is_crossed: bool) -> Self {
        let mut strata: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (&person, &stratum) in stratum_of {
            strata.entry(stratum).or_default().push(person);
        }
        Self { strata: strata.into_values().collect(), is_crossed }
    }

    /// Each of the values that `measure` gives, which is told how many times each person counts.
    pub fn estimates(
        &self,
        seed: u64,
        measure: impl Fn(&[f64]) -> Vec<f64> + Sync,
    ) -> Vec<Estimate> {
        let person_count = self.strata.iter().flatten().max().map_or(0, |last| last + 1);
        let share = if self.is_crossed { CROSSED_VARIANCE.recip() } else { 1.0 };

        let resample = |index: usize| {
            let mut random = random(&(seed, "bootstrap", index));
            let mut times_drawn = vec![0.0; person_count];
            for people in &self.strata {
                for _ in 0..(share * people.len() as f64).ceil() as usize {
                    let &person = people.choose(&mut random).expect("a stratum has people");
                    times_drawn[person] += 1.0;
                }
            }
            measure(&times_drawn)
        };
        let resamples: Vec<Vec<f64>> = (0..RESAMPLES).into_par_iter().map(resample).collect();

        let estimate = |(at, value): (usize, f64)| {
            let resampled: Vec<f64> = resamples.iter().map(|values| values[at]).collect();
            Estimate::of(value, &resampled)
        };
        measure(&vec![1.0; person_count]).into_iter().enumerate().map(estimate).collect()
    }
}
