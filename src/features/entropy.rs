//! Differential entropy of each band, and the entropy of the spectrum.

use std::f32::consts::{E, TAU};

/// The differential entropy of a Gaussian signal with this power: ½ ln(2πe · power).
pub(super) fn differential(power: f32) -> f32 {
    0.5 * (TAU * E * power).ln()
}

pub(super) fn of_bands(band_powers: &[f32], out: &mut Vec<f32>) {
    out.extend(band_powers.iter().copied().map(differential));
}

/// The entropy of the bins' shares of the power, over that of equal shares: from 0 to 1.
pub(super) fn spectral(spectrum: &[f32], out: &mut Vec<f32>) {
    let total: f32 = spectrum.iter().sum();
    let shares = spectrum.iter().map(|power| power / total).filter(|&share| share != 0.0);
    let entropy: f32 = shares.map(|share| -share * share.ln()).sum();
    out.push(entropy / (spectrum.len() as f32).ln());
}
