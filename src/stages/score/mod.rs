//! `kind: score`: predictions for every window, subject predictions, and metrics.
//!
//! All scored models share the three tables. A unit of `predictions` is one model on one recording,
//! so under an unchanged model a new recording leaves other people's predictions as they are. The
//! tables with a row per subject are in buckets, and it changes only its subject's.

mod explanations;
mod predict;
pub mod summary;

use std::collections::{HashMap, HashSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::explanations::ExplanationRow;
use self::predict::{Predictor, lender, pairable};
pub(super) use self::predict::{classifier, predict};
use super::train::Train;
use crate::base::error::{Result, Within};
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::lake::buckets::Buckets;
use crate::lake::rows::Row;
use crate::lake::schema::{
    METRICS, MODELS, MetricRow, ModelRow, PREDICTIONS, PredictionRow, SUBJECT_PREDICTIONS,
    SubjectPredictionRow, split_key,
};
use crate::training::roles::{PredictionRole, Roles, Scoring};

/// Of the predictions for windows.
const ALGORITHM: u32 = 1;
/// Of what is made of those: the predictions for subjects, and the metrics.
const SUMMARY_ALGORITHM: u32 = 2;

/// Scores every window. A person in the split is scored by the fold that held them out, and anyone
/// else by the mean of all folds.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Score {
    /// `train` stages.
    pub models: Vec<String>,
}

/// Every model that some `score` stage names, once per mention.
fn scored_models(graph: &Graph) -> impl Iterator<Item = &String> {
    let scores = graph.stages.values().filter_map(|stage| stage.downcast::<Score>());
    scores.flat_map(|score| &score.models)
}

/// The name of the `score` stage that names a model.
pub(super) fn scorer_of<'a>(graph: &'a Graph, model: &String) -> Option<&'a String> {
    let scores_it =
        |name: &&String| graph.get::<Score>(name).is_some_and(|score| score.models.contains(model));
    graph.stages.keys().find(scores_it)
}

/// Checks that another stage's `models` are distinct and scored. `stage_of` gives a `train` stage
/// that stands for each.
pub(super) fn check_scored<'a>(
    models: &'a [String],
    graph: &Graph,
    stage_of: impl Fn(&'a String) -> &'a String,
) -> Check {
    for (at, model) in models.iter().enumerate() {
        let key = format!("models.{at}");
        graph.expect(&key, stage_of(model), &["train"])?;
        require(!models[..at].contains(model), &key, "is named twice")?;

        let is_scored = scorer_of(graph, stage_of(model)).is_some();
        require(is_scored, &key, format!("no `score` stage names `{model}`"))?;
    }
    Ok(())
}

/// One model's target in a table that all scored models share. The rows of a model that is no
/// longer scored go.
fn shared_target(graph: &Graph, table: &str, model: &str, units: Units) -> Target {
    let others: HashSet<String> =
        scored_models(graph).filter(|other| *other != model).cloned().collect();
    let others = Box::new(move |key: &str| others.contains(split_key(key).0));
    Target { table: table.to_owned(), units, others }
}

fn explanation_tables(name: &str, graph: &Graph) -> Vec<String> {
    let Some(train) = graph.get::<Train>(name) else { return Vec::new() };
    train.model.explanations().iter().map(|ending| format!("{name}_{ending}")).collect()
}

/// What the three shared tables should hold of one model.
struct ModelUnits {
    predictions: Units,
    subject_predictions: Units,
    metrics: Units,
}

impl ModelUnits {
    fn of(name: &str, context: &Context) -> Result<Self> {
        let Context { tables, cohort, .. } = *context;
        let settings = SettingsHash::new(ALGORITHM, &());

        // `plan` has no rows for a model that is yet to be trained; its version alone makes every
        // unit new.
        let version = tables.planned(MODELS).remove(name).unwrap_or_default();
        let mut rows: Vec<ModelRow> = tables.get(MODELS)?.borrow().rows(|key| key == name)?;
        rows.retain(|row| row.version == version);

        let roles = Roles::new(&rows, cohort);
        let files = cohort.files();
        let pairable = pairable(name, context);

        let mut predictions = Units::new();
        let mut all = Vec::new();
        let mut tested = Vec::new();
        let model = classifier(context.graph, name);
        let covariates = model.covariates();
        for (id, input) in tables.planned_together(model.input(), model.beside()) {
            let found = files[id.as_str()];
            let session = found.session.as_deref();
            let subject = &cohort.subjects[&found.subject];
            let Scoring { role, folds } = roles.for_scoring(&subject.subject);

            let mut fingerprint = settings.on(&(&version, input, (role.name(), folds)));
            if let Some(partners) = pairable.get(&lender(found, cohort)) {
                fingerprint = settings.on(&(fingerprint, partners));
            }
            if !covariates.is_empty() {
                let values = cohort.covariates_of(&found.subject, session, &covariates);
                fingerprint = settings.on(&(fingerprint, values));
            }

            let truth = cohort.truths.of(&found.subject, session);
            if truth.is_some() && matches!(role, PredictionRole::Test | PredictionRole::New) {
                tested.push((fingerprint.clone(), &subject.person, truth));
            }
            all.push((fingerprint.clone(), subject, truth));
            predictions.insert(format!("{name}/{id}"), fingerprint);
        }

        // Metrics read only the labelled people whom the model was not fitted on, so their
        // fingerprint covers no others.
        let summary = SettingsHash::new(SUMMARY_ALGORITHM, &ALGORITHM);
        let shared = (context.seed, &version, &cohort.truths.endpoint, cohort.truths.per_visit);
        let metrics = Units::from([(name.to_owned(), summary.on(&(shared, tested)))]);

        let by_bucket =
            Buckets::new(name, all.len()).group(all, |(_, subject, _)| &subject.subject);
        let subject_predictions = by_bucket
            .into_iter()
            .map(|(key, scored)| (key, summary.on(&(shared, scored))))
            .collect();
        Ok(Self { predictions, subject_predictions, metrics })
    }
}

/// One model's share of the stage's targets.
struct ModelTargets<'a> {
    predictions: &'a Target,
    subject_predictions: &'a Target,
    metrics: &'a Target,
    explanations: &'a [Target],
}

/// A model's predictions for the `wanted` subjects, by recording and window.
pub fn read_predictions(
    name: &str,
    context: &Context,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<PredictionRow>> {
    let theirs = context.cohort.usable().filter(|(found, _)| wanted(&found.subject));
    let ids: HashSet<&str> = theirs.map(|(found, _)| found.id.as_str()).collect();
    let is_wanted = |(model, id): (&str, &str)| model == name && ids.contains(id);

    let table = context.tables.get(PREDICTIONS)?;
    let mut rows: Vec<PredictionRow> = table.borrow().rows(|key| is_wanted(split_key(key)))?;
    summary::sort(&mut rows);
    Ok(rows)
}

fn score_model(name: &str, context: &Context, targets: &ModelTargets) -> Result<()> {
    let Context { tables, cohort, seed, .. } = *context;
    if !tables.change(targets.predictions)?.is_empty() {
        predict(name, context, targets.predictions, |_, scoring| scoring)
            .within(format!("model `{name}`"))?;
    }

    // Only the predictions of the buckets that are out of date are read.
    let buckets = Buckets::new(name, targets.predictions.units.len());
    let of_buckets = |keys: &[String]| -> Result<Vec<Vec<PredictionRow>>> {
        let wanted: HashSet<&String> = keys.iter().collect();
        let rows =
            read_predictions(name, context, |subject| wanted.contains(&buckets.key(subject)))?;
        let mut groups = buckets.group(rows, |row| &row.subject);
        Ok(keys.iter().map(|key| groups.remove(key).unwrap_or_default()).collect())
    };

    tables.put_all(targets.subject_predictions, |keys| {
        let batch = |rows: &Vec<_>| SubjectPredictionRow::batch(&summary::subjects(rows, cohort));
        Ok(of_buckets(keys)?.iter().map(batch).collect())
    })?;
    tables.put(targets.metrics, name, || {
        let is_labelled = |subject: &str| cohort.subjects[subject].label.is_some();
        let rows = read_predictions(name, context, is_labelled)?;
        let per = classifier(context.graph, name).predicts_per();
        Ok(MetricRow::batch(&summary::metrics(&rows, per, cohort, seed)))
    })?;

    let endings = classifier(context.graph, name).explanations();
    for (target, ending) in targets.explanations.iter().zip(endings) {
        tables.put_all(target, |keys| {
            let table = tables.get(PREDICTIONS)?;
            let table = table.borrow();
            let own = table.units().filter(|unit| split_key(&unit.key).0 == name);
            let units: HashMap<_, _> = own.map(|unit| (split_key(&unit.key).1, unit)).collect();

            let batch =
                |rows: &Vec<_>| ExplanationRow::batch(&explanations::rows(ending, &units, rows));
            Ok(of_buckets(keys)?.iter().map(batch).collect())
        })?;
    }
    Ok(())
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

        for (at, name) in self.models.iter().enumerate() {
            let key = format!("models.{at}");
            graph.expect(&key, name, &["train"])?;
            let mentions = scored_models(graph).filter(|other| *other == name).count();
            require(mentions == 1, key, format!("`{name}` is scored twice"))?;
        }
        Ok(())
    }

    fn targets(&self, _: &str, context: &Context) -> Result<Vec<Target>> {
        let mut targets = Vec::new();
        for name in &self.models {
            let units = ModelUnits::of(name, &context.of_model(name))?;
            let shared = |table, units| shared_target(context.graph, table, name, units);
            targets.push(shared(PREDICTIONS, units.predictions));
            targets.push(shared(SUBJECT_PREDICTIONS, units.subject_predictions.clone()));
            targets.push(shared(METRICS, units.metrics));

            for table in explanation_tables(name, context.graph) {
                targets.push(Target::whole(&table, units.subject_predictions.clone()));
            }
        }
        Ok(targets)
    }

    fn run(&self, _: &str, context: &Context, mut targets: &[Target]) -> Result<()> {
        for name in &self.models {
            let count = 3 + classifier(context.graph, name).explanations().len();
            let Some([predictions, subject_predictions, metrics, explanations @ ..]) =
                targets.split_off(..count)
            else {
                break;
            };

            let own = ModelTargets { predictions, subject_predictions, metrics, explanations };
            score_model(name, &context.of_model(name), &own)?;
        }
        Ok(())
    }

    fn side_tables(&self, _: &str, graph: &Graph) -> Vec<String> {
        self.models.iter().flat_map(|name| explanation_tables(name, graph)).collect()
    }

    fn size(&self, context: &Context) -> String {
        let windows: usize = self.models.iter().map(|name| context.estimate(name).windows).sum();
        format!("{windows} predictions")
    }
}
