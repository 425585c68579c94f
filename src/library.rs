//! The two calls that a Rust program needs: run a pipeline, and query its lake.

use std::path::Path;

use crate::base::error::Error;
use crate::lake::{Lake, sql};
use crate::nn::peers::Alone;
use crate::pipeline::Pipeline;
use crate::pipeline::run::{Command, Resources};

/// Starts the threads that all work is done on; 0 stands for one per core. A program's own pool is kept, if it has one.
pub(crate) fn start_threads(count: usize) {
    let _ = rayon::ThreadPoolBuilder::new().num_threads(count).stack_size(16 << 20).build_global();
}

/// Brings every stage of a pipeline file up to date on this machine's CPU, as `neurolake run` does, and returns
/// its lake's location. `variables` are names and values, as for `--set`. It blocks, so call it outside async code.
pub fn run(pipeline: impl AsRef<Path>, variables: &[(&str, &str)]) -> Result<String, Error> {
    start_threads(0);
    let variables =
        Vec::from_iter(variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())));
    let pipeline = Pipeline::load(pipeline.as_ref(), &variables)?;
    pipeline.execute(
        Command::Run { until: None },
        &Resources { device: burn::tensor::Device::flex(), cluster: None, peers: &Alone },
    )?;
    Ok(pipeline.lake)
}

/// Runs one read-only query on a lake, and returns each row as a JSON object. It blocks too.
pub fn query(lake: &str, query: &str) -> Result<Vec<serde_json::Value>, Error> {
    start_threads(0);
    sql::query(&Lake::open_existing(lake)?, query, None, rayon::current_num_threads())?.into_json()
}
