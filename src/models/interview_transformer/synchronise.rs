//! The synchronisation module (the paper's Algorithm 2): which offset makes sound and EEG agree best.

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
        let frames = self
            .hidden
            .activated(Pool(rows / windows / self.frames).apply([tokens]), Gelu)
            .matmul(self.out.val());
        let frames = frames.reshape([windows, self.frames, width]);
        unit_rows((frames.clone() - frames.mean_dim(1)).reshape([windows * self.frames, width]))
            .reshape([windows, self.frames, width])
    }

    /// `[windows, 2 * reach + 1]`: for each offset o, the mean cosine of the EEG at t and the sound at t + o.
    pub fn similarities(&self, eeg: Tensor<2>, audio: Tensor<2>, windows: usize) -> Tensor<2> {
        let (frames, offsets, device) = (self.frames, 2 * self.reach + 1, eeg.device());
        let cosines = self
            .encode(eeg, windows)
            .matmul(self.encode(audio, windows).transpose())
            .reshape([windows, frames * frames]);
        let share = |at: usize| {
            let (of_eeg, of_audio, offset) =
                (at / offsets / frames, at / offsets % frames, at % offsets);
            if of_eeg + offset == of_audio + self.reach {
                1.0 / (frames - offset.abs_diff(self.reach)) as f32
            } else {
                0.0
            }
        };
        cosines.matmul(tensor(
            (0..frames * frames * offsets).map(share).collect(),
            offsets,
            &device,
        ))
    }

    /// The cross-entropy with smoothed labels. `planted` are positions among the offsets.
    pub fn loss(similarities: Tensor<2>, planted: &[u32]) -> Tensor<2> {
        let ([windows, offsets], device) = (similarities.dims(), similarities.device());
        let label = |at: usize| {
            let planted = planted[at / offsets] as usize;
            let neighbours = usize::from(planted > 0) + usize::from(planted + 1 < offsets);
            [1.0 - SMOOTHING, SMOOTHING / neighbours as f32]
                .get((at % offsets).abs_diff(planted))
                .copied()
                .unwrap_or(0.0)
        };
        let labels = tensor((0..windows * offsets).map(label).collect(), offsets, &device);
        (log_softmax(similarities * SHARPNESS, 1) * labels).sum().unsqueeze() / -(windows as f32)
    }
}
