//! `vacuum`: removes the files that no table or model has used for some time. The files of a
//! table's present version stay, and so do the weights that `models` lists and
//! those of an interrupted fit.

use std::collections::HashMap;

use chrono::{DateTime, Utc};

use crate::base::error::Result;
use crate::lake::Lake;
use crate::lake::schema::{MODELS, ModelRow};
use crate::lake::store::Entry;
use crate::lake::table::{FOREIGN, Table};
use crate::pipeline::unfinished;
use crate::training::stored::WEIGHTS_FOLDER;

/// Removes what has been unused since before `cutoff`, and the log that could travel back to it.
/// Returns those files. With `dry_run`, nothing is removed.
pub fn vacuum(lake: &Lake, cutoff: DateTime<Utc>, dry_run: bool) -> Result<Vec<Entry>> {
    let mut unused = Vec::new();
    for name in lake.table_names()? {
        let table = lake.table(&name)?;
        if !is_ours(&table) {
            continue;
        }

        let files = unused_files(lake, &table, cutoff)?;
        if !dry_run {
            delete(lake, &files)?;
            table.drop_history(cutoff)?;
        }
        unused.extend(files);
    }

    let weights = unused_weights(lake, cutoff)?;
    if !dry_run {
        delete(lake, &weights)?;
    }
    unused.extend(weights);
    Ok(unused)
}

fn delete(lake: &Lake, files: &[Entry]) -> Result<()> {
    for entry in files {
        lake.store.delete(&entry.path)?;
    }
    Ok(())
}

/// A folder that neurolake did not write to is none of its business.
fn is_ours(table: &Table) -> bool {
    let all_foreign = !table.files.is_empty() && table.units().all(|unit| unit.key == FOREIGN);
    table.version().is_some() && !all_foreign
}

fn unused_files(lake: &Lake, table: &Table, cutoff: DateTime<Utc>) -> Result<Vec<Entry>> {
    let removed_at = table.removed_files()?;
    let mut files = lake.store.list(&table.name)?.files;
    files.retain(|entry| {
        let file = &entry.path[table.name.len() + 1..];
        let is_old_data = file.ends_with(".parquet")
            && !file.contains('/')
            && table.files.iter().all(|live| live.name != file);
        // A file whose removal the log does not have counts from when it was written.
        let unused_since = removed_at.get(file).copied().unwrap_or(entry.modified.into());
        (is_old_data || file.ends_with(".tmp")) && unused_since < cutoff
    });
    Ok(files)
}

/// A model's other versions count as used until its current one was recorded.
fn unused_weights(lake: &Lake, cutoff: DateTime<Utc>) -> Result<Vec<Entry>> {
    if !lake.store.folders()?.iter().any(|folder| folder == WEIGHTS_FOLDER) {
        return Ok(Vec::new());
    }

    let models: Vec<ModelRow> = lake.table(MODELS)?.rows(|_| true)?;
    let fitted_at: HashMap<&str, DateTime<Utc>> =
        models.iter().map(|row| (row.model.as_str(), row.fitted_at)).collect();

    let unfinished = unfinished::with_progress(lake)?;

    let mut files = lake.store.list(WEIGHTS_FOLDER)?.files;
    files.retain(|entry| unfinished.iter().all(|fit| !entry.path.starts_with(&fit.folder())));
    files.retain(|entry| {
        let model = entry.path.split('/').nth(1);
        let replaced_at = model.and_then(|model| fitted_at.get(model)).copied().unwrap_or_default();
        let unused_since = replaced_at.max(entry.modified.into());
        unused_since < cutoff && models.iter().all(|row| row.weights != entry.path)
    });
    Ok(files)
}
