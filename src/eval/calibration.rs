//! Platt scaling and a decision threshold.
//!
//! Both are fitted on whatever they are given; the caller keeps tested people out of it.

use nalgebra::{Matrix2, Vector2};

use super::metrics::Scored;

/// A flatter curve is level but for rounding.
const MIN_SLOPE: f64 = 1e-6;
const NEWTON_STEPS: usize = 50;
/// A step that does not lower the loss is tried at this many lengths, each half the last.
const STEP_LENGTHS: i32 = 30;

/// The calibrated probability is the logistic function of `slope * logit(p) + intercept`.
#[derive(Debug, Clone, Copy)]
pub struct Platt {
    pub slope: f64,
    pub intercept: f64,
}

fn logit(probability: f64) -> f64 {
    let probability = probability.clamp(1e-6, 1.0 - 1e-6);
    (probability / (1.0 - probability)).ln()
}

fn class_size(items: &[Scored], class: bool) -> usize {
    items.iter().filter(|item| item.label == class).count()
}

impl Platt {
    pub fn apply(&self, probability: f64) -> f64 {
        1.0 / (1.0 + (-self.slope * logit(probability) - self.intercept).exp())
    }

    /// With Platt's softened targets, which keep a few well separated people from giving
    /// certainty. `None` without both classes.
    ///
    /// The curve always rises. Where the best one would not, these people are too few to overrule
    /// the model's order, and its probabilities stay as they are.
    pub fn fit(items: &[Scored]) -> Option<Self> {
        let negatives = class_size(items, false) as f64;
        let positives = class_size(items, true) as f64;
        if negatives == 0.0 || positives == 0.0 {
            return None;
        }
        let target = |item: &Scored| {
            if item.label { (positives + 1.0) / (positives + 2.0) } else { 1.0 / (negatives + 2.0) }
        };
        let targets: Vec<f64> = items.iter().map(target).collect();

        let mut fit = Self { slope: 0.0, intercept: ((positives + 1.0) / (negatives + 1.0)).ln() };
        for _ in 0..NEWTON_STEPS {
            let Some(better) = fit.improved(items, &targets) else { break };
            fit = better;
        }
        Some(if fit.slope > MIN_SLOPE { fit } else { Self { slope: 1.0, intercept: 0.0 } })
    }

    /// The cross-entropy, summed over the items.
    fn loss(&self, items: &[Scored], targets: &[f64]) -> f64 {
        let of_item = |(item, &target): (&Scored, &f64)| {
            let calibrated = self.apply(item.probability);
            -target * calibrated.ln() - (1.0 - target) * (1.0 - calibrated).ln()
        };
        items.iter().zip(targets).map(of_item).sum()
    }

    /// One step of Newton's method, halved until it lowers the loss; `None` if it never does.
    fn improved(&self, items: &[Scored], targets: &[f64]) -> Option<Self> {
        let mut gradient = Vector2::<f64>::zeros();
        // The small ridge is for probabilities that are all the same.
        let mut hessian = Matrix2::<f64>::identity() * 1e-9;
        for (item, target) in items.iter().zip(targets) {
            let input = Vector2::new(logit(item.probability), 1.0);
            let calibrated = self.apply(item.probability);
            gradient += input * (calibrated - target);
            hessian += input * input.transpose() * calibrated * (1.0 - calibrated);
        }
        let whole_step = hessian.try_inverse().unwrap_or_default() * gradient;

        let loss = self.loss(items, targets);
        (0..STEP_LENGTHS)
            .map(|halvings| whole_step / 2_f64.powi(halvings))
            .map(|step| Self { slope: self.slope - step[0], intercept: self.intercept - step[1] })
            .find(|next| next.loss(items, targets) < loss)
    }
}

/// The cut with the highest balanced accuracy, halfway between two probabilities. Of equals, the
/// one nearest to one half.
pub fn threshold(items: &[Scored]) -> f64 {
    let mut sorted = items.to_vec();
    sorted.sort_by(|a, b| a.probability.total_cmp(&b.probability));
    let negatives = class_size(items, false) as i64;
    let positives = class_size(items, true) as i64;

    // The gain is balanced accuracy above chance, scaled to a whole number so that ties are exact.
    let mut gain = 0;
    let mut best_gain = 0;
    let mut best_cut = 0.5_f64;
    for [below, above] in sorted.array_windows() {
        gain += if below.label { -negatives } else { positives };

        let cut = (below.probability + above.probability) / 2.0;
        let is_nearer = (cut - 0.5).abs() < (best_cut - 0.5).abs();
        let is_better = gain > best_gain || gain == best_gain && is_nearer;
        if below.probability < above.probability && is_better {
            best_gain = gain;
            best_cut = cut;
        }
    }
    best_cut
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    #[test]
    fn the_curve_and_the_cut_are_scikit_learns() {
        let expected = reference("metrics");
        let pairs = expected.floats("labels").into_iter().zip(expected.floats("probabilities"));
        let items: Vec<Scored> = pairs
            .map(|(label, probability)| Scored {
                person: 0,
                label: label > 0.0,
                probability: probability.into(),
            })
            .collect();

        let fit = Platt::fit(&items).unwrap();
        let found = [fit.slope, fit.intercept, threshold(&items)].map(|value| value as f32);
        assert_close(&found, &expected.floats("platt"), 1e-4);
        assert!(Platt::fit(&items[..1]).is_none());
    }

    #[test]
    fn people_in_the_wrong_order_do_not_turn_the_curve_round() {
        let items = [(true, 0.2), (true, 0.5), (false, 0.4), (false, 0.9)]
            .map(|(label, probability)| Scored { person: 0, label, probability });
        let fit = Platt::fit(&items).unwrap();
        assert_close(&[0.2, 0.9].map(|own| fit.apply(own) as f32), &[0.2, 0.9], 1e-6);
    }
}
