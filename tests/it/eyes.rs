//! EEG and eye tracking together.

use crate::study::Study;

/// The simulator's own pipeline, cut down to a few batches per stage.
fn paired(options: &[&str]) -> Study {
    let study = Study::simulated(&[&["--subjects", "8", "--unlabelled", "0.25"], options].concat());
    let head = study.text("pipeline.yaml");
    let stages = "
  eeg_codes: {kind: tokenizer, input: windows, modality: eeg, training: &few {epochs: 1, max_batches: 2, batch_size: 8}}
  eye_codes: {kind: tokenizer, input: windows, modality: eye, without: [gaze_velocity], training: *few}
  pretrained: {kind: pretrain, input: windows, tokenizers: [eeg_codes, eye_codes], complement: true, training: *few}
  unmasked: {kind: pretrain, input: windows, objectives: [contrast], shuffle_pairs: true, training: *few}
  e2mo: {kind: train, model: e2mo, input: windows, from: pretrained, training: *few}
  eyes_only: {kind: train, model: e2mo, input: windows, from: pretrained, modalities: [eye], training: *few}
  moves: {kind: eye_events, input: windows}
  scores: {kind: score, models: [baseline, e2mo, eyes_only]}
arrivals: {settle: 0s}
";
    study.write("p.yaml", head[..head.find("  eeg_tokenizer:").unwrap()].to_owned() + stages);
    study
}

#[test]
fn a_planted_offset_and_drift_are_recovered_to_within_one_eye_sample() {
    let study = paired(&["--minutes", "3", "--offset-ms", "600", "--drift-ppm", "100"]);
    study.pass("run", &["--until", "windows"]);
    let error = |at_s: u32| {
        study.number(&format!(
            "SELECT max(abs(offset_s - 0.6 + (drift_ppm - 100) * 1e-6 * {at_s})) FROM alignments"
        ))
    };
    assert!(error(0) < 0.004 && error(180) < 0.004);
    assert_eq!(
        study.sql(
            "SELECT count(*), max(residual_s) < 0.003, max(abs(artefact_lag_s)) < 0.05, min(drift_ppm) > 70 FROM alignments"
        ),
        "8,true,true,true"
    );
}

#[test]
fn clocks_are_never_assumed_and_a_wrong_one_is_noticed() {
    let study = paired(&["--minutes", "1", "--offset-ms", "600"]);
    let warnings =
        || study.sql("SELECT code, count(*) FROM problems WHERE severity = 'warning' GROUP BY 1");
    let original = study.text("p.yaml");
    for (align, expected) in [
        ("align: start", ""),
        ("align: {offset: 600ms}", ""),
        ("align: {offset: 0s}", "alignment_disagrees,8"),
    ] {
        study.write("p.yaml", original.replace("align: markers", align));
        study.pass("run", &["--until", "windows"]);
        assert_eq!(warnings(), expected, "{align}");
    }
    assert!((study.number("SELECT avg(artefact_lag_s) FROM alignments") - 0.6).abs() < 0.03);

    study.write(
        "p.yaml",
        original.replace("align: markers", "align: markers\n    markers: '^no such event'"),
    );
    study.pass("run", &["--until", "windows"]);
    assert_eq!(
        (warnings().as_str(), study.sql("SELECT count(eeg), count(eye) FROM windows").as_str()),
        ("unaligned,8", "120,0")
    );
    study.write("p.yaml", original.replace("    align: markers\n", ""));
    study.fails(&["run", "p.yaml"], 2, "a clock each");
}

#[test]
fn missing_samples_stay_missing_until_a_step_fills_them() {
    let study = paired(&["--minutes", "0.4"]);
    let lost = "SELECT avg(CAST(isnan(v) AS INT)) FROM (SELECT unnest(eye) AS v FROM windows)";
    study.pass("run", &["--until", "moves"]);
    let invalid = study.number("SELECT 1 - avg(eye_valid) FROM windows");
    assert!(invalid > 0.01 && (study.number(lost) - invalid).abs() < 1e-4);
    let blinks =
        study.number("SELECT sum(duration_s) FROM moves WHERE event = 'blink'") / (8.0 * 24.0);
    assert!(blinks > 0.9 * invalid && blinks <= invalid + 1e-6);
    study.edit("p.yaml", "      - resample: 250", "      - resample: 250\n      - fill: 300ms");
    study.pass("run", &["--until", "windows"]);
    assert!(
        study.number(lost) < 1e-3
            && (study.number("SELECT 1 - avg(eye_valid) FROM windows") - invalid).abs() < 1e-6
    );
}

#[test]
fn the_joint_job_scores_every_task_and_windows_that_lack_a_modality() {
    let study = paired(&["--minutes", "0.4"]);
    study.remove("eye/sub-007_eye.tsv");
    study.remove("eeg/sub-008_eeg.edf");
    study.pass("run", &[]);
    let terms =
        study.sql("SELECT DISTINCT measure FROM training_log WHERE model = 'pretrained' AND measure LIKE 'test%loss' ORDER BY 1");
    assert_eq!(
        terms,
        "test_contrast_loss\ntest_eeg_masked_loss\ntest_eye_masked_loss\ntest_loss\ntest_matching_loss"
    );
    assert_eq!(
        study.sql("SELECT DISTINCT coalesce(task, 'all') FROM metrics ORDER BY 1"),
        "all\nfaces\nrest\nvideo"
    );
    let lacking = "SELECT subject, windows >= 5, flags FROM subject_predictions WHERE model = 'e2mo' AND role = 'new' ORDER BY 1";
    assert_eq!(study.sql(lacking), "sub-007,true,no eye data\nsub-008,true,no eeg data");
    assert_eq!(
        study.sql("SELECT path, stage FROM problems WHERE code = 'not_scored'"),
        "sub-007_eeg.edf,eyes_only"
    );
    assert_eq!(
        study.sql(
            "SELECT count(saccade_rate_hz), count(de_alpha) FROM features WHERE subject = 'sub-001'"
        ),
        "6,108"
    );
}

#[test]
fn scoring_waits_for_a_late_second_modality() {
    let study = paired(&["--minutes", "0.4"]);
    let (eeg, eye) = (study.read("eeg/sub-008_eeg.edf"), study.read("eye/sub-008_eye.tsv"));
    study.remove("eeg/sub-008_eeg.edf");
    study.remove("eye/sub-008_eye.tsv");
    study.pass("run", &[]);
    study.write("eeg/sub-008_eeg.edf", eeg);
    assert_eq!(study.pass("score", &[]), "");
    assert_eq!(
        study.sql("SELECT code FROM problems WHERE path = 'sub-008_eeg.edf'"),
        "awaiting_pair"
    );
    study.write("eye/sub-008_eye.tsv", eye);
    assert_eq!(study.pass("score", &[]), "catalog 2, windows 1, features 1, moves 1, scores 3");
    assert_eq!(
        study.sql("SELECT count(eeg), count(eye) FROM windows WHERE subject = 'sub-008'"),
        "6,6"
    );
}

#[test]
fn contrast_learns_which_eyes_belong_to_which_eeg_unless_pairs_are_shuffled() {
    let study = Study::simulated(&["--subjects", "20", "--minutes", "2.2", "--unlabelled", "0.7"]);
    let head = study.text("pipeline.yaml").replace("folds: ${folds}", "holdout: [0.1, 0, 0.9]");
    let stages = "
  paired: &stage {kind: pretrain, input: windows, objectives: contrast, training: {epochs: 8, batch_size: 16, windows_per_subject: 8}}
  shuffled: {<<: *stage, shuffle_pairs: true}
";
    study.write("p.yaml", head[..head.find("  features:").unwrap()].to_owned() + stages);
    study.pass("run", &[]);
    let times_chance = |model: &str| {
        32.0 * study.number(&format!(
            "SELECT value FROM training_log WHERE measure = 'test_retrieval' AND model = '{model}'"
        ))
    };
    assert!(times_chance("paired") > 6.0 && times_chance("shuffled") < 3.0);
}
