//! Taking rows out of a table for good, whichever program wrote it.
//!
//! Each file that has any is replaced by one with its other rows, in the same partition. Other
//! files, and the table's columns and properties, stay as they are.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{Schema, SchemaRef};

use super::Table;
use super::log::Change;
use crate::base::error::{Error, Result};
use crate::lake::file::{DataFile, FileWriter};
use crate::lake::rows::batch_of;
use crate::lake::signals;

/// The features of Delta that ask nothing of a writer who only removes rows.
const HARMLESS_FEATURES: [&str; 4] =
    ["appendOnly", "invariants", "checkConstraints", "timestampNtz"];

/// What is to go from a table.
pub struct Erasure<'a> {
    /// Accepts the keys of the units that go whole.
    pub units: &'a dyn Fn(&str) -> bool,
    /// What is left of some rows. They have their partition's columns too, as text.
    pub rows: &'a dyn Fn(&RecordBatch) -> Result<RecordBatch>,
    /// The fingerprint of a unit whose rows have changed, given its old one.
    pub restamp: &'a dyn Fn(&str) -> String,
}

fn with_partition(batch: RecordBatch, file: &DataFile) -> Result<RecordBatch> {
    if file.partition.is_empty() {
        return Ok(batch);
    }

    let names = batch.schema_ref().fields().iter().map(|field| field.name().clone());
    let mut columns: Vec<(String, ArrayRef)> = names.zip(batch.columns().to_vec()).collect();
    columns.retain(|(name, _)| !file.partition.contains_key(name));
    for (name, value) in &file.partition {
        let values = StringArray::from(vec![value.as_deref(); batch.num_rows()]);
        columns.push((name.clone(), Arc::new(values)));
    }
    batch_of(columns)
}

impl Table {
    /// In one commit. Returns whether anything was to go; with `dry_run` it stays.
    pub fn erase(&mut self, erasure: &Erasure, dry_run: bool) -> Result<bool> {
        let Some(schema) = self.schema() else { return Ok(false) };

        let mut old = Vec::new();
        for file in &self.files {
            if self.has_any(file, erasure)? {
                old.push(file.clone());
            }
        }
        if dry_run || old.is_empty() && self.lost.is_empty() {
            return Ok(!old.is_empty());
        }
        self.require_plain()?;

        let mut new = Vec::new();
        for file in &old {
            new.extend(self.rest_of(file, &schema, erasure)?);
        }
        self.commit(&schema, new, &old, Change::Erasure)?;
        Ok(!old.is_empty())
    }

    /// Fails unless the table's rows are simply those of its files.
    pub fn require_plain(&self) -> Result<()> {
        let Some(state) = &self.delta.state else { return Ok(()) };
        let protocol = serde_json::to_value(state.protocol())?;

        let is_harmless =
            |feature: &serde_json::Value| HARMLESS_FEATURES.iter().any(|f| feature == f);
        let is_plain = match protocol["writerFeatures"].as_array() {
            Some(features) => features.iter().all(is_harmless),
            None => protocol["minWriterVersion"].as_u64().is_some_and(|version| version <= 3),
        };
        if !is_plain {
            return Err(Error::failed("it uses features of Delta that neurolake does not write"));
        }
        if super::log::property(state, "delta.appendOnly") == Some("true") {
            return Err(Error::failed("it is append-only"));
        }
        Ok(())
    }

    /// Signals, which are most of the bytes, are not read.
    fn has_any(&self, file: &DataFile, erasure: &Erasure) -> Result<bool> {
        if file.units.iter().any(|unit| (erasure.units)(&unit.key)) {
            return Ok(true);
        }

        let reader = self.reader(file)?;
        for batch in reader.read_all(|field| !signals::is_signal(field.data_type()))? {
            let batch = with_partition(batch?, file)?;
            if (erasure.rows)(&batch)? != batch {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The file that takes the place of `file`, unless nothing is left.
    fn rest_of(
        &self,
        file: &DataFile,
        schema: &SchemaRef,
        erasure: &Erasure,
    ) -> Result<Option<DataFile>> {
        let stored = schema.fields().iter().filter(|own| !file.partition.contains_key(own.name()));
        let stored = Arc::new(Schema::new(stored.cloned().collect::<Vec<_>>()));
        let mut writer = FileWriter::beside(&self.store, &self.name, file, stored)?;

        let reader = self.reader(file)?;
        for (unit, rows) in file.spans().filter(|(unit, _)| !(erasure.units)(&unit.key)) {
            let rows = if file.is_foreign() { 0..reader.rows() } else { rows };

            let mut fingerprint = unit.fingerprint.clone();
            for batch in reader.read(vec![rows], |_| true)? {
                let batch = with_partition(batch?, file)?;
                let rest = (erasure.rows)(&batch)?;
                if rest != batch {
                    fingerprint = (erasure.restamp)(&unit.fingerprint);
                }
                writer.write(&rest)?;
            }
            writer.end_unit(&unit.key, &fingerprint, unit.note.clone());
        }

        let rest = DataFile { partition: file.partition.clone(), ..writer.finish()? };
        if rest.units.is_empty() || rest.is_foreign() && rest.rows() == 0 {
            self.store.delete(&self.path_of(&rest))?;
            return Ok(None);
        }
        Ok(Some(rest))
    }
}
