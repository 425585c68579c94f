//! A person's own alpha rhythm: the highest peak above the power law from 7 to 14 Hz.

use std::ops::RangeInclusive;

use super::aperiodic::Fit;
use crate::dsp::spectral_model::Peak;

pub(super) const NAMES: [&str; 3] = ["alpha_peak_hz", "alpha_peak_height", "alpha_peak_width_hz"];

/// Wider than the alpha band, whose edges would cut off slow and fast people.
pub const RANGE_HZ: RangeInclusive<f64> = 7.0..=14.0;

/// The values of [`NAMES`]; NaN without a peak.
pub(super) fn highest(fit: &Fit) -> [f32; NAMES.len()] {
    // As in specparam, the height is that of all peaks together, at the nearest bin.
    let height = |peak: &Peak| fit.model.lift((peak.centre_hz / fit.bin_hz).round() * fit.bin_hz);

    let peaks = fit.model.peaks.iter().filter(|peak| RANGE_HZ.contains(&peak.centre_hz));
    match peaks.max_by(|a, b| height(a).total_cmp(&height(b))) {
        Some(peak) => [peak.centre_hz, height(peak), 2.0 * peak.spread_hz].map(|at| at as f32),
        None => [f32::NAN; NAMES.len()],
    }
}
