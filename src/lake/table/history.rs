//! A table's earlier versions: when each file went out of use, and ending time travel.
//!
//! A commit's time is that of its file in the log, here as for `--as-of`.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use deltalake_core::checkpoints::{cleanup_expired_logs_for, create_checkpoint};
use futures::TryStreamExt;
use object_store::ObjectMeta;

use super::Table;
use super::log::{Change, When, load};
use crate::base::error::Result;
use crate::lake::block_on;

struct Commit {
    version: u64,
    path: String,
    time: DateTime<Utc>,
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

    /// Commits nothing. The latest commit outlasts [`Self::drop_history`], so what it says goes only
    /// once another follows it.
    pub fn commit_nothing(&mut self) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        self.commit(&schema, Vec::new(), &[], Change::Erasure)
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

                let decoded = object_store::path::Path::from_url_path(path);
                let path = decoded.map_or_else(|_| path.to_owned(), String::from);
                let time = removed.entry(path).or_insert(commit.time);
                *time = commit.time.max(*time);
            }
        }
        Ok(removed)
    }
}
