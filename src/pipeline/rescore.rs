//! Which stored models `score` takes, and with which settings: always those that they were trained
//! with.
//!
//! Most are in line with the lake's pipeline, and share its tables. But a run that has changed the
//! preparation may take days to replace a model. Until then that model is scored [`Aside`], from
//! tables of its own, so that neither it nor the run undoes the other's work.

use std::collections::BTreeSet;
use std::sync::Arc;

use indexmap::IndexMap;

use super::outline::{Outline, same};
use crate::base::error::{Error, Result, Within};
use crate::base::hash::fingerprint;
use crate::base::progress::log;
use crate::engine::sources::{Source, Sources};
use crate::engine::stage::{Graph, Output, Stage};
use crate::engine::tables::Tables;
use crate::lake::schema::{MODELS, ModelRow, PREDICTIONS, split_key};
use crate::lake::table::FOREIGN;
use crate::recording::Modality;
use crate::stages::score::Score;
use crate::stages::train::Train;
use crate::stages::windows::Windows;
use crate::training::{keep, stored};

/// A `score` stage that is never taken. It names the models that a graph does not score, so that
/// their rows stay. No stage of a file can have this name.
pub const OTHERS: &str = "other models";

/// All that a scoring pass is to do.
pub struct Arrangement {
    /// The lake's, with the models that are in line with it as they are stored.
    pub graph: Graph,
    /// The stages of `graph` that those models cannot do without.
    pub needed: Vec<String>,
    /// Those that must not be taken.
    pub barred: Vec<String>,
    pub aside: Vec<Aside>,
    /// Why each model that cannot be scored now cannot.
    pub failures: Vec<Error>,
}

/// Models that were trained on the same earlier preparation.
pub struct Aside {
    /// Identifies that preparation.
    pub id: String,
    /// It, the models, and their `score` stage.
    pub graph: Graph,
    pub scorer: String,
    /// Whether `graph` reads the recordings otherwise than the lake does.
    pub has_own_catalog: bool,
}

/// A stored model's settings.
struct Trained {
    row: ModelRow,
    stage: Stage,
    /// The stages that prepare its input.
    preparation: IndexMap<String, Stage>,
    /// `None` if it reads recordings as the lake does.
    sources: Option<Sources>,
}

/// `now`, with the modalities that `then` had, and its settings of how to read them.
pub fn read_as(then: &Sources, now: &Sources) -> Sources {
    let mut sources = now.clone();
    for modality in Modality::ALL {
        let own = sources.of_mut(modality);
        own.0.retain(|_| then.has(modality));

        for source in own.iter_mut() {
            let Some(earlier) = then.get(modality, source.cohort.as_deref()) else { continue };
            let Source { root, pattern, subject, bids, positions, .. } = source.clone();
            *source = Source { root, pattern, subject, bids, positions, ..earlier.clone() };
        }
    }
    sources
}

fn lacking(then: &Sources, now: &Sources) -> Option<Modality> {
    Modality::ALL.into_iter().find(|&modality| then.has(modality) && !now.has(modality))
}

/// Whether two sets of sources make the same of the same files.
pub fn reads_alike(then: &Sources, now: &Sources) -> bool {
    lacking(then, now).is_none() && same(&read_as(then, now), now)
}

impl Trained {
    fn load(model: &str, graph: &Graph, outline: &Outline, tables: &Tables) -> Result<Self> {
        let row = stored::rows(tables, model)?.remove(0);
        let place = format!("the stored settings of `{model}`");
        let preparation = serde_json::from_str(&row.preparation).within(&place)?;
        let preparation = Graph::restore_stages(preparation, tables.registry).within(&place)?;
        let settings = serde_json::from_str(&row.settings).within(&place)?;
        let stage = tables.registry.restore(settings).within(&place)?;

        let noted = outline.trained_with.get(model).filter(|noted| noted.version == row.version);
        let sources = match noted.map(|noted| &noted.sources) {
            None => None,
            Some(Some(then)) if lacking(then, &graph.sources).is_none() => {
                Some(read_as(then, &graph.sources))
            }
            Some(_) => return Err(until_run(format!("`{model}` was trained on other sources"))),
        };
        Ok(Self { row, stage, preparation, sources })
    }

    fn is_in_line(&self, graph: &Graph) -> bool {
        let is_same = |(name, stage)| same(&Some(stage), &graph.stages.get::<String>(name));
        self.sources.is_none() && self.preparation.iter().all(is_same)
    }

    fn require_usable(&self, written: &Graph, tables: &Tables) -> Result<()> {
        let model = &self.row.model;
        if !self.stage.is::<Train>() {
            return Err(until_run(format!("the lake's `{model}` is not a classifier")));
        }
        for (name, stage) in &self.preparation {
            if starts_another_program(stage, written.stages.get(name)) {
                let why =
                    format!("`{model}` was trained with another `transcribe` command in `{name}`");
                return Err(until_run(why));
            }
        }

        let fitted = self.preparation.iter().filter(|(_, stage)| stage.is_fitted());
        for name in fitted.map(|(name, _)| name).chain([model]) {
            if let Some(path) = stored::lost_weights(tables, name)?.first() {
                return Err(until_run(format!("{}/{path} is lost", tables.lake.store)));
            }
        }

        // A probe's weights mean nothing on the vectors of a network that was fitted anew since.
        if self.preparation.values().any(|stage| stage.output() == Output::TableOfModel)
            && let Some(input) = keep::changed_input_model(tables, &self.row)?
        {
            let why =
                format!("`{input}` was fitted anew after `{model}` was trained on its vectors");
            return Err(until_run(why));
        }
        Ok(())
    }
}

fn until_run(why: String) -> Error {
    Error::failed(format!("{why}; `neurolake run` mends that"))
}

/// Whether the stored stage has a `transcribe` command that the written one does not.
fn starts_another_program(stored: &Stage, written: Option<&Stage>) -> bool {
    let command = |stage: &Stage| {
        let transcribe = stage.downcast::<Windows>()?.transcribe.as_ref()?;
        Some(transcribe.command.clone())
    };
    let stored_command = command(stored);
    stored_command.is_some() && stored_command != written.and_then(command)
}

/// The models that have rows in `predictions`.
pub fn with_predictions(tables: &Tables) -> Result<BTreeSet<String>> {
    let table = tables.get(PREDICTIONS)?;
    let table = table.borrow();
    let models: BTreeSet<&str> = table.units().map(|unit| split_key(&unit.key).0).collect();
    Ok(models.into_iter().filter(|model| *model != FOREIGN).map(str::to_owned).collect())
}

/// The `score` stage of each model to score. A model that the pipeline no longer scores goes on
/// until a run has removed its predictions.
fn scorers(graph: &Graph, tables: &Tables) -> Result<IndexMap<String, String>> {
    let mut scorers = IndexMap::new();
    for (name, stage) in &graph.stages {
        let models = stage.downcast::<Score>().into_iter().flat_map(|score| &score.models);
        scorers.extend(models.map(|model| (model.clone(), name.clone())));
    }

    let Some(first) = scorers.values().next().cloned() else {
        return Err(Error::usage("the pipeline has no `score` stage"));
    };
    for model in with_predictions(tables)? {
        scorers.entry(model).or_insert_with(|| first.clone());
    }
    Ok(scorers)
}

/// Gives `graph` a `score` stage for its own models, as `scorers` has them, and [`OTHERS`] for the
/// rest.
fn add_scorers(
    graph: &mut Graph,
    own: &[String],
    scorers: &IndexMap<String, String>,
    kind: &Stage,
) {
    let mut models_of: IndexMap<&str, Vec<String>> = IndexMap::new();
    for (model, scorer) in scorers {
        let name = if own.contains(model) { scorer } else { OTHERS };
        models_of.entry(name).or_default().push(model.clone());
    }

    graph.stages.retain(|name, stage| !stage.is::<Score>() || models_of.contains_key(&**name));
    for (name, models) in models_of {
        graph.stages.insert(name.to_owned(), kind.with_settings(Arc::new(Score { models })));
    }
}

impl Arrangement {
    /// `graph` is the lake's, and `written` that of the scorer's file.
    pub fn of(graph: &Graph, written: &Graph, outline: &Outline, tables: &Tables) -> Result<Self> {
        let scorers = scorers(graph, tables)?;
        let kind = &graph.stages[&scorers[0]];
        tables.plan_stored(MODELS, |_| true)?;
        let stored = tables.planned(MODELS);
        let scored = with_predictions(tables)?;

        let mut main = graph.clone();
        let mut needed = Vec::new();
        let mut in_line = Vec::new();
        let mut groups: IndexMap<String, (Aside, Vec<String>)> = IndexMap::new();
        let mut failures = Vec::new();
        for (model, scorer) in &scorers {
            let trained = Trained::load(model, graph, outline, tables)
                .and_then(|trained| trained.require_usable(written, tables).map(|()| trained));

            match trained {
                Err(error) => failures.push((model, error)),
                Ok(trained) if trained.is_in_line(graph) => {
                    needed.extend(trained.preparation.into_keys().chain([scorer.clone()]));
                    main.stages.insert(model.clone(), trained.stage);
                    in_line.push(model.clone());
                }
                Ok(Trained { stage, preparation, sources, .. }) => {
                    let id = fingerprint(&(&preparation, &sources, scorer));
                    let (aside, models) = groups.entry(id.clone()).or_insert_with(|| {
                        let has_own_catalog = sources.is_some();
                        let sources = sources.unwrap_or_else(|| graph.sources.clone());
                        let graph = Graph { sources, stages: preparation };
                        (Aside { id, graph, scorer: scorer.clone(), has_own_catalog }, Vec::new())
                    });
                    aside.graph.stages.insert(model.clone(), stage);
                    models.push(model.clone());
                }
            }
        }
        if in_line.is_empty() && groups.is_empty() {
            return Err(failures.remove(0).1);
        }

        // A model that a run has yet to train is no failure of the others' pass.
        let is_untrained = |model: &String| !stored.contains_key(model) && !scored.contains(model);
        for (_, error) in failures.extract_if(.., |(model, _)| is_untrained(model)) {
            log("warning", error);
        }

        add_scorers(&mut main, &in_line, &scorers, kind);
        let mut aside = Vec::new();
        for (mut group, models) in groups.into_values() {
            add_scorers(&mut group.graph, &models, &scorers, kind);
            aside.push(group);
        }

        let barred = barred(&main, written, outline, tables);
        let failures = failures.into_iter().map(|(_, error)| error).collect();
        Ok(Self { graph: main, needed, barred, aside, failures })
    }
}

/// The stages that would start a program that the file does not name, or give a stored network
/// other windows than it was fitted on.
fn barred(graph: &Graph, written: &Graph, outline: &Outline, tables: &Tables) -> Vec<String> {
    let is_in_line = |model: &String| {
        let trained = Trained::load(model, graph, outline, tables);
        trained.is_ok_and(|trained| trained.is_in_line(graph))
    };
    let is_barred = |(name, stage): &(&String, &Stage)| {
        let reads_a_model = stage.output() == Output::TableOfModel;
        starts_another_program(stage, written.stages.get(*name))
            || reads_a_model && !stage.inputs(graph).iter().all(is_in_line)
    };

    let barred = graph.stages.iter().filter(is_barred).map(|(name, _)| name.clone());
    barred.chain([OTHERS.to_owned()]).collect()
}
