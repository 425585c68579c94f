//! The settings of `model: interview_transformer`, and their defaults.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::config::Config;
use super::vocabulary::Splitter;
use crate::base::error::{Result, Within};
use crate::engine::stage::Graph;
use crate::formats::text;
use crate::lake::store::Store;
use crate::recording::Modality;
use crate::training::classifier::settings::{self, Preset};
use crate::training::recipe::{Recipe, Training};

/// What the model can read.
pub const MODALITIES: [Modality; 3] = [Modality::Eeg, Modality::Audio, Modality::Transcript];
const DEFAULTS: Recipe =
    Recipe { epochs: 20, batch_size: 16, betas: [0.9, 0.999], ..Recipe::SMALL_COHORT };

/// A block of the paper's Table 3.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "InterviewModule")]
pub enum Ablation {
    /// The attention within and between modalities. The synchronisation module goes with it.
    CrossAttention,
    /// The synchronisation module.
    #[serde(alias = "synchronization")]
    Synchronisation,
    /// The self-attention blocks over all tokens.
    SelfAttention,
}

/// The interview transformer, on any of EEG, sound and words. A window that lacks one is paired
/// with another window of its subject. `score` writes three tables. `<stage>_shapley` has each
/// modality's exact Shapley value; they add up to the subject's probability less 0.5.
/// `<stage>_attention` has each EEG channel's weight; they add up to 1. `<stage>_offsets` has how
/// well sound agrees with EEG if it is that late: the highest value names its offset.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Interview {
    /// A `windows` stage.
    pub input: String,
    /// Any of `eeg`, `audio` and `transcript`. Default: those of the input.
    pub modalities: Option<Vec<Modality>>,
    /// `paper` has images of 224 × 224 pixels in patches of 16, and `small` two rows of patches
    /// of 8. Gives the next five their defaults.
    #[serde(default)]
    pub size: Preset,
    /// The columns of patches; one a second gives the paper's five values a second. Default: 12, or
    /// 14 for `paper`.
    pub frames: Option<usize>,
    /// The text tokens of a window; further ones are left out. Default: 32, or 64 for `paper`.
    pub tokens: Option<usize>,
    /// The size of a token's vector. Default: 32, or 128 for `paper`.
    pub width: Option<usize>,
    /// The attention heads. Default: 2, or 8 for `paper`.
    pub heads: Option<usize>,
    /// Of self-attention. Default: 1, or 4 for `paper`.
    pub blocks: Option<usize>,
    /// The synchronisation module's largest offset, in frames. Default: 4.
    pub reach: Option<usize>,
    /// A Hugging Face `tokenizer.json`. Default: lower-case words, and single Chinese characters.
    pub tokenizer: Option<String>,
    /// The most tokens to learn, from those that two training people use. Default: 5,000.
    pub vocabulary: Option<usize>,
    /// The rate of dropout. Default: 0.1.
    pub dropout: Option<f32>,
    /// How often each modality is withheld from a batch, so that the others can stand alone.
    /// Default: 0.2.
    pub modality_dropout: Option<f32>,
    /// Blocks to leave out.
    #[serde(default)]
    pub without: Vec<Ablation>,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// How it is trained. Default: 20 epochs, batches of 16, betas 0.9 and 0.999.
    #[serde(default)]
    pub training: Training,
}

impl Interview {
    pub(super) fn resolved_recipe(&self) -> Recipe {
        self.training.or(&DEFAULTS)
    }

    pub(super) fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        settings::modalities_among(&MODALITIES, self.modalities.as_deref(), graph, &self.input)
    }

    /// Without the sizes that come from the data.
    pub(super) fn config(&self) -> Config {
        let size = self.size;
        let has = |part| !self.without.contains(&part);
        let blocks = self.blocks.unwrap_or(size.pick(1, 4));
        Config {
            patch: size.pick(8, 16),
            rows: size.pick(2, 14),
            frames: self.frames.unwrap_or(size.pick(12, 14)),
            tokens: self.tokens.unwrap_or(size.pick(32, 64)),
            width: self.width.unwrap_or(size.pick(32, 128)),
            heads: self.heads.unwrap_or(size.pick(2, 8)),
            blocks: if has(Ablation::SelfAttention) { blocks } else { 0 },
            cross_attention: has(Ablation::CrossAttention),
            reach: if has(Ablation::Synchronisation) { self.reach.unwrap_or(4) } else { 0 },
            dropout: self.dropout.unwrap_or(0.1),
            channels: 0,
            audio: false,
            vocabulary: 0,
        }
    }

    /// The content of the tokenizer's file, if there is one, and what cuts text into tokens.
    pub(super) fn tokenizer(&self) -> Result<(Option<String>, Splitter)> {
        let Some(path) = self.tokenizer.as_deref() else {
            return Ok((None, Splitter::Words));
        };
        let definition = text::decode(&Store::read_file(path)?);
        let splitter = Splitter::new(Some(&definition)).within(path)?;
        Ok((Some(definition), splitter))
    }

    pub(super) fn vocabulary_limit(&self) -> usize {
        self.vocabulary.unwrap_or(5000)
    }

    pub(super) fn modality_dropout(&self) -> f32 {
        self.modality_dropout.unwrap_or(0.2)
    }
}
