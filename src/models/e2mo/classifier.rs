//! Fine-tuning: a linear classifier on the CLS vectors.

use burn::module::Module;
use burn::tensor::Tensor;

use super::Architecture;
use super::backbone::Backbone;
use super::input::Input;
use super::transformer::DropPath;
use crate::nn::layers::{Init, Linear};

use crate::recording::Modality;

/// The classifier on both CLS vectors side by side is kept as a sum of two halves, so a window
/// that lacks a modality is scored by the other half.
#[derive(Module, Debug)]
pub struct Classifier {
    backbone: Backbone,
    eeg_head: Option<Linear>,
    eye_head: Option<Linear>,
}

impl Classifier {
    pub fn new(architecture: &Architecture, init: &mut Init) -> Self {
        let (backbone, width) =
            (Backbone::new(architecture, init), architecture.size.dimensions().width);
        let [eeg_head, eye_head] = Modality::PAIR.map(|modality| {
            architecture.modalities.contains(&modality).then(|| Linear::new(width, 2, 0.002, init))
        });
        Self { backbone, eeg_head, eye_head }
    }

    /// The negative and the positive class, a row per window.
    pub fn logits(&self, input: &Input, drop_path: DropPath) -> Tensor<2> {
        let halves =
            self.backbone.embed(input, drop_path).into_iter().zip([&self.eeg_head, &self.eye_head]);
        halves
            .filter_map(|(summary, head)| Some(head.as_ref()?.forward(summary?)))
            .reduce(|sum, half| sum + half)
            .expect("the input has a modality")
    }
}
