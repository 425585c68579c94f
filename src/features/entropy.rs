//! Differential entropy of each band, and the entropy of the spectrum.

use std::f32::consts::{E, TAU};

use super::Channel;

/// The differential entropy of a Gaussian signal with this power: ½ ln(2πe · power).
pub(super) fn differential(power: f32) -> f32 {
    0.5 * (TAU * E * power).ln()
}

pub(super) fn of_bands(channel: &Channel, out: &mut Vec<f32>) {
    out.extend(channel.band_powers.iter().copied().map(differential));
}

/// The entropy of the bins' shares of the power, over that of equal shares: from 0 to 1.
pub(super) fn spectral(channel: &Channel, out: &mut Vec<f32>) {
    let total: f32 = channel.spectrum.iter().sum();
    let shares = channel.spectrum.iter().map(|power| power / total).filter(|&share| share != 0.0);
    let entropy: f32 = shares.map(|share| -share * share.ln()).sum();
    out.push(entropy / (channel.spectrum.len() as f32).ln());
}
