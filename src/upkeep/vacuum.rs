//! `vacuum`: removes the files that no table or model has used for some time.

use std::collections::HashMap;

use chrono::{DateTime, Utc};

use crate::base::error::Result;
use crate::lake::Lake;
use crate::lake::schema::{MODELS, ModelRow};
use crate::lake::store::Entry;
use crate::training::stored::WEIGHTS_FOLDER;

/// Removes what has been unused since before `cutoff`, and the log that could travel back to it.
/// Returns those files. With `dry_run`, nothing is removed.
pub fn vacuum(lake: &Lake, cutoff: DateTime<Utc>, dry_run: bool) -> Result<Vec<Entry>> {
    let mut unused = Vec::new();
    for name in lake.table_names()? {
        let table = lake.table(&name)?;
        // A folder that neurolake did not write to is none of its business.
        if table.units().all(|unit| unit.key == crate::lake::table::FOREIGN)
            && !table.files.is_empty()
            || table.version().is_none()
        {
            continue;
        }
        let removed = table.removed_files()?;
        let mut files = lake.store.list(&name)?.files;
        files.retain(|entry| {
            let file = &entry.path[name.len() + 1..];
            let is_data = file.ends_with(".parquet")
                && !file.contains('/')
                && table.files.iter().all(|live| live.name != file);
            (is_data || file.ends_with(".tmp"))
                && removed.get(file).copied().unwrap_or(entry.modified.into()) < cutoff
        });
        if !dry_run {
            files.iter().try_for_each(|entry| lake.store.delete(&entry.path))?;
            table.drop_history(cutoff)?;
        }
        unused.extend(files);
    }
    let weights = unused_weights(lake, cutoff)?;
    if !dry_run {
        weights.iter().try_for_each(|entry| lake.store.delete(&entry.path))?;
    }
    Ok([unused, weights].concat())
}

/// A model's other versions count as used until its current one was recorded.
fn unused_weights(lake: &Lake, cutoff: DateTime<Utc>) -> Result<Vec<Entry>> {
    if !lake.store.folders()?.iter().any(|folder| folder == WEIGHTS_FOLDER) {
        return Ok(Vec::new());
    }
    let models: Vec<ModelRow> = lake.table(MODELS)?.rows(|_| true)?;
    let replaced: HashMap<&str, DateTime<Utc>> =
        models.iter().map(|row| (row.model.as_str(), row.fitted_at)).collect();
    let mut files = lake.store.list(WEIGHTS_FOLDER)?.files;
    files.retain(|entry| {
        let since = entry
            .path
            .split('/')
            .nth(1)
            .and_then(|model| replaced.get(model))
            .copied()
            .unwrap_or_default();
        since.max(entry.modified.into()) < cutoff
            && models.iter().all(|row| row.weights != entry.path)
    });
    Ok(files)
}
