//! `model: mddnet`: its settings, their checks and their fingerprint.

use burn::tensor::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::{self, Ablation, Config};
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::nn::weights::Weights;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::raw_eeg;
use crate::training::classifier::scored::Scorer;
use crate::training::classifier::settings::{self, Preset};
use crate::training::recipe::{Recipe, Training};

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe =
    Recipe { batch_size: 50, betas: [0.9, 0.999], weight_decay: 0.0, ..Recipe::SMALL_COHORT };

/// MDDNet: a temporal and a spatial transformer, trained against a classifier of the training
/// people.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mddnet {
    /// A `windows` stage.
    pub input: String,
    /// Gives the next five their defaults.
    #[serde(default)]
    pub size: Preset,
    /// The samples in a temporal token. Default: 32, or 1 for `paper`.
    pub patch: Option<usize>,
    /// The size of a token's vector. Default: 32, or 64 for `paper`.
    pub width: Option<usize>,
    /// The attention heads. Default: 2, or 4 for `paper`.
    pub heads: Option<usize>,
    /// The temporal transformer's blocks. Default: 1, or 2 for `paper`.
    pub temporal_blocks: Option<usize>,
    /// The spatial transformer's blocks. Default: 1, or 2 for `paper`.
    pub spatial_blocks: Option<usize>,
    /// The rate of dropout. Default: 0.2.
    pub dropout: Option<f32>,
    /// The factor that the reversed gradient rises to. Default: 1.
    pub reversal: Option<f32>,
    /// Modules to leave out.
    #[serde(default)]
    pub without: Vec<Ablation>,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// How it is trained. Default: 10 epochs, batches of 50, betas 0.9 and 0.999, no weight decay.
    #[serde(default)]
    pub training: Training,
}

impl Mddnet {
    fn config(&self) -> Config {
        Config {
            patch: self.patch.unwrap_or(self.size.pick(32, 1)),
            width: self.width.unwrap_or(self.size.pick(32, 64)),
            heads: self.heads.unwrap_or(self.size.pick(2, 4)),
            temporal_blocks: self.temporal_blocks.unwrap_or(self.size.pick(1, 2)),
            spatial_blocks: self.spatial_blocks.unwrap_or(self.size.pick(1, 2)),
            dropout: self.dropout.unwrap_or(0.2),
            reversal: self.reversal.unwrap_or(1.0),
            without: self.without.clone(),
        }
    }
}

impl Model for Mddnet {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let config = self.config();
        raw_eeg::check_input(&self.input, graph)?;

        let sizes = [
            ("patch", config.patch, 100_000),
            ("width", config.width, 4096),
            ("heads", config.heads, 64),
        ];
        settings::check_sizes(&sizes, config.dropout)?;
        let depths = [
            ("temporal_blocks", config.temporal_blocks, 64),
            ("spatial_blocks", config.spatial_blocks, 64),
        ];
        settings::check_sizes(&depths, 0.0)?;

        let divides = config.width.is_multiple_of(config.heads);
        require(divides, "heads", format!("must divide the width, {}", config.width))?;
        require(config.reversal >= 0.0, "reversal", "must not be negative")?;
        let has_encoder = config.has(Ablation::Temporal) || config.has(Ablation::Spatial);
        require(has_encoder, "without", "one encoder must stay")
    }

    fn identity(&self, _: &Context) -> Result<Identity> {
        let settings = ("mddnet", self.config(), self.balance, self.training.or(&DEFAULTS));
        Ok(SettingsHash::new(ALGORITHM, &settings).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let training = raw_eeg::Training::<network::Mddnet> {
            input: &self.input,
            config: self.config(),
            recipe: self.training.or(&DEFAULTS),
            balance: self.balance,
            probe: true,
        };
        training.fitter(context)
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        raw_eeg::scorer::<network::Mddnet>(weights, device)
    }
}
