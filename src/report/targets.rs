//! What the report shows of several classes or a score: the groups' names, each class's ROC curve and
//! the confusions, or predicted against true scores.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;

use super::chart::{Chart, Series, Style};
use super::curves;
use super::query::rows;
use crate::base::error::Result;
use crate::eval::endpoint::LabelKind;
use crate::lake::Lake;
use crate::lake::schema::{SUBJECT_PREDICTIONS, SUBJECTS, SubjectPredictionRow};
use crate::pipeline::outline::Outline;
use crate::stages::score::summary::is_test;

/// One model's tested subjects, by true and by predicted class.
#[derive(Serialize)]
struct Confusions {
    model: String,
    counts: Vec<Vec<usize>>,
}

#[derive(Default, Serialize)]
pub struct Targets {
    pub kind: LabelKind,
    /// The name of each `label` of `subjects`.
    pub groups: Vec<String>,
    per_visit: bool,
    charts: Vec<Chart>,
    confusions: Vec<Confusions>,
}

impl Targets {
    pub fn of(lake: &Lake, outline: &Outline) -> Result<Self> {
        let labels = outline.labels.first().cloned().unwrap_or_default();
        let per_visit = outline.labels.iter().any(|labels| labels.session.is_some());
        let mut targets = Self { kind: labels.target, per_visit, ..Self::default() };

        let mut predictions: Vec<SubjectPredictionRow> = Vec::new();
        if !lake.store.lacks_folder(SUBJECT_PREDICTIONS) {
            predictions = lake.table(SUBJECT_PREDICTIONS)?.rows(|_| true)?;
        }
        predictions.sort_by(|a, b| (&a.model, &a.subject).cmp(&(&b.model, &b.subject)));
        targets.groups = match labels.target {
            LabelKind::Binary => vec!["negative".to_owned(), "positive".to_owned()],
            LabelKind::Score => vec!["lower scores".to_owned(), "higher scores".to_owned()],
            _ if labels.classes.is_empty() => class_names(lake, &predictions)?,
            _ => labels.classes,
        };

        predictions.retain(|row| is_test(&row.role) && row.label.is_some());
        for tested in predictions.chunk_by(|a, b| a.model == b.model) {
            if labels.target == LabelKind::Score || tested[0].true_value.is_some() {
                targets.charts.push(scatter(tested));
            } else if labels.target == LabelKind::Classes {
                targets.charts.push(roc(tested, &targets.groups));
                targets.confusions.push(confusions(tested, &targets.groups));
            }
        }
        Ok(targets)
    }
}

/// As the lake's rows name them. A class that none has keeps its number.
fn class_names(lake: &Lake, predictions: &[SubjectPredictionRow]) -> Result<Vec<String>> {
    let mut names: BTreeMap<i64, Option<String>> = BTreeMap::new();
    for row in rows(lake, SUBJECTS, "SELECT * FROM {} WHERE label IS NOT NULL")? {
        let name = row["target"].as_str().map(str::to_owned);
        names.insert(row["label"].as_i64().unwrap_or(0), name);
    }
    for row in predictions.iter().filter(|row| row.true_class.is_some()) {
        names.insert(row.label.unwrap_or(0).into(), row.true_class.clone());
    }

    let count = names.keys().last().map_or(0, |last| last + 1);
    Ok((0..count).map(|at| names.remove(&at).flatten().unwrap_or(format!("class {at}"))).collect())
}

fn scatter(tested: &[SubjectPredictionRow]) -> Chart {
    let points: Vec<[f64; 2]> =
        tested.iter().filter_map(|row| Some([row.true_value?, row.value?])).collect();
    let end = |pick| [points.iter().flatten().copied().reduce(pick).unwrap_or(0.0); 2];
    let diagonal = [f64::min as fn(f64, f64) -> f64, f64::max].map(end).to_vec();

    let series = |style, points| Series { name: String::new(), colour: 0, style, points };
    let lines = vec![series(Style::Guide, diagonal), series(Style::Points, points)];
    Chart::new(&tested[0].model, ["True score", "Predicted score"], lines)
}

/// Each class against the rest.
fn roc(tested: &[SubjectPredictionRow], classes: &[String]) -> Chart {
    let mut ranked = Vec::new();
    for class in classes {
        let pair = |row: &SubjectPredictionRow| {
            let probability = *row.probabilities.as_ref()?.get(class)?;
            Some((probability, i32::from(row.true_class.as_ref() == Some(class))))
        };
        let mut pairs: Vec<(f64, i32)> = tested.iter().filter_map(pair).collect();
        pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (probability, label) in pairs {
            ranked.push(json!({"model": class, "probability": probability, "label": label}));
        }
    }

    let names: Vec<&str> = classes.iter().map(String::as_str).collect();
    curves::ROC.chart(&format!("{}: each class against the rest", tested[0].model), &ranked, &names)
}

fn confusions(tested: &[SubjectPredictionRow], classes: &[String]) -> Confusions {
    let count = |truth: &String, guess: &String| {
        let pair = [Some(truth), Some(guess)];
        tested.iter().filter(|row| [row.true_class.as_ref(), row.class.as_ref()] == pair).count()
    };
    let of_truth = |truth| classes.iter().map(|guess| count(truth, guess)).collect();
    Confusions { model: tested[0].model.clone(), counts: classes.iter().map(of_truth).collect() }
}
