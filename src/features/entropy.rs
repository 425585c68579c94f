//! Differential entropy of each band, and the entropy of the spectrum.

use std::f32::consts::{E, TAU};

use super::Channel;

/// The differential entropy of a Gaussian signal with this power.
pub(super) fn differential(power: f32) -> f32 {
    0.5 * (TAU * E * power).ln()
}

pub(super) fn of_bands(channel: &Channel, out: &mut Vec<f32>) {
    out.extend(channel.band_powers.iter().copied().map(differential));
}

pub(super) fn spectral(channel: &Channel, out: &mut Vec<f32>) {
    let total: f32 = channel.spectrum.iter().sum();
    let shares = channel.spectrum.iter().map(|power| power / total).filter(|&share| share != 0.0);
    out.push(
        shares.map(|share| -share * share.ln()).sum::<f32>() / (channel.spectrum.len() as f32).ln(),
    );
}
