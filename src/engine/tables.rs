//! A lake's tables as one pass sees them: what they hold, and what they are planned to hold.
//!
//! Each table's log is read once. A commit fails with a conflict if another process got in between,
//! so no decision rests on a table that has changed since.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::ipc::writer::StreamWriter;
use burn::tensor::Device;
use rayon::prelude::*;
use serde::Serialize;

use super::registry::Registry;
use super::target::{Change, Target, Units};
use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::lake::Lake;
use crate::lake::buckets::Buckets;
use crate::lake::rows::cells;
use crate::lake::store::Store;
use crate::lake::table::{Table, When};

/// What work on a recording finds where it runs, on the driver or on a worker.
pub struct Site {
    /// The lake's.
    pub store: Store,
    pub device: Device,
    pub registry: &'static Registry,
}

pub struct Tables {
    pub lake: Lake,
    pub device: Device,
    pub registry: &'static Registry,
    /// By folder.
    open: Rc<RefCell<HashMap<String, Rc<RefCell<Table>>>>>,
    /// The folders of the tables that are not under their own name.
    folders: HashMap<String, String>,
    /// What each table holds, or for `plan` would hold, after the stages so far.
    planned: RefCell<HashMap<String, Units>>,
}

/// A table without its lost files, so that what they held is computed again.
fn load(lake: &Lake, folder: &str, when: When) -> Result<Table> {
    let mut table = lake.table_at(folder, when)?;
    table.set_aside_lost()?;
    Ok(table)
}

/// Covers a batch's columns and values.
fn content_fingerprint(batch: &RecordBatch) -> Result<String> {
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(batch)?;
    Ok(blake3::hash(writer.get_ref()).to_hex()[..16].to_owned())
}

impl Tables {
    pub fn new(lake: Lake, device: &Device, registry: &'static Registry) -> Self {
        Self {
            lake,
            device: device.clone(),
            registry,
            open: Rc::default(),
            folders: HashMap::new(),
            planned: RefCell::default(),
        }
    }

    /// Reads several tables at once. A pass does so before it lists any source, so that no listing
    /// is older than the tables that it is compared with.
    pub fn read(&self, names: &[impl AsRef<str>]) -> Result<()> {
        let mut folders: Vec<&str> = names.iter().map(|name| self.folder(name.as_ref())).collect();
        folders.retain(|folder| !self.open.borrow().contains_key(*folder));

        let lake = &self.lake;
        let tables: Vec<Table> = folders
            .par_iter()
            .map(|folder| load(lake, folder, When::Now))
            .collect::<Result<_>>()?;
        for table in tables {
            self.hold(table);
        }
        Ok(())
    }

    /// Reads one version of a table, whatever has been committed since.
    pub fn read_version(&self, name: &str, version: u64) -> Result<()> {
        self.hold(load(&self.lake, self.folder(name), When::Version(version))?);
        Ok(())
    }

    fn hold(&self, table: Table) -> Rc<RefCell<Table>> {
        let folder = table.name.clone();
        let table = Rc::new(RefCell::new(table));
        self.open.borrow_mut().insert(folder, table.clone());
        table
    }

    /// The same lake, with every table still to be read.
    pub fn afresh(&self) -> Self {
        Self::new(self.lake.clone(), &self.device, self.registry)
    }

    /// The same tables with nothing planned, except that those in `names` are below `folder`.
    pub fn aside(&self, folder: &str, names: &[String]) -> Self {
        let moved = |name: &String| (name.clone(), format!("{folder}/{name}"));
        Self {
            open: self.open.clone(),
            folders: names.iter().map(moved).collect(),
            ..self.afresh()
        }
    }

    /// Where in the lake a table is.
    pub fn folder<'a>(&'a self, name: &'a str) -> &'a str {
        self.folders.get(name).map_or(name, String::as_str)
    }

    pub fn site(&self) -> Site {
        let store = self.lake.store.clone();
        Site { store, device: self.device.clone(), registry: self.registry }
    }

    pub fn get(&self, name: &str) -> Result<Rc<RefCell<Table>>> {
        let folder = self.folder(name);
        if let Some(table) = self.open.borrow().get(folder) {
            return Ok(table.clone());
        }
        Ok(self.hold(load(&self.lake, folder, When::Now)?))
    }

    /// Whether another process has committed to any table since it was read.
    pub fn are_overtaken(&self) -> Result<bool> {
        for table in self.open.borrow().values() {
            if table.borrow().is_overtaken()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn change(&self, target: &Target) -> Result<Change> {
        Ok(target.change(&self.get(&target.table)?.borrow()))
    }

    /// Stores one unit of `target`, if it is not there already, and drops the unwanted ones.
    pub fn put(
        &self,
        target: &Target,
        key: &str,
        batch: impl FnOnce() -> Result<RecordBatch>,
    ) -> Result<()> {
        let change = self.change(target)?;
        let unwanted = |key: &str| change.stale.contains(key) && !target.units.contains_key(key);
        let table = self.get(&target.table)?;

        if change.missing.iter().any(|missing| missing == key) {
            let batch = batch()?;
            return table.borrow_mut().put(key, &target.units[key], &batch, &unwanted);
        }
        table.borrow_mut().remove(&unwanted)
    }

    /// Brings a table to its target in one commit, with a file for each unit. `batches` gets the keys
    /// of the missing units, and gives their rows in the same order.
    pub fn put_all(
        &self,
        target: &Target,
        batches: impl FnOnce(&[String]) -> Result<Vec<RecordBatch>>,
    ) -> Result<()> {
        let Change { missing, stale, .. } = self.change(target)?;
        let batches = if missing.is_empty() { Vec::new() } else { batches(&missing)? };

        let table = self.get(&target.table)?;
        let mut files = Vec::new();
        for (key, batch) in missing.iter().zip(&batches) {
            let mut writer = table.borrow().writer(batch.schema())?;
            writer.write(batch)?;
            writer.end_unit(key, &target.units[key], None);
            files.push(writer.finish()?);
        }

        let obsolete = |key: &str| stale.contains(key);
        match batches.first() {
            Some(batch) => table.borrow_mut().replace(&batch.schema(), files, &obsolete),
            None => table.borrow_mut().remove(&obsolete),
        }
    }

    /// Makes a table hold `rows`, and writes only the [`Buckets`] that differ. The text column
    /// `member` decides a row's bucket. With `write` false, only plans to.
    pub fn overwrite_rows(
        &self,
        name: &str,
        rows: &RecordBatch,
        member: &str,
        write: bool,
    ) -> Result<()> {
        let members = (0..).zip(cells::<String>(rows, member)?);
        let groups = Buckets::new(name, rows.num_rows()).group(members, |(_, member)| member);

        let batch = |key: &String| -> Result<RecordBatch> {
            let positions = UInt32Array::from_iter_values(groups[key].iter().map(|(at, _)| *at));
            Ok(take_record_batch(rows, &positions)?)
        };
        let unit = |(key, _): (&String, _)| Ok((key.clone(), content_fingerprint(&batch(key)?)?));

        let target = Target::whole(name, groups.par_iter().map(unit).collect::<Result<_>>()?);
        if write {
            self.put_all(&target, |keys| keys.iter().map(batch).collect())?;
        }
        self.plan(name, target.units);
        Ok(())
    }

    /// Makes a small table hold `batch`, which `content` identifies. With `write` false, only plans
    /// to.
    pub fn overwrite(
        &self,
        name: &str,
        content: &impl Serialize,
        write: bool,
        batch: impl FnOnce() -> Result<RecordBatch>,
    ) -> Result<()> {
        let target = Target::whole(name, [(name.to_owned(), fingerprint(content))].into());
        if write {
            self.put(&target, name, batch)?;
        }
        self.plan(name, target.units);
        Ok(())
    }

    /// Tells the stages that follow of these units of a table.
    pub fn plan(&self, table: &str, mut units: Units) {
        self.planned.borrow_mut().entry(table.to_owned()).or_default().append(&mut units);
    }

    /// Plans a table to hold the `wanted` ones of the units that it holds now.
    pub fn plan_stored(&self, table: &str, wanted: impl Fn(&str) -> bool) -> Result<()> {
        let stored = self.get(table)?;
        let stored = stored.borrow();
        let units = stored.units().filter(|unit| wanted(&unit.key));
        self.plan(table, units.map(|unit| (unit.key.clone(), unit.fingerprint.clone())).collect());
        Ok(())
    }

    pub fn planned(&self, table: &str) -> Units {
        self.planned.borrow().get(table).cloned().unwrap_or_default()
    }

    /// The units of a table, with fingerprints that also cover the same units of further tables.
    pub fn planned_together(&self, table: &str, beside: &[String]) -> Units {
        let mut units = self.planned(table);
        for (key, fingerprint) in beside.iter().flat_map(|table| self.planned(table)) {
            units.entry(key).or_default().push_str(&fingerprint);
        }
        units
    }

    /// Merges the small files of the tables that were written to.
    pub fn compact(&self) -> Result<()> {
        self.open.borrow().values().try_for_each(|table| table.borrow_mut().compact())
    }
}
