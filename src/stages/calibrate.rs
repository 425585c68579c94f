//! `kind: calibrate`: calibrated probabilities and decisions, from each fold's validation people.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::compare::scorer_of;
use super::score::{self, summary};
use crate::base::error::{Error, Result};
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::eval::calibration::{self, Platt};
use crate::eval::metrics::{self, Scored};
use crate::eval::split::Role;
use crate::lake::rows::{Row, row};
use crate::lake::schema::{
    MODELS, MetricRow, ModelRow, PREDICTIONS, PredictionRow, SUBJECT_PREDICTIONS,
    SubjectPredictionRow, split_key,
};
use crate::training::roles::Roles;
use crate::training::stored;

const ALGORITHM: u32 = 1;
const ENDINGS: [&str; 3] = ["folds", "metrics", "validation"];

/// Fits Platt scaling and a threshold on each fold's validation people, and applies them to every subject's probability.
/// `<stage>_metrics` has the resulting metrics, and `<stage>_validation` the predictions that they were fitted on.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Calibrate {
    /// `train` stages that a `score` stage names.
    pub models: Vec<String>,
}

row! {
    /// A `calibrate` stage: one row per model and subject.
    pub struct DecisionRow {
        model: String,
        subject: String,
        label: Option<i32>,
        role: String,
        /// Calibrated by the fold that held them out, or else the mean over all folds, like the next.
        probability: f64,
        threshold: f64,
        /// 1 from the threshold up, else 0.
        decision: i32,
    }
}

row! {
    /// `<stage>_folds`, of a `calibrate` stage: one row per model and fold.
    pub struct CurveRow {
        model: String,
        fold: i32,
        /// The calibrated probability is the logistic function of `slope * logit(p) + intercept`.
        slope: f64,
        intercept: f64,
        /// The calibrated probability that gives the validation people their highest balanced accuracy.
        threshold: f64,
        /// The validation subjects.
        subjects: i32,
    }
}

/// The fold that a unit of `<stage>_validation` is of, and its model.
fn fold_of(key: &str) -> (usize, &str) {
    split_key(key)
        .0
        .split_once('.')
        .map_or((0, key), |(fold, model)| (fold.parse().unwrap_or(0), model))
}

fn validation_units(model: &str, context: &Context) -> Result<Units> {
    let (version, rows) = (
        context.tables.planned(MODELS).remove(model),
        context.tables.get(MODELS)?.borrow().rows::<ModelRow>(|key| key == model)?,
    );
    let (roles, subject_of, settings) = (
        Roles::new(&rows, context.cohort),
        context.cohort.subject_of(),
        SettingsHash::new(ALGORITHM, &version),
    );
    let mut units = Units::new();
    for (key, fingerprint) in
        context.tables.planned(PREDICTIONS).iter().filter(|(key, _)| split_key(key).0 == model)
    {
        let id = split_key(key).1;
        let folds = (0..rows.len())
            .filter(|&fold| roles.in_fold(subject_of[id], fold) == Some(Role::Validation));
        units.extend(folds.map(|fold| (format!("{fold}.{model}/{id}"), settings.on(fingerprint))));
    }
    Ok(units)
}

fn curves(
    model: &str,
    folds: usize,
    mut validated: Vec<PredictionRow>,
    context: &Context,
) -> Result<Vec<CurveRow>> {
    validated
        .sort_by(|a, b| (&a.recording_id, a.window_index).cmp(&(&b.recording_id, b.window_index)));
    let curve = |fold: i32| {
        let [(_, mut subjects), _] =
            summary::levels(validated.iter().filter(|row| row.fold == Some(fold)), context.cohort);
        let lacking = || {
            Error::failed(format!(
                "fold {fold} of `{model}` has no validation people of both classes; raise `split.validation`"
            ))
        };
        let fit = Platt::fit(&subjects).ok_or_else(lacking)?;
        subjects.iter_mut().for_each(|item| item.probability = fit.apply(item.probability));
        Ok(CurveRow {
            model: model.to_owned(),
            fold,
            slope: fit.slope,
            intercept: fit.intercept,
            threshold: calibration::threshold(&subjects),
            subjects: subjects.len() as i32,
        })
    };
    (0..folds as i32).map(curve).collect()
}

fn decide(row: SubjectPredictionRow, curves: &[CurveRow], folds: &[usize]) -> DecisionRow {
    let mean = |value: &dyn Fn(&CurveRow) -> f64| {
        folds.iter().map(|&fold| value(&curves[fold])).sum::<f64>() / folds.len() as f64
    };
    let (probability, threshold) = (
        mean(&|curve| {
            Platt { slope: curve.slope, intercept: curve.intercept }.apply(row.probability)
        }),
        mean(&|curve| curve.threshold),
    );
    DecisionRow {
        model: row.model,
        subject: row.subject,
        label: row.label,
        role: row.role,
        probability,
        threshold,
        decision: (probability >= threshold).into(),
    }
}

/// Ranking and the Brier score go by the probabilities, and the rest by the decisions.
fn measured(model: &str, decisions: &[DecisionRow], context: &Context) -> Vec<MetricRow> {
    let tested =
        Vec::from_iter(decisions.iter().filter(|row| row.role == "test" && row.label.is_some()));
    let mut persons = BTreeMap::new();
    let people = Vec::from_iter(tested.iter().map(|row| {
        let next = persons.len();
        *persons.entry(&context.cohort.subjects[&row.subject].person).or_insert(next)
    }));
    let estimates = |value: fn(&DecisionRow) -> f64| {
        let items = tested.iter().zip(&people).map(|(row, &person)| Scored {
            person,
            label: row.label == Some(1),
            probability: value(row),
        });
        metrics::estimates(&Vec::from_iter(items), context.seed)
    };
    let (graded, decided) =
        (estimates(|row| row.probability), estimates(|row| row.decision.into()));
    let row = |(at, metric): (usize, &str)| {
        let [value, ci_low, ci_high] =
            if ["auroc", "auc_pr", "brier"].contains(&metric) { graded[at] } else { decided[at] }
                .defined();
        MetricRow {
            model: model.to_owned(),
            level: "subject".to_owned(),
            task: None,
            metric: metric.to_owned(),
            value,
            ci_low,
            ci_high,
            people: persons.len() as i32,
        }
    };
    metrics::NAMES.into_iter().enumerate().map(row).collect()
}

impl Kind for Calibrate {
    fn register(registry: &mut Registry) {
        registry.table::<DecisionRow>("calibrate");
        registry.table::<CurveRow>("folds");
    }

    fn inputs(&self, graph: &Graph) -> Vec<String> {
        self.models.iter().filter_map(|model| scorer_of(graph, model)).cloned().collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        require(!self.models.is_empty(), "models", "name at least one")?;
        super::compare::check_scored(&self.models, graph, |model| model)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let mut scored = context.tables.planned(SUBJECT_PREDICTIONS);
        scored.retain(|model, _| self.models.contains(model));
        let (units, sides): (Units, _) = (
            [(name.to_owned(), SettingsHash::new(ALGORITHM, self).on(&scored))].into(),
            self.side_tables(name, context.graph),
        );
        let mut targets = Vec::from(
            [name, &sides[0], &sides[1]].map(|table| Target::whole(table, units.clone())),
        );
        for model in &self.models {
            let others =
                Vec::from_iter(self.models.iter().filter(|other| *other != model).cloned());
            let others =
                Box::new(move |key: &str| others.iter().any(|other| other == fold_of(key).1));
            targets.push(Target {
                table: sides[2].clone(),
                units: validation_units(model, context)?,
                others,
            });
        }
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let (mut decisions, mut folds, mut metrics, tables) =
            (Vec::new(), Vec::new(), Vec::new(), context.tables);
        for (model, target) in self.models.iter().zip(&targets[3..]) {
            score::predict(model, context, target, |key, _| {
                (Role::Validation.name(), vec![fold_of(key).0])
            })?;
            let stored = stored::rows(tables, model)?;
            let (roles, validated) = (
                Roles::new(&stored, context.cohort),
                tables.get(&target.table)?.borrow().rows(|key| fold_of(key).1 == model)?,
            );
            let curves = curves(model, stored.len(), validated, context)?;
            let subjects: Vec<SubjectPredictionRow> =
                tables.get(SUBJECT_PREDICTIONS)?.borrow().rows(|key| key == model)?;
            let own = Vec::from_iter(
                subjects
                    .into_iter()
                    .map(|row| (roles.for_scoring(&row.subject).1, row))
                    .map(|(folds, row)| decide(row, &curves, &folds)),
            );
            metrics.extend(measured(model, &own, context));
            decisions.extend(own);
            folds.extend(curves);
        }
        tables.put(&targets[1], name, || Ok(CurveRow::batch(&folds)))?;
        tables.put(&targets[2], name, || Ok(MetricRow::batch(&metrics)))?;
        tables.put(&targets[0], name, || Ok(DecisionRow::batch(&decisions)))
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        ENDINGS.map(|ending| format!("{name}_{ending}")).into()
    }

    fn size(&self, context: &Context) -> String {
        format!("{} models, {} subjects", self.models.len(), context.cohort.subjects.len())
    }
}
