//! Kept models and interrupted fits, which nothing may throw away in passing, or keep wrongly.

use super::{PEOPLE_SCORED, PREDICTIONS, Training, add_model, arrive, cohort, rewrite, trained};
use crate::delta;
use crate::study::{Study, assert_contains};

const VERSION: &str = "SELECT DISTINCT version FROM models WHERE model = 'baseline'";

fn arrive_labelled(study: &Study, seed: usize) {
    arrive(study, seed);
    study.append("participants.tsv", &format!("sub-09{seed}\tdepressed\t40\tF\n"));
}

/// `baseline` is kept, and comes after a model that is not.
fn kept() -> Study {
    let study = cohort();
    add_model(&study);
    study.edit("p.yaml", "    model: logistic", "    model: logistic\n    keep: true");
    study.edit(
        "p.yaml",
        "  theta:",
        "  first: {kind: train, model: logistic, input: features}\n  theta:",
    );
    study.pass("run", &[]);
    study
}

#[test]
fn a_kept_model_is_fitted_anew_only_if_its_own_recordings_are_read_otherwise() {
    let study = kept();
    let version = study.sql(VERSION);
    arrive_labelled(&study, 0);
    study.edit("p.yaml", "root: eeg,", "root: eeg, rename: {E36: F3},");
    study.pass("run", &[]);
    assert_eq!(study.sql(VERSION), version);

    study.edit("p.yaml", "{E36: F3}", "{F3: O1, O1: F3}");
    study.pass("run", &[]);
    study.pass("run", &["--lake", "fresh"]);
    assert_eq!(study.sql(VERSION), study.sql_in("fresh", VERSION));
    assert_eq!(study.sql(PREDICTIONS), study.sql_in("fresh", PREDICTIONS));
}

#[test]
fn a_kept_model_outlasts_other_names_of_its_inputs_and_not_other_settings() {
    let study = kept();
    let version = study.sql(VERSION);
    arrive_labelled(&study, 0);
    for (old, new) in [("features", "bands"), ("windows", "pieces")] {
        study.edit("p.yaml", &format!("  {old}:"), &format!("  {new}:"));
        study.edit("p.yaml", &format!("input: {old}"), &format!("input: {new}"));
    }
    study.edit("p.yaml", "FROM features", "FROM bands");
    assert_contains(&study.ok(&["plan", "p.yaml", "--set", "high=30"]), "the model `baseline`");

    study.pass("run", &[]);
    assert_eq!(study.sql(VERSION), version);
    assert_eq!(study.pass("score", &[]), "");
}

#[test]
fn a_kept_model_is_not_replaced_because_its_rows_are_lost() {
    let lose_files = |study: &Study| {
        for file in delta::data_files(&study.path("lake/models")) {
            std::fs::remove_file(file).unwrap();
        }
    };
    let lose_table = |study: &Study| std::fs::remove_dir_all(study.path("lake/models")).unwrap();

    for lose in [&lose_files as &dyn Fn(&Study), &lose_table] {
        let study = kept();
        let version = study.sql(VERSION);
        lose(&study);
        study.pass("run", &[]);
        assert_eq!(study.sql(VERSION), version);

        lose(&study);
        arrive_labelled(&study, 0);
        let files = study.files("lake");
        study.fails(&["run", "p.yaml"], 1, "--refit baseline");
        assert_eq!(study.files("lake"), files);
        study.pass("run", &["--refit", "baseline"]);
    }
}

#[test]
fn models_go_on_after_another_program_has_rewritten_their_table() {
    let study = kept();
    let version = study.sql(VERSION);
    rewrite(&study, "models");
    arrive_labelled(&study, 0);

    study.pass("score", &[]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13\nsecond,13");
    study.pass("run", &[]);
    assert_eq!(study.sql(VERSION), version);
}

#[test]
fn the_same_command_goes_on_with_an_interrupted_refit() {
    let study = kept();
    let version = study.sql(VERSION);
    let refit = ["--refit", "baseline"];
    arrive_labelled(&study, 0);
    Training::begin(&study, &refit).kill();
    arrive_labelled(&study, 1);

    let plain = study.call(&["run", "p.yaml"]);
    assert_eq!(study.sql(VERSION), version);
    study.pass("run", &refit);
    assert_eq!(study.sql(VERSION), study.sql_in("twin", VERSION));
    assert_contains(&plain.err, "`run --refit baseline` goes on");

    assert_contains(&study.pass("run", &refit), "baseline 1");
}

#[test]
fn an_interrupted_fit_goes_on_when_a_copy_of_one_of_its_recordings_arrives() {
    let study = cohort();
    Training::begin(&study, &[]).kill();
    study.write("eeg/backup/sub-002_eeg.edf", study.read("eeg/sub-002_eeg.edf"));

    study.pass("run", &[]);
    assert_eq!(study.sql(VERSION), study.sql_in("twin", VERSION));
}

#[test]
fn an_interrupted_fit_whose_recordings_have_all_moved_stops_no_run() {
    let study = cohort();
    Training::begin(&study, &[]).kill();
    study.rename("eeg", "site");
    std::fs::create_dir(study.path("eeg")).unwrap();
    study.rename("site", "eeg/site");

    study.pass("run", &[]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,12");
}

#[test]
fn a_fit_that_fails_again_says_how_to_give_it_the_new_recordings() {
    let study = cohort();
    let training = Training::begin(&study, &[]);
    let second_fold = training.pipe.clone();
    training.kill();
    std::fs::create_dir_all(second_fold.join("in the way")).unwrap();
    arrive_labelled(&study, 0);

    study.fails(&["run", "p.yaml"], 1, "`--refit baseline` starts anew with them");
    study.pass("run", &["--refit", "baseline"]);
}

#[test]
fn an_interrupted_fit_that_no_run_wants_goes_with_prune() {
    let study = trained();
    let training = Training::begin(&study, &["--set", "c=1"]);
    let fold = training.first_fold.clone();
    training.kill();

    for (options, stays) in [(&[][..], true), (&["--prune"], false)] {
        study.pass("run", options);
        study.ok(&["vacuum", "lake", "--retain", "0s", "--force"]);
        assert_eq!(fold.exists(), stays);
    }
}

#[test]
fn forget_spares_an_interrupted_fit_that_never_saw_them_and_names_one_that_did() {
    let study = cohort();
    let training = Training::begin(&study, &[]);
    let fold = training.first_fold.clone();
    training.kill();

    let unlabelled = study.sql("SELECT min(subject) FROM subjects WHERE label IS NULL");
    study.ok(&["forget", &unlabelled, "--lake", "lake"]);
    assert!(fold.exists());
    let warned = study.ok(&["forget", "sub-003", "--lake", "lake", "--dry-run"]);
    assert_contains(&warned, "would be given up: baseline");

    arrive_labelled(&study, 0);
    study.pass("run", &[]);
    assert_eq!(study.sql(VERSION), study.sql_in("twin", VERSION));
}
