//! What the networks share that read raw EEG from one fixed set of electrodes.

use burn::module::Module;
use burn::tensor::Tensor;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::nn::layers::Init;
use crate::training::step::Step;

/// The size of a network's input, and how many people train it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Shape {
    pub channels: usize,
    pub samples: usize,
    pub rate_hz: f64,
    pub people: usize,
}

/// A network that [`raw_eeg`](super::raw_eeg) can train and score.
pub trait EegNetwork: Module + Send + Sync + 'static {
    type Config: Serialize + DeserializeOwned;
    type Input: Send;

    /// Fails with the reason if such windows are too short.
    fn new(config: &Self::Config, shape: Shape, init: &mut Init) -> Result<Self, String>;

    /// Lays out channel-major windows for [`Self::features`].
    fn input(&self, windows: &[f32]) -> Self::Input;

    /// What the classifier reads, a row per window.
    fn features(&mut self, input: Self::Input, step: &mut Step) -> Tensor<2>;

    fn logits(&self, features: Tensor<2>, step: &mut Step) -> Tensor<2>;

    /// A further term of the training loss, given each window's person.
    fn penalty(
        &self,
        _features: Tensor<2>,
        _people: Vec<u32>,
        _step: &mut Step,
    ) -> Option<Tensor<2>> {
        None
    }

    /// Follows every update.
    fn constrain(&mut self) {}
}

/// Each window as `steps` rows, of `patch` samples from each channel in turn. Samples beyond them
/// are left out.
///
/// # Shapes
/// From `[windows, channels, samples]` to `[windows * steps, channels * patch]`.
pub fn by_time(windows: &[f32], shape: Shape, steps: usize, patch: usize) -> Vec<f32> {
    let Shape { channels, samples, .. } = shape;
    let width = channels * patch;
    let mut out = vec![0.0; windows.len() / samples * steps * patch];

    let windows = windows.chunks_exact(channels * samples);
    for (window, out) in windows.zip(out.chunks_exact_mut(steps * width)) {
        for (channel, signal) in window.chunks_exact(samples).enumerate() {
            let rows = out.chunks_exact_mut(width);
            // A single sample is not worth a call to copy a slice.
            if patch == 1 {
                for (row, &sample) in rows.zip(signal) {
                    row[channel] = sample;
                }
            } else {
                for (row, piece) in rows.zip(signal.chunks_exact(patch)) {
                    row[channel * patch..][..patch].copy_from_slice(piece);
                }
            }
        }
    }
    out
}
