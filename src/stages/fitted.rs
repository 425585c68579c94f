//! What every stage that fits something shares: folds, weights files, and the `models` table.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::Stage;
use super::catalog::Cohort;
use super::context::{Context, Settings, Target, Units};
use super::score::profile::Profile;
use super::tables::{LogRow, MODELS, ModelRow, SPLITS, SUBJECTS, TRAINING_LOG};
use super::train::cap::Cap;
use super::train::grid;
use crate::base::error::{Error, Result, Within};
use crate::base::hash::random;
use crate::eval::split::{Fold, Role};
use crate::lake::rows::{Names, Row};
use crate::lake::store::Store;
use crate::nn::layers::Init;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::train::batches::Describe;
use crate::train::fit::{Fit, Measure};
use crate::train::recipe::Recipe;

pub const WEIGHTS_FOLDER: &str = "_weights";

/// Who does what in one fold. Every choice of rows to fit on goes through here.
pub struct People<'a> {
    pub fold: usize,
    /// The only electrodes to use, if a ranking has chosen them.
    pub channels: Option<Cap>,
    cohort: &'a Cohort,
    roles: &'a Fold,
    supervised: bool,
}

impl People<'_> {
    /// Unlabelled people train whatever needs no label, and have no role otherwise.
    pub fn role(&self, subject: &str) -> Option<Role> {
        self.roles
            .get(&self.cohort.subjects.get(subject)?.person)
            .copied()
            .or((!self.supervised).then_some(Role::Train))
    }

    pub fn with_channels(&self, channels: Option<Cap>) -> Self {
        Self { channels, ..*self }
    }

    pub fn label(&self, subject: &str) -> bool {
        self.cohort.subjects[subject].label == Some(1)
    }

    fn subjects(&self, role: Role) -> Names {
        self.cohort
            .subjects
            .keys()
            .filter(|subject| self.role(subject) == Some(role))
            .cloned()
            .collect()
    }

    /// The content hashes of the recordings of everyone with one of these roles.
    pub fn hashes(&self, roles: &[Role]) -> BTreeSet<String> {
        let theirs = self.cohort.usable().filter(|(found, _)| {
            self.role(&found.subject).is_some_and(|role| roles.contains(&role))
        });
        theirs.map(|(_, scan)| scan.content_hash.clone()).collect()
    }

    /// The samples of the training, the validation and the test people. `select` gives those of the subjects that its argument accepts.
    pub fn by_role(&self, select: impl Fn(&dyn Fn(&str) -> bool) -> Vec<usize>) -> [Vec<usize>; 3] {
        [Role::Train, Role::Validation, Role::Test]
            .map(|role| select(&|subject| self.role(subject) == Some(role)))
    }

    /// A number for each of these subjects' persons, and how many there are.
    pub fn numbered<'s>(
        &self,
        subjects: impl Iterator<Item = &'s str>,
    ) -> (BTreeMap<&'s str, u32>, usize) {
        let mut persons = indexmap::IndexSet::new();
        let numbers = subjects
            .map(|subject| {
                (subject, persons.insert_full(&self.cohort.subjects[subject].person).0 as u32)
            })
            .collect();
        (numbers, persons.len())
    }

    /// The electrodes that the training subjects among `caps` all have, and that the model may use. None, unless `modalities` has EEG.
    pub fn training_cap<'c>(
        &self,
        modalities: &[Modality],
        caps: impl Iterator<Item = (&'c str, &'c [String])>,
    ) -> Result<Cap> {
        let caps = caps
            .filter(|(subject, names)| !names.is_empty() && self.role(subject) == Some(Role::Train))
            .map(|(_, names)| names);
        if modalities.contains(&Modality::Eeg) {
            Cap::shared(caps.chain(self.channels.as_ref().map(|chosen| &chosen.0[..])))
        } else {
            Ok(Cap(Vec::new()))
        }
    }

    /// The training of one network. `samples` are those of the training, validation and test people.
    pub fn fit<'a>(
        &self,
        name: &str,
        context: &'a Context,
        recipe: Recipe,
        describe: Describe<'a>,
        [train, validation, test]: [Vec<usize>; 3],
        checkpoint: String,
    ) -> Fit<'a> {
        let (label, seed, store) = (
            format!("{name}, fold {}", self.fold),
            (context.seed, self.fold),
            &context.tables.lake.store,
        );
        Fit {
            label,
            recipe,
            describe,
            train,
            validation,
            test,
            seed,
            store,
            checkpoint,
            peers: context.peers,
        }
    }

    /// Fails unless the `subjects` that have something to train on are of both classes.
    pub fn require_both_classes<'s>(
        &self,
        subjects: impl Iterator<Item = &'s str>,
        input: &str,
    ) -> Result<()> {
        match subjects.map(|subject| self.label(subject)).collect::<BTreeSet<bool>>().len() {
            2 => Ok(()),
            classes => Err(Error::failed(format!(
                "the training people with rows in `{input}` are of {}; see the `problems` table",
                ["no class", "only one class"][classes]
            ))),
        }
    }
}

/// What gives a network its first weights.
pub fn init(fit: &Fit, context: &Context) -> Init {
    Init { random: random(&(fit.seed, "init")), device: context.tables.device.clone().autodiff() }
}

/// What rank 0 tells the other ranks before it fits a stage. Then comes a [`Turn`] for each training.
#[derive(Serialize, Deserialize)]
pub struct Summons<G, C> {
    pub lake: String,
    pub graph: G,
    pub cohort: C,
    pub seed: u64,
    pub stage: String,
    /// The stage's input, and its version.
    pub input: (String, Option<u64>),
}

/// A fold, a candidate and the path of its checkpoint; `None` when the stage is done.
type Turn = Option<(usize, usize, String)>;

/// A stage that is fitted once per fold.
pub struct Fitted<'a> {
    pub name: &'a str,
    pub context: &'a Context<'a>,
    pub input: &'a str,
    pub supervised: bool,
}

/// A cohort without any label has one fold, in which everyone pretrains.
static EVERYONE: [Fold; 1] = [Fold::new()];

impl<'a> Fitted<'a> {
    pub fn folds(&self) -> Result<Vec<People<'a>>> {
        let cohort = self.context.cohort;
        let folds = match &cohort.folds {
            Ok(folds) => &folds[..],
            Err(_)
                if !self.supervised
                    && cohort.subjects.values().all(|subject| subject.label.is_none()) =>
            {
                &EVERYONE
            }
            Err(why) => return Err(Error::failed(why)),
        };
        Ok(folds
            .iter()
            .enumerate()
            .map(|(fold, roles)| People {
                fold,
                channels: None,
                cohort,
                roles,
                supervised: self.supervised,
            })
            .collect())
    }

    /// The version follows from the settings, the split, the labels, the rows of the people who
    /// take part, and `more`: the versions of the models that it starts from.
    pub fn targets(&self, settings: &Settings, more: &impl Serialize) -> Result<Vec<Target>> {
        let (folds, cohort) = (self.folds()?, self.context.cohort);
        let (mut rows, subject_of) = (self.context.tables.planned(self.input), cohort.subject_of());
        rows.retain(|id, _| {
            subject_of.get(id.as_str()).is_some_and(|subject| folds[0].role(subject).is_some())
        });
        let roles: Vec<_> = folds
            .iter()
            .map(|people| {
                [Role::Train, Role::Validation, Role::Test].map(|role| people.subjects(role))
            })
            .collect();
        let positive: Vec<&String> = cohort
            .subjects
            .keys()
            .filter(|subject| self.supervised && folds[0].label(subject))
            .collect();
        let units: Units = [(
            self.name.to_owned(),
            settings.on(&(self.context.seed, rows, roles, positive, more)),
        )]
        .into();
        let target = |table: &str| {
            let name = self.name.to_owned();
            Target {
                table: table.to_owned(),
                units: units.clone(),
                others: Box::new(move |key| key != name),
            }
        };
        Ok(vec![target(MODELS), target(TRAINING_LOG)])
    }

    /// Fits each fold whose weights are not stored yet, and records the model. `fit` gets the path
    /// for its checkpoint, and returns weights with the fact `log`.
    pub fn run(
        &self,
        targets: &[Target],
        mut fit: impl FnMut(&People, String) -> Result<Weights>,
    ) -> Result<()> {
        self.run_candidates(targets, 1, |people, _, checkpoint| fit(people, checkpoint))
    }

    fn summon(&self) -> Result<()> {
        let Context { tables, graph, cohort, seed, peers } = *self.context;
        let (lake, input) = (
            tables.lake.store.url.to_string(),
            (self.input.to_owned(), tables.get(self.input)?.borrow().version()),
        );
        peers.tell(&Some(Summons { lake, graph, cohort, seed, stage: self.name.to_owned(), input }))
    }

    /// [`Self::run`] with several candidates, of which each fold keeps the best on its validation people.
    pub fn run_candidates(
        &self,
        targets: &[Target],
        candidates: usize,
        mut fit: impl FnMut(&People, usize, String) -> Result<Weights>,
    ) -> Result<()> {
        let (folds, peers, store) =
            (self.folds()?, self.context.peers, &self.context.tables.lake.store);
        if peers.rank() > 0 {
            while let Some((fold, candidate, checkpoint)) = peers.hear::<Turn>()? {
                fit(&folds[fold], candidate, checkpoint).within(format!("fold {fold}"))?;
            }
            return Ok(());
        }
        let (version, mut rows, mut log, mut summoned) =
            (&targets[0].units[self.name], Vec::new(), Vec::new(), false);
        for people in folds {
            let mut train = |stem: &str, candidate: usize| {
                let checkpoint = format!("{stem}.checkpoint.safetensors");
                let weights = stored_or(store, stem, || {
                    if !std::mem::replace(&mut summoned, true) {
                        self.summon()?;
                    }
                    peers.tell(&Some((people.fold, candidate, &checkpoint)))?;
                    fit(&people, candidate, checkpoint.clone())
                        .within(format!("fold {}", people.fold))
                })?;
                store.delete(&checkpoint).map(|()| weights)
            };
            let stem = format!("{WEIGHTS_FOLDER}/{}/{version}/fold-{}", self.name, people.fold);
            let stems = (0..candidates)
                .map(|candidate| (format!("{stem}.candidate-{candidate}"), candidate));
            let weights = if candidates == 1 {
                train(&stem, 0)?
            } else {
                let best = stored_or(store, &stem, || {
                    grid::choose(stems.clone().map(|(stem, candidate)| train(&stem, candidate)))
                })?;
                stems
                    .clone()
                    .try_for_each(|(stem, _)| store.delete(&format!("{stem}.safetensors")))
                    .map(|()| best)?
            };
            let entry = |Measure { epoch, name, value }| LogRow {
                model: self.name.to_owned(),
                fold: people.fold as i32,
                epoch: epoch as i32,
                measure: name,
                value,
            };
            log.extend(weights.fact::<Vec<Measure>>("log")?.into_iter().map(entry));
            rows.push(self.row(&people, version, format!("{stem}.safetensors"))?);
        }
        if summoned {
            peers.tell(&Turn::None)?;
        }
        // The log goes first, so a model that is listed always has one.
        self.context.tables.put(&targets[1], self.name, || Ok(LogRow::batch(&log)))?;
        self.context.tables.put(&targets[0], self.name, || Ok(ModelRow::batch(&rows)))
    }

    fn row(&self, people: &People, version: &str, weights: String) -> Result<ModelRow> {
        let Context { graph, tables, cohort, .. } = self.context;
        let lineage = graph.lineage([&self.input.to_owned()]).unwrap_or_default();
        let preparation: IndexMap<&String, &Stage> =
            lineage.iter().map(|name| (name, &graph.stages[name])).collect();
        let mut versions = BTreeMap::new();
        for table in [self.input, SPLITS, SUBJECTS] {
            versions.insert(table, tables.get(table)?.borrow().version());
        }
        let trained_on =
            cohort.usable().filter(|(found, _)| people.role(&found.subject) == Some(Role::Train));
        Ok(ModelRow {
            model: self.name.to_owned(),
            version: version.to_owned(),
            fold: people.fold as i32,
            kind: graph.stages[self.name].word().to_owned(),
            weights,
            settings: serde_json::to_string(&graph.stages[self.name])?,
            preparation: serde_json::to_string(&preparation)?,
            table_versions: serde_json::to_string(&versions)?,
            train_subjects: people.subjects(Role::Train),
            validation_subjects: people.subjects(Role::Validation),
            test_subjects: people.subjects(Role::Test),
            fitted_hashes: people.hashes(&[Role::Train, Role::Validation]).into_iter().collect(),
            test_hashes: people.hashes(&[Role::Test]).into_iter().collect(),
            profile: serde_json::to_string(&Profile::of(trained_on))?,
            fitted_at: chrono::Utc::now(),
        })
    }

    pub fn size(&self, epochs: usize) -> String {
        let windows = self.context.graph.windows(self.input).estimate(self.context)[0];
        format!(
            "{} folds, up to {epochs} passes over {windows} windows",
            self.folds().map_or(0, |folds| folds.len())
        )
    }
}

/// The weights at `stem`, which are made and stored if they are not there.
fn stored_or(store: &Store, stem: &str, make: impl FnOnce() -> Result<Weights>) -> Result<Weights> {
    let path = format!("{stem}.safetensors");
    if let Some(weights) = store.get(&path)?.and_then(|bytes| Weights::from_bytes(&bytes).ok()) {
        return Ok(weights);
    }
    let weights = make()?;
    store.put(&path, weights.to_bytes()?).map(|()| weights)
}

/// A stored model's rows, by fold.
pub fn stored(tables: &super::context::Tables, model: &str) -> Result<Vec<ModelRow>> {
    let rows: Vec<ModelRow> = tables.get(MODELS)?.borrow().rows(|key| key == model)?;
    if rows.is_empty() {
        Err(Error::failed(format!(
            "the lake has no trained model `{model}`; `neurolake run` trains it"
        )))
    } else {
        Ok(rows)
    }
}

pub fn load(store: &Store, path: &str) -> Result<Weights> {
    let bytes =
        store.get(path).and_then(|bytes| bytes.ok_or_else(|| Error::failed("the file is gone")));
    bytes.and_then(|bytes| Weights::from_bytes(&bytes)).within(format!("{store}/{path}"))
}
