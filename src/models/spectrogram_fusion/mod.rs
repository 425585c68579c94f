//! Spectrogram fusion.

mod densenet;
mod densenet_stage;
mod model;
mod network;

pub use self::densenet_stage::Densenet;
pub use self::model::SpectrogramFusion;
