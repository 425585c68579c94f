//! Scoring while a run trains, and after one was interrupted.

use super::{PEOPLE_SCORED, PREDICTIONS, Running, Training, add_model, arrive, cohort, trained};
use crate::delta;
use crate::study::{Study, entries};

const FEATURES: &str = "SELECT * FROM features WHERE subject < 'sub-050' ORDER BY 1, 5, 7";

fn copy_lake(study: &Study, name: &str) {
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.arg("-r").args([study.path("lake"), study.path(name)]).status().unwrap().success()
    );
}

fn commits(study: &Study, table: &str) -> usize {
    let log = entries(&study.path(&format!("lake/{table}/_delta_log")));
    log.iter().filter(|name| name.ends_with(".json")).count()
}

/// A file arrives while `baseline` is trained anew, after `change` to the pipeline.
fn assert_scored_meanwhile(change: impl Fn(&Study)) {
    let study = trained();
    copy_lake(&study, "before");
    study.write("before.yaml", study.read("p.yaml"));
    change(&study);
    let training = Training::begin(&study, &[]);
    let prepared = study.sql(FEATURES);

    // The very next pass scores it, as the stored model would have without the run.
    arrive(&study, 0);
    let mut scorer = Running::start(&study, &["score", "p.yaml", "--every", "1h"]);
    let said = scorer.next_with(&["pass done", "waiting", "error"]);
    assert!(said.contains("scores 1"), "{said}");
    study.ok(&["score", "before.yaml", "--lake", "before"]);
    assert_eq!(study.sql(PREDICTIONS), study.sql_in("before", PREDICTIONS));
    assert_eq!(study.sql(FEATURES), prepared);
    assert_eq!(study.pass("score", &[]), "");

    let before_the_switch = commits(&study, "predictions");
    training.finish();
    assert_eq!(commits(&study, "predictions"), before_the_switch + 1);
    study.pass("score", &["--lake", "twin"]);
    assert_eq!(study.contents("lake"), study.contents("twin"));
    assert!(!study.path("lake/_scoring").exists());
}

#[test]
fn a_file_is_scored_during_a_training() {
    assert_scored_meanwhile(|study| study.edit("p.yaml", "c: 0.1", "c: 1"));
}

#[test]
fn a_file_is_scored_during_a_training_on_other_windows() {
    assert_scored_meanwhile(|study| study.edit("p.yaml", "high: 40", "high: 30"));
}

#[test]
fn a_file_is_scored_during_a_training_on_recordings_that_are_read_otherwise() {
    assert_scored_meanwhile(|study| {
        study.edit("p.yaml", "root: eeg,", "root: eeg, rename: {F3: O1, O1: F3},");
    });
}

#[test]
fn a_run_keeps_its_model_whatever_changes_while_it_trains() {
    let study = trained();
    let training = Training::begin(&study, &["--set", "c=1"]);

    arrive(&study, 0);
    study.append("participants.tsv", "sub-090\tdepressed\t40\tF\n");
    study.remove("eeg/sub-001_eeg.edf");
    Running::start(&study, &["score", "p.yaml"]).assert_succeeds();
    training.finish();

    let versions = "SELECT DISTINCT model_version FROM predictions";
    assert_eq!(study.sql(versions), study.sql_in("twin", versions));
    assert_eq!(study.sql("SELECT role FROM subject_predictions WHERE subject = 'sub-090'"), "new");
    let fits = "SELECT count(*) FROM runs WHERE stage = 'baseline' AND outcome = 'ran'";
    assert_eq!(study.sql(fits), "2");
}

#[test]
fn a_pass_leaves_the_preparation_of_an_interrupted_run_as_it_is() {
    let study = trained();
    let predictions = study.sql(PREDICTIONS);
    Training::begin(&study, &["--set", "high=30"]).kill();
    let windows = delta::data_files(&study.path("lake/windows"));

    assert_eq!(study.pass("score", &[]), "");
    assert_eq!(delta::data_files(&study.path("lake/windows")), windows);
    assert_eq!(study.sql(PREDICTIONS), predictions);
    assert_eq!(study.pass("run", &["--set", "high=30"]), "baseline 1, scores 12");
}

#[test]
fn models_of_two_preparations_and_one_that_is_being_replaced_all_score() {
    let study = cohort();
    add_model(&study);
    study.append("p.yaml", "  decided: {kind: calibrate, models: [second]}\n");
    study.pass("run", &[]);

    study.edit("p.yaml", "second", "third");
    study.pass("run", &["--set", "high=30", "--until", "baseline"]);
    arrive(&study, 0);
    study.pass("score", &[]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13\nsecond,13");

    study.pass("run", &["--set", "high=30"]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13\nthird,13");
}
