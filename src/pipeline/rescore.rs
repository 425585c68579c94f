//! The stages that `score` takes, and their settings: those that the stored models were trained
//! with, whatever the pipeline file says today.

use indexmap::IndexMap;

use crate::base::error::{Error, Result, Within};
use crate::base::progress::log;
use crate::engine::stage::{Graph, Output, Stage};
use crate::engine::tables::Tables;
use crate::lake::schema::{MODELS, TRAINING_LOG};
use crate::stages::score::Score;
use crate::stages::train::Train;
use crate::stages::windows::Windows;
use crate::training::{keep, stored};

/// The pipeline's graph with each scored model, and the stages that prepare its input, as the lake
/// stores them; and the stages that scoring cannot do without.
pub fn stored_graph(graph: &Graph, tables: &Tables) -> Result<(Graph, Vec<String>)> {
    let mut scoring = Scoring { written: graph, stored: graph.clone(), needed: Vec::new() };
    for (name, stage) in &graph.stages {
        let Some(score) = stage.downcast::<Score>() else { continue };
        for model in &score.models {
            scoring.add_model(model, tables)?;
        }
        scoring.needed.push(name.clone());
    }

    let Scoring { stored, needed, .. } = scoring;
    if needed.is_empty() {
        return Err(Error::usage("the pipeline has no `score` stage"));
    }

    // Nothing is fitted in this pass, so the tables of models count as they are stored.
    for (table, owner) in stored.side_tables() {
        if stored.stages[owner].is_fitted() {
            tables.plan_stored(&table, |_| true)?;
        }
    }
    for table in [MODELS, TRAINING_LOG] {
        tables.plan_stored(table, |_| true)?;
    }
    for score in stored.stages.values().filter_map(|stage| stage.downcast::<Score>()) {
        score.models.iter().try_for_each(|model| require_same_input(model, &stored, tables))?;
    }
    Ok((stored, needed))
}

/// A probe's weights mean nothing on the vectors of a network that was fitted anew since.
fn require_same_input(model: &String, graph: &Graph, tables: &Tables) -> Result<()> {
    let lineage = graph.lineage([model]).unwrap_or_default();
    if !lineage.iter().any(|name| graph.stages[name].output() == Output::TableOfModel) {
        return Ok(());
    }

    match keep::changed_input_model(tables, &stored::rows(tables, model)?[0])? {
        Some(input) => Err(Error::failed(format!(
            "`{input}` was fitted anew after `{model}` was trained on its vectors; \
             `neurolake run` brings them in line"
        ))),
        None => Ok(()),
    }
}

struct Scoring<'a> {
    /// As the pipeline file has it.
    written: &'a Graph,
    /// With the stored settings of the models added so far.
    stored: Graph,
    needed: Vec<String>,
}

impl Scoring<'_> {
    fn add_model(&mut self, model: &str, tables: &Tables) -> Result<()> {
        let (mut stages, classifier) = stored_settings(model, tables)?;
        if !classifier.is::<Train>() {
            return Err(Error::failed(format!(
                "the lake's `{model}` is not a classifier; `neurolake run` trains it"
            )));
        }

        let preparation: Vec<String> = stages.keys().cloned().collect();
        stages.insert(model.to_owned(), classifier);
        for (name, settings) in stages {
            self.adopt(model, name, settings)?;
        }
        self.needed.extend(preparation);
        Ok(())
    }

    /// Gives the stage `name` the settings that it had when `model` was trained.
    fn adopt(&mut self, model: &str, name: String, settings: Stage) -> Result<()> {
        let current = serde_json::to_value(self.stored.stages.get(&name))?;
        if current == serde_json::to_value(&settings)? {
            return Ok(());
        }

        // Whoever can write to a lake must not get to choose the programs that scoring starts.
        if starts_another_program(&settings, self.written.stages.get(&name)) {
            return Err(Error::failed(format!(
                "`{model}` was trained with another `transcribe` command in `{name}`; \
                 `neurolake run` trains it anew"
            )));
        }
        if self.needed.contains(&name) {
            return Err(Error::failed(format!(
                "the stored models were trained with different settings of `{name}`; \
                 `neurolake run` brings them in line"
            )));
        }

        let message = format!(
            "`{name}` has changed since `{model}` was trained; \
             scoring uses the settings it was trained with"
        );
        log("warning", message);
        self.stored.stages.insert(name, settings);
        Ok(())
    }
}

/// The stages that prepared a stored model's input, and the model's own stage.
fn stored_settings(model: &str, tables: &Tables) -> Result<(IndexMap<String, Stage>, Stage)> {
    let row = stored::rows(tables, model)?.remove(0);
    let place = format!("the stored settings of `{model}`");

    let preparation = serde_json::from_str(&row.preparation).within(&place)?;
    let preparation = Graph::restore_stages(preparation, tables.registry).within(&place)?;
    let settings = serde_json::from_str(&row.settings).within(&place)?;
    Ok((preparation, tables.registry.restore(settings).within(&place)?))
}

/// Whether the stored stage has a `transcribe` command that the written one does not.
fn starts_another_program(stored: &Stage, written: Option<&Stage>) -> bool {
    let command = |stage: &Stage| {
        let transcribe = stage.downcast::<Windows>()?.transcribe.as_ref()?;
        Some(transcribe.command.clone())
    };
    let stored_command = command(stored);
    stored_command.is_some() && stored_command != written.and_then(command)
}
