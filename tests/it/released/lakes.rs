//! A lake that a release wrote still opens whole, scores as it did, and is not fitted again.
//!
//! Each `format-<n>.tar.gz` has a folder with `pipeline.yaml`, its `recordings/` and its `lake/`.
//! `rows.csv` counts each table's rows. `extra/` has people who are not taken in yet, and
//! `expected.csv` the probabilities that the release gave their windows.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;

use arrow::array::RecordBatch;

use crate::compare::is_within;
use crate::delta;
use crate::study::{Study, entries, files_below, released_lakes};

/// The stages of a released lake that `run` may compute again, as archive and stage. A stage
/// belongs here once its `ALGORITHM` is raised, or that of a stage before it.
const OUTDATED: &[(&str, &str)] = &[
    ("format-1", "baseline"),
    ("format-1", "e2mo"),
    ("format-1", "interview"),
    ("format-1", "vectors"),
    ("format-1", "scores"),
    ("format-1", "decisions"),
    ("format-1", "versus"),
];

/// Each archive's name and content, with its pipeline as `p.yaml`.
pub fn unpacked() -> Vec<(String, Study)> {
    let Some(folder) = released_lakes() else { return Vec::new() };

    let mut lakes = Vec::new();
    for file in entries(&folder) {
        let Some(name) = file.strip_suffix(".tar.gz").filter(|name| name.starts_with("format-"))
        else {
            continue;
        };
        let study = Study::empty();
        let bytes = flate2::read::GzDecoder::new(File::open(folder.join(&file)).unwrap());
        tar::Archive::new(bytes).unpack(study.path("")).unwrap();

        for entry in entries(&study.path(name)) {
            study.rename(&format!("{name}/{entry}"), &entry);
        }
        study.rename("pipeline.yaml", "p.yaml");
        lakes.push((name.to_owned(), study));
    }
    assert!(!lakes.is_empty(), "{} has no format-*.tar.gz", folder.display());
    lakes
}

/// The number that ends each row of CSV, by the cells before it.
fn by_key<'a>(rows: impl Iterator<Item = &'a str>) -> BTreeMap<String, f64> {
    let mut numbers = BTreeMap::new();
    for row in rows {
        let (key, number) = row.rsplit_once(',').unwrap();
        let earlier = numbers.insert(key.to_owned(), number.parse().unwrap());
        assert!(earlier.is_none(), "two rows are for {key}");
    }
    assert!(!numbers.is_empty());
    numbers
}

fn sorted_cells(batches: &[RecordBatch], column: &str) -> Vec<String> {
    let mut cells = Vec::new();
    for batch in batches {
        let Some(values) = batch.column_by_name(column) else { panic!("`{column}` is gone") };
        cells.extend(delta::cells(values));
    }
    cells.sort();
    cells
}

/// Everything that fitting writes: the rows of its two tables, and a digest of each weights file.
fn fitted(study: &Study) -> (String, String, Vec<(PathBuf, blake3::Hash)>) {
    let models = study.sql("SELECT model, fold, version, fitted_at FROM models ORDER BY 1, 2");
    let log = "SELECT model, fold, epoch, measure, value FROM training_log ORDER BY 1, 2, 3, 4, 5";
    let log = study.sql(log);

    let mut weights = Vec::new();
    for path in study.files("lake/_weights") {
        let digest = blake3::hash(&std::fs::read(&path).unwrap());
        weights.push((path, digest));
    }
    (models, log, weights)
}

#[test]
fn every_table_is_read_as_its_files_have_it() {
    for (name, study) in unpacked() {
        let counts = by_key(study.text("rows.csv").lines().skip(1));
        let tables: Vec<String> = counts.keys().cloned().collect();
        assert_eq!(delta::tables(&study.path("lake")), tables, "{name}");

        for (table, rows) in counts {
            let answer = [study.batch(&format!("SELECT * FROM {table}"))];
            assert_eq!(answer[0].num_rows() as f64, rows, "{name}: the rows of {table}");

            let files = delta::data_files(&study.path("lake").join(&table));
            let stored: Vec<RecordBatch> =
                files.iter().map(|path| delta::read_parquet(path)).collect();
            for field in stored[0].schema().fields() {
                let column = field.name();
                assert!(
                    sorted_cells(&answer, column) == sorted_cells(&stored, column),
                    "{name}: {table}.{column} is not read as it is stored"
                );
            }
        }
    }
}

#[test]
fn new_people_get_the_releases_probabilities_without_training() {
    for (name, study) in unpacked() {
        let before = fitted(&study);
        let extra = study.path("extra");
        for path in files_below(&extra) {
            let target = study.path("recordings").join(path.strip_prefix(&extra).unwrap());
            std::fs::rename(path, target).unwrap();
        }
        let known = study.sql("SELECT subject FROM subjects").replace('\n', "', '");

        study.pass("score", &[]);
        assert!(fitted(&study) == before, "{name}: scoring has changed a model");

        let expected = by_key(study.text("expected.csv").lines().skip(1));
        let query = format!(
            "SELECT model, subject, window_index, probability FROM predictions \
             WHERE subject NOT IN ('{known}')"
        );
        let scored = by_key(study.sql(&query).lines());
        assert!(scored.keys().eq(expected.keys()), "{name}: other windows are scored: {scored:?}");
        for (window, expected) in expected {
            let probability = scored[&window];
            assert!(
                is_within(probability, expected, 0.001),
                "{name}: {window} gets {probability}, and the release gave {expected}"
            );
        }

        if study.path("lake/decisions").exists() {
            let undecided = "SELECT model, subject FROM subject_predictions \
                             WHERE model IN (SELECT model FROM decisions) \
                             EXCEPT SELECT model, subject FROM decisions";
            assert_eq!(study.number(&format!("SELECT count(*) FROM ({undecided})")), 0.0, "{name}");
        }
    }
}

#[test]
fn a_run_computes_nothing_again() {
    for (name, study) in unpacked() {
        // The catalog reads the files again, since an archive rounds their times.
        let must_stay = |stage: &&str| *stage != "catalog" && !OUTDATED.contains(&(&name, stage));
        let before = fitted(&study);

        let plan = study.ok(&["plan", "p.yaml"]);
        let mut due = Vec::new();
        let rows = plan.lines().skip_while(|line| !line.starts_with("catalog"));
        for row in rows.take_while(|line| !line.is_empty()) {
            let words: Vec<&str> = row.split_whitespace().collect();
            if words[2] != "reuse" {
                due.push(words[0]);
            }
        }
        assert!(plan.contains(" reuse "), "{name}: {plan}");
        assert!(!due.iter().any(must_stay), "{name}: a fingerprint has changed:\n{plan}");

        let ran = study.pass("run", &[]);
        let stages: Vec<&str> =
            ran.split_terminator(", ").map(|stage| stage.split(' ').next().unwrap()).collect();
        assert_eq!(stages, due, "{name}: `run` does not do what `plan` says");
        if due.iter().all(|stage| *stage == "catalog") {
            assert!(fitted(&study) == before, "{name}: the run has changed a model");
        }
    }
}
