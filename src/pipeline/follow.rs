//! What the ranks other than 0 do: they train when rank 0 calls them, and write nothing.

use burn::tensor::Device;

use crate::base::error::{Error, Result, Within};
use crate::lake::Lake;
use crate::nn::peers::Peers;
use crate::stages::Graph;
use crate::stages::catalog::Cohort;
use crate::stages::context::{Context, Tables};
use crate::stages::fitted::Summons;

/// Returns when rank 0 has called [`dismiss`].
pub fn follow(peers: &dyn Peers, device: &Device) -> Result<()> {
    crate::base::progress::silence();
    while let Some(Summons::<Graph, Cohort> {
        lake,
        graph,
        cohort,
        seed,
        stage,
        input: (input, version),
    }) = peers.hear()?
    {
        let tables = Tables::open(Lake::open_existing(&lake)?, device, &[])?;
        if tables.get(&input)?.borrow().version() != version {
            return Err(Error::failed(format!(
                "this rank and rank 0 see different versions of `{input}` in {lake}; run again"
            )));
        }
        let context = Context { tables: &tables, graph: &graph, cohort: &cohort, seed, peers };
        graph.stages[&stage].get().run(&stage, &context, &[]).within(format!("stage `{stage}`"))?;
    }
    Ok(())
}

pub fn dismiss(peers: &dyn Peers) -> Result<()> {
    peers.tell(&None::<()>)
}
