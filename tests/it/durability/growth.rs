//! A lake with so many recordings that its tables are in buckets, and its lists of units in files.

use std::collections::BTreeSet;
use std::path::PathBuf;

use rand::{RngExt, SeedableRng};

use crate::study::Study;

const PIPELINE: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<label>[a-z])(?<subject>\d+)\.csv$', rate: 64, unit: uV}
labels: {positive: d, negative: c}
split: {folds: 2, validation: 0.4}
arrivals: {settle: 0s}
stages:
  windows: {kind: windows, length: 1s}
  features: {kind: features, input: windows, compute: [hjorth], bands: {alpha: [8, 13]}}
  baseline: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: [baseline]}
  decided: {kind: calibrate, models: [baseline]}
";
const TABLES: [&str; 5] = ["recordings", "subjects", "subject_predictions", "decided", "metrics"];

/// One second of noise. The first 16 people are labelled.
fn write_recording(study: &Study, number: u64) {
    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(number);
    let mut text = "Cz,Pz\n".to_owned();
    for _ in 0..64 {
        text += &format!("{},{}\n", random.random_range(-30..30), random.random_range(-30..30));
    }
    let label = if number < 16 { ["c", "d"][number as usize % 2] } else { "u" };
    study.write(&format!("eeg/{label}{number:05}.csv"), text);
}

fn study_of(recordings: u64) -> Study {
    let study = Study::empty();
    study.write("p.yaml", PIPELINE);
    (0..recordings).for_each(|number| write_recording(&study, number));
    study.pass("run", &[]);
    study
}

/// The rows that a pass with one new file writes to each of [`TABLES`].
fn rows_written(study: &Study, number: u64) -> [usize; 5] {
    let before: BTreeSet<PathBuf> = study.files("lake").into_iter().collect();
    write_recording(study, number);
    study.pass("score", &[]);

    TABLES.map(|table| {
        let mut files = study.files(&format!("lake/{table}"));
        files.retain(|path| !before.contains(path) && path.to_string_lossy().contains("/part-"));
        files.iter().map(|path| crate::delta::read_parquet(path).num_rows()).sum()
    })
}

fn assert_equals_a_fresh_lake(study: &Study, fresh: &str) {
    study.pass("run", &["--lake", fresh]);
    for table in TABLES {
        let query = format!("SELECT * FROM {table} ORDER BY 1, 2, 3, 4");
        let query = query.replace("subjects ORDER BY 1, 2, 3, 4", "subjects ORDER BY 1");
        assert!(study.sql(&query) == study.sql_in(fresh, &query), "{table}");
    }
}

#[test]
fn one_new_file_rewrites_one_bucket_and_buckets_change_no_row() {
    // The first new file doubles the number of buckets, from two to four.
    let study = study_of(512);
    assert_eq!(rows_written(&study, 512), [513, 513, 513, 513, 0]);
    let rows = rows_written(&study, 513);
    assert!(rows[..4].iter().all(|rows| (90..170).contains(rows)), "{rows:?}");
    assert_eq!(study.pass("run", &[]), "");

    study.remove("eeg/u00100.csv");
    study.ok(&["forget", "00200", "--lake", "lake"]);
    study.remove("eeg/u00200.csv");
    let list = study.files("lake/features/_units").remove(0);
    std::fs::remove_file(list).unwrap();
    study.fails(&["check", "lake"], 1, "1 are damaged");

    study.pass("run", &[]);
    study.ok(&["check", "lake"]);
    assert_equals_a_fresh_lake(&study, "fresh");
}
