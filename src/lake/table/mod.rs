//! A Delta table whose rows are grouped in units.
//!
//! Each data file's entry in the Delta log carries the list of its units with their fingerprints,
//! so rows and fingerprints land in one commit, and the log alone says what is up to date.

mod log;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use deltalake_core::DeltaTable;
use deltalake_core::kernel::StructType;
use deltalake_core::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use serde::{Deserialize, Serialize};

use self::log::Change;
pub(super) use self::log::{first_key, load};
use super::file::{DataFile, FileReader, FileWriter, Unit};
use super::rows::Row;
use super::store::Store;
use super::{block_on, signals};
use crate::base::error::{Result, Within};

/// The key given to the rows of a file that another program wrote.
pub const FOREIGN: &str = "";
/// Files below this size are merged once there are more than `SMALL_FILES` of them.
const SMALL_BYTES: u64 = 8 << 20;
const SMALL_FILES: usize = 16;
/// The size that merging aims at.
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

/// One version of a table. It follows its own commits, and not those of other processes.
pub struct Table {
    pub name: String,
    store: Store,
    delta: DeltaTable,
    pub files: Vec<DataFile>,
}

/// The schema as Delta stores it and hands it back.
pub fn storable(schema: &Schema) -> Result<SchemaRef> {
    let delta: StructType = schema.try_into_kernel()?;
    Ok(Arc::new((&delta).try_into_arrow()?))
}

/// The rows of the units whose key `wanted` accepts. Neighbours are joined into one range.
fn wanted_ranges(file: &DataFile, wanted: impl Fn(&str) -> bool) -> Vec<Range<usize>> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for (_, rows) in file.spans().filter(|(unit, _)| unit.rows > 0 && wanted(&unit.key)) {
        match ranges.last_mut() {
            Some(last) if last.end == rows.start => last.end = rows.end,
            _ => ranges.push(rows),
        }
    }
    ranges
}

/// Whether `edit` changes any of these rows. Their signals, most of the bytes, are not read.
fn would_change(
    reader: &FileReader,
    rows: Range<usize>,
    edit: &dyn Fn(&RecordBatch) -> Result<RecordBatch>,
) -> Result<bool> {
    let mut changes = false;
    for batch in reader.read(vec![rows], |field| !signals::is_signal(field.data_type()))? {
        let batch = batch?;
        changes |= edit(&batch)? != batch;
    }
    Ok(changes)
}

impl Table {
    pub(super) fn open(store: &Store, name: &str) -> Result<Self> {
        let delta = block_on(load(store, name, None))?;

        let mut files = Vec::new();
        for view in delta.state.iter().flat_map(|state| state.log_data()) {
            files.push(log::data_file(&view)?);
        }
        files.sort_by(|a, b| {
            let [a, b] = [a, b].map(|file| file.units.first().map(|unit| &unit.key));
            a.cmp(&b)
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
            let path = self.path_of(file);
            let row_bytes = file.size / file.rows().max(1) as u64;

            for (unit, rows) in file.spans() {
                let bytes = row_bytes * rows.len() as u64;
                let span = Span { path: path.clone(), size: file.size, rows, bytes };
                spans.insert(unit.key.as_str(), span);
            }
        }
        spans
    }

    /// A file's path in the lake.
    fn path_of(&self, file: &DataFile) -> String {
        format!("{}/{}", self.name, file.name)
    }

    fn reader(&self, file: &DataFile) -> Result<FileReader> {
        FileReader::open(&self.store, &self.path_of(file), file.size)
    }

    /// The rows of the units whose key `wanted` accepts, in no set order of units.
    pub fn rows<R: Row>(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<R>> {
        let mut found = Vec::new();
        for file in &self.files {
            let ranges = wanted_ranges(file, &wanted);
            if ranges.is_empty() {
                continue;
            }

            for batch in self.reader(file)?.read(ranges, |_| true)? {
                found.extend(R::read(&batch?).within(format!("table `{}`", self.name))?);
            }
        }
        Ok(found)
    }

    /// Starts a data file. It is no part of the table until [`Self::replace`] commits it.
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

        // A first commit is made even without files, so that the table exists.
        if self.version().is_none() || !new.is_empty() || !old.is_empty() {
            self.commit(schema, new, &old, Change::Rows)?;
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
            for (unit, rows) in file.spans() {
                if obsolete(&unit.key) || !would_change(&reader, rows.clone(), edit)? {
                    continue;
                }

                let mut writer = self.writer(schema.clone())?;
                for batch in reader.read(vec![rows], |_| true)? {
                    writer.write(&edit(&batch?)?)?;
                }
                writer.end_unit(&unit.key, &restamp(&unit.fingerprint), unit.note.clone());
                new.push(writer.finish()?);
            }
        }

        self.replace(&schema, new, obsolete)
    }

    /// Merges small files, so that many small passes do not slow the table down.
    pub fn compact(&mut self) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };

        let is_ours = |file: &DataFile| file.units.iter().all(|unit| unit.key != FOREIGN);
        let small = self.files.iter().filter(|file| file.size < SMALL_BYTES && is_ours(file));
        let small: Vec<DataFile> = small.cloned().collect();
        if small.len() <= SMALL_FILES {
            return Ok(());
        }

        let total_bytes: u64 = small.iter().map(|file| file.size).sum();
        let merged_count = total_bytes.div_ceil(MERGED_BYTES) as usize;
        let mut merged = Vec::new();
        for files in small.chunks(small.len().div_ceil(merged_count)) {
            merged.push(self.copy(&schema, files, &|_| true)?);
        }

        self.commit(&schema, merged, &small, Change::Layout)
    }

    /// Writes the units of `files` that `keep` accepts into one new file.
    fn copy(
        &self,
        schema: &SchemaRef,
        files: &[DataFile],
        keep: &dyn Fn(&Unit) -> bool,
    ) -> Result<DataFile> {
        let mut writer = self.writer(schema.clone())?;
        for file in files {
            let (units, ranges): (Vec<&Unit>, Vec<_>) =
                file.spans().filter(|(unit, _)| keep(unit)).unzip();

            for batch in self.reader(file)?.read(ranges, |_| true)? {
                writer.write(&batch?)?;
            }
            writer.end_copied_units(units.into_iter().cloned());
        }
        writer.finish()
    }
}

#[cfg(test)]
mod tests;
