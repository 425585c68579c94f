//! ROC, precision-recall, calibration and training curves.

use serde_json::Value;

use super::chart::{Chart, Series, Style};
use super::query::rows;
use crate::base::error::Result;
use crate::lake::Lake;
use crate::lake::schema::{SUBJECT_PREDICTIONS, TRAINING_LOG};

/// Each model's tested subjects, ranked: the highest probability first.
pub const TESTED: &str = "
    SELECT model, label, probability FROM {}
    WHERE role = 'test' AND label IS NOT NULL AND probability IS NOT NULL
    ORDER BY model, probability DESC";
const LOSSES: &str = "
    SELECT model, measure, fold, epoch, value FROM {}
    WHERE measure IN ('loss', 'validation_loss')
    ORDER BY 1, 2, 3, 4";

fn number(row: &Value, column: &str) -> f64 {
    row[column].as_f64().unwrap_or(f64::NAN)
}

/// The runs of rows that have the same value in a column.
fn groups<'a>(rows: &'a [Value], column: &'a str) -> impl Iterator<Item = &'a [Value]> {
    rows.chunk_by(move |a, b| a[column] == b[column])
}

fn model_of(group: &[Value]) -> &str {
    group[0]["model"].as_str().unwrap_or_default()
}

/// The false alarms and hits so far, as the threshold falls past each probability.
fn running_counts(ranked: &[Value]) -> Vec<[f64; 2]> {
    let mut so_far = [0.0; 2];
    let mut counts = Vec::new();
    for tied in groups(ranked, "probability") {
        for row in tied {
            so_far[usize::from(row["label"] == 1)] += 1.0;
        }
        counts.push(so_far);
    }
    counts
}

fn roc(ranked: &[Value]) -> Vec<[f64; 2]> {
    let counts = running_counts(ranked);
    let [negatives, positives] = counts[counts.len() - 1];

    let mut points = vec![[0.0, 0.0]];
    for [false_alarms, hits] in counts {
        points.push([false_alarms / negatives, hits / positives]);
    }
    points
}

/// In steps, whose area is the average precision.
fn precision_recall(ranked: &[Value]) -> Vec<[f64; 2]> {
    let counts = running_counts(ranked);
    let [_, positives] = counts[counts.len() - 1];

    let mut points = Vec::new();
    let mut recall = 0.0;
    for [false_alarms, hits] in counts {
        let precision = hits / (hits + false_alarms);
        points.push([recall, precision]);
        recall = hits / positives;
        points.push([recall, precision]);
    }
    points
}

/// In bins of equally many subjects.
fn reliability(ranked: &[Value]) -> Vec<[f64; 2]> {
    let subjects = ranked.len();
    let bins = (subjects / 10).clamp(2, 10).min(subjects);

    let point = |bin: usize| {
        let members = &ranked[bin * subjects / bins..(bin + 1) * subjects / bins];
        let sum = |column| members.iter().map(|row| number(row, column)).sum::<f64>();
        ["probability", "label"].map(|column| sum(column) / members.len() as f64)
    };
    (0..bins).map(point).collect()
}

/// How one sort of curve is computed and drawn.
pub struct Curve {
    labels: [&'static str; 2],
    points: fn(&[Value]) -> Vec<[f64; 2]>,
    style: Style,
    diagonal: Style,
}

pub const ROC: Curve = Curve {
    labels: ["False positive rate", "True positive rate"],
    points: roc,
    style: Style::Plain,
    diagonal: Style::Guide,
};
const PRECISION_RECALL: Curve = Curve {
    labels: ["Recall", "Precision"],
    points: precision_recall,
    style: Style::Plain,
    diagonal: Style::Unseen,
};
const RELIABILITY: Curve = Curve {
    labels: ["Mean predicted probability", "Share of positives"],
    points: reliability,
    style: Style::Dotted,
    diagonal: Style::Guide,
};

impl Curve {
    /// A model's position in `models` is its colour, so that it has the same in every chart.
    pub fn chart(&self, title: &str, tested: &[Value], models: &[&str]) -> Chart {
        let mut lines = vec![Series {
            name: String::new(),
            colour: 0,
            style: self.diagonal,
            points: vec![[0.0; 2], [1.0; 2]],
        }];
        for ranked in groups(tested, "model") {
            let name = model_of(ranked);
            lines.push(Series {
                name: name.to_owned(),
                colour: models.iter().position(|model| *model == name).unwrap_or(0),
                style: self.style,
                points: (self.points)(ranked),
            });
        }
        Chart::new(title, self.labels, lines)
    }
}

/// Over the tested subjects. `calibrated` are the rows of [`TESTED`] from the `calibrate` stages.
pub fn performance(lake: &Lake, calibrated: &[Value]) -> Result<Vec<Chart>> {
    let tested = rows(lake, SUBJECT_PREDICTIONS, TESTED)?;
    let models: Vec<&str> = groups(&tested, "model").map(model_of).collect();

    let mut charts = Vec::new();
    if !tested.is_empty() {
        charts.push(ROC.chart("ROC", &tested, &models));
        charts.push(PRECISION_RECALL.chart("Precision and recall", &tested, &models));
        charts.push(RELIABILITY.chart("Calibration", &tested, &models));
    }
    if !calibrated.is_empty() {
        charts.push(RELIABILITY.chart("After calibration", calibrated, &models));
    }
    Ok(charts)
}

/// A chart for each model that is trained in epochs, with a line for each fold.
pub fn training(lake: &Lake) -> Result<Vec<Chart>> {
    let losses = rows(lake, TRAINING_LOG, LOSSES)?;
    Ok(groups(&losses, "model").map(loss_chart).collect())
}

fn loss_chart(of_model: &[Value]) -> Chart {
    let point = |row: &Value| [number(row, "epoch"), number(row, "value")];

    let mut lines = Vec::new();
    for of_measure in groups(of_model, "measure") {
        let is_validation = of_measure[0]["measure"] != "loss";
        let name = if is_validation { "validation" } else { "training" };
        for (at, epochs) in groups(of_measure, "fold").enumerate() {
            lines.push(Series {
                // One entry of the legend stands for all folds.
                name: if at == 0 { name.to_owned() } else { String::new() },
                colour: is_validation.into(),
                style: if epochs.len() > 1 { Style::Thin } else { Style::Dotted },
                points: epochs.iter().map(point).collect(),
            });
        }
    }
    Chart::counting(model_of(of_model), ["Epoch", "Loss"], lines)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{assert_close, reference};

    fn area(points: &[[f64; 2]]) -> f32 {
        let trapezoids = points.array_windows().map(|[a, b]| (b[0] - a[0]) * (a[1] + b[1]) / 2.0);
        trapezoids.sum::<f64>() as f32
    }

    #[test]
    fn the_curves_have_scikit_learns_areas() {
        let expected = reference("metrics");
        let mut pairs: Vec<_> =
            expected.floats("probabilities").into_iter().zip(expected.floats("labels")).collect();
        pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
        let ranked: Vec<Value> = pairs
            .into_iter()
            .map(|(probability, label)| json!({"probability": probability, "label": label as i32}))
            .collect();

        assert_close(
            &[area(&roc(&ranked)), area(&precision_recall(&ranked))],
            &["auroc", "auc_pr"].map(|name| expected.floats(name)[0]),
            1e-6,
        );
    }
}
