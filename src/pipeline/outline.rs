//! What a lake keeps of the pipeline that last ran on it. `score` follows it, a `run` compares its
//! own with it, and `report` describes it. A run stores it before it changes any table.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::audit::Audit;
use crate::base::error::{Error, Result, Within};
use crate::base::settings::{Several, is_plain_name};
use crate::catalog::labels::Labels;
use crate::engine::sources::Sources;
use crate::engine::stage::Stage;
use crate::eval::split::Split;
use crate::lake::Lake;
use crate::lake::store::Store;
use crate::recording::Modality;
use crate::recording::positions::Montage;
use crate::registry::REGISTRY;

const FILE: &str = "_pipeline.json";

#[derive(Clone, Default, Serialize, Deserialize)]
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
    /// `None` in a lake of release 0.2.0, as are all that follow.
    pub inputs: Option<Inputs>,
    pub audit_settings: Option<Audit>,
    /// The tables that its runs have written and not yet dropped, apart from those of every lake.
    pub tables: BTreeSet<String>,
    /// The stored models whose recordings were read with other settings than those of `inputs`.
    pub trained_with: BTreeMap<String, TrainedWith>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StageOutline {
    pub name: String,
    pub kind: String,
    pub inputs: Vec<String>,
    pub settings: serde_json::Value,
}

/// What a pipeline reads. Locations are absolute, and only ever compared: what is opened is always
/// what the user's own file names.
#[derive(Clone, Serialize, Deserialize)]
pub struct Inputs {
    /// Without their `positions`, for which [`Outline::montage`] stands.
    pub sources: Sources,
    /// The files of each entry of `labels`.
    pub sheets: Vec<Vec<String>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TrainedWith {
    /// The model's.
    pub version: String,
    /// `None` if they are not known.
    pub sources: Option<Sources>,
}

impl Inputs {
    pub fn of(pipeline: &Pipeline) -> Result<Self> {
        let mut sources = pipeline.graph.sources.clone();
        for modality in Modality::ALL {
            for source in sources.of_mut(modality).iter_mut() {
                let place = format!("source `{}`", modality.name());
                source.root = Store::open(&source.root).within(place)?.to_string();
                source.positions = None;
            }
        }

        let absolute = |file: &String| {
            let (folder, name) = Store::of_file(file)?;
            Ok(format!("{folder}/{name}"))
        };
        let sheets =
            pipeline.labels.iter().map(|labels| labels.file.iter().map(absolute).collect());
        Ok(Self { sources, sheets: sheets.collect::<Result<_>>()? })
    }

    /// The modality and cohort of each of these sources that `earlier` has under another root.
    pub fn moved_from(&self, earlier: &Self) -> BTreeSet<(Modality, Option<String>)> {
        let mut moved = BTreeSet::new();
        for (modality, source) in self.sources.iter() {
            let then = earlier.sources.get(modality, source.cohort.as_deref());
            if then.is_some_and(|then| then.root != source.root) {
                moved.insert((modality, source.cohort.clone()));
            }
        }
        moved
    }
}

/// Whether two settings are the same.
pub fn same<T: Serialize>(a: &T, b: &T) -> bool {
    serde_json::to_value(a).ok() == serde_json::to_value(b).ok()
}

impl Outline {
    pub fn of(pipeline: &Pipeline) -> Result<Self> {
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
            inputs: Some(Inputs::of(pipeline)?),
            audit_settings: Some(pipeline.audit.clone()),
            tables: pipeline.own_tables().into_iter().collect(),
            trained_with: BTreeMap::new(),
        })
    }

    /// Writes nothing if the lake has this outline already.
    pub fn store(&self, lake: &Lake) -> Result<()> {
        if self.is_empty() {
            return lake.store.delete(FILE);
        }

        let bytes = serde_json::to_vec(self)?;
        if lake.store.get(FILE)?.is_some_and(|stored| stored == bytes) {
            return Ok(());
        }
        lake.store.put(FILE, bytes)
    }

    /// Empty for a lake that has none.
    pub fn load(lake: &Lake) -> Result<Self> {
        let place =
            format!("{}/{FILE} is damaged; remove it, and `run` writes it anew", lake.store);
        match lake.store.get(FILE)? {
            Some(bytes) => serde_json::from_slice(&bytes).within(place),
            None => Ok(Self::default()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.version.is_empty()
    }

    pub fn stages_of_kind(&self, kind: &str) -> impl Iterator<Item = &StageOutline> {
        self.stages.iter().filter(move |stage| stage.kind == kind)
    }

    pub fn restored_stages(&self) -> Result<IndexMap<String, Stage>> {
        let mut stages = IndexMap::new();
        for StageOutline { name, settings, .. } in &self.stages {
            let place = format!("stage `{name}` in {FILE}");
            if !is_plain_name(name) {
                return Err(Error::failed(format!("{place}: no stage can have this name")));
            }
            stages.insert(name.clone(), REGISTRY.restore(settings.clone()).within(place)?);
        }
        Ok(stages)
    }

    /// The settings and stages of this outline that `other` has changed or lacks, each in backticks.
    pub fn changed_in(&self, other: &Self) -> Result<Vec<String>> {
        let inputs = self.inputs.as_ref().zip(other.inputs.as_ref());
        let settings = [
            ("sources", inputs.is_none_or(|(own, its)| same(&own.sources, &its.sources))),
            ("labels.file", inputs.is_none_or(|(own, its)| own.sheets == its.sheets)),
            ("labels", same(&self.labels, &other.labels)),
            ("split", same(&self.split, &other.split)),
            ("seed", self.seed == other.seed),
        ];

        let own = self.restored_stages()?;
        let its = other.restored_stages()?;
        let stages = own.iter().map(|(name, stage)| (&**name, same(&Some(stage), &its.get(name))));
        let changed = settings.into_iter().chain(stages).filter(|(_, is_same)| !is_same);
        Ok(changed.map(|(name, _)| format!("`{name}`")).collect())
    }
}
