//! ROC, precision-recall, calibration and training curves.

use serde_json::Value;

use super::chart::{Chart, Series};
use super::rows;
use crate::base::error::Result;
use crate::lake::Lake;
use crate::lake::schema::{SUBJECT_PREDICTIONS, TRAINING_LOG};

pub const TESTED: &str = "SELECT model, label, probability FROM {} WHERE role = 'test' AND label IS NOT NULL ORDER BY model, probability DESC";
const LOSSES: &str = "SELECT model, measure, fold, epoch, value FROM {} WHERE measure IN ('loss', 'validation_loss') ORDER BY 1, 2, 3, 4";

fn number(row: &Value, column: &str) -> f64 {
    row[column].as_f64().unwrap_or(f64::NAN)
}

fn groups<'a>(rows: &'a [Value], column: &'a str) -> impl Iterator<Item = &'a [Value]> {
    rows.chunk_by(move |a, b| a[column] == b[column])
}

/// The negatives and positives called so far, as the threshold falls.
fn called(ranked: &[Value]) -> Vec<[f64; 2]> {
    let add = |counts: &mut [f64; 2], tied: &[Value]| {
        tied.iter().for_each(|row| counts[usize::from(row["label"] == 1)] += 1.0);
        Some(*counts)
    };
    groups(ranked, "probability").scan([0.0; 2], add).collect()
}

fn roc(ranked: &[Value]) -> Vec<[f64; 2]> {
    let counts = called(ranked);
    let [negatives, positives] = counts[counts.len() - 1];
    [[0.0; 2]]
        .into_iter()
        .chain(
            counts
                .into_iter()
                .map(|[false_alarms, hits]| [false_alarms / negatives, hits / positives]),
        )
        .collect()
}

/// In steps, whose area is the average precision.
fn precision_recall(ranked: &[Value]) -> Vec<[f64; 2]> {
    let (counts, mut recall) = (called(ranked), 0.0);
    let positives = counts[counts.len() - 1][1];
    let step = |[false_alarms, hits]: [f64; 2]| {
        [std::mem::replace(&mut recall, hits / positives), hits / positives]
            .map(|recall| [recall, hits / (hits + false_alarms)])
    };
    counts.into_iter().flat_map(step).collect()
}

/// In bins of equally many subjects.
fn reliability(ranked: &[Value]) -> Vec<[f64; 2]> {
    let bins = (ranked.len() / 10).clamp(2, 10).min(ranked.len());
    let means = |bin: &[Value]| {
        ["probability", "label"]
            .map(|column| bin.iter().map(|row| number(row, column)).sum::<f64>() / bin.len() as f64)
    };
    (0..bins)
        .map(|bin| means(&ranked[bin * ranked.len() / bins..(bin + 1) * ranked.len() / bins]))
        .collect()
}

/// Over the tested subjects. `calibrated` are the rows of [`TESTED`] from the `calibrate` stages.
pub fn performance(lake: &Lake, calibrated: &[Value]) -> Result<Vec<Chart>> {
    let tested = rows(lake, SUBJECT_PREDICTIONS, TESTED)?;
    let models = Vec::from_iter(
        groups(&tested, "model").map(|own| own[0]["model"].as_str().unwrap_or_default()),
    );
    let chart = |title: &str,
                 labels,
                 rows: &[Value],
                 curve: fn(&[Value]) -> Vec<[f64; 2]>,
                 style,
                 guide| {
        let line = |own: &[Value]| {
            let name = own[0]["model"].as_str().unwrap_or_default();
            Series {
                name: name.to_owned(),
                colour: models.iter().position(|model| *model == name).unwrap_or(0),
                style,
                points: curve(own),
            }
        };
        let diagonal = Series {
            name: String::new(),
            colour: 0,
            style: guide,
            points: vec![[0.0; 2], [1.0; 2]],
        };
        (!rows.is_empty()).then(|| {
            Chart::new(
                title,
                labels,
                [diagonal].into_iter().chain(groups(rows, "model").map(line)).collect(),
            )
        })
    };
    let predicted = ["Mean predicted probability", "Share of positives"];
    let charts = [
        chart("ROC", ["False positive rate", "True positive rate"], &tested, roc, "", "guide"),
        chart(
            "Precision and recall",
            ["Recall", "Precision"],
            &tested,
            precision_recall,
            "",
            "unseen",
        ),
        chart("Calibration", predicted, &tested, reliability, "dotted", "guide"),
        chart("After calibration", predicted, calibrated, reliability, "dotted", "guide"),
    ];
    Ok(charts.into_iter().flatten().collect())
}

/// A chart for each model that is trained in epochs, with a line for each fold.
pub fn training(lake: &Lake) -> Result<Vec<Chart>> {
    let chart = |own: &[Value]| {
        let lines = groups(own, "measure")
            .flat_map(|measure| groups(measure, "fold").enumerate())
            .map(|(at, fold)| {
                let (validates, points) = (
                    fold[0]["measure"] != "loss",
                    fold.iter().map(|row| ["epoch", "value"].map(|column| number(row, column))),
                );
                let name = if at > 0 {
                    ""
                } else if validates {
                    "validation"
                } else {
                    "training"
                };
                Series {
                    name: name.to_owned(),
                    colour: validates.into(),
                    style: if fold.len() > 1 { "thin" } else { "dotted" },
                    points: points.collect(),
                }
            });
        Chart::new(own[0]["model"].as_str().unwrap_or_default(), ["Epoch", "Loss"], lines.collect())
    };
    Ok(groups(&rows(lake, TRAINING_LOG, LOSSES)?, "model").map(chart).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    #[test]
    fn the_curves_have_scikit_learns_areas() {
        let expected = reference("metrics");
        let mut pairs = Vec::from_iter(
            expected.floats("probabilities").into_iter().zip(expected.floats("labels")),
        );
        pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
        let ranked = Vec::from_iter(
            pairs.into_iter().map(|(probability, label)| serde_json::json!({"probability": probability, "label": label as i32})),
        );
        let area = |points: Vec<[f64; 2]>| {
            points.array_windows().map(|[a, b]| (b[0] - a[0]) * (a[1] + b[1]) / 2.0).sum::<f64>()
                as f32
        };
        assert_close(
            &[area(roc(&ranked)), area(precision_recall(&ranked))],
            &["auroc", "auc_pr"].map(|name| expected.floats(name)[0]),
            1e-6,
        );
    }
}
