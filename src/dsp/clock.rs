//! How two devices' clocks relate: from markers that both saw, or signals that both recorded.
//!
//! Markers that mostly disagree, or that fit two offsets equally well, give an error and no guess.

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

    /// The least-squares line through pairs of readings.
    fn through(pairs: &[Pair]) -> Self {
        let mean = |value: &dyn Fn(&Pair) -> f64| {
            pairs.iter().map(value).sum::<f64>() / pairs.len() as f64
        };
        let centre_s = mean(&|pair| pair.first_s);
        let shift_s = mean(&|pair| pair.second_s - pair.first_s);
        let covariance =
            mean(&|pair| (pair.first_s - centre_s) * (pair.second_s - pair.first_s - shift_s));
        let variance = mean(&|pair| (pair.first_s - centre_s).powi(2));

        let distances_s = pairs.iter().map(|pair| (pair.first_s - pairs[0].first_s).abs());
        let span_s = distances_s.fold(0.0, f64::max);
        let drift = if span_s >= MIN_DRIFT_SPAN_S { covariance / variance } else { 0.0 };

        let offset_s = shift_s - drift * centre_s;
        let line = Self { offset_s, drift, residual_s: 0.0, markers: pairs.len() };
        let residual_s = mean(&|pair| (line.map(pair.first_s) - pair.second_s).powi(2)).sqrt();
        Self { residual_s, ..line }
    }
}

/// One moment, as each clock read it.
#[derive(Clone, Copy)]
struct Pair {
    first_s: f64,
    second_s: f64,
}

/// A marker of the first device whose name the second saw too.
struct SharedMarker<'a> {
    time_s: f64,
    /// When the second device saw that name, in order.
    candidates_s: &'a [f64],
}

impl SharedMarker<'_> {
    /// The candidate nearest to where the offset of `known` puts this marker, if jitter and drift
    /// can explain the distance.
    fn partner(&self, known: Pair) -> Option<Pair> {
        let expected_s = known.second_s + self.time_s - known.first_s;
        let distance_s = |candidate_s: f64| (candidate_s - expected_s).abs();

        let after = self.candidates_s.partition_point(|&candidate_s| candidate_s < expected_s);
        let neighbours = self.candidates_s[after.saturating_sub(1)..].iter().copied().take(2);
        let nearest_s = neighbours.min_by(|&a, &b| distance_s(a).total_cmp(&distance_s(b)))?;

        let allowed_s = JITTER_S + MAX_DRIFT * (self.time_s - known.first_s).abs();
        let pair = Pair { first_s: self.time_s, second_s: nearest_s };
        (distance_s(nearest_s) <= allowed_s).then_some(pair)
    }
}

/// Pairs the markers that lead away from `start`, correcting the offset on the way.
fn follow<'a>(start: Pair, markers: impl Iterator<Item = &'a SharedMarker<'a>>) -> Vec<Pair> {
    let mut pairs = Vec::new();
    let mut known = start;
    for marker in markers {
        if let Some(pair) = marker.partner(known) {
            pairs.push(pair);
            known = pair;
        }
    }
    pairs
}

/// One fit for each guess that a marker and one of its candidates are the same moment.
fn trial_fits(shared: &[SharedMarker]) -> Vec<Fit> {
    // At most eight markers are tried, from those with the fewest candidates upwards.
    let mut anchors: Vec<usize> = (0..shared.len()).step_by(shared.len() / 64 + 1).collect();
    anchors.sort_by_key(|&anchor| shared[anchor].candidates_s.len());

    let mut fits = Vec::new();
    for &anchor in anchors.iter().step_by(anchors.len() / 8 + 1) {
        for &second_s in shared[anchor].candidates_s {
            let start = Pair { first_s: shared[anchor].time_s, second_s };
            let mut pairs = vec![start];
            pairs.extend(follow(start, shared[anchor + 1..].iter()));
            pairs.extend(follow(start, shared[..anchor].iter().rev()));
            fits.push(Fit::through(&pairs));
        }
    }
    fits
}

/// Fits the clocks to markers of equal name, given as (time, name) in order of time. Either side
/// may have missed some.
pub fn fit_markers(first: &[(f64, String)], second: &[(f64, String)]) -> Result<Fit, String> {
    let mut times_by_name: HashMap<&str, Vec<f64>> = HashMap::new();
    for (time_s, name) in second {
        times_by_name.entry(name).or_default().push(*time_s);
    }
    let mut shared = Vec::new();
    for (time_s, name) in first {
        if let Some(candidates_s) = times_by_name.get(name.as_str()) {
            shared.push(SharedMarker { time_s: *time_s, candidates_s });
        }
    }

    let fits = trial_fits(&shared);
    let Some(&best) = fits.iter().max_by_key(|fit| fit.markers) else {
        return Err("the two recordings have no marker in common".to_owned());
    };

    let is_in_first = |name: &String| first.iter().any(|(_, other)| other == name);
    let shared_in_second = second.iter().filter(|(_, name)| is_in_first(name)).count();
    let possible = shared.len().min(shared_in_second);
    let agreeing = best.markers;
    if 2 * agreeing <= possible && possible > 1 {
        return Err(format!("only {agreeing} of {possible} shared markers agree on one offset"));
    }

    let start_s = shared[0].time_s;
    let is_rival = |fit: &Fit| {
        fit.markers == agreeing && (fit.map(start_s) - best.map(start_s)).abs() > 4.0 * JITTER_S
    };
    if fits.iter().any(is_rival) {
        return Err("the shared markers repeat evenly, and fit more than one offset".to_owned());
    }
    Ok(best)
}

/// A copy with mean 0 and unit spread, and 0 for each missing sample.
fn standardised(signal: &[f32]) -> Vec<f32> {
    let mut signal = signal.to_vec();
    Moments::of(&signal).standardise(&mut signal);
    signal.into_iter().map(|value| if value.is_nan() { 0.0 } else { value }).collect()
}

/// The shift, in samples up to `reach`, by which `second` trails `first`, and their correlation
/// there. Missing samples count as the mean.
pub fn lag(first: &[f32], second: &[f32], reach: usize) -> (isize, f64) {
    let first = standardised(first);
    let second = standardised(second);
    let correlation = |shift: isize| {
        let pairs = first[(-shift).max(0) as usize..].iter().zip(&second[shift.max(0) as usize..]);
        pairs.map(|(a, b)| f64::from(a * b)).sum::<f64>() / first.len().max(1) as f64
    };

    let reach = reach.min(first.len().min(second.len()) / 2) as isize;
    (-reach..=reach)
        .map(|shift| (shift, correlation(shift)))
        .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_within, noise, quick};

    fn markers(times_s: impl Iterator<Item = f64>) -> Vec<(f64, String)> {
        times_s.map(|time_s| (time_s, "pulse".to_owned())).collect()
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn offset_and_drift_are_recovered_though_markers_are_missing(
            offset_s in -30.0..30.0f64,
            drift in -2e-4..2e-4f64,
            seed in 0u64..100,
        ) {
            let times_s: Vec<f64> = (0..)
                .zip(noise(90, seed))
                .map(|(n, jitter)| 30.0 * f64::from(n) + 9.0 * f64::from(jitter))
                .collect();
            // The first device misses the first three, and the second every seventh.
            let first = markers(times_s[3..].iter().copied());
            let seen = times_s.iter().enumerate().filter(|(n, _)| n % 7 != 0);
            let second = markers(seen.map(|(_, time_s)| offset_s + (1.0 + drift) * time_s));

            let fit = fit_markers(&first, &second).unwrap();
            assert_within(&[fit.offset_s, fit.residual_s], &[offset_s, 0.0], 1e-6);
            assert_within(&[fit.drift], &[drift], 1e-9);
        }
    }

    #[test]
    fn markers_that_settle_nothing_are_refused() {
        let even = |count: i32| markers((0..count).map(|n| f64::from(10 * n)));
        let unrelated = markers((0..8).map(|n| 1.37 * f64::from(n * n)));

        assert!(fit_markers(&even(8), &even(6)).unwrap_err().contains("more than one offset"));
        assert!(fit_markers(&even(8), &unrelated).unwrap_err().contains("agree"));
        assert!(fit_markers(&even(8), &[]).unwrap_err().contains("no marker"));
    }

    #[test]
    fn a_delayed_copy_has_a_positive_lag() {
        let signal = noise(500, 3);
        let (shift, correlation) = lag(&signal[7..], &signal[..493], 20);
        assert_eq!(shift, 7);
        assert!(correlation > 0.9);
    }
}
