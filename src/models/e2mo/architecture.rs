//! The sizes of the network, and all else that it takes to rebuild one from its stored weights.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::recording::positions::Montage;
use crate::recording::{Modality, Paired};

/// The left and the right pupil, then the gaze's x and y.
pub const EYE_CHANNELS: usize = 4;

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

pub(super) struct Dimensions {
    pub width: usize,
    pub blocks: usize,
    pub heads: usize,
    /// The top blocks, in which paired input goes to the joint expert.
    pub joint_blocks: usize,
    pub decoder_blocks: usize,
    /// The number of codes, where a tokenizer's settings give none.
    pub codebooks: Paired<usize>,
    pub code_width: usize,
    /// The spread of starting weights: the paper's 0.02, and more where the network is narrower.
    pub init_sd: f32,
}

impl Size {
    pub(super) fn dimensions(self) -> Dimensions {
        match self {
            Self::Tiny => Dimensions {
                width: 64,
                blocks: 2,
                heads: 4,
                joint_blocks: 1,
                decoder_blocks: 1,
                codebooks: Paired { eeg: 256, eye: 64 },
                code_width: 32,
                init_sd: 0.08,
            },
            Self::Small => Dimensions {
                width: 128,
                blocks: 4,
                heads: 8,
                joint_blocks: 1,
                decoder_blocks: 2,
                codebooks: Paired { eeg: 1024, eye: 256 },
                code_width: 64,
                init_sd: 0.04,
            },
            Self::Base => Dimensions {
                width: 200,
                blocks: 12,
                heads: 10,
                joint_blocks: 2,
                decoder_blocks: 3,
                codebooks: Paired { eeg: 8192, eye: 512 },
                code_width: 64,
                init_sd: 0.02,
            },
        }
    }
}

/// A second view of a patch, which the paper's ablations leave out.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Branch {
    /// The spectrum of an EEG patch.
    EegSpectrum,
    /// The spectrum of a pupil patch.
    PupilSpectrum,
    /// The velocity of a gaze patch.
    GazeVelocity,
}

/// What stands for a window, of all that the transformer puts out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Readout {
    /// Each modality's CLS vector, as in the paper. Masked modelling does not train it.
    #[default]
    Cls,
    /// The mean token of each channel.
    Channels,
}

/// Everything that a backbone's shape and input depend on. It is stored with the weights.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Architecture {
    pub size: Size,
    pub modalities: Vec<Modality>,
    pub without: Vec<Branch>,
    /// The longest window.
    pub seconds: usize,
    /// Canonical names. The embedding's first row stands for any other that has no known place.
    pub electrodes: Vec<String>,
    /// The places of electrodes that have no standard name.
    #[serde(default)]
    pub montage: Montage,
    /// The mean and spread of each eye channel among the people trained on.
    pub eye_scale: Option<[[f32; 2]; EYE_CHANNELS]>,
    /// A classifier's. Weights that state none read the CLS vectors.
    #[serde(default)]
    pub readout: Readout,
}

impl Architecture {
    pub fn reads(&self, modality: Modality) -> bool {
        self.modalities.contains(&modality)
    }

    /// How many layers lie between a parameter and the head, for layer-wise decay of the learning
    /// rate.
    pub fn layers_above(&self, parameter: &str) -> i32 {
        let blocks = self.size.dimensions().blocks as i32;
        let path: Vec<&str> = parameter.split('.').collect();
        match path[..] {
            ["backbone", "transformer", "blocks", depth, ..] => blocks - depth.parse().unwrap_or(0),
            ["backbone", "eeg" | "eye", ..] => blocks + 1,
            _ => 0,
        }
    }
}
