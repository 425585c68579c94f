//! A table's Delta log: reading it, and committing to it.
//!
//! A commit is never retried. If another process committed first, what this one computed may be out
//! of date, so the caller is told and nothing changes.

use std::sync::Arc;

use arrow::datatypes::Schema;
use chrono::{DateTime, Utc};
use deltalake_core::kernel::engine::arrow_conversion::TryIntoKernel;
use deltalake_core::kernel::transaction::{CommitBuilder, CommitProperties, TableReference};
use deltalake_core::kernel::{Action, Add, MetadataExt, Remove, StructType, new_metadata};
use deltalake_core::logstore::{StorageConfig, default_logstore};
use deltalake_core::protocol::{DeltaOperation, SaveMode};
use deltalake_core::table::state::DeltaTableState;
use deltalake_core::{DeltaTable, DeltaTableError};
use object_store::ObjectStoreExt;
use object_store::prefix::PrefixStore;

use super::{Table, entry};
use crate::base::error::{Error, Kind, Result};
use crate::lake::block_on;
use crate::lake::file::DataFile;
use crate::lake::store::Store;

const PROTOCOL: &str = r#"{"minReaderVersion": 1, "minWriterVersion": 2}"#;
/// Old log entries stay, for time travel, until `vacuum` or `forget` removes them. The two also mark
/// a table as ours after another program has rewritten all its files.
const PROPERTIES: [(&str, &str); 2] =
    [("delta.checkpointInterval", "10"), ("delta.enableExpiredLogCleanup", "false")];
/// The property of a table that no stage writes any more.
const DROPPED: &str = "neurolake.dropped";
/// A checkpoint lists every file, so a table gets one only for about this many files a commit.
const CHECKPOINTED_FILES_PER_COMMIT: usize = 20;

/// What a commit changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Rows,
    /// The same rows move to other files.
    Layout,
    /// Rows go for good, and no checkpoint remembers the names of their files.
    Erasure,
    /// The table goes.
    Drop,
}

/// Which version of a table.
#[derive(Debug, Clone, Copy)]
pub enum When {
    Now,
    Time(DateTime<Utc>),
    Version(u64),
}

/// A table's log. It has no version if the table did not exist.
pub(in crate::lake) async fn load(store: &Store, name: &str, when: When) -> Result<DeltaTable> {
    let url = store.url.join(&format!("{name}/")).map_err(Error::failed)?;
    let folder = Arc::new(PrefixStore::new(store.objects.clone(), store.key(name)?));
    let log = default_logstore(folder, store.objects.clone(), &url, &StorageConfig::default());
    let mut delta = DeltaTable::new(log);
    if store.lacks_folder(&format!("{name}/_delta_log")) {
        return Ok(delta);
    }

    let loaded = match when {
        When::Now => delta.load().await,
        When::Time(time) => delta.load_with_datetime(time).await,
        When::Version(version) => delta.load_version(version).await,
    };
    match loaded {
        Ok(()) | Err(DeltaTableError::NotATable(_)) => {}
        Err(error) => return Err(error.into()),
    }

    // For a time before its log begins, Delta gives the oldest version there is.
    if let When::Time(time) = when
        && let Some(version) = delta.version()
    {
        let commit = store.key(&commit_path(name, version))?;
        let committed = store.objects.head(&commit).await?.last_modified;
        if committed.timestamp_millis() > time.timestamp_millis() {
            return Err(Error::failed(format!("its history begins at {committed}, after {time}")));
        }
    }
    Ok(delta)
}

fn commit_path(table: &str, version: u64) -> String {
    format!("{table}/_delta_log/{version:020}.json")
}

pub(in crate::lake) fn property<'a>(state: &'a DeltaTableState, name: &str) -> Option<&'a str> {
    state.metadata().configuration().get(name).map(String::as_str)
}

pub(in crate::lake) fn is_dropped(state: &DeltaTableState) -> bool {
    property(state, DROPPED).is_some() && state.log_data().num_files() == 0
}

/// What Delta's history calls a commit that removes the `old` files.
fn operation(change: Change, old: &[DataFile]) -> DeltaOperation {
    match change {
        Change::Rows => {
            let mode = if old.is_empty() { SaveMode::Append } else { SaveMode::Overwrite };
            DeltaOperation::Write { mode, partition_by: None, predicate: None }
        }
        Change::Layout => DeltaOperation::Optimize {
            predicate: None,
            target_size: super::merge::MERGED_BYTES as i64,
        },
        Change::Erasure | Change::Drop => DeltaOperation::Delete { predicate: None },
    }
}

impl Table {
    /// Whether a user made it with another program, be it in the place of one that was dropped.
    pub fn is_users(&self) -> bool {
        let Some(state) = &self.delta.state else { return false };
        let is_marked =
            PROPERTIES.iter().all(|&(name, value)| property(state, name) == Some(value));
        let is_taken_over = property(state, DROPPED).is_some() && !is_dropped(state);
        (!is_marked || is_taken_over)
            && self.files.iter().chain(&self.lost).all(DataFile::is_foreign)
    }

    pub fn require_ours(&self) -> Result<()> {
        if !self.is_users() {
            return Ok(());
        }
        Err(Error::failed(format!(
            "{}/{} is a table that neurolake did not make, and it would be replaced; give it or \
             the stage another name",
            self.store, self.name
        )))
    }

    /// Whether another process has committed since this version was read.
    pub fn is_overtaken(&self) -> Result<bool> {
        let next = commit_path(&self.name, self.version().map_or(0, |version| version + 1));
        Ok(self.store.reader_if_there(&next, None)?.is_some())
    }

    /// Also takes the lost files out of the log. Fails with [`Kind::Conflict`] if the table has
    /// changed since it was opened.
    pub(super) fn commit(
        &mut self,
        schema: &Schema,
        new: Vec<DataFile>,
        old: &[DataFile],
        change: Change,
    ) -> Result<()> {
        let mut actions = Vec::new();
        if change != Change::Erasure {
            self.require_ours()?;
            actions = self.metadata_actions(schema, change)?;
        }
        actions.extend(self.file_actions(&new, old, change)?);

        let properties = CommitProperties::default()
            .with_max_retries(0)
            .with_create_checkpoint(self.may_checkpoint())
            .with_cleanup_expired_logs(Some(false));
        let seen = self.delta.state.as_ref().map(|state| state as &dyn TableReference);
        let commit = CommitBuilder::from(properties).with_actions(actions).build(
            seen,
            self.delta.log_store(),
            operation(change, old),
        );
        let done = block_on(commit.into_future()).map_err(|error| self.commit_error(&error))?;

        self.delta.state = Some(done.snapshot());
        let removed: std::collections::HashSet<_> = old.iter().map(|file| &file.name).collect();
        self.files.retain(|file| !removed.contains(&file.name));
        self.files.extend(new);
        self.lost.clear();
        self.written = true;
        Ok(())
    }

    /// Delta would write a checkpoint at every tenth commit. With many files, up to 9 of 10 of
    /// those are left out.
    fn may_checkpoint(&self) -> bool {
        let tens = (self.files.len() / (10 * CHECKPOINTED_FILES_PER_COMMIT)).clamp(1, 10) as u64;
        let commits = self.version().map_or(1, |version| version + 2);
        (commits / 10).is_multiple_of(tens)
    }

    /// The entries that remove the `old` and the lost files, and add the `new` ones.
    fn file_actions(
        &self,
        new: &[DataFile],
        old: &[DataFile],
        change: Change,
    ) -> Result<Vec<Action>> {
        let data_change = change != Change::Layout || !self.lost.is_empty();
        let removed_ms = if change == Change::Erasure { 0 } else { Utc::now().timestamp_millis() };

        let mut actions = Vec::new();
        for file in old.iter().chain(&self.lost) {
            actions.push(Action::Remove(Remove {
                path: file.name.clone(),
                data_change,
                deletion_timestamp: Some(removed_ms),
                ..Remove::default()
            }));
        }
        for file in new {
            let add = entry::add(&self.store, &self.name, file)?;
            actions.push(Action::Add(Add { data_change, ..add }));
        }
        Ok(actions)
    }

    /// The entries that create, drop or revive the table, or change its columns.
    fn metadata_actions(&self, schema: &Schema, change: Change) -> Result<Vec<Action>> {
        let columns: StructType = schema.try_into_kernel()?;
        let Some(state) = &self.delta.state else {
            let no_partitions = [""; 0];
            return Ok(vec![
                Action::Protocol(serde_json::from_str(PROTOCOL)?),
                Action::Metadata(new_metadata(&columns, no_partitions, PROPERTIES)?),
            ]);
        };

        let mut metadata = state.metadata().clone();
        if *state.schema() != columns {
            metadata = metadata.with_schema(&columns)?;
        }
        if change == Change::Drop {
            metadata = metadata.add_config_key(DROPPED.to_owned(), "true".to_owned())?;
        } else if property(state, DROPPED).is_some() {
            metadata = metadata.remove_config_key(DROPPED)?;
        }

        let is_changed = metadata != *state.metadata();
        Ok(is_changed.then_some(Action::Metadata(metadata)).into_iter().collect())
    }

    /// Tells a lost race from other failures, by whether the log has moved on.
    fn commit_error(&self, error: &DeltaTableError) -> Error {
        let place = format!("committing to table `{}`", self.name);
        if self.is_overtaken().unwrap_or(false) {
            Error::new(Kind::Conflict, format!("{place}: another process committed first"))
        } else {
            Error::failed(format!("{place}: {error}"))
        }
    }
}
