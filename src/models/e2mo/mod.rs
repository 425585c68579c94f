//! E²Mo (Yin et al. 2026): a mixture-of-modality-experts transformer over EEG and eye movements.
//!
//! - A token is one second of one channel. Electrodes are embedded by name, so caps may differ.
//! - A batch holds windows of one shape, so attention needs no mask.
//! - The last block runs its MLP only for the tokens that a loss or a prediction reads.
//! - One dial, [`Size`], sets every dimension.

pub mod backbone;
pub mod classifier;
mod codebook;
pub mod input;
pub mod pretrainer;
mod stages;
pub mod tokenizer;
mod transformer;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::stages::embeddings::Embeddings;
pub use self::stages::model::E2mo;
pub use self::stages::pretrain::Pretrain;
pub use self::stages::tokenizer::Tokenizer;
use crate::recording::Modality;

/// `base` is the paper's; the others train on a laptop.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Size {
    /// Width 64, 2 blocks.
    #[default]
    Tiny,
    /// Width 128, 4 blocks.
    Small,
    /// Width 200, 12 blocks.
    Base,
}

struct Dimensions {
    width: usize,
    blocks: usize,
    heads: usize,
    /// The top blocks, in which paired input goes to the joint expert.
    joint_blocks: usize,
    decoder_blocks: usize,
    code_width: usize,
    /// The spread of starting weights: the paper's 0.02, and more where the network is narrower.
    init_sd: f32,
}

impl Size {
    fn dimensions(self) -> Dimensions {
        let (width, blocks, heads, joint_blocks, decoder_blocks, code_width, init_sd) = match self {
            Self::Tiny => (64, 2, 4, 1, 1, 32, 0.08),
            Self::Small => (128, 4, 8, 1, 2, 64, 0.04),
            Self::Base => (200, 12, 10, 2, 3, 64, 0.02),
        };
        Dimensions { width, blocks, heads, joint_blocks, decoder_blocks, code_width, init_sd }
    }

    pub fn codebook(self, modality: Modality) -> usize {
        let sizes = match self {
            Self::Tiny => [256, 64],
            Self::Small => [1024, 256],
            Self::Base => [8192, 512],
        };
        sizes[modality as usize]
    }
}

/// A second view of a patch, which the paper's ablations leave out.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Branch {
    EegSpectrum,
    PupilSpectrum,
    GazeVelocity,
}

/// Everything that a backbone's shape and input depend on. It is stored with the weights.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Architecture {
    pub size: Size,
    pub modalities: Vec<Modality>,
    pub without: Vec<Branch>,
    /// The longest window.
    pub seconds: usize,
    /// Canonical names. The embedding's first row stands for any other electrode.
    pub electrodes: Vec<String>,
    /// The mean and spread of each eye channel among the people trained on.
    pub eye_scale: Option<[[f32; 2]; 4]>,
}

#[cfg(test)]
mod tests;
