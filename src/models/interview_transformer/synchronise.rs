//! The synchronisation module (the paper's Algorithm 2): which offset makes sound and EEG agree
//! best.

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::log_softmax;

use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation::Gelu;
use crate::nn::kernels::pool::Pool;
use crate::nn::layers::{Init, Linear, Parameter, unit_rows};
use crate::nn::tensor;

/// ε, which the true offset's two neighbours share.
const SMOOTHING: f32 = 0.1;
/// A softmax of bare cosines could never be sure of an offset.
const SHARPNESS: f32 = 10.0;

/// The encoder that both modalities share. It sees no positions, which would give the offset away.
#[derive(Module, Debug)]
pub struct Synchroniser {
    hidden: Linear,
    /// A bias would cancel in [`Self::encode`].
    out: Parameter,
    frames: usize,
    /// Offsets go from `-reach` to `reach` frames.
    reach: usize,
}

impl Synchroniser {
    pub fn new(width: usize, frames: usize, reach: usize, init: &mut Init) -> Self {
        Self {
            hidden: Linear::scaled(width, width, init),
            out: init.normal([width, width], (width as f32).sqrt().recip()),
            frames,
            reach,
        }
    }

    /// A unit vector for each frame, without what all frames of its window share.
    fn encode(&self, tokens: Tensor<2>, windows: usize) -> Tensor<3> {
        let [rows, width] = tokens.dims();
        let by_frame = Pool(rows / windows / self.frames).apply([tokens]);
        let encoded = self.hidden.activated(by_frame, Gelu).matmul(self.out.val());

        let encoded = encoded.reshape([windows, self.frames, width]);
        let centred = encoded.clone() - encoded.mean_dim(1);
        let units = unit_rows(centred.reshape([windows * self.frames, width]));
        units.reshape([windows, self.frames, width])
    }

    /// `[windows, 2 * reach + 1]`: for each offset o, the mean cosine of the EEG at t and the sound
    /// at t + o.
    pub fn similarities(&self, eeg: Tensor<2>, audio: Tensor<2>, windows: usize) -> Tensor<2> {
        let Self { frames, reach, .. } = *self;
        let device = eeg.device();
        let eeg = self.encode(eeg, windows);
        let audio = self.encode(audio, windows);
        let cosines = eeg.matmul(audio.transpose()).reshape([windows, frames * frames]);

        // The column of an offset takes the mean of one diagonal of a window's cosines.
        let offsets = 2 * reach + 1;
        let mut means = Vec::with_capacity(frames * frames * offsets);
        for of_eeg in 0..frames {
            for of_audio in 0..frames {
                for offset in 0..offsets {
                    let on_diagonal = of_eeg + offset == of_audio + reach;
                    let pairs = frames - offset.abs_diff(reach);
                    means.push(if on_diagonal { 1.0 / pairs as f32 } else { 0.0 });
                }
            }
        }
        cosines.matmul(tensor(means, offsets, &device))
    }

    /// The cross-entropy with smoothed labels. `planted` are positions among the offsets.
    pub fn loss(similarities: Tensor<2>, planted: &[u32]) -> Tensor<2> {
        let [windows, offsets] = similarities.dims();
        let mut labels = Vec::with_capacity(windows * offsets);
        for &planted in &planted[..windows] {
            let planted = planted as usize;
            let neighbours = usize::from(planted > 0) + usize::from(planted + 1 < offsets);
            labels.extend((0..offsets).map(|offset| match offset.abs_diff(planted) {
                0 => 1.0 - SMOOTHING,
                1 => SMOOTHING / neighbours as f32,
                _ => 0.0,
            }));
        }

        let labels = tensor(labels, offsets, &similarities.device());
        (log_softmax(similarities * SHARPNESS, 1) * labels).sum().unsqueeze() / -(windows as f32)
    }
}
