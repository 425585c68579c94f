//! What a stage can see while it is planned and run, and how its work is told from what is stored.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use arrow::array::RecordBatch;
use burn::tensor::Device;
use rayon::prelude::*;
use serde::Serialize;

use super::Graph;
use super::catalog::Cohort;
use super::work::Site;
use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::lake::Lake;
use crate::lake::table::{FOREIGN, Table};
use crate::nn::peers::Peers;

/// The fingerprint of each unit of a table, by key.
pub type Units = BTreeMap<String, String>;

/// The part of a fingerprint that stands for a stage's own settings and the version of its algorithm.
pub struct Settings(String);

impl Settings {
    /// Raise `algorithm` whenever a change to the code changes the stage's results.
    pub fn new(algorithm: u32, settings: &impl Serialize) -> Self {
        Self(fingerprint(&(algorithm, settings))[..8].to_owned())
    }

    /// The fingerprint of a unit made with these settings from `inputs`.
    pub fn on(&self, inputs: &impl Serialize) -> String {
        format!("{}-{}", self.0, fingerprint(inputs))
    }
}

/// What a stage wants one table to hold.
pub struct Target {
    pub table: String,
    pub units: Units,
    /// Accepts the keys of units that other stages keep in the same table.
    pub others: Box<dyn Fn(&str) -> bool>,
}

/// How a table differs from its target.
#[derive(Default)]
pub struct Change {
    /// Units to compute, sorted.
    pub missing: Vec<String>,
    /// Stored units that are out of date or no longer wanted.
    pub stale: HashSet<String>,
    pub first_run: bool,
    pub settings_changed: bool,
}

impl Change {
    pub fn is_empty(&self) -> bool {
        self.missing.is_empty() && self.stale.is_empty() && !self.first_run
    }
}

impl Target {
    /// A table that the stage has to itself.
    pub fn whole(table: &str, units: Units) -> Self {
        Self { table: table.to_owned(), units, others: Box::new(|_| false) }
    }

    pub fn change(&self, table: &Table) -> Change {
        let stored: HashMap<&str, &str> =
            (table.units().filter(|unit| unit.key == FOREIGN || !(self.others)(&unit.key)))
                .map(|unit| (unit.key.as_str(), unit.fingerprint.as_str()))
                .collect();
        let differs =
            |key: &str| stored.get(key).copied() != self.units.get(key).map(String::as_str);
        let settings = |fingerprint: &str| {
            fingerprint.split_once('-').map(|(settings, _)| settings.to_owned())
        };
        let other_settings = |(key, wanted): (&String, &String)| {
            stored
                .get(key.as_str())
                .and_then(|old| settings(old))
                .is_some_and(|old| Some(old) != settings(wanted))
        };
        Change {
            missing: self.units.keys().filter(|key| differs(key)).cloned().collect(),
            stale: stored.keys().filter(|key| differs(key)).map(|&key| key.to_owned()).collect(),
            first_run: table.version().is_none() || stored.is_empty() && !self.units.is_empty(),
            settings_changed: self.units.iter().any(other_settings),
        }
    }
}

/// The tables of a lake, each read once. A commit fails if another process got in between.
pub struct Tables {
    pub lake: Lake,
    pub device: Device,
    open: RefCell<HashMap<String, Rc<RefCell<Table>>>>,
    /// What each table holds, or for `plan` would hold, after the stages so far.
    planned: RefCell<HashMap<String, Units>>,
}

impl Tables {
    /// All tables are read before any source is, so no decision rests on a listing older than they are.
    pub fn open(lake: Lake, device: &Device, names: &[&str]) -> Result<Self> {
        let tables: Vec<Table> =
            names.par_iter().map(|name| lake.table(name)).collect::<Result<_>>()?;
        let open = tables
            .into_iter()
            .map(|table| (table.name.clone(), Rc::new(RefCell::new(table))))
            .collect();
        Ok(Self {
            lake,
            device: device.clone(),
            open: RefCell::new(open),
            planned: RefCell::default(),
        })
    }

    pub fn site(&self) -> Site {
        Site { store: self.lake.store.clone(), device: self.device.clone() }
    }

    pub fn get(&self, name: &str) -> Result<Rc<RefCell<Table>>> {
        if !self.open.borrow().contains_key(name) {
            self.open
                .borrow_mut()
                .insert(name.to_owned(), Rc::new(RefCell::new(self.lake.table(name)?)));
        }
        Ok(self.open.borrow()[name].clone())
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
        let schema = table.borrow().schema();
        schema.map_or(Ok(()), |schema| table.borrow_mut().replace(&schema, Vec::new(), &unwanted))
    }

    /// Makes a small table hold `batch`, whose content `content` identifies. With `write` false, only plans to.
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

    pub fn plan(&self, table: &str, units: Units) {
        self.planned.borrow_mut().entry(table.to_owned()).or_default().extend(units);
    }

    /// Plans a table to hold what it holds now.
    pub fn plan_stored(&self, table: &str, wanted: impl Fn(&str) -> bool) -> Result<()> {
        let stored = self.get(table)?;
        self.plan(
            table,
            stored
                .borrow()
                .units()
                .filter(|unit| wanted(&unit.key))
                .map(|unit| (unit.key.clone(), unit.fingerprint.clone()))
                .collect(),
        );
        Ok(())
    }

    pub fn planned(&self, table: &str) -> Units {
        self.planned.borrow().get(table).cloned().unwrap_or_default()
    }

    /// Merges the small files of every open table.
    pub fn compact(&self) -> Result<()> {
        self.open.borrow().values().try_for_each(|table| table.borrow_mut().compact())
    }
}

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub tables: &'a Tables,
    pub graph: &'a Graph,
    pub cohort: &'a Cohort,
    pub seed: u64,
    /// The processes that train together.
    pub peers: &'a dyn Peers,
}

impl Context<'_> {
    /// The target of a stage that turns each unit of `input` into one of its own.
    pub fn follow(&self, table: &str, settings: &Settings, input: &str) -> Target {
        Target::whole(
            table,
            self.tables
                .planned(input)
                .into_iter()
                .map(|(key, fingerprint)| (key, settings.on(&fingerprint)))
                .collect(),
        )
    }
}
