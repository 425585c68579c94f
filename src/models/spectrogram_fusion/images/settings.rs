//! The settings of `kind: densenet` and `kind: resnet`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::hub::{Pinned, Pretrained};
use crate::stages::spectrogram::Frames;
use crate::training::cap::Cap;

const RANDOM: &str = "random";
/// Frontal, temporal and parietal sites, the lobes that the paper names.
const CHANNELS: &str = "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FT7 FC3 FCz FC4 FT8 T7 T8 \
                        TP7 CP3 CPz CP4 TP8 P7 P3 Pz P4 P8 F1 F2 AFz";

/// Turns each window's sound into a Mel image and each EEG channel into an STFT image, and writes
/// a frozen network's features of each as the list `embedding`, beside `channel`: 1,024 of
/// DenseNet-121 for `densenet`, or 512 of ResNet-18 for `resnet`. It runs on the CPU.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Images {
    /// A `windows` stage.
    pub input: String,
    /// Required: ImageNet weights as a name on the Hugging Face hub (`timm/densenet121.tv_in1k`,
    /// `timm/resnet18.a1_in1k`), a folder, or a `.pth` or safetensors file; or the word `random`.
    pub weights: Option<String>,
    /// The electrodes to take, where a recording has them. Default: 29 frontal, temporal and
    /// parietal ones.
    pub channels: Option<Vec<String>>,
    /// The frames of each EEG channel's spectrogram.
    #[serde(default)]
    pub eeg: Frames,
    /// The frames of the sound's spectrogram.
    #[serde(default)]
    pub audio: Frames,
}

impl Images {
    /// `None` for random weights.
    pub(super) fn location(&self) -> Option<&str> {
        self.weights.as_deref().filter(|&weights| weights != RANDOM)
    }

    /// `None` for random weights.
    pub(super) fn file(&self) -> Result<Option<Pinned>> {
        self.location().map(|location| Pretrained::at(location).tensors()).transpose()
    }

    pub(super) fn cap(&self) -> Cap {
        match &self.channels {
            Some(channels) => Cap(channels.clone()),
            None => Cap(CHANNELS.split(' ').map(str::to_owned).collect()),
        }
    }
}
