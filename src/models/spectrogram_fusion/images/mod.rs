//! `kind: densenet` and `kind: resnet`: spectrogram images through a frozen network, once, into a table.
//!
//! | File | Holds |
//! |---|---|
//! | `densenet`, `resnet` | DenseNet-121 and ResNet-18 on the CPU |
//! | `layers` | what they share |
//! | `winograd` | ResNet's 3 × 3 convolution |
//! | `weights` | their weights, from a file or at random |
//! | `settings` | the stages' keys |
//! | `embedder` | the work on one recording |
//! | `stage` | their checks and their fingerprints |

mod densenet;
mod embedder;
mod layers;
mod resnet;
mod settings;
mod stage;
mod weights;
mod winograd;

use self::densenet::DenseNet;
pub use self::embedder::EMBEDDING;
use self::layers::Network;
use self::resnet::ResNet;
use self::stage::ImageStage;
use crate::engine::stage::Stage;

pub type Densenet = ImageStage<DenseNet>;
pub type Resnet = ImageStage<ResNet>;

/// The length of the embeddings that a stage of either kind writes.
pub fn features(stage: &Stage) -> usize {
    if stage.is::<Resnet>() { ResNet::FEATURES } else { DenseNet::FEATURES }
}
