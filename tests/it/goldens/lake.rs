//! Runs the golden pipeline, and takes each stage's version and result from its lake.
//!
//! Three goldens are not stages of the pipeline. `cohort` stands for the simulated files and the
//! settings outside `stages`, and has only a version. `catalog` reads it, and `audit` comes last.

use std::collections::{BTreeMap, BTreeSet};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type};
use serde::Deserialize;
use serde_json::Value;

use super::summary::{Summary, digest};
use super::verdict::{Golden, Goldens};
use crate::delta;
use crate::study::Study;

const COHORT: [&str; 6] = ["--subjects", "14", "--minutes", "0.4", "--unlabelled", "0.15"];

/// For signal processing, as a share of a column's root mean square.
const TOLERANCE: f64 = 1e-4;
/// For what is fitted step by step, and all that follows it. Adam turns a gradient that is only
/// rounding error into a whole step.
const FITTED_TOLERANCE: f64 = 1e-3;

/// The model whose metrics are compared. They jump when two probabilities swap places, which
/// rounding does to those of a network that has hardly been trained.
const RANKED_MODEL: &str = "baseline";

/// Columns that are left out: times, fingerprints, JSON that gains keys, and sentences.
const UNSTABLE: &str = "fitted_at scored_at version model_version weights settings preparation \
                        table_versions profile message";

/// Rows are sorted by those of these columns that their table has.
const KEYS: &str = "model model_a model_b fold subject recording_id path code window_index level \
                    task kind name stratum metric candidate measure epoch channel other component \
                    start_s time_s onset_s event description channel_a channel_b band";

/// The file of `model: external`, and its rows.
const OUTSIDE_FILE: &str = "outside.csv";
const OUTSIDE_PREDICTIONS: &str = "
    SELECT fold, recording_id, window_index, (window_index + fold + 1) / 16.0 AS probability
    FROM short JOIN splits USING (subject) WHERE role = 'test' ORDER BY 2, 3";

/// A stage as `_pipeline.json` lists it.
#[derive(Deserialize)]
struct Stage {
    name: String,
    kind: String,
    inputs: Vec<String>,
}

/// Some rows of a table.
struct Rows {
    table: String,
    condition: String,
}

fn rows(table: &str, condition: &str) -> Rows {
    Rows { table: table.to_owned(), condition: condition.to_owned() }
}

struct Lake {
    study: Study,
    tables: Vec<String>,
    /// Inputs first.
    stages: Vec<Stage>,
}

pub fn run(pipeline: &str) -> Goldens {
    let study = Study::simulated(&COHORT);
    // This one is left to the recogniser.
    study.remove("speech/sub-001_speech.vtt");
    study.write("p.yaml", pipeline);
    crate::texts::add_encoder(&study);
    if pipeline.contains(OUTSIDE_FILE) {
        study.pass("run", &["--until", "short"]);
        study.write(OUTSIDE_FILE, study.csv(&["lake", OUTSIDE_PREDICTIONS]));
    }
    study.pass("run", &[]);

    let outline: Value = serde_json::from_str(&study.text("lake/_pipeline.json")).unwrap();
    let stages = serde_json::from_value(outline["stages"].clone()).unwrap();
    let lake = Lake { tables: delta::tables(&study.path("lake")), stages, study };

    let mut goldens = Goldens::new();
    goldens.insert("cohort".to_owned(), lake.cohort(pipeline));
    goldens.insert("catalog".to_owned(), lake.catalog());
    for stage in &lake.stages {
        let golden = lake.stage(stage, &goldens);
        goldens.insert(stage.name.clone(), golden);
    }
    goldens.insert("audit".to_owned(), lake.audit());
    goldens
}

impl Lake {
    fn cohort(&self, pipeline: &str) -> Golden {
        let mut settings: Value = serde_saphyr::from_str(pipeline).unwrap();
        settings["stages"].take();

        let mut bytes = settings.to_string().into_bytes();
        for name in ["participants.tsv", "eeg", "eye", "speech"] {
            for path in self.study.files(name) {
                bytes.extend(std::fs::read(path).unwrap());
            }
        }
        Golden { version: digest(&bytes), ..Golden::default() }
    }

    fn catalog(&self) -> Golden {
        let tables = ["recordings", "subjects", "events", "splits"];
        Golden {
            version: self.version("events", None),
            inputs: vec!["cohort".to_owned()],
            columns: self.summarise(&tables.map(|table| rows(table, "true"))),
            tolerance: TOLERANCE,
        }
    }

    fn audit(&self) -> Golden {
        let ranked = format!("model = '{RANKED_MODEL}'");
        let findings = rows("audit", &format!("{ranked} OR model IS NULL OR kind = 'leakage'"));
        let scores = self.stages.iter().filter(|stage| stage.kind == "score");
        Golden {
            version: self.version("audit", None),
            inputs: scores.map(|stage| stage.name.clone()).collect(),
            columns: self.summarise(&[findings, rows("subgroup_metrics", &ranked)]),
            tolerance: TOLERANCE,
        }
    }

    /// `earlier` has the goldens of the stage's inputs.
    fn stage(&self, stage: &Stage, earlier: &Goldens) -> Golden {
        let name = stage.name.as_str();
        let mut inputs = stage.inputs.clone();
        inputs.push("catalog".to_owned());

        let is_fitted = stage.kind != "score" && !self.tables.contains(&stage.name);
        let (version, mut result) = if stage.kind == "score" {
            self.scores(stage)
        } else if is_fitted {
            let own = format!("model = '{name}'");
            let log = rows("training_log", &format!("{own} AND measure <> 'windows_per_second'"));
            (self.version("models", Some(name)), vec![rows("models", &own), log])
        } else {
            (self.version(name, None), vec![rows(name, "true")])
        };
        if stage.kind == "windows" && self.tables.iter().any(|table| table == "alignments") {
            result.push(rows("alignments", &format!("stage = '{name}'")));
        }
        if stage.kind != "score" {
            let own = self.side_tables(name).filter(|table| !self.is_explanation(table));
            result.extend(own.map(|table| rows(table, "true")));
        }

        let follows_a_fit = inputs.iter().any(|input| earlier[input].tolerance > TOLERANCE);
        let tolerance = if is_fitted || follows_a_fit { FITTED_TOLERANCE } else { TOLERANCE };
        Golden { version, inputs, columns: self.summarise(&result), tolerance }
    }

    /// The version and the rows of a `score` stage.
    fn scores(&self, stage: &Stage) -> (String, Vec<Rows>) {
        let [model] = &stage.inputs[..] else { panic!("`{}` must score one model", stage.name) };
        let own = format!("model = '{model}'");

        let mut result = vec![rows("predictions", &own), rows("subject_predictions", &own)];
        if model == RANKED_MODEL {
            result.push(rows("metrics", &own));
        }
        let explanations = self.side_tables(model).filter(|table| self.is_explanation(table));
        result.extend(explanations.map(|table| rows(table, "true")));
        (self.version("subject_predictions", Some(model)), result)
    }

    /// The tables `<stage>_...` that are not a stage's main table.
    fn side_tables(&self, stage: &str) -> impl Iterator<Item = &String> {
        let prefix = format!("{stage}_");
        let is_main = |table: &String| self.stages.iter().any(|stage| stage.name == *table);
        self.tables.iter().filter(move |table| table.starts_with(&prefix) && !is_main(table))
    }

    /// Whether `score` writes this table, though it is named after a model.
    fn is_explanation(&self, table: &str) -> bool {
        self.version(table, None) == self.version("subject_predictions", None)
    }

    /// What comes before the dash in the fingerprints of a table's units, or of one unit.
    fn version(&self, table: &str, key: Option<&str>) -> String {
        let mut versions = BTreeSet::new();
        for unit in delta::units(&self.study.path("lake").join(table)) {
            if key.is_none_or(|key| key == unit.key) {
                versions.insert(unit.fingerprint.split_once('-').unwrap().0.to_owned());
            }
        }
        assert!(!versions.is_empty(), "`{table}` has no unit for {key:?}");
        versions.into_iter().collect::<Vec<_>>().join(" ")
    }

    fn summarise(&self, result: &[Rows]) -> BTreeMap<String, Summary> {
        let mut columns = BTreeMap::new();
        for Rows { table, condition } in result {
            let batch = self.study.batch(&format!("SELECT * FROM {table} WHERE {condition}"));
            if batch.num_rows() > 0 {
                for (column, summary) in summaries(&sorted(table, &batch)) {
                    assert!(summary.is_finite(), "{table}.{column} has a NaN or an infinity");
                    columns.insert(format!("{table}.{column}"), summary);
                }
            }
        }
        assert!(!columns.is_empty(), "`{}` has no rows to compare", result[0].table);
        columns
    }
}

fn sorted(table: &str, batch: &RecordBatch) -> RecordBatch {
    let mut keys = vec![Vec::new(); batch.num_rows()];
    for column in KEYS.split(' ').filter_map(|name| batch.column_by_name(name)) {
        for (key, cell) in keys.iter_mut().zip(delta::cells(column)) {
            key.push(cell);
        }
    }

    let order: BTreeMap<Vec<String>, u32> = keys.into_iter().zip(0..).collect();
    assert_eq!(order.len(), batch.num_rows(), "KEYS does not tell the rows of `{table}` apart");
    let order: arrow::array::UInt32Array = order.into_values().collect();
    arrow::compute::take_record_batch(batch, &order).unwrap()
}

/// A summary of each column, or for the training log of each measure, whose scales differ.
fn summaries(batch: &RecordBatch) -> BTreeMap<String, Summary> {
    if let Some(measures) = batch.column_by_name("measure") {
        let values = floats(batch.column_by_name("value").unwrap()).unwrap();
        let mut series: BTreeMap<String, Vec<Option<f64>>> = BTreeMap::new();
        for (measure, value) in delta::cells(measures).into_iter().zip(values) {
            series.entry(measure).or_default().push(value);
        }
        return series.into_iter().map(|(name, own)| (name, Summary::of_numbers(&own))).collect();
    }

    let mut summaries = BTreeMap::new();
    for (field, column) in batch.schema().fields().iter().zip(batch.columns()) {
        let name = field.name();
        if UNSTABLE.split(' ').any(|unstable| unstable == name) {
            continue;
        }
        let summary = match floats(column) {
            // Only eye data may have NaN, which marks a lost sample.
            Some(samples) if name == "eye" => {
                let seen = |sample: &Option<f64>| sample.filter(|value| !value.is_nan());
                Summary::of_numbers(&samples.iter().map(seen).collect::<Vec<_>>())
            }
            Some(values) => Summary::of_numbers(&values),
            None => Summary::of_cells(&delta::cells(column)),
        };
        summaries.insert(name.clone(), summary);
    }
    summaries
}

/// The values of a column of floats, or of lists of floats. A null list counts as one null.
fn floats(column: &ArrayRef) -> Option<Vec<Option<f64>>> {
    match column.data_type() {
        DataType::Float32 | DataType::Float64 => {
            let doubles = arrow::compute::cast(column, &DataType::Float64).unwrap();
            Some(doubles.as_primitive::<Float64Type>().iter().collect())
        }
        DataType::List(item) if item.data_type().is_floating() => {
            let mut values = Vec::new();
            for list in column.as_list::<i32>().iter() {
                match list {
                    Some(list) => values.extend(floats(&list)?),
                    None => values.push(None),
                }
            }
            Some(values)
        }
        _ => None,
    }
}
