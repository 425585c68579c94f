//! EEGNet (Lawhern et al. 2018), the baseline on raw EEG: temporal filters, spatial filters for
//! each, and a separable convolution.
//!
//! - Both first layers are linear, so the spatial one goes first here, which leaves a tenth of the
//!   work.
//! - The batch norm between them is left out: the one after them undoes whatever it does.
//!
//! | File | Holds |
//! |---|---|
//! | `network` | the layers, and the limits on their norms |
//! | `model` | the settings; `training::classifier::raw_eeg` trains and scores |

mod model;
mod network;

pub use self::model::Eegnet;
