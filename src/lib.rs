//! neurolake turns EEG, eye-tracking and speech recordings into Delta tables, pretrains and trains
//! depression classifiers on them, and writes the predictions back. It is a research tool, not a
//! diagnostic device.
//!
//! Its stable interface is the command line, the pipeline file and the tables. From Rust, [`run`]
//! and [`query`] reach them; `examples/library.rs` uses both.
//!
//! # One recording, from file to prediction
//!
//! `neurolake run study.yaml` meets the new file `MDD S7 EC.edf`.
//!
//! 1. `pipeline` reads the YAML. The `registry` turns each `kind:` into a stage, and every setting
//!    is checked before a recording is opened.
//! 2. `catalog` lists the source. The file's stamp is not in the lake, so `formats::edf` presents it
//!    as a `recording::Recording`, which is read through once for its hash, events and bad channels.
//!    Its path gives the subject and the label. `eval::split` gives that person a role in each fold.
//! 3. Each stage, inputs first, states the fingerprints that its table should hold
//!    (`engine::target`). For `stages::windows` only this recording's is missing.
//! 4. `engine::work` makes a DataFusion plan of the missing recordings, which runs here or on a
//!    `cluster`. The worker filters with `dsp`, cuts windows and writes a Parquet file, and `lake`
//!    commits it. Had the file been damaged, it would have cost one row in `problems`.
//! 5. `stages::features` does the same from the stored windows, with the measures of `features`.
//! 6. A new labelled person changes the version of `stages::train`. `training::fitted` goes through
//!    the folds, and a model of `models/` is fitted on the rows that `training::people` allows it:
//!    a network is built of `nn` and trained by `training::fit`. The weights go into the lake.
//! 7. `stages::score` gives the recording's windows to the one fold that tested its person, and
//!    writes `predictions`, `subject_predictions` and `metrics`. `audit` then asks what else would
//!    explain them.
//!
//! Under `neurolake score`, step 6 is left out: no fold has met the person, so the mean of all
//! folds scores them as `new`. `docs/architecture.md` has the layout, and where new code goes.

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
mod hub;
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
