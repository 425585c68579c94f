//! How signals go together: the bands of one channel, and the channels of one window.

use std::ops::Range;
use std::sync::Arc;

use realfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::Bands;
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
    /// The bins of each band, never with the one at 0 Hz.
    bins: Vec<Range<usize>>,
}

impl Envelopes {
    pub fn new(bands: &Bands, rate_hz: f64, samples: usize) -> Self {
        let bin = |hz: f64| {
            ((hz * samples as f64 / rate_hz - 1e-9).ceil() as usize).clamp(1, samples / 2 + 1)
        };
        Self {
            forward: Transform::new(samples),
            inverse: FftPlanner::new().plan_fft_inverse(samples),
            bins: bands.values().map(|&[low_hz, high_hz]| bin(low_hz)..bin(high_hz)).collect(),
        }
    }

    /// The levels of each band. A band without power has none.
    pub fn levels(&mut self, samples: &[f32]) -> Vec<Vec<u8>> {
        // Centring on a sample keeps a flat signal at exactly zero.
        for (slot, sample) in self.forward.input.iter_mut().zip(samples) {
            *slot = sample - samples[0];
        }
        let spectrum = self.forward.run();

        let mut levels = Vec::with_capacity(self.bins.len());
        for bins in &self.bins {
            // A band's positive frequencies alone give its analytic signal.
            let mut analytic = vec![Complex32::ZERO; samples.len()];
            analytic[bins.clone()].copy_from_slice(&spectrum[bins.clone()]);
            self.inverse.process(&mut analytic);

            let envelope: Vec<f32> = analytic.iter().map(|value| value.norm_sqr().sqrt()).collect();
            levels.push(quantise(&envelope));
        }
        levels
    }
}

/// The level of each value; nothing for an envelope that is all but constant.
fn quantise(envelope: &[f32]) -> Vec<u8> {
    let mut low = f32::MAX;
    let mut high = 0.0_f32;
    for &value in envelope {
        low = low.min(value);
        high = high.max(value);
    }

    let range = high - low;
    let level = |value: &f32| (((value - low) / range * LEVELS as f32) as u8).min(LEVELS as u8 - 1);
    if range > 1e-4 * high { envelope.iter().map(level).collect() } else { Vec::new() }
}

/// In nats, from counts that add up to `total`.
fn entropy(counts: &[u32], total: usize) -> f32 {
    let shares =
        counts.iter().filter(|&&count| count > 0).map(|&count| count as f32 / total as f32);
    shares.map(|share| -share * share.ln()).sum()
}

/// H(a) + H(b) - H(a, b), in nats; NaN if either has no levels.
fn shared_information(a: &[u8], b: &[u8]) -> f32 {
    if a.is_empty() || b.is_empty() {
        return f32::NAN;
    }

    let mut joint = [[0_u32; LEVELS]; LEVELS];
    for (&a, &b) in a.iter().zip(b) {
        joint[usize::from(a)][usize::from(b)] += 1;
    }
    let of_a: [u32; LEVELS] = joint.map(|row| row.iter().sum());
    let of_b: [u32; LEVELS] = std::array::from_fn(|level| joint.iter().map(|row| row[level]).sum());

    let total = a.len();
    entropy(&of_a, total) + entropy(&of_b, total) - entropy(joint.as_flattened(), total)
}

/// The names of the values of [`mutual_information`].
pub(super) fn columns(bands: &Bands) -> Vec<String> {
    let mut columns = Vec::new();
    for (at, first) in bands.keys().enumerate() {
        for second in bands.keys().skip(at + 1) {
            columns.push(format!("mi_{first}_{second}"));
        }
    }
    columns
}

/// One value for each band with each later one.
pub(super) fn mutual_information(levels: &[Vec<u8>], out: &mut Vec<f32>) {
    for (at, first) in levels.iter().enumerate() {
        for second in &levels[at + 1..] {
            out.push(shared_information(first, second));
        }
    }
}

/// Pearson's correlation of each channel with each; 0 with a flat one.
pub fn correlations(signal: &Signal) -> Vec<f32> {
    let samples = signal.samples();
    let mut standardised = signal.values.clone();
    for row in standardised.chunks_exact_mut(samples) {
        Moments::of(row).standardise(row);
    }

    let rows = Matrix::new(&standardised, samples);
    product(rows, rows.t()).into_iter().map(|sum| (sum / samples as f32).clamp(-1.0, 1.0)).collect()
}
