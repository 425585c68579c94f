//! Classification metrics as scikit-learn defines them, with intervals from a bootstrap.
//!
//! The bootstrap draws people, so more windows of the same people do not narrow an interval.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use rayon::prelude::*;

use crate::base::hash::random;
use crate::dsp::stats::quantile;

pub const NAMES: [&str; 9] = [
    "balanced_accuracy",
    "auroc",
    "auc_pr",
    "accuracy",
    "precision",
    "recall",
    "specificity",
    "f1",
    "brier",
];
const RESAMPLES: usize = 1000;
/// Probabilities from here up are called positive.
const THRESHOLD: f64 = 0.5;

/// One prediction, of a window or a subject.
#[derive(Debug, Clone, Copy)]
pub struct Scored {
    /// A small number that stands for the person.
    pub person: usize,
    pub label: bool,
    pub probability: f64,
}

/// A metric and its 95 % interval. NaN where it is undefined, like AUROC with one class.
#[derive(Debug, Clone, Copy)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    /// The value and the interval's ends, as a table holds them.
    pub fn defined(self) -> [Option<f64>; 3] {
        [self.value, self.low, self.high].map(|value| value.is_finite().then_some(value))
    }
}

/// The highest probability first.
fn ranked(items: &[Scored]) -> Vec<Scored> {
    let mut items = items.to_vec();
    items.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    items
}

/// The values of [`NAMES`] when each person counts `weight(person)` times.
fn weighted(ranked: &[Scored], weight: impl Fn(usize) -> f64) -> [f64; NAMES.len()] {
    // The threshold moves down through the ranking. These two count who is above it.
    let mut positives = 0.0;
    let mut negatives = 0.0;
    // The same two, as they stood at `THRESHOLD`.
    let mut hits = 0.0;
    let mut false_alarms = 0.0;
    // Pairs of a positive and a negative in the right order; a tie counts as half.
    let mut ordered_pairs = 0.0;
    let mut precision_sum = 0.0;
    let mut squared_error = 0.0;

    for tied in ranked.chunk_by(|a, b| a.probability == b.probability) {
        let probability = tied[0].probability;
        let mut counts = [0.0; 2];
        for item in tied {
            counts[usize::from(item.label)] += weight(item.person);
        }
        let [tied_negatives, tied_positives] = counts;

        squared_error +=
            tied_negatives * probability.powi(2) + tied_positives * (1.0 - probability).powi(2);
        ordered_pairs += tied_negatives * (positives + tied_positives / 2.0);
        negatives += tied_negatives;
        positives += tied_positives;
        if tied_positives > 0.0 {
            precision_sum += tied_positives * positives / (positives + negatives);
        }
        if probability >= THRESHOLD {
            hits = positives;
            false_alarms = negatives;
        }
    }

    let recall = hits / positives;
    let specificity = 1.0 - false_alarms / negatives;
    [
        (recall + specificity) / 2.0,
        ordered_pairs / (positives * negatives),
        precision_sum / positives,
        (hits + negatives - false_alarms) / (positives + negatives),
        if hits > 0.0 { hits / (hits + false_alarms) } else { 0.0 },
        recall,
        specificity,
        2.0 * hits / (hits + false_alarms + positives),
        squared_error / (positives + negatives),
    ]
}

/// The values of [`NAMES`].
pub fn values(items: &[Scored]) -> [f64; NAMES.len()] {
    weighted(&ranked(items), |_| 1.0)
}

pub fn auroc(items: &[Scored]) -> f64 {
    values(items)[1]
}

/// The mean over both classes of the mean of `-ln p(label)`; NaN unless there are both.
pub fn balanced_log_loss(items: &[Scored]) -> f64 {
    let of_class = |class: bool| {
        let own = items.iter().filter(|item| item.label == class);
        let loss = |item: &Scored| {
            let of_label = if class { item.probability } else { 1.0 - item.probability };
            -of_label.max(1e-7).ln()
        };
        own.clone().map(loss).sum::<f64>() / own.count() as f64
    };
    (of_class(false) + of_class(true)) / 2.0
}

/// The values of [`NAMES`] with percentile intervals. People are drawn with replacement within
/// their class, each with all their predictions.
pub fn estimates(items: &[Scored], seed: u64) -> [Estimate; NAMES.len()] {
    let ranked = ranked(items);
    let classes = [false, true].map(|class| {
        let people: BTreeSet<usize> =
            items.iter().filter(|item| item.label == class).map(|item| item.person).collect();
        people.into_iter().collect::<Vec<_>>()
    });
    let person_count = classes.iter().flatten().max().map_or(0, |last| last + 1);

    let resample = |index: usize| {
        let mut random = random(&(seed, "bootstrap", index));
        let mut times_drawn = vec![0.0; person_count];
        for people in &classes {
            for _ in 0..people.len() {
                let &person = people.choose(&mut random).expect("the class has people");
                times_drawn[person] += 1.0;
            }
        }
        weighted(&ranked, |person| times_drawn[person])
    };
    let resamples: Vec<[f64; NAMES.len()]> = (0..RESAMPLES).into_par_iter().map(resample).collect();

    let values = weighted(&ranked, |_| 1.0);
    std::array::from_fn(|metric| {
        let percentile = |share| quantile(resamples.iter().map(|values| values[metric]), share);
        Estimate { value: values[metric], low: percentile(0.025), high: percentile(0.975) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, noise, reference};

    #[test]
    fn values_are_scikit_learns() {
        let expected = reference("metrics");
        let pairs = expected.floats("labels").into_iter().zip(expected.floats("probabilities"));
        let items: Vec<Scored> = pairs
            .map(|(label, probability)| Scored {
                person: 0,
                label: label > 0.0,
                probability: probability.into(),
            })
            .collect();

        let expected = NAMES.map(|name| f64::from(expected.floats(name)[0]));
        assert_within(&values(&items), &expected, 1e-6);
    }

    #[test]
    fn more_windows_of_the_same_people_do_not_narrow_an_interval() {
        let item = |(person, value): (usize, f32)| Scored {
            person,
            label: person % 2 == 0,
            probability: f64::from(value + 1.0) / 2.0,
        };
        let once: Vec<Scored> = noise(30, 0).into_iter().enumerate().map(item).collect();
        let few = estimates(&once, 0)[1];
        let many = estimates(&once.repeat(50), 0)[1];

        assert!(few.low < few.value && few.value < few.high);
        assert!(few.high - few.low > 0.3);
        assert_within(&[many.low, many.high], &[few.low, few.high], 1e-9);
    }
}
