//! EEGNet, the baseline on raw EEG.

mod model;
mod network;

pub use self::model::Eegnet;
