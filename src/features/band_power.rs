//! Absolute and relative band power.
//!
//! A band that holds no bin of the spectrum has no value, and a flat channel has no relative power.

use super::Channel;

pub(super) fn absolute(channel: &Channel, out: &mut Vec<f32>) {
    out.extend_from_slice(channel.band_powers);
}

/// The total spans the lowest band to the highest, with any gaps between the bands.
pub(super) fn relative(channel: &Channel, out: &mut Vec<f32>) {
    let total: f32 = channel.spectrum.iter().sum();
    out.extend(channel.band_powers.iter().map(|power| power / total));
}
