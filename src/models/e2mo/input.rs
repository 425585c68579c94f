//! Windows to patches, and each patch's second view: its spectrum or its velocity.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};

use super::Architecture;
use crate::base::simd::vectorised;
use crate::dsp::spectrum::Transform;
use crate::dsp::stats::Moments;
use crate::nn::tensor;
use crate::recording::{Modality, Signal, Window, electrodes};

/// The rate of each modality, and so the samples in a patch.
pub const RATES_HZ: [usize; 2] = [200, 250];
pub const EEG_BINS: usize = 100;
const PUPIL_BINS: usize = 126;
const MICROVOLTS_PER_UNIT: f32 = 100.0;
/// A lost pupil is fed in as a very small one, so that blinks show. Lost gaze is the mean gaze.
const LOST: [f32; 4] = [-3.0, -3.0, 0.0, 0.0];

/// One modality of a batch. Patches are ordered by window, channel and second.
#[derive(Debug, Clone)]
pub struct Patches {
    pub windows: usize,
    pub channels: usize,
    pub seconds: usize,
    /// The embedding row of each window's each channel.
    pub channel_rows: Vec<u32>,
    /// Scaled samples, a row per patch; NaN where lost.
    pub signal: Tensor<2>,
    /// Both views of each group of channels: the EEG, or the pupils and then the gaze.
    pub views: Vec<[Tensor<2>; 2]>,
}

impl Patches {
    pub fn per_window(&self) -> usize {
        self.channels * self.seconds
    }

    pub fn count(&self) -> usize {
        self.windows * self.per_window()
    }
}

/// A batch, indexed by [`Modality`].
pub type Input = [Option<Patches>; 2];

/// Appends the FFT magnitudes of one window's patches, standardised together.
fn spectra(patches: &[f32], transform: &mut Transform, bins: usize, out: &mut Vec<f32>) {
    let start = out.len();
    out.resize(start + patches.len() / transform.input.len() * bins, 0.0);
    vectorised!(for (patch, out) in
        patches.chunks_exact(transform.input.len()).zip(out[start..].chunks_exact_mut(bins))
    {
        transform.input.copy_from_slice(patch);
        for (out, bin) in out.iter_mut().zip(transform.run()) {
            *out = bin.norm_sqr().sqrt();
        }
    });
    Moments::of(&out[start..]).standardise(&mut out[start..]);
}

impl Architecture {
    /// The modalities that this network reads and `windows` have. The windows share one shape.
    pub fn input(&self, windows: &[Window], device: &Device) -> Input {
        Modality::PAIR.map(|modality| {
            let signals: Vec<&Signal> = windows
                .iter()
                .map(|window| window[modality as usize].as_ref())
                .collect::<Option<_>>()?;
            let prepare =
                if modality == Modality::Eeg { Self::eeg_patches } else { Self::eye_patches };
            self.modalities.contains(&modality).then(|| prepare(self, &signals, device))
        })
    }

    fn eeg_patches(&self, signals: &[&Signal], device: &Device) -> Patches {
        let length = RATES_HZ[0];
        let (mut samples, mut spectrum) =
            (Vec::with_capacity(signals.len() * signals[0].values.len()), Vec::new());
        let (mut transform, mut rows) = (Transform::new(length), HashMap::new());
        let mut channel_rows = Vec::new();
        for signal in signals {
            let start = samples.len();
            samples.extend(signal.values.iter().map(|value| value * MICROVOLTS_PER_UNIT.recip()));
            spectra(&samples[start..], &mut transform, EEG_BINS, &mut spectrum);
            channel_rows.extend(signal.channels.iter().map(|label| {
                *rows.entry(label).or_insert_with(|| {
                    let name = electrodes::canonical(label);
                    self.electrodes
                        .iter()
                        .position(|known| *known == name)
                        .map_or(0, |at| at as u32 + 1)
                })
            }));
        }
        let signal = tensor(samples, length, device);
        let (channels, seconds) = (signals[0].channels.len(), signals[0].samples() / length);
        Patches {
            windows: signals.len(),
            channels,
            seconds,
            channel_rows,
            views: vec![[signal.clone(), tensor(spectrum, EEG_BINS, device)]],
            signal,
        }
    }

    fn eye_patches(&self, signals: &[&Signal], device: &Device) -> Patches {
        let (length, scale) = (RATES_HZ[1], self.eye_scale.unwrap_or([[0.0, 1.0]; 4]));
        let [mut samples, mut pupil, mut spectrum, mut gaze, mut velocity] =
            [const { Vec::new() }; 5];
        let mut transform = Transform::new(length);
        for signal in signals {
            let pupil_start = pupil.len();
            for (channel, row) in signal.rows().enumerate() {
                let ([mean, sd], start) = (scale[channel], samples.len());
                samples.extend(row.iter().map(|value| (value - mean) / sd));
                let filled = samples[start..]
                    .iter()
                    .map(|&value| if value.is_nan() { LOST[channel] } else { value });
                if channel < 2 {
                    pupil.extend(filled);
                    continue;
                }
                gaze.extend(filled);
                for patch in row.chunks_exact(length) {
                    velocity.extend(
                        patch
                            .windows(2)
                            .map(|pair| pair[1] - pair[0])
                            .map(|step| if step.is_nan() { 0.0 } else { step }),
                    );
                }
            }
            spectra(&pupil[pupil_start..], &mut transform, PUPIL_BINS, &mut spectrum);
        }
        Patches {
            windows: signals.len(),
            channels: 4,
            seconds: signals[0].samples() / length,
            channel_rows: [0, 1, 2, 3].repeat(signals.len()),
            signal: tensor(samples, length, device),
            views: vec![
                [tensor(pupil, length, device), tensor(spectrum, PUPIL_BINS, device)],
                [tensor(gaze, length, device), tensor(velocity, length - 1, device)],
            ],
        }
    }
}
