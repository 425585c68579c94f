//! What the ranks other than 0 do: they train or embed when rank 0 calls them, and commit
//! nothing.

use burn::tensor::Device;

use crate::base::error::{Error, Result, Within};
use crate::engine::cohort::Cohort;
use crate::engine::stage::{Context, Graph};
use crate::engine::tables::Tables;
use crate::engine::work::job::Host;
use crate::engine::work::ranks::Call;
use crate::lake::Lake;
use crate::nn::peers::Peers;
use crate::registry::REGISTRY;
use crate::training::fitted::StageOrder;

/// Returns when rank 0 has called [`dismiss`].
pub fn follow(peers: &dyn Peers, device: &Device) -> Result<()> {
    crate::base::progress::silence();
    let host =
        Host::Cluster { device: device.clone(), registry: &REGISTRY, ready: Default::default() };
    while let Some(call) = peers.hear::<Option<Call<StageOrder<serde_json::Value, Cohort>>>>()? {
        let order = match call {
            Call::Fit(order) => order,
            Call::Work(round) => {
                // Rank 0 reports a failure.
                round.take_part(&host, peers)?;
                continue;
            }
        };

        let StageOrder { lake, mut graph, cohort, seed, stage, input, input_version } = order;
        let graph = Graph {
            sources: serde_json::from_value(graph["sources"].take())?,
            stages: Graph::restore_stages(graph["stages"].take(), &REGISTRY)?,
        };

        // A scoring pass may have committed since rank 0 read the input.
        let tables = Tables::new(Lake::open_shared(&lake)?, device, &REGISTRY);
        let is_read = input_version.is_none_or(|seen| tables.read_version(&input, seen).is_ok());
        if !is_read || tables.get(&input)?.borrow().version() != input_version {
            return Err(Error::failed(format!(
                "this rank and rank 0 see different versions of `{input}` in {lake}; run again"
            )));
        }

        let context =
            Context { tables: &tables, graph: &graph, cohort: &cohort, seed, refit: &[], peers };
        graph.stages[&stage].run(&stage, &context, &[]).within(format!("stage `{stage}`"))?;
    }
    Ok(())
}

/// Tells the other ranks that nothing more is to be done.
pub fn dismiss(peers: &dyn Peers) -> Result<()> {
    peers.tell(&None::<()>)
}
