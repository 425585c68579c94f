//! Pretraining once for all folds: what it depends on, and that its work survives.

use crate::compare::{assert_all_within, smallest};
use crate::study::{AUROC, Study, assert_contains};

const STAGES: &str = "
  tokenizer: {kind: tokenizer, input: windows, codebook: 16, people: unlabelled, seed: 0,
              training: {epochs: 1, batch_size: 8}}
  pretrained: {kind: pretrain, input: windows, tokenizers: tokenizer, people: unlabelled, seed: 0,
               training: {epochs: 2, batch_size: 8}}
  vectors: {kind: embeddings, model: pretrained, readout: channels}
  probe: {kind: train, model: logistic, input: vectors}
  more_scores: {kind: score, models: [probe]}
";
const ONCE: &str = "model IN ('tokenizer', 'pretrained')";

/// Subjects 1 to 12 are labelled, and 13 to 16 are not.
fn study() -> Study {
    let size = ["--subjects", "16", "--unlabelled", "0.25", "--minutes", "0.2", "--effect", "4"];
    let study = Study::simulated(&size);
    study.append("p.yaml", STAGES);
    study
}

fn keep_pretraining(study: &Study) {
    study.edit("p.yaml", "people: unlabelled,", "people: unlabelled, keep: true,");
}

fn add_unlabelled(study: &Study) {
    study.write("eeg/sub-099_eeg.edf", study.stranger(99));
}

#[track_caller]
fn assert_pretrains_nothing(ran: &str) {
    assert!(!ran.contains("tokenizer") && !ran.contains("pretrained"), "{ran}");
}

#[test]
fn nothing_about_the_people_of_the_split_reaches_the_weights() {
    let study = study();
    study.pass("run", &[]);
    let weights = study.weight_digests(ONCE);
    assert_eq!(weights.len(), 2, "one row for each stage");

    // In another lake, so that the weights are really fitted again.
    for subject in 1..=12 {
        study.write(&format!("eeg/sub-{subject:03}_eeg.edf"), study.stranger(subject));
    }
    study.rename("lake", "first");
    study.pass("run", &["--set", "folds=2"]);
    assert_eq!(study.weight_digests(ONCE), weights);

    study.write("eeg/sub-016_eeg.edf", study.stranger(0));
    study.pass("run", &[]);
    for (now, then) in study.weight_digests(ONCE).iter().zip(&weights) {
        assert_ne!(now, then);
    }
}

#[test]
fn another_label_split_or_seed_pretrains_nothing() {
    let study = study();
    study.pass("run", &[]);
    assert!(smallest(&study.numbers(AUROC)) > 0.8);
    let vectors = "SELECT DISTINCT fold, cardinality(eeg_embedding), cardinality(eeg_channels) \
                   FROM vectors";
    assert_eq!(study.sql(vectors), "0,320,5");
    let leaks = "SELECT DISTINCT severity FROM audit WHERE kind = 'leakage'";
    assert_eq!(study.sql(leaks), "info");

    study.edit("participants.tsv", "sub-001\tcontrol", "sub-001\tdepressed");
    for setting in ["folds=3", "folds=2", "seed=1"] {
        let ran = study.pass("run", &["--set", setting]);
        assert_contains(&ran, "probe 1");
        assert_pretrains_nothing(&ran);
        assert!(!ran.contains("vectors"), "{ran}");
    }
}

#[test]
fn a_kept_stage_outlasts_new_recordings_until_it_is_refitted() {
    let study = study();
    study.pass("run", &[]);
    let weights = study.weight_digests(ONCE);
    add_unlabelled(&study);

    let plan = study.ok(&["plan", "p.yaml"]);
    assert_contains(&plan, "A run would throw away\n  the model `tokenizer` of 20");
    assert_contains(&plan, "the model `pretrained`");

    keep_pretraining(&study);
    assert!(!study.ok(&["plan", "p.yaml"]).contains("throw away"));
    assert_pretrains_nothing(&study.pass("run", &[]));
    assert_eq!(study.weight_digests(ONCE), weights);

    let ran = study.pass("run", &["--refit", "pretrained"]);
    assert!(ran.starts_with("pretrained 1, vectors 17, probe 1"), "{ran}");
    let saw_them = "SELECT model FROM models WHERE array_has(train_subjects, 'sub-099')";
    assert_eq!(study.sql(saw_them), "pretrained");

    study.fails(&["run", "p.yaml", "--refit", "windows"], 2, "`windows` fits nothing");
}

#[test]
fn a_kept_stage_that_has_seen_someone_is_refused_for_the_fold_that_tests_them() {
    let study = study();
    keep_pretraining(&study);
    study.pass("run", &[]);

    // They are labelled now, and have another id. Their recording gives them away.
    study.rename("eeg/sub-016_eeg.edf", "eeg/sub-061_eeg.edf");
    study.edit("participants.tsv", "sub-016\tundiagnosed", "sub-061\tdepressed");
    for command in ["plan", "run"] {
        study.fails(&[command, "p.yaml"], 1, "`tokenizer` has seen `sub-061`, whom fold");
    }
    study.fails(&["run", "p.yaml", "--refit", "tokenizer"], 1, "`pretrained` has seen `sub-061`");

    study.pass("run", &["--refit", "tokenizer", "--refit", "pretrained"]);
    let role = "SELECT role FROM subject_predictions WHERE model = 'probe' AND subject = 'sub-061'";
    assert_eq!(study.sql(role), "test");
}

/// Starts a run, and kills it once `pretrained` has a checkpoint.
fn interrupt_pretraining(study: &Study) {
    let mut command = study.command(&["run", "p.yaml"]);
    let mut child = command.env("NEUROLAKE_CHECKPOINT_SECONDS", "0").spawn().unwrap();
    let has_checkpoint = || {
        let files = study.files("lake/_weights/pretrained");
        files.iter().any(|path| path.ends_with("fold-0.checkpoint.safetensors"))
    };
    while !has_checkpoint() {
        assert!(child.try_wait().unwrap().is_none(), "the run ended without a checkpoint");
    }
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn an_interrupted_fit_goes_on_with_the_recordings_that_it_began_with() {
    let study = study();
    study.edit("p.yaml", "epochs: 2", "epochs: 20");
    study.pass("run", &[]);
    let undisturbed = study.weight_digests(ONCE);
    study.rename("lake", "calm");

    interrupt_pretraining(&study);
    add_unlabelled(&study);
    study.ok(&["vacuum", "lake", "--retain", "0s", "--force"]);
    assert_contains(&study.ok(&["plan", "p.yaml"]), "The interrupted fit of `pretrained` goes on");

    assert_contains(&study.call(&["run", "p.yaml"]).err, "pretrained: resuming in epoch");
    assert_eq!(study.weight_digests(ONCE), undisturbed);
    let scored = "SELECT role FROM subject_predictions WHERE subject = 'sub-099'";
    assert_eq!(study.sql(scored), "new\nnew");

    assert_contains(&study.pass("run", &[]), "tokenizer 1, pretrained 1");
}

#[test]
fn an_interrupted_fit_that_cannot_go_on_is_announced_and_holds_no_recording_back() {
    let study = study();
    study.edit("p.yaml", "epochs: 2", "epochs: 200");
    interrupt_pretraining(&study);
    add_unlabelled(&study);
    study.edit("p.yaml", "epochs: 200", "epochs: 1");

    assert_contains(&study.ok(&["plan", "p.yaml"]), "\n  the interrupted fit of `pretrained`");
    study.pass("run", &[]);
    let saw_them = "SELECT count(*) FROM models WHERE array_has(train_subjects, 'sub-099')";
    assert_eq!(study.sql(saw_them), "2");
}

#[test]
fn a_probe_scores_new_people_with_the_network_that_it_was_trained_on() {
    let study = study();
    study.edit("p.yaml", "input: vectors", "input: [vectors, features]");
    study.pass("run", &[]);

    add_unlabelled(&study);
    let ran = study.pass("score", &[]);
    assert_contains(&ran, "vectors 1");
    assert_pretrains_nothing(&ran);
    let theirs =
        "SELECT probability FROM predictions WHERE model = 'probe' AND subject = 'sub-099'";
    assert_eq!(study.numbers(theirs).len(), 6);
    assert_all_within(&study.numbers(theirs), 0.5, 0.5);

    study.pass("run", &["--until", "pretrained"]);
    study.fails(&["score", "p.yaml"], 1, "was fitted anew after `probe`");
}
