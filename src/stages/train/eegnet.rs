//! `model: eegnet`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fitter, Identity, Model, Scorer, raw_eeg};
use crate::base::error::Result;
use crate::base::settings::{Check, Seconds, require, under};
use crate::models::eegnet::{self, Config};
use crate::nn::weights::Weights;
use crate::stages::Graph;
use crate::stages::context::{Context, Settings};
use crate::stages::work::Site;
use crate::train::recipe::{Recipe, Training};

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
    /// Default: 0.25.
    pub dropout: Option<f32>,
    /// Gives both classes the same total weight.
    #[serde(default = "super::yes")]
    pub balance: bool,
    /// Default: 10 epochs, learning rate 0.005, betas 0.9 and 0.999, no weight decay.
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
        super::check_sizes(
            &[("filters", config.filters, 256), ("depth", config.depth, 16)],
            config.dropout,
        )?;
        require(config.filter_s > 0.0, "filter_length", "must be longer than 0s")?;
        under("training", self.training.check())
    }

    fn identity(&self, _: &Context) -> Result<Identity> {
        Ok((
            Settings::new(
                ALGORITHM,
                &("eegnet", self.config(), self.balance, self.training.or(&DEFAULTS)),
            ),
            None,
        ))
    }

    fn epochs(&self) -> Option<usize> {
        Some(self.training.or(&DEFAULTS).epochs)
    }

    fn fitter<'a>(&'a self, name: &'a str, context: &'a Context) -> Result<Fitter<'a>> {
        let (config, recipe) = (self.config(), self.training.or(&DEFAULTS));
        raw_eeg::Training::<eegnet::Eegnet> {
            input: &self.input,
            config,
            recipe,
            balance: self.balance,
            probe: false,
        }
        .fitter(name, context)
    }

    fn scorer(&self, site: &Site, folds: &[Weights]) -> Result<Box<dyn Scorer>> {
        raw_eeg::scorer::<eegnet::Eegnet>(site, folds)
    }
}
