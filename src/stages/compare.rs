//! `kind: compare`: models against each other, on the same people.
//!
//! It reads the stored predictions for test people, and runs no model.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::score::summary::{self, Labelled, Level, Visit};
use super::score::{check_scored, classifier, read_predictions, scorer_of};
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::eval::endpoint::LabelKind;
use crate::eval::evaluation::{self, Evaluation};
use crate::eval::wilcoxon;
use crate::lake::rows::{Row, row};
use crate::lake::schema::{METRICS, PredictionRow};

const ALGORITHM: u32 = 2;

/// Compares each pair of models by the difference in their metrics, paired over the people whom
/// both tested. A model with `seeds` counts by its mean over them.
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
        /// `subject`, `window` or `sequence`; `sequence/window` or the reverse where the two models differ
        /// in what they score.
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
        /// Two-sided, of `difference`, from the resamples that give its interval; at least 0.002.
        p_value: f64,
        /// The first model's metric less the second's, over the people whom both tested.
        difference: Option<f64>,
        /// The 95 % interval of `difference`, from 1,000 [resamples of people](statistics.md#intervals).
        ci_low: Option<f64>,
        /// The interval's upper end.
        ci_high: Option<f64>,
        /// The people whom both tested.
        people: Option<i32>,
        /// Of Wilcoxon's test over folds, exact and two-sided. Five folds cannot go below 0.0625.
        wilcoxon_p_value: Option<f64>,
    }
}

/// One model's metrics at one level: for each fold, the values of [`evaluation::names`].
type ByFold = BTreeMap<usize, Vec<f64>>;

/// The test predictions of each of a model's repeats.
type Tested = Vec<Vec<PredictionRow>>;

/// Each fold's mean over a model's repeats.
fn by_fold(repeats: &[Evaluation]) -> ByFold {
    let of_fold = |fold: usize| {
        let values = repeats.iter().map(|own| own.among(|case| case.fold == fold).values());
        (fold, evaluation::mean(values))
    };
    repeats[0].folds().map(|cases| of_fold(cases[0].fold)).collect()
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
/// models, the level or the metric.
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
        folds: differences.len() as i32,
        mean_a,
        sd_a,
        mean_b,
        sd_b,
        statistic: test.map(|(statistic, _)| statistic),
        wilcoxon_p_value: Some(test.map_or(1.0, |(_, p_value)| p_value)),
        ..ComparisonRow::default()
    }
}

/// A row for each level and metric, which does not yet name the models.
fn compare_pair(pair: [&Tested; 2], per: &str, context: &Context) -> Vec<ComparisonRow> {
    let cohort = context.cohort;
    // Not every row counts: a kept model may predict something else than today's labels.
    let each = pair.into_iter().flatten().map(|rows| {
        Labelled::among(rows.iter(), cohort).visits.into_iter().collect::<BTreeSet<Visit>>()
    });
    let shared = each.reduce(|so_far, own| &so_far & &own).unwrap_or_default();
    let labelled = pair.map(|repeats| {
        let is_shared = |row: &&PredictionRow| shared.contains(&summary::visit(row, cohort));
        let own = repeats.iter().map(|rows| Labelled::among(rows.iter().filter(is_shared), cohort));
        own.collect::<Vec<_>>()
    });

    let mut rows = Vec::new();
    for level in Level::ALL {
        let [a, b] = labelled
            .each_ref()
            .map(|repeats| repeats.iter().map(|own| own.at(level)).collect::<Vec<_>>());
        let [folds_a, folds_b] = [&a, &b].map(|repeats| by_fold(repeats));
        let differences = Evaluation::differences(&a, &b, context.seed);

        for (at, metric) in evaluation::names(&cohort.truths.endpoint).into_iter().enumerate() {
            let [difference, ci_low, ci_high] = differences[at].defined();
            rows.push(ComparisonRow {
                level: level.name(per).to_owned(),
                metric: metric.to_owned(),
                p_value: differences[at].p_value,
                difference,
                ci_low,
                ci_high,
                people: Some(a[0].people() as i32),
                ..compare_metric(&folds_a, &folds_b, at)
            });
        }
    }
    rows
}

impl Compare {
    /// The `train` stages that a model stands for: its repeats, or itself.
    fn members<'a>(&'a self, model: &'a String) -> &'a [String] {
        self.repeats.get(model).map_or(std::slice::from_ref(model), Vec::as_slice)
    }

    fn tested(&self, model: &String, context: &Context) -> Result<Tested> {
        let is_labelled = |subject: &str| context.cohort.subjects[subject].label.is_some();
        let of_member = |member: &String| {
            let mut rows = read_predictions(member, context, is_labelled)?;
            rows.retain(|row| summary::is_test(&row.role));
            Ok(rows)
        };
        self.members(model).iter().map(of_member).collect()
    }

    fn predicts_per(&self, model: &String, graph: &Graph) -> &'static str {
        classifier(graph, &self.members(model)[0]).predicts_per()
    }

    fn rows(&self, context: &Context) -> Result<Vec<ComparisonRow>> {
        let tested: Vec<Tested> =
            self.models.iter().map(|model| self.tested(model, context)).collect::<Result<_>>()?;
        let count = tested.len();
        let pairs = (0..count).flat_map(|a| (a + 1..count).map(move |b| (a, b)));

        let mut rows = Vec::new();
        for (a, b) in pairs {
            let mut per =
                [a, b].map(|at| self.predicts_per(&self.models[at], context.graph)).to_vec();
            per.dedup();
            for row in compare_pair([&tested[a], &tested[b]], &per.join("/"), context) {
                let [model_a, model_b] = [a, b].map(|at| self.models[at].clone());
                rows.push(ComparisonRow { model_a, model_b, ..row });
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

    fn check_labels(&self, kind: LabelKind, graph: &Graph) -> Check {
        let of_score = |model: &&String| graph.predicts_score(&self.members(model)[0]);
        let (scores, labels): (Vec<_>, Vec<_>) = self.models.iter().partition(of_score);
        let Some((score, label)) = scores.first().zip(labels.first()) else { return Ok(()) };

        let why =
            format!("`{score}` predicts the score and `{label}` the label; compare like with like");
        require(kind == LabelKind::Score, "models", why)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let mut tested = context.tables.planned(METRICS);
        tested.retain(|model, _| self.models.iter().any(|own| self.members(own).contains(model)));

        let fingerprint = SettingsHash::new(ALGORITHM, self).on(&tested);
        Ok(vec![Target::whole(name, Units::from([(name.to_owned(), fingerprint)]))])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let context = &context.of_model(&self.members(&self.models[0])[0]);
        context.tables.put(&targets[0], name, || Ok(ComparisonRow::batch(&self.rows(context)?)))
    }

    fn size(&self, _: &Context) -> String {
        format!("{} pairs of models", self.models.len() * (self.models.len() - 1) / 2)
    }
}
