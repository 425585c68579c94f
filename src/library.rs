//! The two calls that a Rust program needs: run a pipeline, and query its lake. Neither installs a
//! `tracing` subscriber or a logger, which is left to the program.

use std::path::Path;

use burn::tensor::Device;

use crate::base::error::Error;
use crate::base::threads::start_threads;
use crate::lake::{Lake, sql};
use crate::nn::peers::Alone;
use crate::pipeline::Pipeline;
use crate::pipeline::run::{Command, Resources, Scope};

/// Brings every stage of a pipeline file up to date on this machine's CPU, as `neurolake run` does,
/// and returns its lake's location. `variables` are names and values, as for `--set`. It blocks, so
/// call it outside async code.
pub fn run(pipeline: impl AsRef<Path>, variables: &[(&str, &str)]) -> Result<String, Error> {
    start_threads(0);
    let overrides: Vec<(String, String)> =
        variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
    let pipeline = Pipeline::load(pipeline.as_ref(), &overrides)?;

    let resources = Resources { device: Device::flex(), cluster: None, peers: &Alone };
    pipeline.execute(Command::Run(Scope::default()), &resources)?;
    Ok(pipeline.lake)
}

/// Runs one read-only query on a lake, and returns each row as a JSON object. It blocks too.
pub fn query(lake: &str, query: &str) -> Result<Vec<serde_json::Value>, Error> {
    start_threads(0);
    let lake = Lake::open_existing(lake)?;
    sql::query(&lake, query, None, rayon::current_num_threads())?.into_json()
}
