//! Fits that have begun and not ended, each with the recordings that it began with.
//!
//! A model's version covers its recordings, so one new file would orphan an interrupted fit, and the
//! finished ones that it builds on. A run that finds such a fit therefore fits everything on those
//! recordings alone. Later arrivals are prepared and scored, and the run after that takes them in.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::base::error::{Result, Within};
use crate::engine::stage::Context;
use crate::lake::Lake;
use crate::lake::schema::MODELS;
use crate::lake::store::Store;
use crate::stages::train::Train;
use crate::training::people::{Learning, People};
use crate::training::stored::WEIGHTS_FOLDER;

const FILE: &str = "_unfinished.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Begun {
    pub stage: String,
    pub version: String,
    /// Their ids.
    pub recordings: BTreeSet<String>,
    /// Those of them that are known not to shape its weights.
    #[serde(default)]
    unseen: BTreeSet<String>,
    /// What its run's `--refit` named.
    #[serde(default)]
    pub refit: BTreeSet<String>,
}

impl Begun {
    /// Where its checkpoints and finished folds are.
    pub fn folder(&self) -> String {
        format!("{WEIGHTS_FOLDER}/{}/{}", self.stage, self.version)
    }

    /// Whether a run with this `--refit` asks for the fit as it began. Another one asks for today's
    /// cohort.
    pub fn is_asked_for(&self, refit: &[String]) -> bool {
        refit.is_empty() || refit.iter().collect::<BTreeSet<_>>().into_iter().eq(&self.refit)
    }

    fn has_seen_any(&self, recordings: &BTreeSet<String>) -> bool {
        self.recordings.intersection(recordings).any(|id| !self.unseen.contains(id))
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

/// The ids of the recordings that neither a stage nor anything that it builds on learns from.
fn unseen(stage: &str, Context { graph, cohort, .. }: &Context) -> BTreeSet<String> {
    let mut folds = Vec::new();
    for name in graph.lineage([&stage.to_owned()]).unwrap_or_default() {
        let learning = match &graph.stages[&name] {
            own if !own.is_fitted() => continue,
            own if own.is_fitted_once(graph) => Learning::Once,
            own if own.is::<Train>() => Learning::Supervised,
            _ => Learning::Unsupervised,
        };
        // A stored model's people may no longer make a split, and then anyone may have been seen.
        let Ok(own) = People::of_folds(cohort, learning) else { return BTreeSet::new() };
        folds.extend(own);
    }

    let all = cohort.to_fit().map(|(found, _)| found);
    let unseen =
        all.filter(|found| folds.iter().all(|people| people.role(&found.subject).is_none()));
    unseen.map(|found| found.id.clone()).collect()
}

pub fn begin(stage: &str, version: &str, context: &Context) -> Result<()> {
    let begun = Begun {
        stage: stage.to_owned(),
        version: version.to_owned(),
        recordings: context.cohort.to_fit().map(|(found, _)| found.id.clone()).collect(),
        unseen: unseen(stage, context),
        refit: context.refit.iter().cloned().collect(),
    };

    let store = &context.tables.lake.store;
    let mut fits = load(store)?;
    fits.insert(stage.to_owned(), begun);
    save(store, &fits)
}

/// From now on any `--refit` starts the fit anew on today's cohort, even the one that began it.
pub fn release(store: &Store, stage: &str) -> Result<()> {
    let mut fits = load(store)?;
    if let Some(begun) = fits.get_mut(stage) {
        begun.refit.clear();
    }
    save(store, &fits)
}

/// The stages whose stored work [`forget`] would give up.
pub fn having_seen(lake: &Lake, recordings: &BTreeSet<String>) -> Result<BTreeSet<String>> {
    let fits = with_progress(lake)?.into_iter();
    Ok(fits.filter(|begun| begun.has_seen_any(recordings)).map(|begun| begun.stage).collect())
}

/// Gives up the fits that may have learnt from any of these recordings, so that a vacuum takes their
/// weights. The others go on without them.
pub fn forget(store: &Store, recordings: &BTreeSet<String>) -> Result<()> {
    let mut fits = load(store)?;
    fits.retain(|_, begun| !begun.has_seen_any(recordings));
    for begun in fits.values_mut() {
        begun.recordings.retain(|id| !recordings.contains(id));
        begun.unseen.retain(|id| !recordings.contains(id));
    }
    save(store, &fits)
}

pub fn end_all(store: &Store) -> Result<()> {
    store.delete(FILE)
}

pub fn end(store: &Store, stage: &str) -> Result<()> {
    let mut fits = load(store)?;
    match fits.shift_remove(stage) {
        Some(_) => save(store, &fits),
        None => Ok(()),
    }
}
