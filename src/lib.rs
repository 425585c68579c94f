//! neurolake turns EEG, eye-tracking and speech recordings into Delta tables, pretrains and trains depression
//! classifiers on them, and writes the predictions back. It is a research tool, not a diagnostic device.
//!
//! Its stable interface is the command line, the pipeline file and the tables. From Rust, [`run`] and [`query`]
//! reach them; `examples/library.rs` uses both.

mod audit;
mod cli;
mod cluster;
mod dsp;
mod error;
mod eval;
mod features;
mod formats;
mod hash;
mod init;
mod interrupt;
mod lake;
mod library;
mod matrix;
mod models;
mod nn;
mod pipeline;
mod progress;
mod recording;
mod report;
mod settings;
mod simd;
mod simulate;
mod stages;
#[cfg(test)]
mod testing;
mod train;
mod upkeep;

pub use cli::main;
pub use error::Error;
pub use library::{query, run};
