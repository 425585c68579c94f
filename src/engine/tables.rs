//! A lake's tables as one pass sees them: what they hold, and what they are planned to hold.
//!
//! Each table's log is read once. A commit fails with a conflict if another process got in between,
//! so no decision rests on a table that has changed since.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use arrow::array::RecordBatch;
use burn::tensor::Device;
use rayon::prelude::*;
use serde::Serialize;

use super::registry::Registry;
use super::target::{Change, Target, Units};
use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::lake::Lake;
use crate::lake::store::Store;
use crate::lake::table::Table;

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
    open: RefCell<HashMap<String, Rc<RefCell<Table>>>>,
    /// What each table holds, or for `plan` would hold, after the stages so far.
    planned: RefCell<HashMap<String, Units>>,
}

impl Tables {
    /// Reads the tables `names` at once. A pass does so before it lists any source, so that no
    /// listing is older than the tables that it is compared with.
    pub fn open(
        lake: Lake,
        device: &Device,
        registry: &'static Registry,
        names: &[&str],
    ) -> Result<Self> {
        let tables: Vec<Table> =
            names.par_iter().map(|name| lake.table(name)).collect::<Result<_>>()?;
        let by_name = |table: Table| (table.name.clone(), Rc::new(RefCell::new(table)));
        Ok(Self {
            lake,
            device: device.clone(),
            registry,
            open: RefCell::new(tables.into_iter().map(by_name).collect()),
            planned: RefCell::default(),
        })
    }

    pub fn site(&self) -> Site {
        let store = self.lake.store.clone();
        Site { store, device: self.device.clone(), registry: self.registry }
    }

    pub fn get(&self, name: &str) -> Result<Rc<RefCell<Table>>> {
        if let Some(table) = self.open.borrow().get(name) {
            return Ok(table.clone());
        }

        let table = Rc::new(RefCell::new(self.lake.table(name)?));
        self.open.borrow_mut().insert(name.to_owned(), table.clone());
        Ok(table)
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

        let Some(schema) = table.borrow().schema() else { return Ok(()) };
        table.borrow_mut().replace(&schema, Vec::new(), &unwanted)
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
    pub fn plan(&self, table: &str, units: Units) {
        self.planned.borrow_mut().entry(table.to_owned()).or_default().extend(units);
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

    /// Merges the small files of every open table.
    pub fn compact(&self) -> Result<()> {
        self.open.borrow().values().try_for_each(|table| table.borrow_mut().compact())
    }
}
