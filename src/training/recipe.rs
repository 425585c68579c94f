//! How a network is trained: the `training` settings of a stage, and each stage's defaults.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::{Check, require};
use crate::nn::kernels::bf16::Precision;

/// Declares each option once: as a setting that may be absent, and as a value of a [`Recipe`].
/// After `=` comes the function that says when to leave it out of a serialised recipe.
macro_rules! options {
    ($($(#[doc = $doc:literal])+ $name:ident: $type:ty $(= $skip_if:literal)?,)+) => {
        /// By default AdamW with a linear warm-up and a cosine decay. Each kind of stage has its
        /// own defaults.
        #[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct Training {
            $(
                $(#[doc = $doc])+
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $name: Option<$type>,
            )+
        }

        /// Every option of [`Training`], with a value.
        #[derive(Debug, Clone, Serialize)]
        pub struct Recipe {
            $($(#[serde(skip_serializing_if = $skip_if)])? pub $name: $type,)+
        }

        impl Training {
            /// The options that are set, and `defaults` for the others.
            pub fn or(&self, defaults: &Recipe) -> Recipe {
                Recipe { $($name: self.$name.unwrap_or(defaults.$name),)+ }
            }
        }
    };
}

options! {
    /// Passes over the training windows.
    epochs: usize,
    /// Windows per batch, over all ranks together.
    batch_size: usize,
    /// Batches whose gradients are averaged for one update.
    accumulate: usize,
    /// Ends each epoch, and each validation, after this many batches; 0 for no limit.
    max_batches: usize,
    /// How many windows of one subject a batch takes at a time. More makes contrast harder.
    windows_per_subject: usize,
    /// The peak learning rate.
    learning_rate: f64,
    /// The share of all updates over which the learning rate rises.
    warmup: f64,
    /// The optimiser's two decay rates.
    betas: [f64; 2],
    /// Applied to weight matrices, and not to biases, norms or embeddings.
    weight_decay: f64,
    /// The largest norm of the whole gradient; 0 for no limit.
    clip: f64,
    /// Each layer learns this many times as fast as the one above it.
    layer_decay: f64,
    /// Keeps the epoch with the lowest loss on validation people, and stops after this many without
    /// a better one; 0 keeps the last epoch.
    patience: usize,
    /// The rule of the updates.
    optimiser: Rule = "is_default",
    /// What the learning rate does after the warm-up.
    decay: Decay = "is_default",
    /// With `bf16`, linear layers and self-attention multiply in bfloat16; sums, weights and the
    /// optimiser keep 32 bits. It needs a processor with AVX-512 BF16. Any other, or a GPU, warns and
    /// uses `f32`.
    precision: Precision = "is_default",
    /// How many neighbouring windows are read with one request; they then go into different batches.
    /// With 1 an epoch is shuffled window by window. 16 suits a large cohort on S3.
    read_together: usize = "is_one",
}

/// An option that is left out of fingerprints at its default keeps those of older lakes valid.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn is_one(value: &usize) -> bool {
    *value == 1
}

/// An optimiser.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Rule {
    /// Adam with decoupled weight decay.
    #[default]
    AdamW,
    /// Adam with the infinity norm.
    Adamax,
}

/// What the learning rate does after the warm-up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Decay {
    /// It falls along half a cosine.
    #[default]
    Cosine,
    /// It stays at its peak.
    None,
}

impl Recipe {
    /// Defaults for a small cohort, which each stage adjusts.
    pub const SMALL_COHORT: Self = Self {
        epochs: 10,
        batch_size: 32,
        accumulate: 1,
        max_batches: 0,
        windows_per_subject: 1,
        learning_rate: 2e-3,
        warmup: 0.1,
        betas: [0.9, 0.98],
        weight_decay: 0.05,
        clip: 3.0,
        layer_decay: 1.0,
        patience: 0,
        optimiser: Rule::AdamW,
        decay: Decay::Cosine,
        precision: Precision::F32,
        read_together: 1,
    };

    /// PyTorch's `Adam` at its defaults, which is what a paper means that says no more.
    pub const PLAIN_ADAM: Self = Self {
        learning_rate: 1e-3,
        warmup: 0.0,
        betas: [0.9, 0.999],
        weight_decay: 0.0,
        clip: 0.0,
        decay: Decay::None,
        ..Self::SMALL_COHORT
    };

    /// The learning rate for update `index` of `total`.
    pub fn learning_rate_at(&self, index: usize, total: usize) -> f64 {
        let done = index as f64;
        let rising = (self.warmup * total as f64).round();

        let share = if done < rising {
            (done + 1.0) / rising
        } else if self.decay == Decay::Cosine {
            let angle = std::f64::consts::PI * (done - rising) / (total as f64 - rising);
            (1.0 + angle.cos()) / 2.0
        } else {
            1.0
        };
        self.learning_rate * share
    }

    pub fn check(&self) -> Check {
        for (key, count) in [
            ("epochs", self.epochs),
            ("batch_size", self.batch_size),
            ("accumulate", self.accumulate),
            ("windows_per_subject", self.windows_per_subject),
        ] {
            require((1..=1_000_000).contains(&count), key, "must be from 1 to 1,000,000")?;
        }

        require((1..=64).contains(&self.read_together), "read_together", "must be from 1 to 64")?;
        require(self.learning_rate > 0.0, "learning_rate", "must be above 0")?;
        require((0.0..=1.0).contains(&self.warmup), "warmup", "must be a share from 0 to 1")?;
        require(
            self.betas.iter().all(|beta| (0.0..1.0).contains(beta)),
            "betas",
            "must be from 0 to below 1",
        )?;
        require(self.weight_decay >= 0.0, "weight_decay", "must not be negative")?;
        require(self.clip >= 0.0, "clip", "must not be negative")?;
        require(
            self.layer_decay > 0.0 && self.layer_decay <= 1.0,
            "layer_decay",
            "must be above 0 and at most 1",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_within;

    #[test]
    fn the_rate_rises_and_then_follows_a_cosine() {
        let recipe = Recipe { learning_rate: 1.0, warmup: 0.2, ..Recipe::SMALL_COHORT };
        for (index, expected) in [(0, 0.05), (19, 1.0), (20, 1.0), (60, 0.5), (100, 0.0)] {
            assert_within(&[recipe.learning_rate_at(index, 100)], &[expected], 1e-12);
        }
    }
}
