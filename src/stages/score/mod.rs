//! `kind: score`: predictions for every window, subject predictions, and metrics.

pub mod explanations;
pub mod summary;

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap, HashSet};

use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::explanations::{ExplanationRow, Sums};
use super::train::Train;
use super::windows::Windows;
use crate::base::error::{Error, Result, Within};
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target, Units};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::eval::metrics;
use crate::lake::rows::Row;
use crate::lake::schema::{
    METRICS, MODELS, MetricRow, ModelRow, PREDICTIONS, PredictionRow, SUBJECT_PREDICTIONS,
    SubjectPredictionRow, split_key,
};
use crate::lake::table::Span;
use crate::recording::Finding;
use crate::training::classifier::model::{Classifier, Model};
use crate::training::classifier::scored::{Scored, Scorer, ToScore, mean_of_folds};
use crate::training::profile::Profile;
use crate::training::roles::Roles;
use crate::training::stored;
use crate::training::windows::Indexer;

const ALGORITHM: u32 = 1;

/// Scores every window. A person in the split is scored by the fold that held them out, and anyone
/// else by the mean of all folds.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Score {
    /// `train` stages.
    pub models: Vec<String>,
}

fn model<'a>(graph: &'a Graph, name: &str) -> &'a Classifier {
    &graph.get::<Train>(name).expect("`check` lets only `train` stages be scored").model
}

/// Every model that some `score` stage names, once per mention.
fn scored_models(graph: &Graph) -> impl Iterator<Item = &String> {
    graph
        .stages
        .values()
        .filter_map(|stage| stage.downcast::<Score>())
        .flat_map(|score| &score.models)
}

/// A target in a table that all scored models share. The rows of a model that is no longer scored go.
fn shared(graph: &Graph, table: &str, own: &[String], units: Units) -> Target {
    let others: HashSet<String> =
        scored_models(graph).filter(|model| !own.contains(model)).cloned().collect();
    Target {
        table: table.to_owned(),
        units,
        others: Box::new(move |key| others.contains(split_key(key).0)),
    }
}

/// For each subject, the units of the model's input that it may pair up; none for a model that does not.
fn pairable<'a>(name: &str, context: &Context<'a>) -> HashMap<&'a str, Units> {
    let (model, subject_of, mut units) =
        (model(context.graph, name), context.cohort.subject_of(), HashMap::<_, Units>::new());
    for (id, fingerprint) in
        model.pairs_by_person().then(|| context.tables.planned(model.input())).into_iter().flatten()
    {
        units.entry(subject_of[id.as_str()]).or_default().insert(id, fingerprint);
    }
    units
}

fn explanation_tables(name: &str, graph: &Graph) -> Vec<String> {
    let Some(train) = graph.get::<Train>(name) else { return Vec::new() };
    train.model.explanations().iter().map(|ending| format!("{name}_{ending}")).collect()
}

impl Score {
    /// What one model's three tables should hold.
    fn units(name: &str, context: &Context) -> Result<[Units; 3]> {
        let (cohort, version) =
            (context.cohort, context.tables.planned(MODELS).remove(name).unwrap_or_default());
        // `plan` has no rows for a model that is yet to be trained; its version alone makes every unit new.
        let mut rows: Vec<ModelRow> =
            context.tables.get(MODELS)?.borrow().rows(|key| key == name)?;
        rows.retain(|row| row.version == version);
        let (roles, subject_of, settings) =
            (Roles::new(&rows, cohort), cohort.subject_of(), SettingsHash::new(ALGORITHM, &()));
        let (mut predictions, mut all, mut tested, pairable) =
            (Units::new(), Vec::new(), Vec::new(), pairable(name, context));
        for (id, input) in context.tables.planned(model(context.graph, name).input()) {
            let subject = &cohort.subjects[subject_of[id.as_str()]];
            let role = roles.for_scoring(&subject.subject);
            let own = settings.on(&(&version, input, &role));
            let fingerprint = pairable
                .get(subject.subject.as_str())
                .map_or(own.clone(), |all| settings.on(&(own, all)));
            if role.0 == "test" {
                tested.push((fingerprint.clone(), subject));
            }
            all.push((fingerprint.clone(), subject));
            predictions.insert(format!("{name}/{id}"), fingerprint);
        }
        let whole = |rows: &[_]| -> Units {
            [(name.to_owned(), settings.on(&(context.seed, &version, rows)))].into()
        };
        Ok([
            predictions,
            whole(&all),
            [(name.to_owned(), settings.on(&(whole(&tested), metrics::NAMES)))].into(),
        ])
    }
}

type Folds = (&'static str, Vec<usize>);

/// Brings a table of predictions to its target. `choose` gives a unit's role and folds, from its key and its subject's own.
pub(super) fn predict(
    name: &str,
    context: &Context,
    target: &Target,
    choose: impl Fn(&str, Folds) -> Folds,
) -> Result<()> {
    let (rows, model) = (stored::rows(context.tables, name)?, model(context.graph, name));
    let brief = Brief {
        name: name.to_owned(),
        version: rows[0].version.clone(),
        model: serde_json::to_value(model)?,
        weights: rows.iter().map(|row| row.weights.clone()).collect(),
    };

    let profiles: Vec<Profile> =
        rows.iter().map(|row| serde_json::from_str(&row.profile)).collect::<Result<_, _>>()?;
    let (roles, pairs) = (
        Roles::new(&rows, context.cohort),
        Windows::behind(context.graph, model.input()).pairs(context),
    );
    let input = context.tables.get(model.input())?;
    let input = input.borrow();
    let (spans, pairable) = (input.spans(), pairable(name, context));
    work::run::<Predictor>(context.tables, name, target, brief, |key| {
        let id = split_key(key).1;
        let (pair, main) = (&pairs[id], pairs[id].main);
        let (role, folds) = choose(key, roles.for_scoring(&main.0.subject));
        // With several folds, a recording is as usual as the kindest of them finds it.
        let flags = folds.iter().map(|&fold| {
            pair.recordings().flat_map(|usable| profiles[fold].flags(usable)).collect::<Vec<_>>()
        });
        let others = pairable
            .get(main.0.subject.as_str())
            .into_iter()
            .flat_map(Units::keys)
            .filter(|other| *other != id);
        let item = Item {
            rows: spans[id].clone(),
            others: others
                .filter_map(|other| {
                    spans.get(other.as_str()).filter(|span| !span.rows.is_empty()).cloned()
                })
                .collect(),
            role: role.to_owned(),
            flags: flags.min_by_key(Vec::len).unwrap_or_default(),
            folds,
        };
        (item, spans[id].bytes.max(main.0.size))
    })
}

impl Kind for Score {
    fn register(registry: &mut Registry) {
        registry.worker::<Predictor>();
        registry.table::<ExplanationRow>("explanations");
    }

    fn output(&self) -> Output {
        Output::Predictions
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        self.models.clone()
    }

    fn check(&self, graph: &Graph) -> Check {
        require(!self.models.is_empty(), "models", "name at least one")?;
        self.models.iter().enumerate().try_for_each(|(at, name)| {
            graph.expect(&format!("models.{at}"), name, &["train"])?;
            require(
                scored_models(graph).filter(|other| *other == name).count() == 1,
                format!("models.{at}"),
                format!("`{name}` is scored twice"),
            )
        })
    }

    fn targets(&self, _: &str, context: &Context) -> Result<Vec<Target>> {
        let mut targets = Vec::new();
        for name in &self.models {
            let (own, units) = (std::slice::from_ref(name), Self::units(name, context)?);
            let explaining = Vec::from_iter(
                explanation_tables(name, context.graph)
                    .iter()
                    .map(|table| Target::whole(table, units[1].clone())),
            );
            let tables = [PREDICTIONS, SUBJECT_PREDICTIONS, METRICS].into_iter().zip(units);
            targets.extend(
                tables
                    .map(|(table, units)| shared(context.graph, table, own, units))
                    .chain(explaining),
            );
        }
        Ok(targets)
    }

    fn run(&self, _: &str, context: &Context, mut targets: &[Target]) -> Result<()> {
        for name in &self.models {
            let endings = model(context.graph, name).explanations();
            let Some([windows, subjects, metrics, explaining @ ..]) =
                targets.split_off(..3 + endings.len())
            else {
                break;
            };
            if !context.tables.change(windows)?.is_empty() {
                predict(name, context, windows, |_, own| own).within(format!("model `{name}`"))?;
            }
            let read = OnceCell::new();
            let predictions = || {
                let read = read.get_or_init(|| {
                    let mut rows: Vec<PredictionRow> = context
                        .tables
                        .get(PREDICTIONS)?
                        .borrow()
                        .rows(|key| split_key(key).0 == name)?;
                    rows.sort_by(|a, b| {
                        (&a.recording_id, a.window_index).cmp(&(&b.recording_id, b.window_index))
                    });
                    Ok(rows)
                });
                read.as_ref().map_err(Error::clone)
            };
            context.tables.put(subjects, name, || {
                Ok(SubjectPredictionRow::batch(&summary::subjects(predictions()?, context.cohort)))
            })?;
            context.tables.put(metrics, name, || {
                Ok(MetricRow::batch(&summary::metrics(
                    predictions()?,
                    context.cohort,
                    context.seed,
                )))
            })?;
            for (target, ending) in explaining.iter().zip(endings) {
                context.tables.put(target, name, || {
                    let table = context.tables.get(PREDICTIONS)?;
                    let table = table.borrow();
                    let units = table.units().filter(|unit| split_key(&unit.key).0 == name);
                    Ok(ExplanationRow::batch(&explanations::rows(ending, units, predictions()?)))
                })?;
            }
        }
        Ok(())
    }

    fn side_tables(&self, _: &str, graph: &Graph) -> Vec<String> {
        self.models.iter().flat_map(|name| explanation_tables(name, graph)).collect()
    }

    fn size(&self, context: &Context) -> String {
        format!(
            "{} predictions",
            self.models.iter().map(|name| context.estimate(name).windows).sum::<usize>()
        )
    }
}

#[derive(Serialize, Deserialize)]
pub struct Item {
    rows: Span,
    others: Vec<Span>,
    role: String,
    folds: Vec<usize>,
    flags: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Brief {
    name: String,
    version: String,
    /// A serialised [`Classifier`].
    model: serde_json::Value,
    /// Each fold's path.
    weights: Vec<String>,
}

pub struct Predictor {
    folds: Vec<Box<dyn Scorer>>,
    indexer: Indexer,
    model: String,
    version: String,
}

impl Worker for Predictor {
    const NAME: &str = "score";
    type Brief = Brief;
    type Item = Item;

    fn new(Brief { name, version, model, weights }: Brief, site: &Site) -> Result<Self> {
        let model = site.registry.restore::<dyn Model>(model)?;
        let restore =
            |path: &String| model.scorer(&stored::weights(&site.store, path)?, &site.device);
        let folds = weights.iter().map(restore).collect::<Result<_>>()?;
        Ok(Self { folds, indexer: Indexer::new(site.store.clone()), model: name, version })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(PredictionRow::schema())
    }

    fn process(&self, item: &Item, emit: Emit) -> Result<Note> {
        let mut note = Note::default();
        if item.rows.rows.is_empty() {
            return Ok(note);
        }
        let recording = ToScore { indexer: &self.indexer, rows: &item.rows, others: &item.others };
        let scored = mean_of_folds(item.folds.iter().map(|&fold| &*self.folds[fold]), &recording)?;
        if scored.iter().any(|scored| !scored.probability.is_finite()) {
            return Err(Error::input("unlike_training", "its values are too large for the model"));
        }
        let all_flags: BTreeSet<&str> = item
            .flags
            .iter()
            .chain(scored.iter().flat_map(|scored| &scored.flags))
            .map(String::as_str)
            .collect();
        if scored.is_empty() {
            note.findings
                .push(Finding::warning("not_scored", "it has no modality that the model reads"));
        } else if item.role == "new" && !all_flags.is_empty() {
            note.findings.push(Finding::warning(
                "unlike_training",
                format!("its scores are flagged: {}", Vec::from_iter(all_flags).join("; ")),
            ));
        }
        if let Some(sums) = Sums::of(&scored) {
            note.set(&sums);
        }
        let scored_at = chrono::Utc::now();
        let row = |Scored { window, probability, flags, .. }| PredictionRow {
            model: self.model.clone(),
            model_version: self.version.clone(),
            recording_id: window.recording_id,
            subject: window.subject,
            session: window.session,
            task: window.task,
            window_index: window.window_index,
            start_s: window.start_s,
            role: item.role.clone(),
            fold: (item.folds.len() == 1).then_some(item.folds[0] as i32),
            probability,
            flags: Some([&item.flags[..], &flags].concat().join("; "))
                .filter(|flags| !flags.is_empty()),
            scored_at,
        };
        emit(PredictionRow::batch(&scored.into_iter().map(row).collect::<Vec<_>>()))?;
        Ok(note)
    }
}
