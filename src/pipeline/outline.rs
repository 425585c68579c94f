//! What a lake keeps of the pipeline that last ran on it, for `report`.

use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::base::error::{Result, Within};
use crate::catalog::labels::Labels;
use crate::eval::split::Split;
use crate::lake::Lake;
use crate::recording::positions::Montage;

const FILE: &str = "_pipeline.json";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outline {
    pub name: String,
    pub version: String,
    pub seed: u64,
    /// Without their files.
    pub labels: Option<Labels>,
    pub split: Split,
    pub montage: Montage,
    /// Inputs first.
    pub stages: Vec<Outlined>,
    /// The audit's two tables.
    pub audit: [String; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Outlined {
    pub name: String,
    pub kind: String,
    pub inputs: Vec<String>,
    pub settings: serde_json::Value,
}

impl Outline {
    pub fn store(pipeline: &Pipeline, lake: &Lake) -> Result<()> {
        let graph = &pipeline.graph;
        let outlined = |name: String| {
            let stage = &graph.stages[&name];
            Ok(Outlined {
                kind: stage.word().to_owned(),
                inputs: stage.inputs(graph),
                settings: serde_json::to_value(stage)?,
                name,
            })
        };
        let bytes = serde_json::to_vec(&Self {
            name: pipeline.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            seed: pipeline.seed,
            labels: pipeline.labels.clone().map(|labels| Labels { file: Vec::new(), ..labels }),
            split: pipeline.split.clone(),
            montage: graph.sources.montage().unwrap_or_default(),
            stages: graph
                .lineage(graph.stages.keys())
                .unwrap_or_default()
                .into_iter()
                .map(outlined)
                .collect::<Result<_>>()?,
            audit: crate::audit::tables(graph),
        })?;
        if lake.store.get(FILE)?.is_some_and(|stored| stored == bytes) {
            Ok(())
        } else {
            lake.store.put(FILE, bytes)
        }
    }

    /// Empty for a lake that has none.
    pub fn load(lake: &Lake) -> Result<Self> {
        lake.store.get(FILE)?.map_or_else(
            || Ok(Self::default()),
            |bytes| serde_json::from_slice(&bytes).within(format!("{}/{FILE}", lake.store)),
        )
    }
}
