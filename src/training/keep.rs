//! Fitted stages that outlive the cohort they were fitted on: when `keep: true` holds, and the guard
//! that no stored model reaches a fold that tests someone it has seen.

use std::collections::BTreeMap;

use super::people::People;
use super::roles::Roles;
use super::stored;
use crate::base::error::{Error, Result};
use crate::engine::stage::{Context, Graph, Stage};
use crate::engine::tables::Tables;
use crate::eval::split::Role;
use crate::lake::schema::{MODELS, ModelRow};

/// The fact with the versions of the models that computed a stage's input, by name.
pub const INPUT_MODELS: &str = "input_models";

/// The version to keep, if the stage says `keep: true` and only the cohort has changed since it was
/// fitted. Other settings, of its own or of what prepares its input, ask for another model.
pub fn kept_version(name: &str, context: &Context) -> Result<Option<String>> {
    let Context { tables, graph, refit, .. } = *context;
    let stage = &graph.stages[name];
    if !stage.is_kept() || refit.iter().any(|asked| asked == name) {
        return Ok(None);
    }
    let Some(row) = stored::rows_if_any(tables, name)?.into_iter().next() else { return Ok(None) };

    // Stored settings are read and written anew, so that a key of a later release is no change.
    let same = |stored: &Stage, now: &Stage| -> Result<bool> {
        Ok(serde_json::to_value(stored)? == serde_json::to_value(now)?)
    };
    if !same(&tables.registry.restore(serde_json::from_str(&row.settings)?)?, stage)? {
        return Ok(None);
    }
    let stored = Graph::restore_stages(serde_json::from_str(&row.preparation)?, tables.registry)?;
    for (input, settings) in stored.iter().filter(|(_, stage)| !stage.is_fitted()) {
        if !graph.stages.get(input).map_or(Ok(false), |now| same(settings, now))? {
            return Ok(None);
        }
    }

    let reads_a_model = stored.values().any(|stage| stage.is_fitted());
    if reads_a_model && changed_input_model(tables, &row)?.is_some() {
        return Ok(None);
    }
    Ok(Some(row.version))
}

/// A model that computed the input of the one in `row`, and now has another version. Its vectors
/// then lie in another space, where the weights in `row` mean nothing.
pub fn changed_input_model(tables: &Tables, row: &ModelRow) -> Result<Option<String>> {
    let weights = stored::weights(&tables.lake.store, &row.weights)?;
    let then: Option<BTreeMap<String, String>> = weights.fact(INPUT_MODELS)?;
    let now = tables.planned(MODELS);
    let mut all = then.into_iter().flatten();
    Ok(all.find(|(model, version)| now.get(model) != Some(version)).map(|(model, _)| model))
}

/// Fails if a stored model that `name` builds on has seen someone whom one of `folds` tests.
pub fn refuse_leaks(name: &str, context: &Context, folds: &[People]) -> Result<()> {
    let Context { tables, graph, cohort, .. } = *context;
    let planned = tables.planned(MODELS);
    let lineage = graph.lineage([&name.to_owned()]).unwrap_or_default();
    for model in lineage.iter().filter(|model| *model != name && graph.stages[*model].is_fitted()) {
        // For `plan`, one that is yet to be fitted has no rows, and will follow today's split.
        let mut rows = stored::rows_if_any(tables, model)?;
        rows.retain(|row| planned.get(model) == Some(&row.version));
        if rows.is_empty() {
            continue;
        }

        let once = graph.stages[model].is_fitted_once(graph);
        let remedy = format!("`neurolake run --refit {model}` fits it anew");
        if !once && rows.len() != folds.len() {
            let (stored, wanted) = (rows.len(), folds.len());
            return Err(Error::failed(format!(
                "`{model}` was fitted for {stored} folds, and the split has {wanted}; {remedy}"
            )));
        }

        let roles = Roles::new(&rows, cohort);
        for people in folds {
            let stored_fold = if once { 0 } else { people.fold };
            let was_seen = |subject: &&String| {
                matches!(roles.in_fold(subject, stored_fold), Some(Role::Train | Role::Validation))
            };
            let mut tested = cohort.subjects.keys().filter(|subject| people.is_held_out(subject));
            if let Some(subject) = tested.find(was_seen) {
                return Err(Error::failed(format!(
                    "`{model}` has seen `{subject}`, whom fold {} holds out for its test; {remedy}",
                    people.fold
                )));
            }
        }
    }
    Ok(())
}
