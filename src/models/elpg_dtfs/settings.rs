//! The settings of `model: elpg_dtfs`, and their defaults.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::{Ablation, Config};
use super::sequences::Reading;
use crate::engine::stage::Graph;
use crate::features::{Bands, Family};
use crate::stages::features::Features;
use crate::training::classifier::settings::{self, Preset};
use crate::training::recipe::{Recipe, Training};

const DEFAULTS: Recipe = Recipe {
    epochs: 80,
    learning_rate: 1e-3,
    betas: [0.9, 0.999],
    weight_decay: 1e-4,
    patience: 10,
    warmup: 0.0,
    ..Recipe::SMALL_COHORT
};

/// ELPG-DTFS: a BiLSTM and a graph network, on sequences of windows. It writes the tables
/// `<stage>_weights` and `<stage>_adjacency`, and its predictions name each sequence's first
/// window.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ElpgDtfs {
    /// A `features` stage with `differential_entropy`, `mutual_information` and `correlation`.
    pub input: String,
    /// Gives the next two their defaults.
    #[serde(default)]
    pub size: Preset,
    /// The windows in a sequence. Default: 16, or 139 for `paper`.
    pub sequence: Option<usize>,
    /// The width of each LSTM direction and of the graph layers. Default: 32, or 64 for `paper`.
    pub hidden: Option<usize>,
    /// The windows from one sequence's start to the next. Default: `sequence`.
    pub hop: Option<usize>,
    /// The weight of the mask's KL term. Default: 0.01.
    pub sparsity: Option<f32>,
    /// Before the classifier. Default: 0.
    pub dropout: Option<f32>,
    /// Each region's electrodes. Default: nine regions, by position.
    pub regions: Option<IndexMap<String, Vec<String>>>,
    /// Modules to leave out.
    #[serde(default)]
    pub without: Vec<Ablation>,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// How it is trained. Default: 80 epochs, patience 10, learning rate 0.001 without warm-up,
    /// betas 0.9 and 0.999, weight decay 0.0001.
    #[serde(default)]
    pub training: Training,
}

impl ElpgDtfs {
    pub(super) fn resolved_recipe(&self) -> Recipe {
        self.training.or(&DEFAULTS)
    }

    pub(super) fn bands<'a>(&self, graph: &'a Graph) -> &'a Bands {
        let Some(features) = graph.get::<Features>(&self.input) else {
            unreachable!("`check` lets only features be read")
        };
        &features.bands
    }

    /// What the input must compute.
    pub(super) fn families(&self) -> Vec<Family> {
        let mut families = vec![Family::DifferentialEntropy, Family::Correlation];
        if !self.without.contains(&Ablation::MutualInformation) {
            families.push(Family::MutualInformation);
        }
        families
    }

    pub(super) fn reading(&self, graph: &Graph) -> Reading {
        let bands = self.bands(graph);
        let columns = self.families().iter().flat_map(|family| family.columns(bands)).collect();
        let length = self.sequence.unwrap_or(self.size.pick(16, 139));
        Reading { columns, length, hop: self.hop.unwrap_or(length) }
    }

    /// Without the channels and priors, which come from the data.
    pub(super) fn config(&self, graph: &Graph) -> Config {
        Config {
            hidden: self.hidden.unwrap_or(self.size.pick(32, 64)),
            sparsity: self.sparsity.unwrap_or(0.01),
            dropout: self.dropout.unwrap_or(0.0),
            without: self.without.clone(),
            channels: 0,
            bands: self.bands(graph).len(),
            priors: None,
        }
    }
}
