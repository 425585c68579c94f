//! `vacuum`: removes the files that no table or model has used for some time.
//!
//! Every version that was current within that time stays whole, and so do the weights that `models`
//! lists and those of an interrupted fit. A table that another program made is left alone.

use std::collections::{HashMap, HashSet};

use chrono::{DateTime, Utc};

use crate::base::error::Result;
use crate::lake::Lake;
use crate::lake::file::is_our_name;
use crate::lake::schema::{MODELS, ModelRow};
use crate::lake::store::Entry;
use crate::lake::table::{Table, UNITS_FOLDER};
use crate::pipeline::outline::Outline;
use crate::pipeline::unfinished;
use crate::training::stored::WEIGHTS_FOLDER;

/// Removes what has been unused since before `cutoff`, and the log that could travel back to it.
/// Returns those files. With `dry_run`, nothing is removed.
pub fn vacuum(lake: &Lake, cutoff: DateTime<Utc>, dry_run: bool) -> Result<Vec<Entry>> {
    let mut unused = Vec::new();
    for name in lake.table_names()? {
        let table = lake.table(&name)?;
        if table.version().is_some() && !table.is_users() {
            unused.extend(vacuum_table(lake, &table, cutoff, dry_run)?);
        }
    }

    // Release 0.2.0 did not note which fits it had begun, and without `models` none has ended.
    let spare_newer = Outline::load(lake)?.inputs.is_none() || !lake.table(MODELS)?.exists();
    let weights = unused_weights(lake, cutoff, spare_newer)?;
    if !dry_run {
        delete(lake, &weights)?;
    }
    unused.extend(weights);
    Ok(unused)
}

pub(super) fn vacuum_table(
    lake: &Lake,
    table: &Table,
    cutoff: DateTime<Utc>,
    dry_run: bool,
) -> Result<Vec<Entry>> {
    let files = unused_files(lake, table, cutoff)?;
    if dry_run {
        return Ok(files);
    }

    // The log goes last: it says since when each file has been unused.
    delete(lake, &files)?;
    table.drop_history(cutoff)?;
    if !table.exists() && table.changed_at()?.is_some_and(|time| time < cutoff) {
        lake.store.delete_folder(&table.log_folder())?;
        lake.store.delete_empty_folders(&table.name);
    }
    Ok(files)
}

pub(super) fn delete(lake: &Lake, files: &[Entry]) -> Result<()> {
    files.iter().try_for_each(|entry| lake.store.delete(&entry.path))
}

fn unused_files(lake: &Lake, table: &Table, cutoff: DateTime<Utc>) -> Result<Vec<Entry>> {
    let removed_at = table.removed_files()?;
    let live: HashSet<&str> = table.files.iter().map(|file| file.name.as_str()).collect();
    let lists = format!("{UNITS_FOLDER}/");

    let mut files = lake.store.list(&table.name)?.files;
    files.retain(|entry| {
        // A list of units comes and goes with its data file.
        let file = &entry.path[table.name.len() + 1..];
        let listed = file.strip_prefix(&lists).and_then(|list| list.strip_suffix(".json"));
        let file = listed.unwrap_or(file);

        let is_old_data =
            (is_our_name(file) || removed_at.contains_key(file)) && !live.contains(file);
        // A file whose removal the log does not have counts from when it was written.
        let unused_since = removed_at.get(file).copied().unwrap_or(entry.modified.into());
        (is_old_data || file.ends_with(".tmp")) && unused_since < cutoff
    });
    Ok(files)
}

/// A model's other versions count as used until its current one was recorded. With `spare_newer`,
/// whatever was written after that counts as an interrupted fit.
pub(super) fn unused_weights(
    lake: &Lake,
    cutoff: DateTime<Utc>,
    spare_newer: bool,
) -> Result<Vec<Entry>> {
    if !lake.store.folders()?.iter().any(|folder| folder == WEIGHTS_FOLDER) {
        return Ok(Vec::new());
    }

    // Without all its rows, weights that are in use would look unused.
    let mut table = lake.table(MODELS)?;
    table.set_aside_lost()?;
    if !table.lost.is_empty() {
        return Ok(Vec::new());
    }
    let models: Vec<ModelRow> = table.rows(|_| true)?;
    let fitted_at: HashMap<&str, DateTime<Utc>> =
        models.iter().map(|row| (row.model.as_str(), row.fitted_at)).collect();
    let changed_at = table.changed_at()?.unwrap_or_default();

    let unfinished = unfinished::with_progress(lake)?;

    let mut files = lake.store.list(WEIGHTS_FOLDER)?.files;
    files.retain(|entry| unfinished.iter().all(|fit| !entry.path.starts_with(&fit.folder())));
    files.retain(|entry| {
        let written_at: DateTime<Utc> = entry.modified.into();
        let model = entry.path.split('/').nth(1);
        let replaced_at = model.and_then(|model| fitted_at.get(model)).copied();
        if spare_newer && replaced_at.is_none_or(|time| time < written_at) {
            return false;
        }

        let unused_since = replaced_at.unwrap_or(changed_at).max(written_at);
        unused_since < cutoff && models.iter().all(|row| row.weights != entry.path)
    });
    Ok(files)
}
