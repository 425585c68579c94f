//! What every stage that fits something shares: its version, its folds, and its rows in `models`.
//!
//! Each fold's weights are stored as soon as they are done, under a path that holds the version. An
//! interrupted stage therefore repeats no finished fold, and a model is listed only once it is
//! whole.

use std::collections::{BTreeMap, HashSet};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::batches::Describe;
use super::dataset::Dataset;
use super::fit::{Fit, Measure};
use super::keep;
use super::people::{Learning, People};
use super::profile::Profile;
use super::read_ahead::Signals;
use super::recipe::Recipe;
use super::stored::{SEEN, WEIGHTS_FOLDER};
use crate::base::error::{Error, Result, Within};
use crate::engine::stage::{Context, Stage};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::engine::work::ranks::Call;
use crate::eval::split::Role;
use crate::lake::rows::Row;
use crate::lake::schema::{LogRow, MODELS, ModelRow, SPLITS, SUBJECTS, TRAINING_LOG};
use crate::lake::store::Store;
use crate::nn::weights::Weights;
use crate::recording::Modality;

/// The fact with each candidate's validation loss, in the weights that were chosen among several.
pub const CANDIDATE_LOSSES: &str = "grid";

/// One fit of a stage: a fold, and one candidate of its settings.
pub struct FoldJob<'a> {
    pub name: &'a str,
    pub context: &'a Context<'a>,
    /// The stage whose rows are fitted on.
    pub input: &'a str,
    pub people: People<'a>,
    pub candidate: usize,
    /// Where in the lake the training loop keeps its state.
    checkpoint: String,
}

impl<'a> FoldJob<'a> {
    /// The training of one network. Each of `samples` goes where its subject's role sends it.
    pub fn fit(
        &self,
        recipe: Recipe,
        samples: impl IntoIterator<Item = usize>,
        describe: Describe<'a>,
    ) -> Fit<'a> {
        let mut fit = Fit {
            label: if self.context.graph.stages[self.name].is_fitted_once(self.context.graph) {
                self.name.to_owned()
            } else {
                format!("{}, fold {}", self.name, self.people.fold)
            },
            recipe,
            describe,
            signals: None,
            train: Vec::new(),
            validation: Vec::new(),
            test: Vec::new(),
            seed: (self.context.seed, self.people.fold),
            store: &self.context.tables.lake.store,
            device: &self.context.tables.device,
            checkpoint: self.checkpoint.clone(),
            peers: self.context.peers,
        };

        for sample in samples {
            let (_, subject) = (fit.describe)(sample);
            match self.people.role(subject) {
                Some(Role::Train) => fit.train.push(sample),
                Some(Role::Validation) => fit.validation.push(sample),
                Some(Role::Test) => fit.test.push(sample),
                None => {}
            }
        }
        fit
    }

    /// [`Self::fit`] on the windows that have any of `modalities`, which are read ahead.
    pub fn fit_on_windows(
        &self,
        recipe: Recipe,
        data: &'a Dataset,
        modalities: &'a [Modality],
    ) -> Fit<'a> {
        let fit = self.fit(recipe, data.with_any(modalities), data.describe(modalities));
        Fit { signals: Some(Signals { data, modalities }), ..fit }
    }
}

/// What rank 0 tells the other ranks before it fits a stage. Then comes a [`Turn`] for each fit.
#[derive(Serialize, Deserialize)]
pub struct StageOrder<G, C> {
    pub lake: String,
    pub graph: G,
    pub cohort: C,
    pub seed: u64,
    pub stage: String,
    pub input: String,
    /// The Delta version of the input, which all ranks must see alike.
    pub input_version: Option<u64>,
}

/// Which fit comes next. `None` in its place ends the stage.
#[derive(Serialize, Deserialize)]
struct Turn {
    fold: usize,
    candidate: usize,
    checkpoint: String,
}

/// A stage that is fitted once per fold, or once for all folds.
pub struct Fitted<'a> {
    pub name: &'a str,
    pub context: &'a Context<'a>,
    pub input: &'a str,
    /// Further stages with rows of the same windows, which it reads too.
    pub beside: &'a [String],
    pub learning: Learning,
}

impl<'a> Fitted<'a> {
    pub fn folds(&self) -> Result<Vec<People<'a>>> {
        People::of_folds(self.context.cohort, self.learning)
    }

    /// The targets in `models` and `training_log`. The version follows from the settings, the
    /// split, the labels, the rows of the people who take part, and `starts_from`: the versions of
    /// the models that this one builds on.
    pub fn targets(
        &self,
        settings: &SettingsHash,
        starts_from: &impl Serialize,
    ) -> Result<Vec<Target>> {
        let version = match keep::kept_version(self.name, &self.preparation(), self.context)? {
            Some(kept) => kept,
            None => self.version(settings, starts_from)?,
        };

        let units: Units = [(self.name.to_owned(), version)].into();
        let target = |table: &str| {
            let name = self.name.to_owned();
            let others = Box::new(move |key: &str| key != name);
            Target { table: table.to_owned(), units: units.clone(), others }
        };
        Ok(vec![target(MODELS), target(TRAINING_LOG)])
    }

    fn version(&self, settings: &SettingsHash, starts_from: &impl Serialize) -> Result<String> {
        let Context { tables, cohort, seed, .. } = *self.context;
        let folds = self.folds()?;
        if self.learning != Learning::Once {
            keep::refuse_leaks(self.name, self.context, &folds)?;
        }

        let takes_part = |subject: &str| folds.iter().any(|people| people.role(subject).is_some());
        let read = cohort.to_fit().filter(|(found, _)| takes_part(&found.subject));
        let read: HashSet<&String> = read.map(|(found, _)| &found.id).collect();
        let mut rows = tables.planned_together(self.input, self.beside);
        rows.retain(|id, _| read.contains(id));

        let roles: Vec<_> = folds
            .iter()
            .map(|people| [Role::Train, Role::Validation, Role::Test].map(|r| people.subjects(r)))
            .collect();
        let is_supervised = self.learning == Learning::Supervised;
        let labelled =
            cohort.subjects.values().filter(|row| is_supervised && takes_part(&row.subject));
        if is_supervised && !cohort.truths.are_plain() {
            let truths: Vec<_> = labelled.map(|row| cohort.truths.identity(&row.subject)).collect();
            let labels = (&cohort.truths.endpoint, truths);
            return Ok(settings.on(&(seed, rows, roles, labels, starts_from)));
        }

        let positive: Vec<&String> =
            labelled.filter(|row| row.label == Some(1)).map(|row| &row.subject).collect();
        Ok(settings.on(&(seed, rows, roles, positive, starts_from)))
    }

    /// The stages that prepare what it reads, inputs first.
    fn preparation(&self) -> Vec<String> {
        let input = self.input.to_owned();
        self.context.graph.lineage([&input].into_iter().chain(self.beside)).unwrap_or_default()
    }

    /// Adds the versions of the models that computed the input, if any did.
    fn with_input_models(&self, weights: Weights) -> Weights {
        let preparation = self.preparation();
        let mut versions = self.context.tables.planned(MODELS);
        versions.retain(|model, _| preparation.contains(model));
        if versions.is_empty() { weights } else { weights.with(keep::INPUT_MODELS, &versions) }
    }

    /// Fits each fold whose weights are not stored yet, and records the model. `fit` returns
    /// weights with the fact `log`.
    pub fn run(
        &self,
        targets: &[Target],
        fit: impl FnMut(FoldJob<'a>) -> Result<Weights>,
    ) -> Result<()> {
        self.run_candidates(targets, 1, fit)
    }

    /// [`Self::run`] with several candidates, of which each fold keeps the best on its validation
    /// people.
    pub fn run_candidates(
        &self,
        targets: &[Target],
        candidates: usize,
        mut fit: impl FnMut(FoldJob<'a>) -> Result<Weights>,
    ) -> Result<()> {
        let Context { tables, peers, .. } = *self.context;
        // A kept model's folds may be other than today's, and must stay as they are.
        if let [models, log, ..] = targets
            && tables.change(models)?.is_empty()
            && tables.change(log)?.is_empty()
        {
            return Ok(());
        }

        let folds = self.folds()?;
        let mut take_turn = |Turn { fold, candidate, checkpoint }| {
            let Self { name, context, input, .. } = *self;
            let people = folds[fold].clone();
            let weights = fit(FoldJob { name, context, input, people, candidate, checkpoint });
            Ok(self.with_input_models(weights.within(format!("fold {fold}"))?))
        };

        if peers.rank() > 0 {
            while let Some(turn) = peers.hear()? {
                take_turn(turn)?;
            }
            return Ok(());
        }

        // The other ranks are called only if there turns out to be something to fit.
        let mut ranks_called = false;
        let mut lead_turn = |turn: Turn| {
            if !ranks_called {
                self.call_ranks()?;
                ranks_called = true;
            }
            peers.tell(&Some(&turn))?;
            take_turn(turn)
        };

        let version = &targets[0].units[self.name];
        let mut rows = Vec::new();
        let mut log = Vec::new();
        for people in &folds {
            let stem = format!("{WEIGHTS_FOLDER}/{}/{version}/fold-{}", self.name, people.fold);
            let store = &tables.lake.store;
            let weights = fit_fold(store, &stem, people.fold, candidates, &mut lead_turn)?;
            log.extend(self.log_rows(people.fold, &weights)?);
            rows.push(self.model_row(people, version, weights_path(&stem), &weights)?);
        }
        if ranks_called {
            peers.tell(&None::<Turn>)?;
        }

        // The log goes first, so a model that is listed always has one.
        tables.put(&targets[1], self.name, || Ok(LogRow::batch(&log)))?;
        tables.put(&targets[0], self.name, || Ok(ModelRow::batch(&rows)))
    }

    fn call_ranks(&self) -> Result<()> {
        let Context { tables, graph, cohort, seed, peers, .. } = *self.context;
        let input_version = tables.get(self.input)?.borrow().version();
        peers.tell(&Some(Call::Fit(StageOrder {
            lake: tables.lake.store.url.to_string(),
            graph,
            cohort,
            seed,
            stage: self.name.to_owned(),
            input: self.input.to_owned(),
            input_version,
        })))
    }

    fn log_rows(&self, fold: usize, weights: &Weights) -> Result<Vec<LogRow>> {
        let row = |Measure { epoch, name, value }| LogRow {
            model: self.name.to_owned(),
            fold: fold as i32,
            epoch: epoch as i32,
            measure: name,
            value,
        };
        Ok(weights.fact::<Vec<Measure>>("log")?.into_iter().map(row).collect())
    }

    fn model_row(
        &self,
        people: &People,
        version: &str,
        path: String,
        weights: &Weights,
    ) -> Result<ModelRow> {
        let Context { graph, tables, cohort, .. } = self.context;
        let stage = &graph.stages[self.name];

        let lineage = self.preparation();
        let preparation: IndexMap<&String, &Stage> =
            lineage.iter().map(|name| (name, &graph.stages[name])).collect();

        let mut table_versions = BTreeMap::new();
        for table in [self.input, SPLITS, SUBJECTS] {
            table_versions.insert(table, tables.get(table)?.borrow().version());
        }

        // Whatever builds on a pretraining must know of all that it has seen. For a classifier these
        // hashes decide who is scored as new, so they are only of those whose labels it has seen.
        let mut fitted_hashes = people.hashes(&[Role::Train, Role::Validation]);
        if self.learning != Learning::Supervised {
            fitted_hashes.extend(weights.fact::<Option<Vec<String>>>(SEEN)?.into_iter().flatten());
        }

        let trained_on =
            cohort.to_fit().filter(|(found, _)| people.role(&found.subject) == Some(Role::Train));
        Ok(ModelRow {
            model: self.name.to_owned(),
            version: version.to_owned(),
            fold: people.fold as i32,
            kind: stage.word().to_owned(),
            weights: path,
            settings: serde_json::to_string(stage)?,
            preparation: serde_json::to_string(&preparation)?,
            table_versions: serde_json::to_string(&table_versions)?,
            train_subjects: people.subjects(Role::Train),
            validation_subjects: people.subjects(Role::Validation),
            test_subjects: people.subjects(Role::Test),
            fitted_hashes: fitted_hashes.into_iter().collect(),
            test_hashes: people.hashes(&[Role::Test]).into_iter().collect(),
            profile: serde_json::to_string(&Profile::of(trained_on))?,
            fitted_at: chrono::Utc::now(),
        })
    }

    /// The stage's size, for `plan`.
    pub fn size(&self, epochs: usize) -> String {
        let folds = self.folds().unwrap_or_default();
        if let ([people], Learning::Once) = (&folds[..], self.learning) {
            let theirs = self
                .context
                .cohort
                .to_fit()
                .filter(|(found, _)| people.role(&found.subject).is_some());
            let hours = theirs.map(|(_, scan)| scan.duration_s).sum::<f64>() / 3600.0;
            return format!("once, up to {epochs} passes over {hours:.1} h of recordings");
        }

        let windows = self.context.estimate(self.input).windows;
        format!("{} folds, up to {epochs} passes over {windows} windows", folds.len())
    }
}

fn weights_path(stem: &str) -> String {
    format!("{stem}.safetensors")
}

/// One fold's weights. Only what is not stored under `stem` yet is fitted.
fn fit_fold(
    store: &Store,
    stem: &str,
    fold: usize,
    candidates: usize,
    fit: &mut impl FnMut(Turn) -> Result<Weights>,
) -> Result<Weights> {
    let mut fit_candidate = |stem: &str, candidate: usize| {
        let checkpoint = format!("{stem}.checkpoint.safetensors");
        let turn = Turn { fold, candidate, checkpoint: checkpoint.clone() };
        let weights = stored_or(store, stem, || fit(turn))?;
        store.delete(&checkpoint)?;
        Ok(weights)
    };
    if candidates == 1 {
        return fit_candidate(stem, 0);
    }

    let stems: Vec<String> = (0..candidates).map(|at| format!("{stem}.candidate-{at}")).collect();
    let fitted = stems.iter().enumerate().map(|(candidate, stem)| fit_candidate(stem, candidate));
    let best = stored_or(store, stem, || best_candidate(fitted))?;
    for stem in &stems {
        store.delete(&weights_path(stem))?;
    }
    Ok(best)
}

/// The weights at `stem`, which are made and stored if they are not there.
fn stored_or(store: &Store, stem: &str, make: impl FnOnce() -> Result<Weights>) -> Result<Weights> {
    let path = weights_path(stem);
    if let Some(weights) = store.get(&path)?.and_then(|bytes| Weights::from_bytes(&bytes).ok()) {
        return Ok(weights);
    }

    let weights = make()?;
    store.put(&path, weights.to_bytes()?)?;
    Ok(weights)
}

/// The weights with the lowest validation loss, the first of equals.
fn best_candidate(candidates: impl Iterator<Item = Result<Weights>>) -> Result<Weights> {
    let mut best = Weights::default();
    let mut losses = Vec::new();
    for weights in candidates {
        let weights = weights?;
        let loss = validation_loss(&weights)?;
        if losses.iter().all(|&earlier| loss < earlier) {
            best = weights;
        }
        losses.push(loss);
    }
    Ok(best.with(CANDIDATE_LOSSES, &losses))
}

/// At the epoch that was kept.
fn validation_loss(weights: &Weights) -> Result<f64> {
    let log: Vec<Measure> = weights.fact("log")?;
    let kept = log.iter().find(|measure| measure.name == "kept").or(log.last());
    let epoch = kept.map(|measure| measure.epoch);

    let loss = log.iter().find(|m| m.name == "validation_loss" && Some(m.epoch) == epoch);
    loss.map(|loss| loss.value).ok_or_else(|| {
        Error::failed("a grid is chosen on validation people of both classes; raise their share")
    })
}
