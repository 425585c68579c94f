//! What a run must find out about a stage with `keep: true` before it takes the stored model as it
//! is, or fits another.
//!
//! A kept model is never fed recordings that are read otherwise than those it learnt from, and never
//! replaced because its rows in `models` are lost.

use std::collections::HashSet;

use rayon::prelude::*;

use super::outline::{Outline, same};
use super::rescore::read_as;
use crate::base::error::{Error, Result};
use crate::catalog::opener::Opener;
use crate::catalog::scan::examine;
use crate::engine::cohort::Usable;
use crate::engine::stage::{Context, Graph};
use crate::engine::tables::Tables;
use crate::lake::schema::{MODELS, RUNS, RunRow};
use crate::recording::Modality;
use crate::training::stored::{self, WEIGHTS_FOLDER};

/// Whether a source's `unit`, `rename` or the like has changed what a kept model's own recordings
/// give. A setting that only concerns other recordings has not.
pub fn is_read_otherwise(name: &str, context: &Context, outline: &Outline) -> Result<bool> {
    let Context { tables, graph, cohort, .. } = *context;
    let then = outline.trained_with.get(name).and_then(|noted| noted.sources.as_ref());
    let Some(then) = then.filter(|_| graph.stages[name].is_kept()) else { return Ok(false) };
    let then = read_as(then, &graph.sources);
    let opener = Opener::new(&then)?;

    let rows = stored::rows_if_any(tables, name)?;
    let subjects: HashSet<&String> =
        rows.iter().flat_map(|row| row.train_subjects.iter()).collect();
    let hashes: HashSet<&String> = rows.iter().flat_map(|row| row.fitted_hashes.iter()).collect();
    let modalities = graph.modalities(name);
    let is_read = |(found, _): &Usable| {
        subjects.contains(&found.subject) && modalities.contains(&found.modality)
    };
    let theirs: Vec<Usable> = cohort.usable().filter(is_read).collect();

    let differs = |(found, now): &Usable| {
        let sources =
            [&then, &graph.sources].map(|all| all.get(found.modality, found.cohort.as_deref()));
        let [Some(earlier), Some(source)] = sources else { return false };
        if same(earlier, source) {
            return false;
        }

        // A file that the earlier settings cannot read was not fitted on.
        let Ok((before, _)) = opener.open(found).and_then(|mut read| examine(&mut read)) else {
            return false;
        };
        // The hash of a transcript is of its name, and not of any samples.
        let content_before = if found.modality == Modality::Transcript {
            &now.content_hash
        } else {
            &before.content_hash
        };
        let is_alike = *content_before == now.content_hash
            && before.layout_hash == now.layout_hash
            && same(&earlier.screen, &source.screen);
        !is_alike && hashes.contains(content_before)
    };
    Ok(theirs.par_iter().any(differs))
}

/// The kept stages whose rows in `models` are lost, with a file or with the whole table.
pub fn with_lost_rows<'a>(graph: &'a Graph, tables: &Tables) -> Result<Vec<&'a String>> {
    let mut kept: Vec<&String> =
        graph.stages.iter().filter(|(_, stage)| stage.is_kept()).map(|(name, _)| name).collect();

    let models = tables.get(MODELS)?;
    let models = models.borrow();
    if models.exists() || kept.is_empty() {
        let lost = || models.lost.iter().flat_map(|file| &file.units);
        kept.retain(|name| lost().any(|unit| unit.key == **name));
    } else {
        let runs: Vec<RunRow> = tables.get(RUNS)?.borrow().rows(|_| true)?;
        kept.retain(|name| runs.iter().any(|run| run.stage == **name && run.outcome == "ran"));
    }
    Ok(kept)
}

/// Fails if a kept model's rows are lost, unless today's cohort gives them again: `version` is what
/// that would be fitted as.
pub fn require_rows(name: &str, version: &str, context: &Context) -> Result<()> {
    let Context { tables, graph, refit, .. } = *context;
    let is_lost = with_lost_rows(graph, tables)?.iter().any(|lost| *lost == name);
    if !is_lost || refit.iter().any(|asked| asked == name) {
        return Ok(());
    }

    let store = &tables.lake.store;
    if !store.files_in(&format!("{WEIGHTS_FOLDER}/{name}/{version}/"))?.is_empty() {
        return Ok(());
    }
    Err(Error::failed(format!(
        "the rows of `{name}` in {store}/{MODELS} are lost, and its cohort or settings have changed \
         since it was fitted; restore them, or fit it anew with `--refit {name}`"
    )))
}
