//! The settings of `kind: densenet`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::weights::WeightsFile;
use crate::base::error::Result;
use crate::lake::store::Store;
use crate::stages::spectrogram::Frames;
use crate::training::cap::Cap;

const RANDOM: &str = "random";
/// Frontal, temporal and parietal sites, the lobes that the paper names.
const CHANNELS: &str = "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FT7 FC3 FCz FC4 FT8 T7 T8 \
                        TP7 CP3 CPz CP4 TP8 P7 P3 Pz P4 P8 F1 F2 AFz";

/// Turns each window's sound into a Mel image and each EEG channel into an STFT image, and writes
/// DenseNet-121's 1,024 features of each as the list `embedding`, beside `channel`. It runs on the
/// CPU.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Densenet {
    /// A `windows` stage.
    pub input: String,
    /// Required: torchvision's ImageNet weights as `.pth` or safetensors, or the word `random`.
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

impl Densenet {
    pub(super) fn is_random(&self) -> bool {
        self.weights.as_deref() == Some(RANDOM)
    }

    /// `None` for random weights.
    pub(super) fn file(&self) -> Result<Option<WeightsFile>> {
        let Some(path) = self.weights.as_deref().filter(|_| !self.is_random()) else {
            return Ok(None);
        };
        let (store, name) = Store::of_file(path)?;
        Ok(Some((store, name.to_owned())))
    }

    pub(super) fn cap(&self) -> Cap {
        match &self.channels {
            Some(channels) => Cap(channels.clone()),
            None => Cap(CHANNELS.split(' ').map(str::to_owned).collect()),
        }
    }
}
