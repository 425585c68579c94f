//! Fine-tuning: a linear classifier on the CLS vectors.

use burn::module::Module;
use burn::tensor::Tensor;

use super::architecture::Architecture;
use super::backbone::Backbone;
use super::input::Input;
use super::transformer::DropPath;
use crate::nn::layers::{Init, Linear};
use crate::recording::Paired;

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
        let backbone = Backbone::new(architecture, init);
        let width = architecture.size.dimensions().width;
        let heads = Paired::from_fn(|modality| {
            architecture.reads(modality).then(|| Linear::new(width, 2, 0.002, init))
        });
        Self { backbone, eeg_head: heads.eeg, eye_head: heads.eye }
    }

    /// # Shapes
    /// - output: `[windows, 2]`, the negative and the positive class
    pub fn logits(&self, input: &Input, drop_path: Option<DropPath>) -> Tensor<2> {
        let cls = self.backbone.embed(input, drop_path);

        let half =
            |head: &Option<Linear>, cls: Option<Tensor<2>>| Some(head.as_ref()?.forward(cls?));
        match (half(&self.eeg_head, cls.eeg), half(&self.eye_head, cls.eye)) {
            (Some(eeg), Some(eye)) => eeg + eye,
            (eeg, eye) => eeg.or(eye).expect("the input has a modality"),
        }
    }
}
