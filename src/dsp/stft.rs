//! Short-time spectra and Mel filters, as librosa defines them.

use super::spectrum::{Transform, hann};

/// Slaney's Mel scale is linear up to this frequency, and logarithmic above.
const KNEE_HZ: f64 = 1000.0;
const KNEE_MEL: f64 = 15.0;
const MEL_PER_HZ: f64 = 0.015;

/// Hann-windowed frames of one length, with zeros beyond the signal's ends.
pub struct Stft {
    transform: Transform,
    window: Vec<f32>,
}

/// Copies the samples around `centre` into `frame`, with zeros beyond the signal's ends.
pub(super) fn cut(signal: &[f32], centre: usize, frame: &mut [f32]) {
    let half = frame.len() / 2;
    let missing = half.saturating_sub(centre);
    let start = centre.saturating_sub(half).min(signal.len());
    let inside = &signal[start..signal.len().min(start + frame.len() - missing)];

    frame.fill(0.0);
    frame[missing..][..inside.len()].copy_from_slice(inside);
}

/// librosa's frames: one every `hop` samples, from the first.
pub fn centres(samples: usize, hop: usize) -> impl ExactSizeIterator<Item = usize> + Clone {
    (0..samples / hop + 1).map(move |frame| frame * hop)
}

impl Stft {
    pub fn new(length: usize) -> Self {
        Self {
            transform: Transform::new(length),
            window: (0..length).map(|index| hann(index, length)).collect(),
        }
    }

    pub fn bins(&self) -> usize {
        self.window.len() / 2 + 1
    }

    /// The squared magnitudes, a row per frame.
    pub fn power(&mut self, signal: &[f32], centres: impl Iterator<Item = usize>) -> Vec<f32> {
        let mut power = Vec::with_capacity(centres.size_hint().0 * self.bins());
        for centre in centres {
            cut(signal, centre, &mut self.transform.input);
            for (sample, weight) in self.transform.input.iter_mut().zip(&self.window) {
                *sample *= weight;
            }
            power.extend(self.transform.run().iter().map(|bin| bin.norm_sqr()));
        }
        power
    }
}

/// Above the knee, 27 Mel multiply the frequency by 6.4.
fn log_hz_per_mel() -> f64 {
    6.4_f64.ln() / 27.0
}

fn hz_to_mel(hz: f64) -> f64 {
    if hz < KNEE_HZ { hz * MEL_PER_HZ } else { KNEE_MEL + (hz / KNEE_HZ).ln() / log_hz_per_mel() }
}

fn mel_to_hz(mel: f64) -> f64 {
    if mel < KNEE_MEL {
        mel / MEL_PER_HZ
    } else {
        KNEE_HZ * (log_hz_per_mel() * (mel - KNEE_MEL)).exp()
    }
}

/// One Mel filter.
struct Triangle {
    first_bin: usize,
    weights: Vec<f32>,
}

impl Triangle {
    /// Of unit area between its corners, for frames of `length` samples.
    fn new([low_hz, peak_hz, high_hz]: [f64; 3], rate_hz: f64, length: usize) -> Self {
        let weight = |bin: usize| {
            let hz = bin as f64 * rate_hz / length as f64;
            let rising = (hz - low_hz) / (peak_hz - low_hz);
            let falling = (high_hz - hz) / (high_hz - peak_hz);
            (rising.min(falling).max(0.0) * 2.0 / (high_hz - low_hz)) as f32
        };

        let bin = |hz: f64| (hz * length as f64 / rate_hz) as usize;
        let first_bin = bin(low_hz);
        Self { first_bin, weights: (first_bin..=bin(high_hz)).map(weight).collect() }
    }

    fn apply(&self, frame: &[f32]) -> f32 {
        frame[self.first_bin..]
            .iter()
            .zip(&self.weights)
            .map(|(power, weight)| power * weight)
            .sum()
    }
}

/// Triangles of equal area on Slaney's Mel scale, from 0 Hz to half the rate.
pub struct Mel {
    filters: Vec<Triangle>,
    bins: usize,
}

impl Mel {
    /// `count` filters, for frames of `length` samples.
    pub fn new(rate_hz: f64, length: usize, count: usize) -> Self {
        let top_mel = hz_to_mel(rate_hz / 2.0);
        let corner_hz = |index: usize| mel_to_hz(top_mel * index as f64 / (count + 1) as f64);
        let filters = (0..count)
            .map(|index| {
                Triangle::new([index, index + 1, index + 2].map(corner_hz), rate_hz, length)
            })
            .collect();
        Self { filters, bins: length / 2 + 1 }
    }

    /// A row per frame of [`Stft::power`].
    pub fn apply(&self, power: &[f32]) -> Vec<f32> {
        power
            .chunks_exact(self.bins)
            .flat_map(|frame| self.filters.iter().map(move |filter| filter.apply(frame)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    #[test]
    fn spectra_and_mel_bands_are_librosas() {
        let expected = reference("speech");
        let signal = &expected.floats("voice")[..3000];
        let power = Stft::new(400).power(signal, centres(signal.len(), 170));
        let magnitudes: Vec<f32> = power.iter().map(|power| power.sqrt()).collect();
        assert_close(&magnitudes, &expected.floats("stft"), 1e-5);

        let logs = |values: Vec<f32>| values.into_iter().map(f32::ln).collect::<Vec<_>>();
        let bands = Mel::new(8000.0, 400, 40).apply(&power);
        assert_close(&logs(bands), &logs(expected.floats("mel")), 1e-4);
    }
}
