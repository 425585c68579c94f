//! A table's earlier versions: when each file went out of use, and ending time travel.
//!
//! A commit's time is that of its file in the log, here as for `--as-of`.

use std::collections::{HashMap, HashSet};

use arrow::array::AsArray;
use chrono::{DateTime, Utc};
use deltalake_core::checkpoints::{cleanup_expired_logs_for, create_checkpoint};
use futures::TryStreamExt;
use object_store::ObjectMeta;

use super::Table;
use super::log::{Change, When, load};
use crate::base::error::Result;
use crate::lake::block_on;
use crate::lake::file::{DataFile, FileReader};

struct Commit {
    version: u64,
    path: String,
    time: DateTime<Utc>,
}

/// The log has paths as URLs do.
fn decoded(path: &str) -> String {
    object_store::path::Path::from_url_path(path).map_or_else(|_| path.to_owned(), String::from)
}

impl Table {
    pub fn log_folder(&self) -> String {
        format!("{}/_delta_log", self.name)
    }

    fn commits(&self) -> Result<Vec<Commit>> {
        let folder = self.log_folder();
        let listed = self.store.objects.list(Some(&self.store.key(&folder)?));
        let files: Vec<ObjectMeta> = block_on(listed.try_collect())?;

        let commit = |file: &ObjectMeta| {
            let name = file.location.filename()?;
            let version = name.strip_suffix(".json")?.parse().ok()?;
            Some(Commit { version, path: format!("{folder}/{name}"), time: file.last_modified })
        };
        Ok(files.iter().filter_map(commit).collect())
    }

    /// The time of the latest commit.
    pub fn changed_at(&self) -> Result<Option<DateTime<Utc>>> {
        Ok(self.commits()?.iter().map(|commit| commit.time).max())
    }

    /// Ends time travel to before `cutoff`. The version that was current then stays.
    pub fn drop_history(&self, cutoff: DateTime<Utc>) -> Result<()> {
        let commits = self.commits()?;
        let made_before = commits.iter().filter(|commit| commit.time < cutoff);
        let Some(kept) = made_before.map(|commit| commit.version).max() else { return Ok(()) };
        if commits.iter().all(|commit| commit.version >= kept) {
            return Ok(());
        }

        block_on(async {
            let then = load(&self.store, &self.name, When::Version(kept)).await?;
            create_checkpoint(&then, None).await?;

            // The version alone decides, since an old version's checkpoint may be young.
            let log = self.delta.log_store();
            let any_time = DateTime::<Utc>::MAX_UTC.timestamp_millis();
            cleanup_expired_logs_for(kept, log.as_ref(), any_time, None).await?;
            Ok(())
        })
    }

    /// Leaves a log that says nothing of the past. A checkpoint remembers recent removals with all
    /// that their entries had, so the `deleted` files are first removed again, as of long ago.
    pub fn clear_log(&mut self, deleted: impl Iterator<Item = String>) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        let deleted: Vec<_> =
            deleted.map(|name| DataFile { name, ..DataFile::default() }).collect();
        if !deleted.is_empty() {
            self.commit(&schema, Vec::new(), &deleted, Change::Erasure)?;
        }

        // The latest commit always stays, so it must be an empty one.
        self.commit(&schema, Vec::new(), &[], Change::Erasure)?;
        self.drop_history(DateTime::<Utc>::MAX_UTC)
    }

    /// The removed files that the log still names, in a commit or a checkpoint.
    pub fn remembered_files(&self) -> Result<HashSet<String>> {
        let mut names: HashSet<String> = self.removed_files()?.into_keys().collect();
        let log = self.store.list(&self.log_folder())?.files;
        for checkpoint in log.iter().filter(|entry| entry.path.ends_with(".parquet")) {
            let file = FileReader::open(&self.store, &checkpoint.path, checkpoint.size)?;
            for batch in file.read_all(|field| field.name() == "remove")? {
                let batch = batch?;
                let Some(removals) = batch.columns().first() else { continue };
                let paths = removals.as_struct_opt().and_then(|all| all.column_by_name("path"));
                let paths = paths.and_then(|paths| paths.as_string_opt::<i32>());
                names.extend(paths.into_iter().flatten().flatten().map(decoded));
            }
        }

        names.remove("");
        for file in &self.files {
            names.remove(&file.name);
        }
        Ok(names)
    }

    /// The files that versions before the present one used, and when each was removed from the
    /// table.
    pub fn removed_files(&self) -> Result<HashMap<String, DateTime<Utc>>> {
        // Checkpoints forget removals after a week, so the commits themselves are read.
        let mut removed = HashMap::new();
        for commit in self.commits()? {
            let text = self.store.get(&commit.path)?.unwrap_or_default();
            for action in serde_json::Deserializer::from_slice(&text).into_iter() {
                let action: serde_json::Value = action?;
                let Some(path) = action["remove"]["path"].as_str() else { continue };

                let time = removed.entry(decoded(path)).or_insert(commit.time);
                *time = commit.time.max(*time);
            }
        }
        Ok(removed)
    }
}
