//! What a run would throw away, in the words that `plan` prints.

use std::time::Duration;

use indicatif::HumanDuration;

use super::unfinished::Begun;
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::engine::target::Change;
use crate::lake::schema::{RUNS, RunRow};
use crate::training::stored;

/// What a stage replaces or drops, given the change to its main table.
pub fn of_stage(name: &str, context: &Context, change: &Change) -> Result<Option<String>> {
    let stage = &context.graph.stages[name];
    if change.stale.is_empty() {
        return Ok(None);
    }
    if stage.is_fitted() {
        return of_model(name, context, change);
    }

    // Rows that are only computed anew are no loss.
    let gone = change.stale.iter().filter(|key| !change.missing.contains(key)).count();
    Ok((gone > 0 && stage.has_table())
        .then(|| format!("the rows of {gone} recordings in `{name}`")))
}

fn of_model(name: &str, context: &Context, change: &Change) -> Result<Option<String>> {
    let Some(row) = stored::rows_if_any(context.tables, name)?.pop() else { return Ok(None) };
    let mut sentence = format!("the model `{name}` of {}", row.fitted_at.format("%Y-%m-%d"));

    let runs: Vec<RunRow> = context.tables.get(RUNS)?.borrow().rows(|_| true)?;
    let fits = runs.iter().filter(|run| run.stage == name && run.outcome == "ran");
    if let Some(last) = fits.max_by_key(|run| run.started_at) {
        let took = Duration::try_from_secs_f64(last.duration_s).unwrap_or_default();
        sentence += &format!(", which took {}", HumanDuration(took));
    }

    if !change.settings_changed && !context.graph.stages[name].is_kept() {
        sentence += " (`keep: true` spares it when only the cohort has changed)";
    }
    Ok(Some(sentence))
}

/// `refit` is the run's.
pub fn of_unfinished(begun: &Begun, refit: &[String]) -> String {
    if refit.is_empty() && !begun.refit.is_empty() {
        let flags: String = begun.refit.iter().map(|stage| format!(" --refit {stage}")).collect();
        return format!(
            "the interrupted fit of `{}`, which `run{flags}` goes on with",
            begun.stage
        );
    }

    format!(
        "the interrupted fit of `{}`, whose settings or recordings are not those of this run",
        begun.stage
    )
}
