//! How a run takes over from the pipeline that last ran on the lake: what it refuses to replace,
//! what it keeps for `score`, and what it drops once it is through.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::outline::{Outline, TrainedWith, same};
use super::{Pipeline, released, rescore, unfinished};
use crate::base::error::{Error, Result};
use crate::base::progress::log;
use crate::catalog::Absence;
use crate::engine::stage::{Context, Graph, Stage};
use crate::engine::tables::Tables;
use crate::lake::SCORING_FOLDER;
use crate::lake::rows::Row;
use crate::lake::schema::{FIXED, MODELS, ModelRow, TRAINING_LOG};
use crate::lake::table::FOREIGN;
use crate::stages::train::Train;
use crate::training::stored;

pub struct Succession {
    /// Empty for a new lake.
    pub earlier: Outline,
    pub outline: Outline,
}

/// Renaming a stage changes no model, so a model's rows may name stages that are gone. This gives
/// them today's.
fn restate(model: &str, Context { tables, graph, .. }: &Context) -> Result<()> {
    let stage = &graph.stages[model];
    let beside = stage.downcast::<Train>().map_or(&[][..], |train| train.model.beside());
    let lineage =
        graph.lineage(stage.inputs(graph).iter().take(1).chain(beside)).unwrap_or_default();
    let preparation: IndexMap<String, Stage> =
        lineage.into_iter().map(|name| (name.clone(), graph.stages[&name].clone())).collect();

    let mut rows = stored::rows(tables, model)?;
    let stated =
        Graph::restore_stages(serde_json::from_str(&rows[0].preparation)?, tables.registry)?;
    let own: Stage = tables.registry.restore(serde_json::from_str(&rows[0].settings)?)?;
    if same(&stated, &preparation) && same(&own, stage) {
        return Ok(());
    }

    for row in &mut rows {
        row.settings = serde_json::to_string(stage)?;
        row.preparation = serde_json::to_string(&preparation)?;
    }
    tables
        .get(MODELS)?
        .borrow_mut()
        .put(model, &rows[0].version, &ModelRow::batch(&rows), &|_| false)
}

impl Succession {
    /// Fails if the run would replace what another pipeline or another program has stored.
    pub fn new(pipeline: &Pipeline, tables: &Tables, prune: bool) -> Result<Self> {
        let earlier = Outline::load(&tables.lake)?;
        let mut succession = Self { earlier, outline: Outline::of(pipeline)? };
        if !succession.earlier.is_empty() {
            succession.require_same_pipeline(tables, prune)?;
            succession.inherit(pipeline, tables)?;
        }

        for name in pipeline.own_tables().iter().map(String::as_str).chain(FIXED.iter().copied()) {
            tables.get(name)?.borrow().require_ours()?;
        }
        Ok(succession)
    }

    fn require_same_pipeline(&self, tables: &Tables, prune: bool) -> Result<()> {
        let Self { earlier, outline } = self;
        let lake = &tables.lake.store;
        if earlier.name != outline.name
            && let changed = earlier.changed_in(outline)?
            && !changed.is_empty()
        {
            return Err(Error::failed(format!(
                "{lake} is the lake of the pipeline `{0}`, and `{1}` would replace its {2}. Give \
                 `{1}` a lake of its own, or `name: {0}` if it is a new version of that pipeline",
                earlier.name,
                outline.name,
                changed.join(", ")
            )));
        }

        let Some((then, now)) = earlier.inputs.as_ref().zip(outline.inputs.as_ref()) else {
            return Ok(());
        };
        let shares_a_source = then.sources.iter().any(|(modality, source)| {
            now.sources.get(modality, source.cohort.as_deref()).is_some()
                || now
                    .sources
                    .iter()
                    .any(|(its, other)| its == modality && other.root == source.root)
        });
        if !shares_a_source && !prune {
            return Err(Error::failed(format!(
                "this pipeline has none of the sources that {lake} was filled from; give it a lake \
                 of its own, or replace the recordings with `run --prune`"
            )));
        }
        Ok(())
    }

    /// Carries over the tables to drop, and how each stored model's recordings were read.
    fn inherit(&mut self, pipeline: &Pipeline, tables: &Tables) -> Result<()> {
        let Self { earlier, outline } = self;
        outline.tables.extend(released::tables(earlier, tables)?);

        let now = outline.inputs.as_ref().map(|inputs| &inputs.sources);
        let until_now = match &earlier.inputs {
            Some(inputs) => Some(&inputs.sources),
            None => {
                now.filter(|_| released::require_same_reading(earlier, pipeline, tables).is_ok())
            }
        };

        for unit in tables.get(MODELS)?.borrow().units() {
            let noted = earlier.trained_with.get(&unit.key);
            let noted = noted.filter(|noted| noted.version == unit.fingerprint);
            let sources = noted.map_or(until_now, |noted| noted.sources.as_ref());

            let reads_alike =
                sources.zip(now).is_some_and(|(then, now)| rescore::reads_alike(then, now));
            if !reads_alike {
                let own =
                    TrainedWith { version: unit.fingerprint.clone(), sources: sources.cloned() };
                outline.trained_with.insert(unit.key.clone(), own);
            }
        }
        Ok(())
    }

    pub fn absence(&self, prune: bool) -> Absence {
        let inputs = self.outline.inputs.as_ref().zip(self.earlier.inputs.as_ref());
        Absence { prune, moved: inputs.map(|(now, then)| now.moved_from(then)).unwrap_or_default() }
    }

    /// The run has found that a stored model is the one that it wants. From now on that is scored
    /// with today's sources and stages.
    pub fn model_is_current(&mut self, model: &str, context: &Context) -> Result<()> {
        restate(model, context)?;
        match self.outline.trained_with.remove(model) {
            Some(_) => self.outline.store(&context.tables.lake),
            None => Ok(()),
        }
    }

    /// The tables of stages that the pipeline no longer has.
    fn left_tables(&self, pipeline: &Pipeline, tables: &Tables) -> Result<Vec<String>> {
        let own = pipeline.own_tables();
        let mut left = Vec::new();
        for name in self.outline.tables.iter().filter(|name| !own.contains(name)) {
            let table = tables.get(name)?;
            if table.borrow().exists() && !table.borrow().is_users() {
                left.push(name.clone());
            }
        }
        Ok(left)
    }

    /// The versions of the stored models that the pipeline no longer has, by name.
    fn left_models(pipeline: &Pipeline, tables: &Tables) -> Result<BTreeMap<String, String>> {
        let is_fitted =
            |name: &str| pipeline.graph.stages.get(name).is_some_and(|own| own.is_fitted());
        let models = tables.get(MODELS)?;
        let models = models.borrow();
        let left = models.units().filter(|unit| unit.key != FOREIGN && !is_fitted(&unit.key));
        Ok(left.map(|unit| (unit.key.clone(), unit.fingerprint.clone())).collect())
    }

    /// What [`Self::complete`] would throw away, in the words that `plan` prints.
    pub fn discards(
        &self,
        pipeline: &Pipeline,
        tables: &Tables,
        prune: bool,
    ) -> Result<Vec<String>> {
        let mut discards = Vec::new();
        for name in self.left_tables(pipeline, tables)? {
            discards.push(format!("the table `{name}`, which no stage writes"));
        }
        if prune {
            let models = Self::left_models(pipeline, tables)?.into_keys();
            discards.extend(models.map(|name| format!("the model `{name}`, which no stage fits")));
        }
        Ok(discards)
    }

    /// Ends a run that has taken every stage. A model that no stage fits, and an interrupted fit that
    /// the run had no use for, go only with `prune`.
    pub fn complete(mut self, pipeline: &Pipeline, tables: &Tables, prune: bool) -> Result<()> {
        for name in self.left_tables(pipeline, tables)? {
            log("info", format!("dropping the table `{name}`, which no stage writes"));
            tables.get(&name)?.borrow_mut().drop_table()?;
        }
        if prune {
            let left = Self::left_models(pipeline, tables)?;
            for name in [MODELS, TRAINING_LOG] {
                tables.get(name)?.borrow_mut().remove(&|key| left.contains_key(key))?;
            }
            unfinished::end_all(&tables.lake.store)?;
        }

        // Whatever lost file is still in a log held nothing that a stage wants.
        let own = pipeline.own_tables();
        for name in own.iter().map(String::as_str).chain(FIXED.iter().copied()) {
            tables.get(name)?.borrow_mut().remove(&|_| false)?;
        }

        tables.lake.store.delete_folder(SCORING_FOLDER)?;
        self.outline.tables = own.into_iter().collect();
        self.outline.store(&tables.lake)
    }
}
