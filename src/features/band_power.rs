//! Absolute and relative band power.

use super::Channel;

pub(super) fn absolute(channel: &Channel, out: &mut Vec<f32>) {
    out.extend_from_slice(channel.band_powers);
}

pub(super) fn relative(channel: &Channel, out: &mut Vec<f32>) {
    let total: f32 = channel.spectrum.iter().sum();
    out.extend(channel.band_powers.iter().map(|power| power / total));
}
