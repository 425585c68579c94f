//! A Delta table whose rows are grouped in units.
//!
//! Each data file's entry in the Delta log carries the list of its units with their fingerprints,
//! so rows and fingerprints land in one commit, and the log alone says what is up to date.

mod adopt;
mod entry;
mod erase;
mod history;
mod log;
mod merge;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use deltalake_core::DeltaTable;
use deltalake_core::kernel::StructType;
use deltalake_core::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use serde::{Deserialize, Serialize};

pub(super) use self::entry::first_key;
pub use self::entry::{UNITS_FOLDER, units_path};
pub use self::erase::Erasure;
use self::log::Change;
pub use self::log::When;
pub(super) use self::log::{is_dropped, load, property};
use super::block_on;
pub use super::file::FOREIGN;
use super::file::{DataFile, FileReader, FileWriter, Unit};
use super::rows::Row;
use super::store::Store;
use crate::base::error::{Result, Within};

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
    /// Its folder in the lake.
    pub name: String,
    store: Store,
    delta: DeltaTable,
    pub files: Vec<DataFile>,
    /// Files that the log names and the store lacks. The next commit takes them out.
    pub lost: Vec<DataFile>,
    /// Whether this process has committed to it.
    written: bool,
}

/// A fingerprint that no stage wants, with the settings of `fingerprint`.
pub fn outdated(fingerprint: &str) -> String {
    format!("{fingerprint}!")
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

impl Table {
    pub(super) fn open(store: &Store, name: &str, when: When) -> Result<Self> {
        let delta = block_on(load(store, name, when))?;

        let mut files = Vec::new();
        for view in delta.state.iter().flat_map(|state| state.log_data()) {
            files.push(entry::data_file(store, name, &view)?);
        }
        files.sort_by(|a, b| {
            let [a, b] = [a, b].map(|file| file.units.first().map(|unit| &unit.key));
            a.cmp(&b)
        });

        let name = name.to_owned();
        Ok(Self { name, store: store.clone(), delta, files, lost: Vec::new(), written: false })
    }

    /// Moves the files that are gone or cut short to [`Self::lost`]. Their units then count as not
    /// computed.
    pub fn set_aside_lost(&mut self) -> Result<()> {
        let named: Vec<_> = self.files.iter().map(|file| (self.path_of(file), file.size)).collect();
        let mut is_whole = self.store.whole_parquet_files(&self.name, &named)?.into_iter();
        self.lost.extend(self.files.extract_if(.., |_| is_whole.next() == Some(false)));
        Ok(())
    }

    /// The paths of the lists of units that the log names, and that cannot be read.
    pub fn lost_lists(&self) -> Vec<String> {
        let foreign = self.files.iter().filter(|file| file.is_foreign());
        let unknown: HashSet<&str> = foreign.map(|file| file.name.as_str()).collect();

        let views = self.delta.state.iter().flat_map(|state| state.log_data());
        views
            .filter(|view| matches!(entry::Tag::of(view), entry::Tag::Start(_)))
            .filter(|view| unknown.contains(&*view.path()))
            .map(|view| units_path(&self.name, &view.path()))
            .collect()
    }

    /// Makes a unit count as out of date, without its looking like a change of settings.
    pub fn outdate(&mut self, key: &str) {
        let units = self.files.iter_mut().flat_map(|file| &mut file.units);
        for unit in units.filter(|unit| unit.key == key) {
            unit.fingerprint = outdated(&unit.fingerprint);
        }
    }

    /// False before the first commit, and once it is dropped.
    pub fn exists(&self) -> bool {
        self.delta.state.as_ref().is_some_and(|state| !is_dropped(state))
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
    pub fn path_of(&self, file: &DataFile) -> String {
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
            let batches = if file.is_foreign() && wanted(FOREIGN) {
                // Another program need not say in the log how many rows it wrote.
                self.reader(file)?.read_all(|_| true)?
            } else if ranges.is_empty() {
                continue;
            } else {
                self.reader(file)?.read(ranges, |_| true)?
            };

            for batch in batches {
                found.extend(R::read(&batch?).within(format!("table `{}`", self.name))?);
            }
        }
        Ok(found)
    }

    /// Starts a data file. It is no part of the table until [`Self::replace`] commits it.
    pub fn writer(&self, schema: SchemaRef) -> Result<FileWriter> {
        self.require_ours()?;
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
        writer.end_unit(key, fingerprint, None);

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
        if !self.exists() || !new.is_empty() || !old.is_empty() || !self.lost.is_empty() {
            self.commit(schema, new, &old, Change::Rows)?;
        }
        Ok(())
    }

    /// Removes the `obsolete` units, and takes the lost files out of the log.
    pub fn remove(&mut self, obsolete: &dyn Fn(&str) -> bool) -> Result<()> {
        let Some(schema) = self.schema().filter(|_| self.exists()) else { return Ok(()) };
        self.replace(&schema, Vec::new(), obsolete)
    }

    /// Empties the table and hides it from SQL. Its history stays until a vacuum.
    pub fn drop_table(&mut self) -> Result<()> {
        let Some(schema) = self.schema() else { return Ok(()) };
        self.commit(&schema, Vec::new(), &self.files.clone(), Change::Drop)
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
