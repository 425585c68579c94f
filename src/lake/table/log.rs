//! A table's Delta log: reading it, committing to it, and dropping its history.
//!
//! A commit is never retried. If another process committed first, what this one computed may be out
//! of date, so the caller is told and nothing changes.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::Schema;
use chrono::{DateTime, Utc};
use deltalake_core::checkpoints::{cleanup_expired_logs_for, create_checkpoint};
use deltalake_core::kernel::engine::arrow_conversion::TryIntoKernel;
use deltalake_core::kernel::transaction::{CommitBuilder, CommitProperties, TableReference};
use deltalake_core::kernel::{
    Action, Add, LogicalFileView, MetadataExt, Remove, StructType, new_metadata,
};
use deltalake_core::logstore::{StorageConfig, default_logstore};
use deltalake_core::protocol::{DeltaOperation, SaveMode};
use deltalake_core::{DeltaTable, DeltaTableError};
use object_store::ObjectStoreExt;
use object_store::prefix::PrefixStore;

use super::{FOREIGN, MERGED_BYTES, Table};
use crate::base::error::{Error, Kind, Result};
use crate::lake::block_on;
use crate::lake::file::{DataFile, Unit};
use crate::lake::store::Store;

/// The tag of a file's entry that lists its units, as JSON.
const UNITS_TAG: &str = "neurolake.units";
const PROTOCOL: &str = r#"{"minReaderVersion": 1, "minWriterVersion": 2}"#;
/// Old log entries stay, for time travel, until `vacuum` or `forget` removes them.
const PROPERTIES: [(&str, &str); 2] =
    [("delta.checkpointInterval", "10"), ("delta.enableExpiredLogCleanup", "false")];

/// What a commit changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Rows,
    /// The same rows move to other files.
    Layout,
}

/// A table's log, read up to now or up to `as_of`. It has no version if the table did not exist.
pub(in crate::lake) async fn load(
    store: &Store,
    name: &str,
    as_of: Option<DateTime<Utc>>,
) -> Result<DeltaTable> {
    let url = store.url.join(&format!("{name}/")).map_err(Error::failed)?;
    let folder = Arc::new(PrefixStore::new(store.objects.clone(), store.key(name)?));
    let log = default_logstore(folder, store.objects.clone(), &url, &StorageConfig::default());
    let mut delta = DeltaTable::new(log);
    if store.lacks_folder(&format!("{name}/_delta_log")) {
        return Ok(delta);
    }

    let loaded = match as_of {
        Some(time) => delta.load_with_datetime(time).await,
        None => delta.load().await,
    };
    match loaded {
        Ok(()) | Err(DeltaTableError::NotATable(_)) => {}
        Err(error) => return Err(error.into()),
    }

    // For a time before its log begins, Delta gives the oldest version there is.
    if let Some(time) = as_of
        && let Some(version) = delta.version()
    {
        let commit = store.key(&format!("{name}/_delta_log/{version:020}.json"))?;
        let committed = store.objects.head(&commit).await?.last_modified;
        if committed.timestamp_millis() > time.timestamp_millis() {
            return Err(Error::failed(format!("its history begins at {committed}, after {time}")));
        }
    }
    Ok(delta)
}

fn units_tag(file: &LogicalFileView) -> Option<String> {
    #[expect(deprecated, reason = "nothing else gives a file's tags")]
    file.add_action().tags?.remove(UNITS_TAG)?
}

/// Text that sorts files by their first unit, whatever their random names.
pub(in crate::lake) fn first_key(file: &LogicalFileView) -> String {
    units_tag(file).unwrap_or_default().chars().take(128).collect()
}

/// A file as its entry describes it. One without our tag is a single [`FOREIGN`] unit.
pub(super) fn data_file(view: &LogicalFileView) -> Result<DataFile> {
    let units = match units_tag(view) {
        Some(units) => serde_json::from_str(&units)?,
        None => {
            let rows = view.num_records().unwrap_or(0);
            vec![Unit { key: FOREIGN.to_owned(), rows, ..Unit::default() }]
        }
    };
    Ok(DataFile { name: view.path().into_owned(), size: view.size() as u64, units })
}

/// The entries that remove the `old` files and add the `new` ones.
fn file_actions(new: &[DataFile], old: &[DataFile], change: Change) -> Result<Vec<Action>> {
    let now_ms = Utc::now().timestamp_millis();
    let data_change = change == Change::Rows;
    let mut actions = Vec::new();

    for file in old {
        actions.push(Action::Remove(Remove {
            path: file.name.clone(),
            data_change,
            deletion_timestamp: Some(now_ms),
            ..Remove::default()
        }));
    }

    for file in new {
        let units = serde_json::to_string(&file.units)?;
        actions.push(Action::Add(Add {
            path: file.name.clone(),
            size: file.size as i64,
            modification_time: now_ms,
            data_change,
            stats: Some(format!(r#"{{"numRecords":{}}}"#, file.rows())),
            tags: Some(HashMap::from([(UNITS_TAG.to_owned(), Some(units))])),
            ..Add::default()
        }));
    }
    Ok(actions)
}

/// What Delta's history calls a commit that removes the `old` files.
fn operation(change: Change, old: &[DataFile]) -> DeltaOperation {
    match change {
        Change::Rows => {
            let mode = if old.is_empty() { SaveMode::Append } else { SaveMode::Overwrite };
            DeltaOperation::Write { mode, partition_by: None, predicate: None }
        }
        Change::Layout => {
            DeltaOperation::Optimize { predicate: None, target_size: MERGED_BYTES as i64 }
        }
    }
}

impl Table {
    /// Fails with [`Kind::Conflict`] if the table has changed since it was opened.
    pub(super) fn commit(
        &mut self,
        schema: &Schema,
        new: Vec<DataFile>,
        old: &[DataFile],
        change: Change,
    ) -> Result<()> {
        let mut actions = self.schema_actions(schema)?;
        actions.extend(file_actions(&new, old, change)?);

        let seen = self.delta.state.as_ref().map(|state| state as &dyn TableReference);
        let commit = CommitBuilder::from(CommitProperties::default().with_max_retries(0))
            .with_actions(actions)
            .build(seen, self.delta.log_store(), operation(change, old));
        let done = block_on(commit.into_future()).map_err(|error| self.commit_error(&error))?;

        self.delta.state = Some(done.snapshot());
        self.files.retain(|file| old.iter().all(|old| old.name != file.name));
        self.files.extend(new);
        Ok(())
    }

    /// The entries that create the table or change its columns; none if it has this schema.
    fn schema_actions(&self, schema: &Schema) -> Result<Vec<Action>> {
        let columns: StructType = schema.try_into_kernel()?;
        let no_partitions = [""; 0];

        Ok(match &self.delta.state {
            None => vec![
                Action::Protocol(serde_json::from_str(PROTOCOL)?),
                Action::Metadata(new_metadata(&columns, no_partitions, PROPERTIES)?),
            ],
            Some(state) if *state.schema() != columns => {
                vec![Action::Metadata(state.metadata().clone().with_schema(&columns)?)]
            }
            Some(_) => Vec::new(),
        })
    }

    /// Tells a lost race from other failures, by whether the log has moved on.
    fn commit_error(&self, error: &DeltaTableError) -> Error {
        let latest = block_on(load(&self.store, &self.name, None));
        let overtaken = latest.is_ok_and(|latest| latest.version() > self.version());

        let place = format!("committing to table `{}`", self.name);
        if overtaken {
            Error::new(Kind::Conflict, format!("{place}: another process committed first"))
        } else {
            Error::failed(format!("{place}: {error}"))
        }
    }

    /// Writes a checkpoint and removes the log before it, which ends time travel to older versions.
    pub fn drop_history(&self, before: DateTime<Utc>) -> Result<()> {
        let Some(version) = self.version() else { return Ok(()) };

        block_on(async {
            create_checkpoint(&self.delta, None).await?;
            let log = self.delta.log_store();
            cleanup_expired_logs_for(version, log.as_ref(), before.timestamp_millis(), None).await
        })?;
        Ok(())
    }

    /// The files that versions before the present one used, and when each was removed from the
    /// table.
    pub fn removed_files(&self) -> Result<HashMap<String, DateTime<Utc>>> {
        // Checkpoints forget removals after a week, so the commits themselves are read.
        let log = self.store.list(&format!("{}/_delta_log", self.name))?;
        let commits = log.files.iter().filter(|entry| entry.path.ends_with(".json"));

        let mut removed = HashMap::new();
        for commit in commits {
            let text = self.store.get(&commit.path)?.unwrap_or_default();
            for action in serde_json::Deserializer::from_slice(&text).into_iter() {
                let action: serde_json::Value = action?;
                let Some(path) = action["remove"]["path"].as_str() else { continue };

                let time_ms = action["remove"]["deletionTimestamp"].as_i64();
                let time = time_ms.and_then(DateTime::from_timestamp_millis);
                removed.insert(path.to_owned(), time.unwrap_or(commit.modified.into()));
            }
        }
        Ok(removed)
    }
}
