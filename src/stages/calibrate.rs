//! `kind: calibrate`: calibrated probabilities and decisions, from each fold's validation people.
//!
//! A test person is calibrated by the fold that held them out, so neither the curve nor the
//! threshold has seen them.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::score::summary::{self, Labelled, Level};
use super::score::{self, check_scored, scorer_of};
use super::train::Train;
use crate::base::error::{Error, Result};
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::eval::calibration::{self, Platt};
use crate::eval::endpoint::{Endpoint, LabelKind};
use crate::eval::evaluation::{AUROC_WITHIN_FOLDS, Case, Evaluation};
use crate::eval::metrics::{self, Scored};
use crate::eval::split::Role;
use crate::lake::buckets::{Buckets, is_bucket};
use crate::lake::rows::{Row, row};
use crate::lake::schema::{
    MODELS, MetricRow, ModelRow, PREDICTIONS, PredictionRow, SUBJECT_PREDICTIONS,
    SubjectPredictionRow, SubjectRow, split_key,
};
use crate::training::roles::{PredictionRole, Roles, Scoring};
use crate::training::stored;

const ALGORITHM: u32 = 2;
/// The endings of the side tables' names.
const ENDINGS: [&str; 3] = ["folds", "metrics", "validation"];

/// Fits Platt scaling and a threshold on each fold's validation people, and applies them to every
/// subject's probability. `<stage>_metrics` has the resulting metrics, and `<stage>_validation` the
/// predictions that they were fitted on.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Calibrate {
    /// `train` stages that a `score` stage names.
    pub models: Vec<String>,
}

row! {
    /// A `calibrate` stage: one row per model and subject; with `labels.session`, per model and visit.
    pub struct DecisionRow {
        model: String,
        subject: String,
        label: Option<i32>,
        role: String,
        /// Calibrated by the fold that held them out, or else the mean over all folds, like the
        /// next.
        probability: f64,
        /// The probability from which the decision is 1.
        threshold: f64,
        /// 1 from the threshold up, else 0.
        decision: i32,
        /// The visit, with `labels.session`.
        session: Option<String>,
    }
}

row! {
    /// `<stage>_folds`, of a `calibrate` stage: one row per model and fold.
    pub struct CurveRow {
        model: String,
        fold: i32,
        /// The calibrated probability is the logistic function of `slope * logit(p) + intercept`.
        /// It is above 0, so a fold keeps its order.
        slope: f64,
        /// The constant in that formula.
        intercept: f64,
        /// The calibrated probability that gives the validation people their highest balanced
        /// accuracy.
        threshold: f64,
        /// The validation subjects.
        subjects: i32,
    }
}

/// Whose a unit of `<stage>_validation` is. Its key is `<fold>.<model>/<recording id>`.
struct Owner<'a> {
    fold: usize,
    model: &'a str,
}

impl<'a> Owner<'a> {
    fn of(key: &'a str) -> Self {
        match split_key(key).0.split_once('.') {
            Some((fold, model)) => Self { fold: fold.parse().unwrap_or(0), model },
            None => Self { fold: 0, model: key },
        }
    }
}

/// One unit for each fold and each recording of that fold's validation people.
fn validation_units(model: &str, context: &Context) -> Result<Units> {
    let version = context.tables.planned(MODELS).remove(model);
    let settings = SettingsHash::new(ALGORITHM, &version);
    let rows: Vec<ModelRow> = context.tables.get(MODELS)?.borrow().rows(|key| key == model)?;
    let roles = Roles::new(&rows, context.cohort);
    let subject_of = context.cohort.subject_of();

    let mut units = Units::new();
    for (key, fingerprint) in context.tables.planned(PREDICTIONS) {
        let (owner, id) = split_key(&key);
        if owner != model {
            continue;
        }
        for fold in 0..rows.len() {
            if roles.in_fold(subject_of[id], fold) == Some(Role::Validation) {
                units.insert(format!("{fold}.{model}/{id}"), settings.on(&fingerprint));
            }
        }
    }
    Ok(units)
}

/// Fits one fold's curve and threshold. `validated` has the predictions of all folds.
fn fit_curve(
    model: &str,
    fold: i32,
    validated: &[PredictionRow],
    context: &Context,
) -> Result<CurveRow> {
    let of_fold = validated.iter().filter(|row| row.fold == Some(fold));
    let cases = Labelled::among(of_fold, context.cohort).subjects;
    let mut subjects: Vec<Scored> = cases.iter().map(|case| case.against_rest(0, 1)).collect();
    let Some(platt) = Platt::fit(&subjects) else {
        return Err(Error::failed(format!(
            "fold {fold} of `{model}` has no validation people of both classes; raise \
             `split.validation`"
        )));
    };

    for subject in &mut subjects {
        subject.probability = platt.apply(subject.probability);
    }
    Ok(CurveRow {
        model: model.to_owned(),
        fold,
        slope: platt.slope,
        intercept: platt.intercept,
        threshold: calibration::threshold(&subjects),
        subjects: subjects.len() as i32,
    })
}

/// Calibrates a subject's probability by the folds that scored them.
fn decide(row: SubjectPredictionRow, curves: &[CurveRow], roles: &Roles) -> Option<DecisionRow> {
    let raw = row.probability?;
    let folds = roles.for_scoring(&row.subject).folds;
    let own = || folds.iter().map(|&fold| &curves[fold]);
    let calibrated =
        |curve: &CurveRow| Platt { slope: curve.slope, intercept: curve.intercept }.apply(raw);
    let probability = own().map(calibrated).sum::<f64>() / folds.len() as f64;
    let threshold = own().map(|curve| curve.threshold).sum::<f64>() / folds.len() as f64;

    Some(DecisionRow {
        model: row.model,
        subject: row.subject,
        label: row.label,
        role: row.role,
        probability,
        threshold,
        decision: (probability >= threshold).into(),
        session: row.session,
    })
}

/// One model's rows.
struct Calibrated {
    curves: Vec<CurveRow>,
    decisions: Vec<DecisionRow>,
}

/// Brings a model's `validation` predictions up to date, and calibrates it on them.
fn calibrate(model: &str, context: &Context, validation: &Target) -> Result<Calibrated> {
    let tables = context.tables;
    score::predict(model, context, validation, |key, _| Scoring {
        role: PredictionRole::Validation,
        folds: vec![Owner::of(key).fold],
    })?;

    let folds = stored::rows(tables, model)?;
    let mut validated: Vec<PredictionRow> =
        tables.get(&validation.table)?.borrow().rows(|key| Owner::of(key).model == model)?;
    summary::sort(&mut validated);
    let curves: Vec<CurveRow> = (0..folds.len() as i32)
        .map(|fold| fit_curve(model, fold, &validated, context))
        .collect::<Result<_>>()?;

    let roles = Roles::new(&folds, context.cohort);
    let mut subjects: Vec<SubjectPredictionRow> =
        tables.get(SUBJECT_PREDICTIONS)?.borrow().rows(|key| split_key(key).0 == model)?;
    subjects.sort_by(|a, b| (&a.subject, &a.session).cmp(&(&b.subject, &b.session)));
    let decisions = subjects.into_iter().filter_map(|row| decide(row, &curves, &roles)).collect();
    Ok(Calibrated { curves, decisions })
}

/// The metrics of the labelled test people.
fn measure(model: &str, decisions: &[DecisionRow], context: &Context) -> Result<Vec<MetricRow>> {
    let roles = Roles::new(&stored::rows(context.tables, model)?, context.cohort);

    // People are numbered as they first appear.
    let mut numbers = BTreeMap::new();
    let mut graded = Vec::new();
    let mut decided = Vec::new();
    for row in decisions.iter().filter(|row| summary::is_test(&row.role) && row.label.is_some()) {
        let next = numbers.len();
        let person = *numbers.entry(&context.cohort.subjects[&row.subject].person).or_insert(next);
        let fold = roles.for_scoring(&row.subject).folds[0];
        let truth = f64::from(row.label == Some(1));
        graded.push(Case { person, fold, truth, predicted: vec![row.probability] });
        decided.push(Case { person, fold, truth, predicted: vec![row.decision.into()] });
    }

    let [graded, decided] = [graded, decided].map(|cases| {
        let evaluation = Evaluation::new(&Endpoint::Binary, cases);
        summary::metric_rows(model, Level::SUBJECT, &evaluation, context.seed)
    });
    let choose = |(graded, decided): (MetricRow, MetricRow)| {
        let metric = graded.metric.as_str();
        if metrics::GRADED.contains(&metric) || metric == AUROC_WITHIN_FOLDS {
            graded
        } else {
            decided
        }
    };
    Ok(graded.into_iter().zip(decided).map(choose).collect())
}

/// What the curves are fitted on: each validation prediction's fingerprint, and its subject.
fn curve_inputs<'a>(
    validation: &'a [Target],
    context: &Context<'a>,
) -> Vec<(&'a String, &'a SubjectRow)> {
    let subject_of = context.cohort.subject_of();
    let subject = |key: &str| &context.cohort.subjects[subject_of[split_key(key).1]];
    let units = validation.iter().flat_map(|target| &target.units);
    units.map(|(key, fingerprint)| (fingerprint, subject(key))).collect()
}

fn side_table_names(name: &str) -> [String; 3] {
    ENDINGS.map(|ending| format!("{name}_{ending}"))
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
        for model in &self.models {
            let why = format!("`{model}` has no predictions for validation people to calibrate on");
            require(!Train::is_elsewhere(graph, model), "models", why)?;
        }
        check_scored(&self.models, graph, |model| model)
    }

    fn check_labels(&self, kind: LabelKind, graph: &Graph) -> Check {
        require(kind.is_binary(), "kind", "`calibrate` needs `labels.target: binary`")?;
        for model in &self.models {
            let why = format!("`{model}` predicts a score, and has no probability to calibrate");
            require(!graph.predicts_score(model), "models", why)?;
        }
        Ok(())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let mut scored = context.tables.planned(SUBJECT_PREDICTIONS);
        scored.retain(|key, _| self.models.iter().any(|model| model == split_key(key).0));
        let settings = SettingsHash::new(ALGORITHM, self);
        let fingerprint = settings.on(&scored);
        let whole =
            |table: &str| Target::whole(table, [(name.to_owned(), fingerprint.clone())].into());

        let [folds, metrics, validation] = side_table_names(name);
        let mut targets = vec![whole(name), whole(&folds), whole(&metrics)];

        // The models share the table of validation predictions, each with a target of its own.
        for model in &self.models {
            let mut others = self.models.clone();
            others.retain(|other| other != model);
            let is_others =
                move |key: &str| others.iter().any(|other| other == Owner::of(key).model);
            targets.push(Target {
                table: validation.clone(),
                units: validation_units(model, context)?,
                others: Box::new(is_others),
            });
        }

        // With many subjects, the decisions are in the buckets of their probabilities.
        if scored.keys().any(|key| is_bucket(key)) {
            let curves = settings.on(&curve_inputs(&targets[3..], context));
            let unit = |(key, own): (String, String)| (key, settings.on(&(own, &curves)));
            targets[0].units = scored.into_iter().map(unit).collect();
        }
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let [decisions_target, folds_target, metrics_target, validation @ ..] = targets else {
            unreachable!("`targets` begins with these three");
        };

        let mut decisions = Vec::new();
        let mut curves = Vec::new();
        let mut metrics = Vec::new();
        for (model, target) in self.models.iter().zip(validation) {
            let calibrated = calibrate(model, context, target)?;
            metrics.extend(measure(model, &calibrated.decisions, context)?);
            decisions.extend(calibrated.decisions);
            curves.extend(calibrated.curves);
        }

        context.tables.put(folds_target, name, || Ok(CurveRow::batch(&curves)))?;
        context.tables.put(metrics_target, name, || Ok(MetricRow::batch(&metrics)))?;
        if decisions_target.units.contains_key(name) {
            return context
                .tables
                .put(decisions_target, name, || Ok(DecisionRow::batch(&decisions)));
        }

        context.tables.put_all(decisions_target, |keys| {
            let predictions = context.tables.planned(PREDICTIONS);
            let mut groups = BTreeMap::new();
            for model in &self.models {
                let recordings = predictions.keys().filter(|key| split_key(key).0 == model).count();
                let own = decisions.iter().filter(|row| row.model == *model).cloned();
                groups.extend(Buckets::new(model, recordings).group(own, |row| &row.subject));
            }
            let rows = keys.iter().map(|key| groups.remove(key).unwrap_or_default());
            Ok(rows.map(|rows| DecisionRow::batch(&rows)).collect())
        })
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        side_table_names(name).into()
    }

    fn size(&self, context: &Context) -> String {
        format!("{} models, {} subjects", self.models.len(), context.cohort.subjects.len())
    }
}
