//! Everything that fitting a model takes, whatever the model.
//!
//! [`fitted`] goes through a stage's folds and stores their weights. In each fold, [`people`] says
//! who may be fitted on, and [`fit`] is the one training loop. [`classifier`] adds labels and
//! scoring to that.

pub mod batches;
pub mod cap;
mod checkpoint;
pub mod classifier;
pub mod dataset;
mod exchange;
pub mod fit;
pub mod fitted;
mod gradients;
pub mod keep;
pub mod linear;
pub mod optimiser;
pub mod people;
pub mod profile;
pub mod read_ahead;
pub mod recipe;
pub mod roles;
pub mod scale;
pub mod seen;
pub mod spool;
pub mod step;
pub mod stored;
#[cfg(test)]
pub mod testing;
pub mod vectors;
pub mod windows;
