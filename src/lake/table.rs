//! A Delta table whose rows are grouped in units.
//!
//! Each data file's entry in the Delta log carries the list of its units with their fingerprints,
//! so rows and fingerprints land in one commit, and the log alone says what is up to date.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use chrono::{DateTime, Utc};
use deltalake_core::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use deltalake_core::kernel::transaction::{CommitBuilder, CommitProperties, TableReference};
use deltalake_core::kernel::{
    Action, Add, LogicalFileView, MetadataExt, Remove, StructType, new_metadata,
};
use deltalake_core::logstore::{StorageConfig, default_logstore};
use deltalake_core::protocol::{DeltaOperation, SaveMode};
use deltalake_core::{DeltaTable, DeltaTableError};
use object_store::ObjectStoreExt;
use object_store::prefix::PrefixStore;
use serde::{Deserialize, Serialize};

use super::block_on;
use super::file::{DataFile, FileReader, FileWriter, Unit};
use super::rows::Row;
use super::signals;
use super::store::Store;
use crate::base::error::{Error, Kind, Result, Within};

const UNITS_TAG: &str = "neurolake.units";
/// The key given to the rows of a file that another program wrote.
pub const FOREIGN: &str = "";
/// Files below this size are merged once there are more than `SMALL_FILES` of them.
const SMALL_BYTES: u64 = 8 << 20;
const SMALL_FILES: usize = 16;
const MERGED_BYTES: u64 = 64 << 20;

/// Where a unit's rows are.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Span {
    /// Relative to the lake.
    pub path: String,
    pub size: u64,
    pub rows: Range<usize>,
    /// The rows' share of the file's size.
    pub bytes: u64,
}

pub struct Table {
    pub name: String,
    store: Store,
    delta: DeltaTable,
    pub files: Vec<DataFile>,
}

/// A table's log, read up to now or up to `as_of`. It has no version if the table did not exist.
pub(super) async fn load(
    store: &Store,
    name: &str,
    as_of: Option<DateTime<Utc>>,
) -> Result<DeltaTable> {
    let url = store.url.join(&format!("{name}/")).map_err(Error::failed)?;
    let folder = Arc::new(PrefixStore::new(store.objects.clone(), store.key(name)?));
    let mut delta = DeltaTable::new(default_logstore(
        folder,
        store.objects.clone(),
        &url,
        &StorageConfig::default(),
    ));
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
    if let Some((time, version)) = as_of.zip(delta.version()) {
        let committed = store
            .objects
            .head(&store.key(&format!("{name}/_delta_log/{version:020}.json"))?)
            .await?
            .last_modified;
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
pub(super) fn first_key(file: &LogicalFileView) -> String {
    units_tag(file).unwrap_or_default().chars().take(128).collect()
}

/// The schema as Delta stores it and hands it back.
pub fn storable(schema: &Schema) -> Result<SchemaRef> {
    let delta: StructType = schema.try_into_kernel()?;
    Ok(Arc::new((&delta).try_into_arrow()?))
}

impl Table {
    pub(super) fn open(store: &Store, name: &str) -> Result<Self> {
        let delta = block_on(load(store, name, None))?;
        let mut files = Vec::new();
        for view in delta.state.iter().flat_map(|state| state.log_data()) {
            let units = match units_tag(&view) {
                Some(units) => serde_json::from_str(&units)?,
                None => vec![Unit {
                    key: FOREIGN.to_owned(),
                    rows: view.num_records().unwrap_or(0),
                    ..Unit::default()
                }],
            };
            files.push(DataFile {
                name: view.path().into_owned(),
                size: view.size() as u64,
                units,
            });
        }
        files.sort_by(|a, b| {
            a.units.first().map(|unit| &unit.key).cmp(&b.units.first().map(|unit| &unit.key))
        });
        Ok(Self { name: name.to_owned(), store: store.clone(), delta, files })
    }

    /// `None` until the first commit.
    pub fn version(&self) -> Option<u64> {
        self.delta.version()
    }

    pub fn schema(&self) -> Option<SchemaRef> {
        self.delta.state.as_ref().map(|state| state.snapshot().arrow_schema())
    }

    pub fn units(&self) -> impl Iterator<Item = &Unit> {
        self.files.iter().flat_map(|file| &file.units)
    }

    /// Where each unit's rows are, by key.
    pub fn spans(&self) -> BTreeMap<&str, Span> {
        let mut spans = BTreeMap::new();
        for file in &self.files {
            let (path, row_bytes) =
                (format!("{}/{}", self.name, file.name), file.size / file.rows().max(1) as u64);
            let span = |rows: Range<usize>| Span {
                path: path.clone(),
                size: file.size,
                bytes: row_bytes * rows.len() as u64,
                rows,
            };
            spans.extend(file.spans().map(|(unit, rows)| (unit.key.as_str(), span(rows))));
        }
        spans
    }

    fn reader(&self, file: &DataFile) -> Result<FileReader> {
        FileReader::open(&self.store, &format!("{}/{}", self.name, file.name), file.size)
    }

    /// The rows of the units whose key `wanted` accepts, in no set order of units.
    pub fn rows<R: Row>(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<R>> {
        let mut found = Vec::new();
        for file in &self.files {
            let mut ranges: Vec<Range<usize>> = Vec::new();
            for (_, rows) in file.spans().filter(|(unit, _)| unit.rows > 0 && wanted(&unit.key)) {
                match ranges.last_mut() {
                    Some(last) if last.end == rows.start => last.end = rows.end,
                    _ => ranges.push(rows),
                }
            }
            if !ranges.is_empty() {
                for batch in self.reader(file)?.read(ranges, |_| true)? {
                    found.extend(R::read(&batch?).within(format!("table `{}`", self.name))?);
                }
            }
        }
        Ok(found)
    }

    pub fn writer(&self, schema: SchemaRef) -> Result<FileWriter> {
        FileWriter::create(&self.store, &self.name, schema)
    }

    /// Stores one batch as the unit `key`, in place of that unit and the `obsolete` ones.
    pub fn put(
        &mut self,
        key: &str,
        fingerprint: &str,
        batch: &RecordBatch,
        obsolete: &dyn Fn(&str) -> bool,
    ) -> Result<()> {
        let mut writer = self.writer(batch.schema())?;
        writer.write(batch)?;
        writer.end_unit(key, fingerprint, serde_json::Value::Null);
        self.replace(&batch.schema(), vec![writer.finish()?], obsolete)
    }

    /// In one commit, adds `new` files and removes the units that they replace or that are
    /// `obsolete`. Units that shared a file with those are copied, not computed again.
    pub fn replace(
        &mut self,
        schema: &SchemaRef,
        mut new: Vec<DataFile>,
        obsolete: &dyn Fn(&str) -> bool,
    ) -> Result<()> {
        let replaced: HashSet<String> =
            new.iter().flat_map(|file| &file.units).map(|unit| unit.key.clone()).collect();
        let goes = |unit: &Unit| replaced.contains(&unit.key) || obsolete(&unit.key);
        let old: Vec<DataFile> =
            self.files.iter().filter(|file| file.units.iter().any(goes)).cloned().collect();
        for file in old.iter().filter(|file| !file.units.iter().all(goes)) {
            new.push(self.copy(schema, std::slice::from_ref(file), &|unit| !goes(unit))?);
        }
        if self.version().is_none() || !new.is_empty() || !old.is_empty() {
            self.commit(schema, new, &old, true)?;
        }
        Ok(())
    }

    /// In one commit, drops the `obsolete` units, and passes the other units' rows through `edit`.
    /// Those that it changes get the fingerprint that `restamp` makes of their old one.
    pub fn edit(
        &mut self,
        obsolete: &dyn Fn(&str) -> bool,
        edit: &dyn Fn(&RecordBatch) -> Result<RecordBatch>,
        restamp: &dyn Fn(&str) -> String,
    ) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        let mut new = Vec::new();
        for file in &self.files {
            let reader = self.reader(file)?;
            for (unit, rows) in file.spans().filter(|(unit, _)| !obsolete(&unit.key)) {
                // Signals are read only for a unit that changes.
                let mut changes = false;
                for batch in reader
                    .read(vec![rows.clone()], |field| !signals::is_signal(field.data_type()))?
                {
                    let batch = batch?;
                    changes |= edit(&batch)? != batch;
                }
                if changes {
                    let mut writer = self.writer(schema.clone())?;
                    reader
                        .read(vec![rows], |_| true)?
                        .try_for_each(|batch| writer.write(&edit(&batch?)?))?;
                    writer.end_unit(&unit.key, &restamp(&unit.fingerprint), unit.note.clone());
                    new.push(writer.finish()?);
                }
            }
        }
        self.replace(&schema, new, obsolete)
    }

    /// Merges small files, so that many small passes do not slow the table down.
    pub fn compact(&mut self) -> Result<()> {
        let ours = |file: &&DataFile| {
            file.size < SMALL_BYTES && file.units.iter().all(|unit| unit.key != FOREIGN)
        };
        let small: Vec<DataFile> = self.files.iter().filter(ours).cloned().collect();
        let Some(schema) = self.schema().filter(|_| small.len() > SMALL_FILES) else {
            return Ok(());
        };
        let merged_files = small.iter().map(|file| file.size).sum::<u64>().div_ceil(MERGED_BYTES);
        let merged = small
            .chunks(small.len().div_ceil(merged_files as usize))
            .map(|files| self.copy(&schema, files, &|_| true));
        self.commit(&schema, merged.collect::<Result<_>>()?, &small, false)
    }

    fn copy(
        &self,
        schema: &SchemaRef,
        files: &[DataFile],
        keep: &dyn Fn(&Unit) -> bool,
    ) -> Result<DataFile> {
        let mut writer = self.writer(schema.clone())?;
        for file in files {
            let kept = || file.spans().filter(|(unit, _)| keep(unit));
            for batch in
                self.reader(file)?.read(kept().map(|(_, rows)| rows).collect(), |_| true)?
            {
                writer.write(&batch?)?;
            }
            writer.end_copied_units(kept().map(|(unit, _)| unit.clone()));
        }
        writer.finish()
    }

    /// Fails with [`Kind::Conflict`] if the table has changed since it was opened.
    fn commit(
        &mut self,
        schema: &Schema,
        new: Vec<DataFile>,
        old: &[DataFile],
        data_change: bool,
    ) -> Result<()> {
        let columns: StructType = schema.try_into_kernel()?;
        let mut actions = Vec::new();
        match &self.delta.state {
            None => {
                actions.push(Action::Protocol(serde_json::from_str(
                    r#"{"minReaderVersion": 1, "minWriterVersion": 2}"#,
                )?));
                // Old log entries stay, for time travel, until `vacuum` or `forget` removes them.
                let properties = [
                    ("delta.checkpointInterval", "10"),
                    ("delta.enableExpiredLogCleanup", "false"),
                ];
                actions.push(Action::Metadata(new_metadata(&columns, [""; 0], properties)?));
            }
            Some(state) if *state.schema() != columns => {
                actions.push(Action::Metadata(state.metadata().clone().with_schema(&columns)?))
            }
            Some(_) => {}
        }
        let now = Utc::now().timestamp_millis();
        let remove = |file: &DataFile| Remove {
            path: file.name.clone(),
            data_change,
            deletion_timestamp: Some(now),
            ..Remove::default()
        };
        actions.extend(old.iter().map(remove).map(Action::Remove));
        for file in &new {
            actions.push(Action::Add(Add {
                path: file.name.clone(),
                size: file.size as i64,
                modification_time: now,
                data_change,
                stats: Some(format!(r#"{{"numRecords":{}}}"#, file.rows())),
                tags: Some(HashMap::from([(
                    UNITS_TAG.to_owned(),
                    Some(serde_json::to_string(&file.units)?),
                )])),
                ..Add::default()
            }));
        }
        let operation = match (data_change, old.is_empty()) {
            (false, _) => {
                DeltaOperation::Optimize { predicate: None, target_size: MERGED_BYTES as i64 }
            }
            (_, appends) => DeltaOperation::Write {
                mode: if appends { SaveMode::Append } else { SaveMode::Overwrite },
                partition_by: None,
                predicate: None,
            },
        };
        let seen = self.delta.state.as_ref().map(|state| state as &dyn TableReference);
        let commit = CommitBuilder::from(CommitProperties::default().with_max_retries(0))
            .with_actions(actions);
        match block_on(commit.build(seen, self.delta.log_store(), operation).into_future()) {
            Ok(done) => self.delta.state = Some(done.snapshot()),
            Err(error) => {
                let overtaken = block_on(load(&self.store, &self.name, None))
                    .is_ok_and(|latest| latest.version() > self.version());
                let (kind, why) = if overtaken {
                    (Kind::Conflict, "another process committed first".to_owned())
                } else {
                    (Kind::Failed, error.to_string())
                };
                return Err(Error::new(
                    kind,
                    format!("committing to table `{}`: {why}", self.name),
                ));
            }
        }
        self.files.retain(|file| old.iter().all(|old| old.name != file.name));
        self.files.extend(new);
        Ok(())
    }

    /// Writes a checkpoint and removes the log before it, which ends time travel to older versions.
    pub fn drop_history(&self, before: DateTime<Utc>) -> Result<()> {
        let Some(version) = self.version() else { return Ok(()) };
        block_on(async {
            deltalake_core::checkpoints::create_checkpoint(&self.delta, None).await?;
            deltalake_core::checkpoints::cleanup_expired_logs_for(
                version,
                self.delta.log_store().as_ref(),
                before.timestamp_millis(),
                None,
            )
            .await
        })?;
        Ok(())
    }

    /// The files that versions before the present one used, and when each was removed from the table.
    pub fn removed_files(&self) -> Result<HashMap<String, DateTime<Utc>>> {
        let mut removed = HashMap::new();
        let folder = format!("{}/_delta_log", self.name);
        // Checkpoints forget removals after a week, so the commits themselves are read.
        for entry in
            self.store.list(&folder)?.files.iter().filter(|entry| entry.path.ends_with(".json"))
        {
            for action in serde_json::Deserializer::from_slice(
                &self.store.get(&entry.path)?.unwrap_or_default(),
            )
            .into_iter::<serde_json::Value>()
            {
                let remove = &action?["remove"];
                let time =
                    remove["deletionTimestamp"].as_i64().and_then(DateTime::from_timestamp_millis);
                removed.extend(
                    remove["path"]
                        .as_str()
                        .map(|path| (path.to_owned(), time.unwrap_or(entry.modified.into()))),
                );
            }
        }
        Ok(removed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lake::Lake;
    use crate::lake::rows::{batch_of, row};

    row! {
        /// A test row.
        pub struct Number {
            value: i32,
        }
    }

    fn lake() -> (tempfile::TempDir, Lake) {
        let folder = tempfile::Builder::new().prefix("a b%x#?é").tempdir().unwrap();
        let lake = Lake::open(folder.path().to_str().unwrap()).unwrap();
        (folder, lake)
    }

    fn put(table: &mut Table, key: &str, value: i32) -> Result<()> {
        table.put(key, &value.to_string(), &Number::batch(&[Number { value }]), &|_| false)
    }

    fn values(lake: &Lake) -> Vec<i32> {
        let mut values: Vec<i32> = lake
            .table("t")
            .unwrap()
            .rows::<Number>(|_| true)
            .unwrap()
            .iter()
            .map(|row| row.value)
            .collect();
        values.sort_unstable();
        values
    }

    #[test]
    fn units_outlast_compaction_checkpoints_and_a_neighbours_replacement() {
        let (_folder, lake) = lake();
        let mut table = lake.table("t").unwrap();
        (0..22).for_each(|value| put(&mut table, &format!("k{value}"), value).unwrap());
        table.compact().unwrap();
        assert_eq!(table.files.len(), 1);
        put(&mut table, "k0", 22).unwrap();
        assert_eq!(values(&lake), (1..=22).collect::<Vec<_>>());
        let reopened = lake.table("t").unwrap();
        assert_eq!(reopened.units().find(|unit| unit.key == "k7").unwrap().fingerprint, "7");
        assert_eq!(reopened.rows::<Number>(|key| key == "k7").unwrap(), [Number { value: 7 }]);
    }

    #[test]
    fn the_later_of_two_writers_commits_nothing() {
        let (_folder, lake) = lake();
        for round in 0..2 {
            let (mut first, mut second) = (lake.table("t").unwrap(), lake.table("t").unwrap());
            put(&mut first, "k", round).unwrap();
            assert_eq!(put(&mut second, "k", 9).unwrap_err().kind, Kind::Conflict);
            assert_eq!(values(&lake), [round]);
        }
    }

    #[test]
    fn signal_pages_read_the_same_by_parquet_and_by_position() {
        let (_folder, lake) = lake();
        let values = crate::testing::noise(20_001, 0);
        let batch = batch_of([("eeg", signals::column(values.clone(), &[1, 0, 20_000]))]).unwrap();
        let mut table = lake.table("t").unwrap();
        table.put("k", "", &batch, &|_| false).unwrap();
        let file = table.reader(&table.files[0]).unwrap();
        assert_eq!(file.read(vec![0..2, 2..3], |_| true).unwrap().next().unwrap().unwrap(), batch);
        assert_eq!(
            signals::read_row(&file.bytes, signals::row_ends(&file, "eeg").unwrap()[2], 20_000)
                .unwrap(),
            values[1..]
        );
    }
}
