//! Fits that have begun and not ended, each with the recordings that it began with.
//!
//! A model's version covers its recordings, so one new file would orphan an interrupted fit, and the
//! finished ones that it builds on. A run that finds such a fit therefore fits everything on those
//! recordings alone. Later arrivals are prepared and scored, and the run after that takes them in.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::base::error::{Result, Within};
use crate::engine::cohort::Cohort;
use crate::lake::Lake;
use crate::lake::schema::MODELS;
use crate::lake::store::Store;
use crate::training::stored::WEIGHTS_FOLDER;

const FILE: &str = "_unfinished.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Begun {
    pub stage: String,
    pub version: String,
    /// Their ids.
    pub recordings: BTreeSet<String>,
}

impl Begun {
    /// Where its checkpoints and finished folds are.
    pub fn folder(&self) -> String {
        format!("{WEIGHTS_FOLDER}/{}/{}", self.stage, self.version)
    }

    fn has_progress(&self, store: &Store) -> Result<bool> {
        let files = store.files_in(&format!("{}/", self.folder()))?;
        Ok(files.iter().any(|file| file.ends_with(".safetensors")))
    }
}

fn load(store: &Store) -> Result<IndexMap<String, Begun>> {
    match store.get(FILE)? {
        Some(bytes) => serde_json::from_slice(&bytes).within(format!("{store}/{FILE}")),
        None => Ok(IndexMap::new()),
    }
}

fn save(store: &Store, fits: &IndexMap<String, Begun>) -> Result<()> {
    if fits.is_empty() { store.delete(FILE) } else { store.put(FILE, serde_json::to_vec(fits)?) }
}

/// The unfinished fits that have stored any work.
pub fn with_progress(lake: &Lake) -> Result<Vec<Begun>> {
    let begun = load(&lake.store)?;
    if begun.is_empty() {
        return Ok(Vec::new());
    }

    // A kill can come between a model's commit and the end of its note.
    let models = lake.table(MODELS)?;
    let mut fits = Vec::new();
    for begun in begun.into_values() {
        let is_stored =
            models.units().any(|unit| unit.key == begun.stage && unit.fingerprint == begun.version);
        if !is_stored && begun.has_progress(&lake.store)? {
            fits.push(begun);
        }
    }
    Ok(fits)
}

pub fn begin(store: &Store, stage: &str, version: &str, cohort: &Cohort) -> Result<()> {
    let recordings = cohort.to_fit().map(|(found, _)| found.id.clone()).collect();
    let begun = Begun { stage: stage.to_owned(), version: version.to_owned(), recordings };

    let mut fits = load(store)?;
    fits.insert(stage.to_owned(), begun);
    save(store, &fits)
}

/// Gives up the fits that began with any of these recordings, so that a vacuum takes their weights.
pub fn abandon_with(store: &Store, recordings: &BTreeSet<String>) -> Result<()> {
    let mut fits = load(store)?;
    fits.retain(|_, begun| begun.recordings.is_disjoint(recordings));
    save(store, &fits)
}

pub fn end(store: &Store, stage: &str) -> Result<()> {
    let mut fits = load(store)?;
    match fits.shift_remove(stage) {
        Some(_) => save(store, &fits),
        None => Ok(()),
    }
}
