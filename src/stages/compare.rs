//! `kind: compare`: models against each other, fold by fold.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::score::{Score, summary};
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target};
use crate::eval::{metrics, wilcoxon};
use crate::lake::rows::{Row, row};
use crate::lake::schema::{METRICS, PREDICTIONS, PredictionRow, split_key};

const ALGORITHM: u32 = 1;

/// Compares each pair of models by their metrics in each fold, with Wilcoxon's signed-rank test. A model
/// with `seeds` counts by its mean over them. Folds share training people, so the test is somewhat too bold.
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
        model_a: String,
        model_b: String,
        level: String,
        metric: String,
        /// The folds in which both have a value.
        folds: i32,
        /// The mean and standard deviation over those folds.
        mean_a: Option<f64>,
        sd_a: Option<f64>,
        mean_b: Option<f64>,
        sd_b: Option<f64>,
        /// The smaller sum of signed ranks.
        statistic: Option<f64>,
        /// Exact and two-sided; 1 if no fold differs. Five folds cannot go below 0.0625.
        p_value: f64,
    }
}

/// Each fold's metrics at both levels.
type ByFold = BTreeMap<i32, [[f64; metrics::NAMES.len()]; 2]>;

fn mean_and_sd(values: impl Iterator<Item = f64> + Clone) -> [Option<f64>; 2] {
    let count = values.clone().count() as f64;
    let mean = values.clone().sum::<f64>() / count;
    [mean, (values.map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt()]
        .map(|value| (value.is_finite() && count > 0.0).then_some(value))
}

impl Compare {
    fn members<'a>(&'a self, model: &'a String) -> &'a [String] {
        self.repeats.get(model).map_or(std::slice::from_ref(model), Vec::as_slice)
    }

    fn by_fold(&self, model: &String, context: &Context) -> Result<ByFold> {
        let (members, mut means) = (self.members(model), ByFold::new());
        for member in members {
            let mut rows: Vec<PredictionRow> =
                context.tables.get(PREDICTIONS)?.borrow().rows(|key| split_key(key).0 == member)?;
            rows.retain(|row| row.role == "test");
            rows.sort_by(|a, b| {
                (a.fold, &a.recording_id, a.window_index).cmp(&(
                    b.fold,
                    &b.recording_id,
                    b.window_index,
                ))
            });
            for own in rows.chunk_by(|a, b| a.fold == b.fold) {
                let (sums, levels) = (
                    means.entry(own[0].fold.unwrap_or(0)).or_default(),
                    summary::levels(own.iter(), context.cohort),
                );
                let values = levels.iter().flat_map(|(_, items)| metrics::values(items));
                sums.as_flattened_mut()
                    .iter_mut()
                    .zip(values)
                    .for_each(|(sum, value)| *sum += value / members.len() as f64);
            }
        }
        Ok(means)
    }

    fn rows(&self, context: &Context) -> Result<Vec<ComparisonRow>> {
        let all: Vec<ByFold> =
            self.models.iter().map(|model| self.by_fold(model, context)).collect::<Result<_>>()?;
        let mut rows = Vec::new();
        for (a, b) in (0..all.len()).flat_map(|a| (a + 1..all.len()).map(move |b| (a, b))) {
            for (level, metric) in (0..2)
                .flat_map(|level| (0..metrics::NAMES.len()).map(move |metric| (level, metric)))
            {
                let pairs = all[a].iter().filter_map(|(fold, first)| {
                    Some([first, all[b].get(fold)?].map(|own| own[level][metric]))
                });
                let pairs: Vec<[f64; 2]> =
                    pairs.filter(|pair| pair.iter().all(|value| value.is_finite())).collect();
                let [[mean_a, sd_a], [mean_b, sd_b]] =
                    [0, 1].map(|side| mean_and_sd(pairs.iter().map(|pair| pair[side])));
                let test =
                    wilcoxon::signed_rank(&pairs.iter().map(|[a, b]| a - b).collect::<Vec<_>>());
                rows.push(ComparisonRow {
                    model_a: self.models[a].clone(),
                    model_b: self.models[b].clone(),
                    level: summary::LEVELS[level].to_owned(),
                    metric: metrics::NAMES[metric].to_owned(),
                    folds: pairs.len() as i32,
                    mean_a,
                    sd_a,
                    mean_b,
                    sd_b,
                    statistic: test.map(|(statistic, _)| statistic),
                    p_value: test.map_or(1.0, |(_, p)| p),
                });
            }
        }
        Ok(rows)
    }
}

pub(super) fn scorer_of<'a>(graph: &'a Graph, model: &String) -> Option<&'a String> {
    graph
        .stages
        .iter()
        .find(|(_, stage)| {
            stage.downcast::<Score>().is_some_and(|score| score.models.contains(model))
        })
        .map(|(name, _)| name)
}

/// Checks that `models` are distinct and scored. `stage` gives a `train` stage that stands for each.
pub(super) fn check_scored<'a>(
    models: &'a [String],
    graph: &Graph,
    stage: impl Fn(&'a String) -> &'a String,
) -> Check {
    models.iter().enumerate().try_for_each(|(at, model)| {
        let key = format!("models.{at}");
        graph.expect(&key, stage(model), &["train"])?;
        require(!models[..at].contains(model), &key, "is named twice")?;
        require(
            scorer_of(graph, stage(model)).is_some(),
            &key,
            format!("no `score` stage names `{model}`"),
        )
    })
}

impl Kind for Compare {
    fn register(registry: &mut Registry) {
        registry.table::<ComparisonRow>("compare");
    }

    fn inputs(&self, graph: &Graph) -> Vec<String> {
        self.models
            .iter()
            .flat_map(|model| self.members(model))
            .filter_map(|model| scorer_of(graph, model))
            .cloned()
            .collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        require(self.models.len() >= 2, "models", "name at least two")?;
        check_scored(&self.models, graph, |model| &self.members(model)[0])
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let mut tested = context.tables.planned(METRICS);
        tested.retain(|model, _| self.models.iter().any(|own| self.members(own).contains(model)));
        Ok(vec![Target::whole(
            name,
            [(name.to_owned(), SettingsHash::new(ALGORITHM, self).on(&tested))].into(),
        )])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        context.tables.put(&targets[0], name, || Ok(ComparisonRow::batch(&self.rows(context)?)))
    }

    fn size(&self, _: &Context) -> String {
        format!("{} pairs of models", self.models.len() * (self.models.len() - 1) / 2)
    }
}
