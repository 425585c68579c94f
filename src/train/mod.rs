//! The one training loop, and what it reads: windows, batches, checkpoints.

pub mod batches;
mod checkpoint;
pub mod dataset;
pub mod fit;
pub mod optimiser;
pub mod recipe;
pub mod spool;
pub mod windows;
