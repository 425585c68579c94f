//! Spectrogram fusion (Yousufi et al. 2024): frozen DenseNet-121 features of an EEG spectrogram and
//! of a Mel spectrogram, side by side, and one linear layer.
//!
//! - Only that layer learns, so the features are computed once, by a stage of their own.
//! - Each EEG channel is an image, and the EEG branch reads the mean of their features. The paper
//!   does not list its 29 channels, so the default ones are ours.
//! - A window that lacks EEG or sound borrows it from another window of its subject.
//!
//! | File | Holds |
//! |---|---|
//! | `images/` | `kind: densenet` and `kind: resnet`: from windows to a table of embeddings |
//! | `network` | the linear layer |
//! | `samples` | that table as the layer's input |
//! | `settings` | the keys of `model: spectrogram_fusion` |
//! | `fitting`, `scoring` | one fold's training, and its scores |
//! | `model` | what the `train` and `score` stages call |

mod fitting;
mod images;
mod model;
mod network;
mod samples;
mod scoring;
mod settings;

pub use self::images::{Densenet, Resnet};
pub use self::settings::SpectrogramFusion;
