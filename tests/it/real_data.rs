//! Real recordings, which are not part of the repository.

use std::path::Path;

use serde_json::Value;

use crate::study::{AUROC, Study, before, real_data};

fn inspect(study: &Study, path: &Path) -> Value {
    study.json(&["inspect", "--json", path.to_str().unwrap()])
}

#[test]
fn the_mumtaz_baseline_reaches_the_reference() {
    let Some(data) = real_data() else { return };
    let study = Study::empty();
    study.write("p.yaml", before(include_str!("../../pipelines/mumtaz.yaml"), "  tokenizer:"));
    study.append("p.yaml", "  scores: {kind: score, models: [baseline]}");
    let data = format!("data={}", data.join("mumtaz").display());
    let run = || study.pass("run", &["--set", &data, "--lake", "lake"]);
    run();

    let recordings = "SELECT status, count(*) FROM recordings GROUP BY 1 ORDER BY 1";
    assert_eq!(study.sql(recordings), "duplicate,2\nok,54");
    let windows = "SELECT count(*), min(cardinality(eeg)), max(eeg_channels[7]) FROM windows";
    assert_eq!(study.sql(windows), "2430,15200,T3");
    let people = "SELECT count(*), sum(label) FROM subjects WHERE subject = person";
    assert_eq!(study.sql(people), "54,29");

    assert!(study.number(AUROC) >= 0.92);
    for fact in ["channel set", "spectral edge"] {
        let confound = "SELECT severity FROM audit WHERE kind = 'acquisition' AND name =";
        assert_eq!(study.sql(&format!("{confound} '{fact}'")), "warning");
    }
    assert_eq!(run(), "");
}

#[test]
fn every_eye_file_is_read_with_its_rate_segments_and_samples() {
    let Some(data) = real_data() else { return };
    let study = Study::empty();

    // The counts are those of the files' sample lines with a left pupil above zero.
    for (path, rate_hz, segments, seen) in [
        ("eyelink/bino1000.asc.gz", 1000, 4, 3467),
        ("eyelink/mono500.asc.gz", 500, 4, 1834),
        ("eyelink/eyelink_binocular_example.asc", 1000, 1, 271),
        ("eyelink/eyelink_monocular_2khz_example.asc", 2000, 1, 16),
        ("eyelink/eyelink_monocular_example.asc", 1000, 1, 16),
        ("eyelink/eyelink_monocular_no_dummy_example.asc", 500, 1, 228),
        ("tobii-pro-lab/P1_long_blinks.tsv", 120, 1, 3542),
        ("tobii-pro-lab/P1_partial_blinks.tsv", 120, 1, 7006),
        ("tobii-pro-lab/P1_slow_blinks.tsv", 120, 1, 3903),
        ("tobii-pro-lab/P1_squints.tsv", 120, 1, 4908),
        ("tobii-pro-lab/P1_very_long_blinks.tsv", 120, 1, 2520),
        ("tobii-sdk/eyetracker_data_tobii-p0.csv.gz", 60, 1, 27_018),
        ("tobii-tx300/participant1_1.tsv", 300, 1, 642),
        ("tobii-tx300/participant1_2.tsv", 300, 1, 1167),
        ("tobii-tx300/participant1_3.tsv", 300, 1, 760),
    ] {
        let report = inspect(&study, &data.join("eye").join(path));
        let pupil = |key: &str| report["channels"][0][key].as_f64().unwrap();

        assert_eq!(pupil("rate_hz").round(), f64::from(rate_hz), "{path}");
        assert_eq!(report["segments"].as_array().unwrap().len(), segments, "{path}");
        assert_eq!(pupil("samples") - pupil("missing"), f64::from(seen), "{path}");
    }
}

#[test]
fn no_window_spans_a_gap_of_a_real_discontinuous_file() {
    let Some(data) = real_data() else { return };
    let study = Study::empty();
    let root = data.join("formats/edf");
    let pipeline = format!(
        "
lake: lake
sources:
  eeg: {{root: {root:?}, match: '(?<subject>edfPlusD)'}}
stages:
  windows: {{kind: windows, length: 2s, stride: 1s}}"
    );
    study.write("p.yaml", pipeline);
    study.pass("run", &[]);

    let mut starts_s = Vec::new();
    for segment in inspect(&study, &root.join("edfPlusD.edf"))["segments"].as_array().unwrap() {
        let start_s = segment["start_s"].as_f64().unwrap() as i32;
        let end_s = start_s + segment["duration_s"].as_f64().unwrap() as i32;
        starts_s.extend((start_s..=end_s - 2).map(f64::from));
    }
    assert!((1..10).contains(&starts_s.len()));
    assert_eq!(study.numbers("SELECT start_s FROM windows ORDER BY 1"), starts_s);
}
