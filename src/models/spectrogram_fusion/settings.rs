//! The settings of `model: spectrogram_fusion`, and their defaults.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::engine::stage::Graph;
use crate::recording::Modality;
use crate::training::classifier::settings;
use crate::training::recipe::{Decay, Recipe, Rule, Training};

const DEFAULTS: Recipe = Recipe {
    epochs: 30,
    batch_size: 16,
    learning_rate: 1e-3,
    warmup: 0.0,
    betas: [0.9, 0.999],
    weight_decay: 0.0,
    clip: 0.0,
    optimiser: Rule::Adamax,
    decay: Decay::None,
    ..Recipe::SMALL_COHORT
};
/// In the order in which their features lie side by side.
pub const BRANCHES: [Modality; 2] = [Modality::Eeg, Modality::Audio];

/// One linear layer on DenseNet's features of EEG (the mean over channels) and of sound. A window
/// that lacks one of them is paired with another window of its subject.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SpectrogramFusion {
    /// A `densenet` stage.
    pub input: String,
    /// `eeg`, `audio` or both. Default: those of the input.
    pub modalities: Option<Vec<Modality>>,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// How it is trained. Default: Adamax at a constant 0.001, 30 epochs, batches of 16.
    #[serde(default)]
    pub training: Training,
}

impl SpectrogramFusion {
    pub(super) fn resolved_recipe(&self) -> Recipe {
        self.training.or(&DEFAULTS)
    }

    pub(super) fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        settings::modalities_among(&BRANCHES, self.modalities.as_deref(), graph, &self.input)
    }
}
