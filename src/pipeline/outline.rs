//! What a lake keeps of the pipeline that last ran on it, for `report`.

use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::base::error::{Result, Within};
use crate::base::settings::Several;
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
    pub labels: Several<Labels>,
    pub split: Split,
    pub montage: Montage,
    /// Inputs first.
    pub stages: Vec<StageOutline>,
    /// The audit's two tables.
    pub audit: [String; 2],
}

#[derive(Serialize, Deserialize)]
pub struct StageOutline {
    pub name: String,
    pub kind: String,
    pub inputs: Vec<String>,
    pub settings: serde_json::Value,
}

impl Outline {
    fn of(pipeline: &Pipeline) -> Result<Self> {
        let graph = &pipeline.graph;
        let mut stages = Vec::new();
        for name in graph.lineage(graph.stages.keys()).unwrap_or_default() {
            let stage = &graph.stages[&name];
            stages.push(StageOutline {
                name,
                kind: stage.word().to_owned(),
                inputs: stage.inputs(graph),
                settings: serde_json::to_value(stage)?,
            });
        }

        let without_file = |labels: &Labels| Labels { file: Vec::new(), ..labels.clone() };
        Ok(Self {
            name: pipeline.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            seed: pipeline.seed,
            labels: Several(pipeline.labels.iter().map(without_file).collect()),
            split: pipeline.split.clone(),
            montage: graph.sources.montage().unwrap_or_default(),
            stages,
            audit: crate::audit::tables(graph),
        })
    }

    /// Writes nothing if the lake has this outline already.
    pub fn store(pipeline: &Pipeline, lake: &Lake) -> Result<()> {
        let bytes = serde_json::to_vec(&Self::of(pipeline)?)?;
        if lake.store.get(FILE)?.is_some_and(|stored| stored == bytes) {
            return Ok(());
        }
        lake.store.put(FILE, bytes)
    }

    /// Empty for a lake that has none.
    pub fn load(lake: &Lake) -> Result<Self> {
        match lake.store.get(FILE)? {
            Some(bytes) => serde_json::from_slice(&bytes).within(format!("{}/{FILE}", lake.store)),
            None => Ok(Self::default()),
        }
    }

    pub fn stages_of_kind(&self, kind: &str) -> impl Iterator<Item = &StageOutline> {
        self.stages.iter().filter(move |stage| stage.kind == kind)
    }
}
