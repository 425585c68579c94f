//! Standardising a network's inputs with the mean and spread of the training people.

use crate::dsp::stats::Moments;

/// A standardised value is cut off here, so that one odd window cannot dominate a batch.
const LIMIT: f32 = 5.0;

/// A mean and a spread to standardise with; no change where there is no spread.
pub fn scale(moments: Moments) -> [f32; 2] {
    if moments.sd() > 0.0 { [moments.mean() as f32, moments.sd() as f32] } else { [0.0, 1.0] }
}

/// A value in spreads from its mean. One that is missing counts as the mean.
pub fn standardised(value: f32, [mean, sd]: [f32; 2]) -> f32 {
    if value.is_nan() { 0.0 } else { ((value - mean) / sd).clamp(-LIMIT, LIMIT) }
}
