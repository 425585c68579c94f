//! Fingerprints, and how they tell what is wanted from what is stored.
//!
//! A table is made of units: the rows of one recording, or of one model. A unit's fingerprint is
//! `<settings>-<inputs>`, and covers what the unit was computed from and nothing else. A stored
//! unit with the wanted fingerprint is never computed again.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Serialize;

use crate::base::hash::fingerprint;
use crate::lake::file::Unit;
use crate::lake::table::{FOREIGN, Table};

/// The fingerprint of each unit of a table, by key.
pub type Units = BTreeMap<String, String>;

/// The part of a fingerprint that stands for a stage's settings and the version of its algorithm.
pub struct SettingsHash(String);

impl SettingsHash {
    /// Raise `algorithm` whenever a change to the code changes the stage's results. The golden
    /// tests fail until you do.
    pub fn new(algorithm: u32, settings: &impl Serialize) -> Self {
        Self(fingerprint(&(algorithm, settings))[..8].to_owned())
    }

    /// Whether a stored fingerprint is that of a unit made with these settings.
    pub fn made(&self, fingerprint: &str) -> bool {
        settings_part(fingerprint) == Some(&self.0)
    }

    /// The fingerprint of a unit made with these settings from `inputs`.
    pub fn on(&self, inputs: &impl Serialize) -> String {
        format!("{}-{}", self.0, fingerprint(inputs))
    }
}

fn settings_part(fingerprint: &str) -> Option<&str> {
    fingerprint.split_once('-').map(|(settings, _)| settings)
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
    /// Whether files with units of this target are lost.
    pub damaged: bool,
}

impl Change {
    pub fn is_empty(&self) -> bool {
        self.missing.is_empty() && self.stale.is_empty() && !self.first_run && !self.damaged
    }
}

impl Target {
    /// A table that the stage has to itself.
    pub fn whole(table: &str, units: Units) -> Self {
        Self { table: table.to_owned(), units, others: Box::new(|_| false) }
    }

    /// Wants a unit as it is stored, or not at all if it is not.
    pub fn keep_stored(&mut self, table: &Table, key: &str) {
        match table.units().find(|unit| unit.key == key) {
            Some(unit) => self.units.insert(key.to_owned(), unit.fingerprint.clone()),
            None => self.units.remove(key),
        };
    }

    pub fn change(&self, table: &Table) -> Change {
        let is_its = |unit: &&Unit| unit.key == FOREIGN || !(self.others)(&unit.key);
        let mut stored: HashMap<&str, &str> = table
            .units()
            .filter(is_its)
            .map(|unit| (unit.key.as_str(), unit.fingerprint.as_str()))
            .collect();
        let mut change = Change {
            first_run: !table.exists() || stored.is_empty() && !self.units.is_empty(),
            damaged: table.lost.iter().flat_map(|file| &file.units).any(|unit| is_its(&unit)),
            ..Change::default()
        };

        for (key, wanted) in &self.units {
            let old = stored.remove(key.as_str());
            if old == Some(wanted) {
                continue;
            }

            change.missing.push(key.clone());
            if let Some(old) = old {
                change.stale.insert(key.clone());
                change.settings_changed |=
                    settings_part(old).is_some_and(|old| Some(old) != settings_part(wanted));
            }
        }

        change.stale.extend(stored.into_keys().map(str::to_owned));
        change
    }
}
