//! neurolake turns EEG, eye-tracking and speech recordings into Delta tables, pretrains and trains depression
//! classifiers on them, and writes the predictions back. It is a research tool, not a diagnostic device.
//!
//! Its stable interface is the command line, the pipeline file and the tables. From Rust, [`run`] and [`query`]
//! reach them; `examples/library.rs` uses both.

mod audit;
mod base;
mod catalog;
mod cli;
mod cluster;
mod dsp;
mod engine;
mod eval;
mod features;
mod formats;
mod init;
mod lake;
mod library;

mod nn;
mod pipeline;
mod recording;
mod registry;
mod report;
mod simulate;
mod stages;
#[cfg(test)]
mod testing;
mod training;
mod upkeep;

pub use base::error::Error;
pub use cli::main;
pub use library::{query, run};
use registry::models;
