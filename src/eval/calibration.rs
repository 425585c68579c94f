//! Platt scaling and a decision threshold.

use super::metrics::Scored;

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

impl Platt {
    pub fn apply(&self, probability: f64) -> f64 {
        1.0 / (1.0 + (-self.slope * logit(probability) - self.intercept).exp())
    }

    /// With Platt's softened targets, which keep a few well separated people from giving certainty. `None` without both classes.
    pub fn fit(items: &[Scored]) -> Option<Self> {
        let [negatives, positives] = [false, true]
            .map(|class| items.iter().filter(|item| item.label == class).count() as f64);
        let target = |item: &Scored| {
            if item.label { (positives + 1.0) / (positives + 2.0) } else { 1.0 / (negatives + 2.0) }
        };
        let loss = |fit: &Self| {
            items
                .iter()
                .map(|item| (fit.apply(item.probability), target(item)))
                .map(|(p, t)| -t * p.ln() - (1.0 - t) * (1.0 - p).ln())
                .sum::<f64>()
        };
        let mut fit = Self { slope: 0.0, intercept: ((positives + 1.0) / (negatives + 1.0)).ln() };
        for _ in 0..50 {
            let (mut gradient, mut hessian) =
                (nalgebra::Vector2::zeros(), nalgebra::Matrix2::identity() * 1e-9);
            for item in items {
                let (x, p) = (
                    nalgebra::Vector2::new(logit(item.probability), 1.0),
                    fit.apply(item.probability),
                );
                (gradient, hessian) = (
                    gradient + x * (p - target(item)),
                    hessian + x * x.transpose() * p * (1.0 - p),
                );
            }
            let step = hessian.try_inverse().unwrap_or_default() * gradient;
            let mut shorter = (0..30).map(|halved| step / 2_f64.powi(halved)).map(|step| Self {
                slope: fit.slope - step[0],
                intercept: fit.intercept - step[1],
            });
            fit = shorter.find(|next| loss(next) < loss(&fit)).unwrap_or(fit);
        }
        (negatives.min(positives) > 0.0).then_some(fit)
    }
}

/// The cut with the highest balanced accuracy, halfway between two probabilities. Of equals, the one nearest to one half.
pub fn threshold(items: &[Scored]) -> f64 {
    let mut sorted = items.to_vec();
    sorted.sort_by(|a, b| a.probability.total_cmp(&b.probability));
    let [negatives, positives] =
        [false, true].map(|class| items.iter().filter(|item| item.label == class).count() as i64);
    let (mut gain, mut best) = (0, (0, 0.5_f64));
    for [below, above] in sorted.array_windows() {
        gain += if below.label { -negatives } else { positives };
        let cut = (below.probability + above.probability) / 2.0;
        if below.probability < above.probability
            && (gain, (best.1 - 0.5).abs()) > (best.0, (cut - 0.5).abs())
        {
            best = (gain, cut);
        }
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    #[test]
    fn the_curve_and_the_cut_are_scikit_learns() {
        let expected = reference("metrics");
        let pairs = expected.floats("labels").into_iter().zip(expected.floats("probabilities"));
        let items = Vec::from_iter(pairs.map(|(label, probability)| Scored {
            person: 0,
            label: label > 0.0,
            probability: probability.into(),
        }));
        let fit = Platt::fit(&items).unwrap();
        assert_close(
            &[fit.slope, fit.intercept, threshold(&items)].map(|value| value as f32),
            &expected.floats("platt"),
            1e-4,
        );
        assert!(Platt::fit(&items[..1]).is_none());
    }
}
