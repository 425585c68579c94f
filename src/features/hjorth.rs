//! Hjorth's activity, mobility and complexity.

use super::Channel;
use crate::dsp::stats::Moments;

pub(super) fn parameters(channel: &Channel, out: &mut Vec<f32>) {
    let difference =
        |signal: &[f32]| signal.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>();
    let slope = difference(channel.samples);
    let [signal, first, second] =
        [channel.samples, &slope, &difference(&slope)].map(|values| Moments::of(values).variance());
    let mobility = (first / signal).sqrt();
    out.extend([signal, mobility, (second / first).sqrt() / mobility].map(|value| value as f32));
}
