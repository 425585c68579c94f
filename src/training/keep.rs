//! Fitted stages that outlive the cohort they were fitted on: when `keep: true` holds, and the guard
//! that no stored model reaches a fold that tests someone it has seen.

use std::collections::BTreeMap;

use serde_json::Value;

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

/// Whether two settings are the same, but for the stages that have `new_names`.
fn same_but_for(new_names: &BTreeMap<&String, &String>, then: &Value, now: &Value) -> bool {
    let same = |then: &Value, now: &Value| same_but_for(new_names, then, now);
    match (then, now) {
        (Value::String(then), Value::String(now)) => {
            then == now || new_names.get(then) == Some(&now)
        }
        (Value::Array(then), Value::Array(now)) => {
            then.len() == now.len() && then.iter().zip(now).all(|(then, now)| same(then, now))
        }
        (Value::Object(then), Value::Object(now)) => {
            let is_same =
                |(key, then): (&String, _)| now.get(key).is_some_and(|now| same(then, now));
            then.len() == now.len() && then.iter().all(is_same)
        }
        _ => then == now,
    }
}

/// The version to keep, if the stage says `keep: true` and only the cohort has changed since it was
/// fitted. Other settings, of its own or of what prepares its input, ask for another model.
/// `preparation` names those stages, inputs first; their names may have changed.
pub fn kept_version(
    name: &str,
    preparation: &[String],
    context: &Context,
) -> Result<Option<String>> {
    let Context { tables, graph, refit, .. } = *context;
    let stage = &graph.stages[name];
    if !stage.is_kept() || refit.iter().any(|asked| asked == name) {
        return Ok(None);
    }
    let Some(row) = stored::rows_if_any(tables, name)?.into_iter().next() else { return Ok(None) };

    let stored = Graph::restore_stages(serde_json::from_str(&row.preparation)?, tables.registry)?;
    let mut new_names: BTreeMap<&String, &String> = stored.keys().zip(preparation).collect();
    new_names.retain(|old, _| !preparation.contains(old));

    // Stored settings are read and written anew, so that a key of a later release is no change.
    let same = |stored: &Stage, now: &Stage| -> Result<bool> {
        Ok(same_but_for(&new_names, &serde_json::to_value(stored)?, &serde_json::to_value(now)?))
    };
    if !same(&tables.registry.restore(serde_json::from_str(&row.settings)?)?, stage)? {
        return Ok(None);
    }
    for (input, settings) in stored.iter().filter(|(_, stage)| !stage.is_fitted()) {
        let input = new_names.get(input).copied().unwrap_or(input);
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
