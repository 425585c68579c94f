//! `kind: compare`: models against each other, fold by fold.
//!
//! It reads the stored predictions for test people, and runs no model.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::score::summary::{self, Labelled, Level};
use super::score::{check_scored, scorer_of};
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::eval::{metrics, wilcoxon};
use crate::lake::rows::{Row, row};
use crate::lake::schema::{METRICS, PREDICTIONS, PredictionRow, split_key};

const ALGORITHM: u32 = 1;

/// Compares each pair of models by their metrics in each fold, with Wilcoxon's signed-rank test. A
/// model with `seeds` counts by its mean over them. Folds share training people, so the test is
/// somewhat too bold.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Compare {
    /// `train` stages that a `score` stage names.
    pub models: Vec<String>,
    /// The repeats of the models that have `seeds`.
    #[serde(default)]
    #[schemars(skip)]
    pub repeats: BTreeMap<String, Vec<String>>,
}

row! {
    /// A `compare` stage: one row per pair of models, level and metric.
    pub struct ComparisonRow {
        /// The first model of the pair.
        model_a: String,
        /// The second.
        model_b: String,
        /// `window` or `subject`.
        level: String,
        /// As in `metrics`.
        metric: String,
        /// The folds in which both have a value.
        folds: i32,
        /// The mean and standard deviation over those folds.
        mean_a: Option<f64>,
        /// The first model's standard deviation over those folds.
        sd_a: Option<f64>,
        /// The second model's mean.
        mean_b: Option<f64>,
        /// The second model's standard deviation.
        sd_b: Option<f64>,
        /// The smaller sum of signed ranks.
        statistic: Option<f64>,
        /// Exact and two-sided; 1 if no fold differs. Five folds cannot go below 0.0625.
        p_value: f64,
    }
}

/// One model's metrics at one level: for each fold, the values of [`metrics::NAMES`].
type ByFold = BTreeMap<i32, [f64; metrics::NAMES.len()]>;

/// One model's metrics.
#[derive(Default)]
struct Measured {
    subjects: ByFold,
    windows: ByFold,
}

impl Measured {
    fn at(&self, level: Level) -> &ByFold {
        match level {
            Level::Subject => &self.subjects,
            Level::Window => &self.windows,
        }
    }

    /// Adds one of `repeats` repeats to a fold's means.
    fn add(&mut self, fold: i32, labelled: &Labelled, repeats: usize) {
        let levels =
            [(&mut self.subjects, &labelled.subjects), (&mut self.windows, &labelled.windows)];
        for (by_fold, items) in levels {
            let means = by_fold.entry(fold).or_default();
            for (mean, value) in means.iter_mut().zip(metrics::values(items)) {
                *mean += value / repeats as f64;
            }
        }
    }
}

/// The mean and the sample standard deviation, where they are defined.
fn mean_and_sd(values: &[f64]) -> (Option<f64>, Option<f64>) {
    if values.is_empty() {
        return (None, None);
    }

    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    let sd = (squares / (count - 1.0)).sqrt();
    (mean.is_finite().then_some(mean), sd.is_finite().then_some(sd))
}

/// Compares one metric over the folds in which both models have it. The row does not yet name the
/// models or the level.
fn compare_metric(a: &ByFold, b: &ByFold, metric: usize) -> ComparisonRow {
    let (values_a, values_b): (Vec<f64>, Vec<f64>) = a
        .iter()
        .filter_map(|(fold, of_a)| Some((of_a[metric], b.get(fold)?[metric])))
        .filter(|(a, b)| a.is_finite() && b.is_finite())
        .unzip();

    let (mean_a, sd_a) = mean_and_sd(&values_a);
    let (mean_b, sd_b) = mean_and_sd(&values_b);
    let differences: Vec<f64> = values_a.iter().zip(&values_b).map(|(a, b)| a - b).collect();
    let test = wilcoxon::signed_rank(&differences);

    ComparisonRow {
        metric: metrics::NAMES[metric].to_owned(),
        folds: differences.len() as i32,
        mean_a,
        sd_a,
        mean_b,
        sd_b,
        statistic: test.map(|(statistic, _)| statistic),
        p_value: test.map_or(1.0, |(_, p_value)| p_value),
        ..ComparisonRow::default()
    }
}

impl Compare {
    /// The `train` stages that a model stands for: its repeats, or itself.
    fn members<'a>(&'a self, model: &'a String) -> &'a [String] {
        self.repeats.get(model).map_or(std::slice::from_ref(model), Vec::as_slice)
    }

    fn measure(&self, model: &String, context: &Context) -> Result<Measured> {
        let members = self.members(model);

        let mut measured = Measured::default();
        for member in members {
            let mut rows: Vec<PredictionRow> =
                context.tables.get(PREDICTIONS)?.borrow().rows(|key| split_key(key).0 == member)?;
            rows.retain(|row| summary::is_test(&row.role));
            summary::sort(&mut rows);
            rows.sort_by_key(|row| row.fold);

            for of_fold in rows.chunk_by(|a, b| a.fold == b.fold) {
                let labelled = Labelled::among(of_fold.iter(), context.cohort);
                measured.add(of_fold[0].fold.unwrap_or(0), &labelled, members.len());
            }
        }
        Ok(measured)
    }

    fn rows(&self, context: &Context) -> Result<Vec<ComparisonRow>> {
        let measured: Vec<Measured> =
            self.models.iter().map(|model| self.measure(model, context)).collect::<Result<_>>()?;
        let count = measured.len();
        let pairs = (0..count).flat_map(|a| (a + 1..count).map(move |b| (a, b)));

        let mut rows = Vec::new();
        for (a, b) in pairs {
            for level in Level::ALL {
                for metric in 0..metrics::NAMES.len() {
                    rows.push(ComparisonRow {
                        model_a: self.models[a].clone(),
                        model_b: self.models[b].clone(),
                        level: level.name().to_owned(),
                        ..compare_metric(measured[a].at(level), measured[b].at(level), metric)
                    });
                }
            }
        }
        Ok(rows)
    }
}

impl Kind for Compare {
    fn register(registry: &mut Registry) {
        registry.table::<ComparisonRow>("compare");
    }

    fn inputs(&self, graph: &Graph) -> Vec<String> {
        let members = self.models.iter().flat_map(|model| self.members(model));
        members.filter_map(|model| scorer_of(graph, model)).cloned().collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        require(self.models.len() >= 2, "models", "name at least two")?;
        check_scored(&self.models, graph, |model| &self.members(model)[0])
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let mut tested = context.tables.planned(METRICS);
        tested.retain(|model, _| self.models.iter().any(|own| self.members(own).contains(model)));

        let fingerprint = SettingsHash::new(ALGORITHM, self).on(&tested);
        Ok(vec![Target::whole(name, Units::from([(name.to_owned(), fingerprint)]))])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        context.tables.put(&targets[0], name, || Ok(ComparisonRow::batch(&self.rows(context)?)))
    }

    fn size(&self, _: &Context) -> String {
        format!("{} pairs of models", self.models.len() * (self.models.len() - 1) / 2)
    }
}
