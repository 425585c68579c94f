//! EEG and eye tracking together.

use crate::compare::{assert_all_within, assert_within, largest, smallest};
use crate::study::{Study, before};

/// Eight people, and the simulator's own pipeline, cut down to a few batches per stage.
fn paired(options: &[&str]) -> Study {
    let study = Study::simulated(&[&["--subjects", "8", "--unlabelled", "0.25"], options].concat());
    let stages = "
  eeg_codes: {kind: tokenizer, input: windows, modality: eeg,
              training: &few {epochs: 1, max_batches: 2, batch_size: 8}}
  eye_codes: {kind: tokenizer, input: windows, modality: eye, without: [gaze_velocity],
              training: *few}
  pretrained: {kind: pretrain, input: windows, tokenizers: [eeg_codes, eye_codes], complement: true,
               training: *few}
  unmasked: {kind: pretrain, input: windows, objectives: [contrast], shuffle_pairs: true,
             training: *few}
  e2mo: {kind: train, model: e2mo, input: windows, from: pretrained, training: *few}
  eyes_only: {kind: train, model: e2mo, input: windows, from: pretrained, modalities: [eye],
              training: *few}
  moves: {kind: eye_events, input: windows}
  scores: {kind: score, models: [baseline, e2mo, eyes_only]}
arrivals: {settle: 0s}
";
    study.write("p.yaml", before(&study.text("pipeline.yaml"), "  eeg_tokenizer:"));
    study.append("p.yaml", stages);
    study
}

#[test]
fn a_planted_offset_and_drift_are_recovered_to_within_one_eye_sample() {
    let study = paired(&["--minutes", "3", "--offset-ms", "600", "--drift-ppm", "100"]);
    study.pass("run", &["--until", "windows"]);
    let aligned = |value: &str| study.numbers(&format!("SELECT {value} FROM alignments"));

    for at_s in [0, 180] {
        let errors_s = aligned(&format!("offset_s - 0.6 + (drift_ppm - 100) * 1e-6 * {at_s}"));
        assert_eq!(errors_s.len(), 8);
        assert_all_within(&errors_s, 0.0, 0.004);
    }
    assert!(largest(&aligned("residual_s")) < 0.003);
    assert!(smallest(&aligned("drift_ppm")) > 70.0);
    assert_all_within(&aligned("artefact_lag_s"), 0.0, 0.05);
}

#[test]
fn clocks_are_never_assumed_and_a_wrong_one_is_noticed() {
    let study = paired(&["--minutes", "1", "--offset-ms", "600"]);
    let original = study.text("p.yaml");
    let warnings_with = |align: &str| {
        study.write("p.yaml", original.replace("align: markers", align));
        study.pass("run", &["--until", "windows"]);
        study.sql("SELECT code, count(*) FROM problems WHERE severity = 'warning' GROUP BY 1")
    };

    assert_eq!(warnings_with("align: start"), "");
    assert_eq!(warnings_with("align: {offset: 600ms}"), "");
    assert_eq!(warnings_with("align: {offset: 0s}"), "alignment_disagrees,8");
    assert_within(study.number("SELECT avg(artefact_lag_s) FROM alignments"), 0.6, 0.03);

    assert_eq!(warnings_with("align: markers\n    markers: '^no such event'"), "unaligned,8");
    assert_eq!(study.sql("SELECT count(eeg), count(eye) FROM windows"), "120,0");

    study.write("p.yaml", original.replace("    align: markers\n", ""));
    study.fails(&["run", "p.yaml"], 2, "a clock each");
}

#[test]
fn missing_samples_stay_missing_until_a_step_fills_them() {
    const LOST: &str =
        "SELECT avg(CAST(isnan(v) AS INT)) FROM (SELECT unnest(eye) AS v FROM windows)";
    const INVALID: &str = "SELECT 1 - avg(eye_valid) FROM windows";
    let study = paired(&["--minutes", "0.4"]);
    study.pass("run", &["--until", "moves"]);

    let invalid = study.number(INVALID);
    assert!(invalid > 0.01);
    assert_within(study.number(LOST), invalid, 1e-4);

    let blinks_s = study.number("SELECT sum(duration_s) FROM moves WHERE event = 'blink'");
    let blinking = blinks_s / (8.0 * 24.0);
    assert!(blinking > 0.9 * invalid && blinking <= invalid + 1e-6);

    study.edit("p.yaml", "      - resample: 250", "      - resample: 250\n      - fill: 300ms");
    study.pass("run", &["--until", "windows"]);
    assert!(study.number(LOST) < 1e-3);
    assert_within(study.number(INVALID), invalid, 1e-6);
}

#[test]
fn the_joint_job_scores_every_task_and_windows_that_lack_a_modality() {
    let study = paired(&["--minutes", "0.4"]);
    study.remove("eye/sub-007_eye.tsv");
    study.remove("eeg/sub-008_eeg.edf");
    study.pass("run", &[]);

    let losses = "FROM training_log WHERE model = 'pretrained' AND measure LIKE 'test%loss'";
    let terms = "test_contrast_loss\ntest_eeg_masked_loss\ntest_eye_masked_loss\ntest_loss\n\
                 test_matching_loss";
    assert_eq!(study.sql(&format!("SELECT DISTINCT measure {losses} ORDER BY 1")), terms);
    assert!(smallest(&study.numbers(&format!("SELECT value {losses}"))) >= 0.0);

    let tasks = "SELECT DISTINCT coalesce(task, 'all') FROM metrics ORDER BY 1";
    assert_eq!(study.sql(tasks), "all\nfaces\nrest\nvideo");

    let lacking = "SELECT subject, windows >= 5, flags FROM subject_predictions \
                   WHERE model = 'e2mo' AND role = 'new' ORDER BY 1";
    assert_eq!(study.sql(lacking), "sub-007,true,no eye data\nsub-008,true,no eeg data");
    assert_all_within(&study.numbers("SELECT probability FROM predictions"), 0.5, 0.5);
    let unscored = "SELECT path, stage FROM problems WHERE code = 'not_scored'";
    assert_eq!(study.sql(unscored), "sub-007_eeg.edf,eyes_only");

    for (feature, rows) in [("saccade_rate_hz", 6), ("de_alpha", 108)] {
        let condition = format!("subject = 'sub-001' AND {feature} IS NOT NULL");
        let values = study.numbers(&format!("SELECT {feature} FROM features WHERE {condition}"));
        assert_eq!(values.len(), rows);
    }
}

#[test]
fn scoring_waits_for_a_late_second_modality() {
    let study = paired(&["--minutes", "0.4"]);
    study.rename("eeg/sub-008_eeg.edf", "late.edf");
    study.rename("eye/sub-008_eye.tsv", "late.tsv");
    study.pass("run", &[]);

    study.write("eeg/sub-008_eeg.edf", study.read("late.edf"));
    assert_eq!(study.pass("score", &[]), "");
    let problem = "SELECT code FROM problems WHERE path = 'sub-008_eeg.edf'";
    assert_eq!(study.sql(problem), "awaiting_pair");

    study.write("eye/sub-008_eye.tsv", study.read("late.tsv"));
    assert_eq!(study.pass("score", &[]), "catalog 2, windows 1, features 1, moves 1, scores 3");
    let signals = "SELECT count(eeg), count(eye) FROM windows WHERE subject = 'sub-008'";
    assert_eq!(study.sql(signals), "6,6");
}

#[test]
fn contrast_learns_which_eyes_belong_to_which_eeg_unless_pairs_are_shuffled() {
    let study = Study::simulated(&["--subjects", "20", "--minutes", "2.2", "--unlabelled", "0.7"]);
    let stages = "
  paired: &stage {kind: pretrain, input: windows, objectives: contrast,
                  training: {epochs: 8, batch_size: 16, windows_per_subject: 8}}
  shuffled: {<<: *stage, shuffle_pairs: true}
";
    study.write("p.yaml", before(&study.text("pipeline.yaml"), "  features:"));
    study.edit("p.yaml", "folds: ${folds}", "holdout: [0.1, 0, 0.9]");
    study.append("p.yaml", stages);
    study.pass("run", &[]);

    let times_chance = |model: &str| {
        let condition = format!("measure = 'test_retrieval' AND model = '{model}'");
        32.0 * study.number(&format!("SELECT value FROM training_log WHERE {condition}"))
    };
    assert!(times_chance("paired") > 6.0);
    assert!(times_chance("shuffled") < 3.0);
}
