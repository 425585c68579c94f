//! `kind: densenet`: spectrogram images through a frozen DenseNet-121, once, into a table.
//!
//! | File | Holds |
//! |---|---|
//! | `network` | DenseNet-121 on the CPU |
//! | `weights` | its weights, from torchvision's file or at random |
//! | `settings` | the stage's keys |
//! | `embedder` | the work on one recording |
//! | `stage` | its checks and its fingerprint |

mod embedder;
mod network;
mod settings;
mod stage;
mod weights;

pub use self::embedder::EMBEDDING;
pub use self::network::FEATURES;
pub use self::settings::Densenet;
