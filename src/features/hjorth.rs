//! Hjorth's activity, mobility and complexity.
//!
//! With `x'` for the differences from sample to sample: activity is `var(x)`, mobility is
//! `√(var(x') / var(x))`, and complexity is the mobility of `x'` over that of `x`.

use crate::dsp::stats::Moments;

fn differences(signal: &[f32]) -> Vec<f32> {
    signal.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

pub(super) fn parameters(samples: &[f32], out: &mut Vec<f32>) {
    let slope = differences(samples);
    let activity = Moments::of(samples).variance();
    let slope_variance = Moments::of(&slope).variance();
    let curvature_variance = Moments::of(&differences(&slope)).variance();

    let mobility = (slope_variance / activity).sqrt();
    let complexity = (curvature_variance / slope_variance).sqrt() / mobility;
    out.extend([activity, mobility, complexity].map(|value| value as f32));
}
