//! Real recordings, which are not part of the repository.

use crate::study::{Study, real_data};

#[test]
fn the_mumtaz_baseline_reaches_the_reference() {
    let (Some(data), study) = (real_data(), Study::empty()) else { return };
    let pipeline = include_str!("../../pipelines/mumtaz.yaml");
    study.write(
        "p.yaml",
        pipeline[..pipeline.find("  tokenizer:").unwrap()].to_owned()
            + "  scores: {kind: score, models: [baseline]}",
    );
    let data = format!("data={}", data.join("mumtaz").display());
    study.pass("run", &["--set", &data, "--lake", "lake"]);
    assert_eq!(
        study.sql("SELECT status, count(*) FROM recordings GROUP BY 1 ORDER BY 1"),
        "duplicate,2\nok,54"
    );
    assert_eq!(
        study.sql("SELECT count(*), min(cardinality(eeg)), max(eeg_channels[7]) FROM windows"),
        "2430,15200,T3"
    );
    assert_eq!(
        study.sql("SELECT count(*), sum(label) FROM subjects WHERE subject = person"),
        "54,29"
    );
    assert!(study.number("SELECT value FROM metrics WHERE level = 'subject' AND metric = 'auroc' AND task IS NULL") >= 0.92);
    assert_eq!(
        study.sql("SELECT severity FROM audit WHERE kind = 'acquisition' AND name = 'channel set'"),
        "warning"
    );
    assert_eq!(study.pass("run", &["--set", &data, "--lake", "lake"]), "");
}

#[test]
fn every_eye_file_is_read_with_its_rate_segments_and_samples() {
    let (Some(data), study) = (real_data(), Study::empty()) else { return };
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
        let report: serde_json::Value = serde_json::from_str(&study.ok(&[
            "inspect",
            "--json",
            data.join("eye").join(path).to_str().unwrap(),
        ]))
        .unwrap();
        let pupil = |key: &str| report["channels"][0][key].as_f64().unwrap();
        let found = (
            pupil("rate_hz").round() as i32,
            report["segments"].as_array().unwrap().len(),
            (pupil("samples") - pupil("missing")) as i32,
        );
        assert_eq!(found, (rate_hz, segments, seen), "{path}");
    }
}

#[test]
fn no_window_spans_a_gap_of_a_real_discontinuous_file() {
    let (Some(data), study) = (real_data(), Study::empty()) else { return };
    let pipeline = format!(
        "lake: lake\nsources:\n  eeg: {{root: {:?}, match: '(?<subject>edfPlusD)'}}\nstages:\n  windows: {{kind: windows, length: 2s, stride: 1s}}",
        data.join("formats/edf")
    );
    study.write("p.yaml", pipeline);
    study.pass("run", &[]);
    let report: serde_json::Value = serde_json::from_str(&study.ok(&[
        "inspect",
        "--json",
        data.join("formats/edf/edfPlusD.edf").to_str().unwrap(),
    ]))
    .unwrap();
    let spans =
        report["segments"].as_array().unwrap().iter().map(|segment| {
            ["start_s", "duration_s"].map(|key| segment[key].as_f64().unwrap() as i32)
        });
    let starts: Vec<String> = spans
        .flat_map(|[start, duration]| start..start + duration - 1)
        .map(|start| format!("{start}.0"))
        .collect();
    assert!((1..10).contains(&starts.len()));
    assert_eq!(study.sql("SELECT start_s FROM windows ORDER BY 1"), starts.join("\n"));
}
