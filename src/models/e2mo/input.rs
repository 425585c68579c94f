//! Windows to patches, and each patch's second view: its spectrum or its velocity.
//!
//! A window's values never depend on the others in its batch.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};

use super::architecture::{Architecture, EYE_CHANNELS};
use crate::base::simd::vectorised;
use crate::dsp::spectrum::Transform;
use crate::dsp::stats::Moments;
use crate::nn::tensor;
use crate::recording::{Modality, Paired, Signal, Window};

/// The rate of each modality, and so the samples in a patch.
pub const RATES_HZ: Paired<usize> = Paired { eeg: 200, eye: 250 };
pub const EEG_BINS: usize = 100;
const PUPIL_BINS: usize = 126;
const PUPIL_CHANNELS: usize = 2;
const MICROVOLTS_PER_UNIT: f32 = 100.0;
/// A lost pupil is fed in as a very small one, so that blinks show. Lost gaze is the mean gaze.
const LOST: [f32; EYE_CHANNELS] = [-3.0, -3.0, 0.0, 0.0];

/// The modalities that a batch has.
pub type Input = Paired<Option<Patches>>;

/// One modality of a batch. Patches are ordered by window, channel and second.
#[derive(Debug, Clone)]
pub struct Patches {
    pub windows: usize,
    pub channels: usize,
    pub seconds: usize,
    /// The embedding row of each window's each channel.
    pub channel_rows: Vec<u32>,
    /// For each electrode that the network has not met, its weights on the rows of the embedding. In
    /// `channel_rows` these electrodes come after the embedding's own.
    pub blends: Option<Tensor<2>>,
    /// Scaled samples, a row per patch; NaN where lost.
    pub signal: Tensor<2>,
    /// For each group of channels: the EEG, or the pupils and then the gaze.
    pub views: Vec<Views>,
}

/// What the encoders read of one group of channels, a row per patch.
#[derive(Debug, Clone)]
pub struct Views {
    pub signal: Tensor<2>,
    /// The spectrum of the EEG or the pupils, or the velocity of the gaze.
    pub second: Tensor<2>,
}

impl Patches {
    pub fn per_window(&self) -> usize {
        self.channels * self.seconds
    }

    pub fn count(&self) -> usize {
        self.windows * self.per_window()
    }
}

impl Architecture {
    /// The modalities that this network reads and `windows` have. The windows share one shape.
    pub fn input(&self, windows: &[Window], device: &Device) -> Input {
        let signals = |modality: Modality| -> Option<Vec<&Signal>> {
            if !self.reads(modality) {
                return None;
            }
            windows.iter().map(|window| window[modality].as_ref()).collect()
        };
        Paired {
            eeg: signals(Modality::Eeg).map(|signals| self.eeg_patches(&signals, device)),
            eye: signals(Modality::Eye).map(|signals| self.eye_patches(&signals, device)),
        }
    }

    fn eeg_patches(&self, signals: &[&Signal], device: &Device) -> Patches {
        let length = RATES_HZ.eeg;
        let mut transform = Transform::new(length);
        let mut samples = Vec::with_capacity(signals.len() * signals[0].values.len());
        let mut spectrum = Vec::new();
        for signal in signals {
            let start = samples.len();
            samples.extend(signal.values.iter().map(|value| value * MICROVOLTS_PER_UNIT.recip()));
            push_spectra(&samples[start..], &mut transform, EEG_BINS, &mut spectrum);
        }

        let (channel_rows, blends) = self.channel_rows(signals);
        let blends = (!blends.is_empty()).then(|| tensor(blends, self.electrode_rows(), device));

        let signal = tensor(samples, length, device);
        let views = Views { signal: signal.clone(), second: tensor(spectrum, EEG_BINS, device) };
        Patches {
            windows: signals.len(),
            channels: signals[0].channels.len(),
            seconds: signals[0].samples() / length,
            channel_rows,
            blends,
            signal,
            views: vec![views],
        }
    }

    /// The values of [`Patches::channel_rows`] and [`Patches::blends`].
    fn channel_rows(&self, signals: &[&Signal]) -> (Vec<u32>, Vec<f32>) {
        let known = self.electrode_rows();
        let mut blends = Vec::new();
        let mut add_blend = |label: &str| {
            let start = blends.len();
            blends.resize(start + known, 0.0);
            for (row, weight) in self.blend(label) {
                blends[start + row] = weight;
            }
            known + start / known
        };

        // The windows mostly share one cap, so each label is looked up once.
        let mut row_of = HashMap::new();
        let mut rows = Vec::new();
        for label in signals.iter().flat_map(|signal| signal.channels.iter()) {
            let look_up = || self.electrode_row(label).unwrap_or_else(|| add_blend(label));
            rows.push(*row_of.entry(label).or_insert_with(look_up) as u32);
        }
        (rows, blends)
    }

    fn eye_patches(&self, signals: &[&Signal], device: &Device) -> Patches {
        let length = RATES_HZ.eye;
        let scales = self.eye_scale.unwrap_or([[0.0, 1.0]; EYE_CHANNELS]);
        let mut transform = Transform::new(length);

        let mut samples = Vec::new();
        let mut pupil = Vec::new();
        let mut spectrum = Vec::new();
        let mut gaze = Vec::new();
        let mut velocity = Vec::new();
        for signal in signals {
            let pupil_start = pupil.len();
            for (channel, row) in signal.rows().enumerate() {
                let [mean, sd] = scales[channel];
                let start = samples.len();
                samples.extend(row.iter().map(|value| (value - mean) / sd));

                let filled = samples[start..].iter().map(|&value| or_if_lost(value, LOST[channel]));
                if channel < PUPIL_CHANNELS {
                    pupil.extend(filled);
                } else {
                    gaze.extend(filled);
                    push_velocities(row, length, &mut velocity);
                }
            }
            push_spectra(&pupil[pupil_start..], &mut transform, PUPIL_BINS, &mut spectrum);
        }

        let views = |signal, second, second_width| Views {
            signal: tensor(signal, length, device),
            second: tensor(second, second_width, device),
        };
        Patches {
            windows: signals.len(),
            channels: EYE_CHANNELS,
            seconds: signals[0].samples() / length,
            channel_rows: [0, 1, 2, 3].repeat(signals.len()),
            blends: None,
            signal: tensor(samples, length, device),
            views: vec![views(pupil, spectrum, PUPIL_BINS), views(gaze, velocity, length - 1)],
        }
    }
}

fn or_if_lost(value: f32, stand_in: f32) -> f32 {
    if value.is_nan() { stand_in } else { value }
}

/// Appends the FFT magnitudes of one window's patches, standardised together.
fn push_spectra(patches: &[f32], transform: &mut Transform, bins: usize, out: &mut Vec<f32>) {
    let length = transform.input.len();
    let start = out.len();
    out.resize(start + patches.len() / length * bins, 0.0);

    let spectra = &mut out[start..];
    vectorised!(for (patch, spectrum) in
        patches.chunks_exact(length).zip(spectra.chunks_exact_mut(bins))
    {
        transform.input.copy_from_slice(patch);
        for (magnitude, bin) in spectrum.iter_mut().zip(transform.run()) {
            *magnitude = bin.norm_sqr().sqrt();
        }
    });
    Moments::of(spectra).standardise(spectra);
}

/// Appends the steps from sample to sample within each patch of `length` samples.
fn push_velocities(gaze_deg: &[f32], length: usize, out: &mut Vec<f32>) {
    for patch in gaze_deg.chunks_exact(length) {
        out.extend(patch.windows(2).map(|pair| or_if_lost(pair[1] - pair[0], 0.0)));
    }
}
