//! Short-time spectra and Mel filters, as librosa defines them.

use std::f64::consts::TAU;

use super::spectrum::Transform;

/// Hann-windowed frames of one length, with zeros beyond the signal's ends.
pub struct Stft {
    transform: Transform,
    window: Vec<f32>,
}

/// Copies the samples around `centre` into `frame`.
pub(super) fn cut(signal: &[f32], centre: usize, frame: &mut [f32]) {
    let (missing, start) = (
        (frame.len() / 2).saturating_sub(centre),
        centre.saturating_sub(frame.len() / 2).min(signal.len()),
    );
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
            window: (0..length)
                .map(|n| (0.5 - 0.5 * (TAU * n as f64 / length as f64).cos()) as f32)
                .collect(),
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
            self.transform
                .input
                .iter_mut()
                .zip(&self.window)
                .for_each(|(sample, weight)| *sample *= weight);
            power.extend(self.transform.run().iter().map(|bin| bin.norm_sqr()));
        }
        power
    }
}

/// Triangles of equal area on Slaney's Mel scale, from 0 Hz to half the rate.
pub struct Mel {
    /// Each filter's first bin, and its weights.
    filters: Vec<(usize, Vec<f32>)>,
    bins: usize,
}

impl Mel {
    pub fn new(rate_hz: f64, length: usize, count: usize) -> Self {
        // Linear up to 1 kHz, which is 15 Mel, and logarithmic above.
        let (step, nyquist) = (6.4_f64.ln() / 27.0, rate_hz / 2.0);
        let top =
            if nyquist < 1000.0 { nyquist * 0.015 } else { 15.0 + (nyquist / 1000.0).ln() / step };
        let hz =
            |mel: f64| if mel < 15.0 { mel / 0.015 } else { 1000.0 * (step * (mel - 15.0)).exp() };
        let filter = |index: usize| {
            let [low, peak, high] =
                [0, 1, 2].map(|edge| hz(top * (index + edge) as f64 / (count + 1) as f64));
            let [first, last] = [low, high].map(|hz| (hz * length as f64 / rate_hz) as usize);
            let weight = |hz: f64| {
                ((hz - low) / (peak - low)).min((high - hz) / (high - peak)).max(0.0) * 2.0
                    / (high - low)
            };
            (
                first,
                (first..=last)
                    .map(|bin| weight(bin as f64 * rate_hz / length as f64) as f32)
                    .collect(),
            )
        };
        Self { filters: (0..count).map(filter).collect(), bins: length / 2 + 1 }
    }

    /// A row per frame of [`Stft::power`].
    pub fn apply(&self, power: &[f32]) -> Vec<f32> {
        let band = |frame: &[f32], (first, weights): &(usize, Vec<f32>)| {
            frame[*first..].iter().zip(weights).map(|(power, weight)| power * weight).sum::<f32>()
        };
        power
            .chunks_exact(self.bins)
            .flat_map(|frame| self.filters.iter().map(move |filter| band(frame, filter)))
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
        assert_close(
            &power.iter().map(|power| power.sqrt()).collect::<Vec<_>>(),
            &expected.floats("stft"),
            1e-5,
        );
        let logs = |values: Vec<f32>| values.into_iter().map(f32::ln).collect::<Vec<_>>();
        assert_close(
            &logs(Mel::new(8000.0, 400, 40).apply(&power)),
            &logs(expected.floats("mel")),
            1e-4,
        );
    }
}
