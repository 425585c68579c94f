//! How signals go together: the bands of one channel, and the channels of one window.

use std::sync::Arc;

use realfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::{Bands, Channel};
use crate::base::matrix::{Matrix, product};
use crate::dsp::spectrum::Transform;
use crate::dsp::stats::Moments;
use crate::recording::Signal;

/// An envelope's range is cut into this many equal levels.
const LEVELS: usize = 8;

/// Finds the level of each band's amplitude envelope, sample by sample.
pub(super) struct Envelopes {
    forward: Transform,
    inverse: Arc<dyn Fft<f32>>,
    bins: Vec<std::ops::Range<usize>>,
}

impl Envelopes {
    pub fn new(bands: &Bands, rate_hz: f64, samples: usize) -> Self {
        let bin = |hz: f64| {
            ((hz * samples as f64 / rate_hz - 1e-9).ceil() as usize).clamp(1, samples / 2 + 1)
        };
        let bins = bands.values().map(|&[low, high]| bin(low)..bin(high)).collect();
        Self {
            forward: Transform::new(samples),
            inverse: FftPlanner::new().plan_fft_inverse(samples),
            bins,
        }
    }

    /// A band without power has no levels.
    pub fn levels(&mut self, samples: &[f32]) -> Vec<Vec<u8>> {
        self.forward
            .input
            .iter_mut()
            .zip(samples)
            .for_each(|(slot, sample)| *slot = sample - samples[0]);
        let spectrum = self.forward.run();
        let levels = |bins: &std::ops::Range<usize>| {
            let mut analytic = vec![Complex32::ZERO; samples.len()];
            analytic[bins.clone()].copy_from_slice(&spectrum[bins.clone()]);
            self.inverse.process(&mut analytic);
            let envelope: Vec<f32> = analytic.iter().map(|value| value.norm_sqr().sqrt()).collect();
            let (low, high) = envelope
                .iter()
                .fold((f32::MAX, 0.0_f32), |(low, high), &value| (low.min(value), high.max(value)));
            let level = |value: &f32| {
                (((value - low) / (high - low) * LEVELS as f32) as u8).min(LEVELS as u8 - 1)
            };
            if high - low > 1e-4 * high { envelope.iter().map(level).collect() } else { Vec::new() }
        };
        self.bins.iter().map(levels).collect()
    }
}

/// H(a) + H(b) - H(a, b), in nats.
fn shared_information(a: &[u8], b: &[u8]) -> f32 {
    let mut joint = [[0_u32; LEVELS]; LEVELS];
    a.iter().zip(b).for_each(|(&a, &b)| joint[usize::from(a)][usize::from(b)] += 1);
    let entropy = |counts: &[u32]| -> f32 {
        counts
            .iter()
            .filter(|&&count| count > 0)
            .map(|&count| count as f32 / a.len() as f32)
            .map(|share| -share * share.ln())
            .sum()
    };
    let of_b: [u32; LEVELS] = std::array::from_fn(|level| joint.iter().map(|row| row[level]).sum());
    if a.is_empty() || b.is_empty() {
        f32::NAN
    } else {
        entropy(&joint.map(|row| row.iter().sum())) + entropy(&of_b) - entropy(joint.as_flattened())
    }
}

pub(super) fn mutual_information(channel: &Channel, out: &mut Vec<f32>) {
    for (at, first) in channel.levels.iter().enumerate() {
        out.extend(channel.levels[at + 1..].iter().map(|second| shared_information(first, second)));
    }
}

/// Pearson's correlation of each channel with each; 0 with a flat one.
pub fn correlations(signal: &Signal) -> Vec<f32> {
    let (mut standard, samples) = (signal.values.clone(), signal.samples());
    standard.chunks_exact_mut(samples).for_each(|row| Moments::of(row).standardise(row));
    let rows = Matrix::new(&standard, samples);
    product(rows, rows.t()).into_iter().map(|sum| (sum / samples as f32).clamp(-1.0, 1.0)).collect()
}
