//! Metrics of two classes, as scikit-learn defines them.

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
/// The metrics that go by the probabilities. The rest go by the decisions.
pub const GRADED: [&str; 3] = ["auroc", "auc_pr", "brier"];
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

/// Of one of [`NAMES`].
pub fn position(metric: &str) -> usize {
    NAMES.iter().position(|name| *name == metric).expect("it is a metric of two classes")
}

/// The highest probability first.
pub fn ranked(mut items: Vec<Scored>) -> Vec<Scored> {
    items.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    items
}

/// The values of [`NAMES`] when each person counts `weight(person)` times.
pub fn weighted(ranked: &[Scored], weight: impl Fn(usize) -> f64) -> [f64; NAMES.len()] {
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

/// The AUROC over the pairs of a positive and a negative who are in one of the ranked `groups`.
pub fn auroc_within(groups: &[Vec<Scored>], weight: impl Fn(usize) -> f64) -> f64 {
    let mut ordered_pairs = 0.0;
    let mut pairs = 0.0;
    for group in groups {
        let mut positives = 0.0;
        let mut negatives = 0.0;
        for tied in group.chunk_by(|a, b| a.probability == b.probability) {
            let mut counts = [0.0; 2];
            for item in tied {
                counts[usize::from(item.label)] += weight(item.person);
            }
            ordered_pairs += counts[0] * (positives + counts[1] / 2.0);
            negatives += counts[0];
            positives += counts[1];
        }
        pairs += positives * negatives;
    }
    ordered_pairs / pairs
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, reference};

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
        assert_within(&weighted(&ranked(items), |_| 1.0), &expected, 1e-6);
    }
}
