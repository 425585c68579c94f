//! The stages that `score` takes, and their settings: those that the stored models were trained with.

use crate::base::error::{Error, Result, Within};
use crate::base::progress::log;
use crate::engine::stage::{Graph, Stage};
use crate::engine::tables::Tables;
use crate::lake::schema::{MODELS, TRAINING_LOG};
use crate::stages::score::Score;
use crate::stages::train::Train;
use crate::stages::windows::Windows;
use crate::training::stored;

/// The pipeline's graph with each scored model, and the stages that prepare its input, as the lake
/// stores them; and the stages that scoring cannot do without.
pub fn stored_graph(graph: &Graph, tables: &Tables) -> Result<(Graph, Vec<String>)> {
    let (mut stored, mut needed) = (graph.clone(), Vec::new());
    for (name, stage) in &graph.stages {
        let Some(score) = stage.downcast::<Score>() else { continue };
        for model in &score.models {
            let row = stored::rows(tables, model)?.remove(0);
            let place = format!("the stored settings of `{model}`");
            let preparation = serde_json::from_str(&row.preparation).within(&place)?;
            let mut stages = Graph::restore_stages(preparation, tables.registry).within(&place)?;
            let preparation: Vec<String> = stages.keys().cloned().collect();
            let settings = serde_json::from_str(&row.settings).within(&place)?;
            stages.insert(model.clone(), tables.registry.restore(settings).within(&place)?);
            if !stages[model].is::<Train>() {
                return Err(Error::failed(format!(
                    "the lake's `{model}` is not a classifier; `neurolake run` trains it"
                )));
            }
            for (name, settings) in stages {
                if serde_json::to_value(stored.stages.get(&name))?
                    == serde_json::to_value(&settings)?
                {
                    continue;
                }
                let recogniser =
                    |stage: Option<&Stage>| stage?.downcast::<Windows>()?.transcribe.clone();
                // Whoever can write to a lake must not get to choose the programs that scoring starts.
                if recogniser(Some(&settings)).is_some_and(|own| {
                    recogniser(graph.stages.get(&name))
                        .is_none_or(|asked| asked.command != own.command)
                }) {
                    return Err(Error::failed(format!(
                        "`{model}` was trained with another `transcribe` command in `{name}`; `neurolake run` trains it anew"
                    )));
                } else if needed.contains(&name) {
                    return Err(Error::failed(format!(
                        "the stored models were trained with different settings of `{name}`; `neurolake run` brings them in line"
                    )));
                }
                log(
                    "warning",
                    format!(
                        "`{name}` has changed since `{model}` was trained; scoring uses the settings it was trained with"
                    ),
                );
                stored.stages.insert(name, settings);
            }
            needed.extend(preparation);
        }
        needed.push(name.clone());
    }
    if needed.is_empty() {
        return Err(Error::usage("the pipeline has no `score` stage"));
    }
    let of_models = stored
        .side_tables()
        .filter(|(_, owner)| stored.stages[*owner].is_fitted())
        .map(|(table, _)| table);
    for table in of_models.chain([MODELS, TRAINING_LOG].map(str::to_owned)) {
        tables.plan_stored(&table, |_| true)?;
    }
    Ok((stored, needed))
}
