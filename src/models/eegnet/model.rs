//! `model: eegnet`: its settings, their checks and their fingerprint.

use burn::tensor::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::{self, Config};
use crate::base::error::Result;
use crate::base::settings::{Check, Seconds, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::nn::weights::Weights;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::Scorer;
use crate::training::classifier::{raw_eeg, settings};
use crate::training::recipe::{Recipe, Training};

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe =
    Recipe { learning_rate: 5e-3, betas: [0.9, 0.999], weight_decay: 0.0, ..Recipe::SMALL_COHORT };

/// EEGNet-8,2, the field's compact baseline. It was designed for 128 Hz.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Eegnet {
    /// A `windows` stage.
    pub input: String,
    /// Temporal filters. Default: 8.
    pub filters: Option<usize>,
    /// Spatial filters for each. Default: 2.
    pub depth: Option<usize>,
    /// Of a temporal filter. Default: 500ms.
    pub filter_length: Option<Seconds>,
    /// The rate of dropout after each pooling. Default: 0.25.
    pub dropout: Option<f32>,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// How it is trained. Default: 10 epochs, learning rate 0.005, betas 0.9 and 0.999, no weight
    /// decay.
    #[serde(default)]
    pub training: Training,
}

impl Eegnet {
    fn config(&self) -> Config {
        Config {
            filters: self.filters.unwrap_or(8),
            depth: self.depth.unwrap_or(2),
            filter_s: self.filter_length.map_or(0.5, |length| length.0),
            dropout: self.dropout.unwrap_or(0.25),
        }
    }
}

impl Model for Eegnet {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let config = self.config();
        raw_eeg::check_input(&self.input, graph)?;

        let sizes = [("filters", config.filters, 256), ("depth", config.depth, 16)];
        settings::check_sizes(&sizes, config.dropout)?;
        require(config.filter_s > 0.0, "filter_length", "must be longer than 0s")
    }

    fn identity(&self, _: &Context) -> Result<Identity> {
        let settings = ("eegnet", self.config(), self.balance, self.training.or(&DEFAULTS));
        Ok(SettingsHash::new(ALGORITHM, &settings).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let training = raw_eeg::Training::<network::Eegnet> {
            input: &self.input,
            config: self.config(),
            recipe: self.training.or(&DEFAULTS),
            balance: self.balance,
            probe: false,
        };
        training.fitter(context)
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        raw_eeg::scorer::<network::Eegnet>(weights, device)
    }
}
