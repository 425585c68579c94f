//! What every classifier shares, so that a model brings only its settings, its input and its
//! network.
//!
//! A model implements [`model::Model`]. A network is trained through [`supervised::Supervised`],
//! which has the labels and the loss. Each stored fold is a [`scored::Scorer`], and the `score`
//! stage averages those. For a network on raw EEG, [`raw_eeg`] does all of this.

pub mod eeg_network;
pub mod head;
pub mod model;
pub mod partners;
pub mod raw_eeg;
pub mod scored;
pub mod settings;
pub mod supervised;
