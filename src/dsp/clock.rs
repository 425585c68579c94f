//! How two devices' clocks relate: from markers that both saw, and from signals that both recorded.

use std::collections::HashMap;

use super::stats::Moments;

/// A marker may reach two devices this far apart.
const JITTER_S: f64 = 0.05;
/// Clocks differ in speed by less than this.
const MAX_DRIFT: f64 = 5e-4;
/// Over a shorter span, jitter would pass for drift.
const MIN_DRIFT_SPAN_S: f64 = 10.0;

/// When the first clock reads `t`, the second reads `offset_s + (1 + drift) * t`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Fit {
    pub offset_s: f64,
    pub drift: f64,
    /// The root mean square of what the line leaves unexplained.
    pub residual_s: f64,
    pub markers: usize,
}

impl Fit {
    pub fn map(&self, time_s: f64) -> f64 {
        self.offset_s + (1.0 + self.drift) * time_s
    }

    fn through(pairs: &[(f64, f64)]) -> Self {
        let count = pairs.len() as f64;
        let mean = |value: &dyn Fn(f64, f64) -> f64| {
            pairs.iter().map(|&(a, b)| value(a, b)).sum::<f64>() / count
        };
        let (centre, shift, spread) = (
            mean(&|a, _| a),
            mean(&|a, b| b - a),
            pairs.iter().map(|pair| (pair.0 - pairs[0].0).abs()),
        );
        let slope =
            mean(&|a, b| (a - centre) * (b - a - shift)) / mean(&|a, _| (a - centre).powi(2));
        let drift = if spread.fold(0.0, f64::max) >= MIN_DRIFT_SPAN_S { slope } else { 0.0 };
        let fit =
            Self { offset_s: shift - drift * centre, drift, residual_s: 0.0, markers: pairs.len() };
        Self { residual_s: mean(&|a, b| (fit.map(a) - b).powi(2)).sqrt(), ..fit }
    }
}

/// Fits the clocks to markers of equal name, given as (time, name) in order of time. Either side
/// may have missed some.
pub fn fit_markers(first: &[(f64, String)], second: &[(f64, String)]) -> Result<Fit, String> {
    let mut times: HashMap<&str, Vec<f64>> = HashMap::new();
    for (time, name) in second {
        times.entry(name).or_default().push(*time);
    }
    let shared: Vec<(f64, &[f64])> = first
        .iter()
        .filter_map(|(time, name)| Some((*time, &times.get(name.as_str())?[..])))
        .collect();
    // Take one pair as true, and follow the markers outwards from it, correcting the offset on the way.
    let follow = |anchor: usize, partner: f64| {
        let mut pairs = vec![(shared[anchor].0, partner)];
        let (mut later, mut earlier) = (shared[anchor + 1..].iter(), shared[..anchor].iter().rev());
        for side in [&mut later as &mut dyn Iterator<Item = &(f64, &[f64])>, &mut earlier] {
            let mut last = pairs[0];
            for &(time, candidates) in side {
                let expected = last.1 + time - last.0;
                let near = candidates.partition_point(|&candidate| candidate < expected);
                let distance = |candidate: &f64| (candidate - expected).abs();
                let nearest = candidates[near.saturating_sub(1)..]
                    .iter()
                    .take(2)
                    .min_by(|a, b| distance(a).total_cmp(&distance(b)));
                if let Some(&found) = nearest
                    .filter(|found| distance(found) <= JITTER_S + MAX_DRIFT * (time - last.0).abs())
                {
                    last = (time, found);
                    pairs.push(last);
                }
            }
        }
        Fit::through(&pairs)
    };
    let mut anchors: Vec<usize> = (0..shared.len()).step_by(shared.len() / 64 + 1).collect();
    anchors.sort_by_key(|&anchor| shared[anchor].1.len());
    let tries = anchors
        .iter()
        .step_by(anchors.len() / 8 + 1)
        .flat_map(|&anchor| shared[anchor].1.iter().map(move |&partner| (anchor, partner)));
    let fits: Vec<Fit> = tries.map(|(anchor, partner)| follow(anchor, partner)).collect();
    let best = *fits
        .iter()
        .max_by_key(|fit| fit.markers)
        .ok_or("the two recordings have no marker in common")?;
    let in_second =
        second.iter().filter(|(_, name)| first.iter().any(|(_, other)| other == name)).count();
    let possible = shared.len().min(in_second);
    if 2 * best.markers <= possible && possible > 1 {
        return Err(format!(
            "only {} of {possible} shared markers agree on one offset",
            best.markers
        ));
    }
    if fits.iter().any(|fit| {
        fit.markers == best.markers
            && (fit.map(shared[0].0) - best.map(shared[0].0)).abs() > 4.0 * JITTER_S
    }) {
        return Err("the shared markers repeat evenly, and fit more than one offset".to_owned());
    }
    Ok(best)
}

/// The shift, in samples up to `reach`, by which `second` trails `first`, and their correlation
/// there. Missing samples count as the mean.
pub fn lag(first: &[f32], second: &[f32], reach: usize) -> (isize, f64) {
    let [first, second] = [first, second].map(|signal| {
        let mut signal = signal.to_vec();
        Moments::of(&signal).standardise(&mut signal);
        signal.into_iter().map(|value| if value.is_nan() { 0.0 } else { value }).collect::<Vec<_>>()
    });
    let reach = reach.min(first.len().min(second.len()) / 2) as isize;
    let correlation = |shift: isize| {
        let pairs = first[(-shift).max(0) as usize..].iter().zip(&second[shift.max(0) as usize..]);
        pairs.map(|(a, b)| f64::from(a * b)).sum::<f64>() / first.len().max(1) as f64
    };
    (-reach..=reach)
        .map(|shift| (shift, correlation(shift)))
        .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, quick};

    fn markers(times: impl Iterator<Item = f64>) -> Vec<(f64, String)> {
        times.map(|time| (time, "pulse".to_owned())).collect()
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn offset_and_drift_are_recovered_though_markers_are_missing(offset in -30.0..30.0f64, drift in -2e-4..2e-4f64, seed in 0u64..100) {
            let times: Vec<f64> = (0..).zip(noise(90, seed)).map(|(n, jitter)| 30.0 * f64::from(n) + 9.0 * f64::from(jitter)).collect();
            let seen = times.iter().enumerate().filter(|(n, _)| n % 7 != 0).map(|(_, time)| offset + (1.0 + drift) * time);
            let fit = fit_markers(&markers(times[3..].iter().copied()), &markers(seen)).unwrap();
            prop_assert!((fit.offset_s - offset).abs() < 1e-6 && (fit.drift - drift).abs() < 1e-9 && fit.residual_s < 1e-6);
        }
    }

    #[test]
    fn markers_that_settle_nothing_are_refused() {
        let even = |count: i32| markers((0..count).map(|n| f64::from(10 * n)));
        assert!(fit_markers(&even(8), &even(6)).unwrap_err().contains("more than one offset"));
        assert!(
            fit_markers(&even(8), &markers((0..8).map(|n| 1.37 * f64::from(n * n))))
                .unwrap_err()
                .contains("agree")
        );
        assert!(fit_markers(&even(8), &[]).unwrap_err().contains("no marker"));
    }

    #[test]
    fn a_delayed_copy_has_a_positive_lag() {
        let signal = noise(500, 3);
        let (shift, correlation) = lag(&signal[7..], &signal[..493], 20);
        assert!(shift == 7 && correlation > 0.9);
    }
}
