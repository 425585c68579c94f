//! Recordings that are out of reach for a while.

use super::{PEOPLE_SCORED, PREDICTIONS, arrive, cohort, rewrite};
use crate::study::{Study, assert_contains};

const MISSING: &str = "SELECT count(*) FROM problems WHERE code = 'missing'";

fn create_folder(study: &Study, name: &str) {
    std::fs::create_dir_all(study.path(name)).unwrap();
}

/// Moves the files of subjects 1 to 6, and returns their names.
fn move_half(study: &Study, folder: &str) -> Vec<String> {
    create_folder(study, folder);
    let names: Vec<String> = (1..=6).map(|subject| format!("sub-00{subject}_eeg.edf")).collect();
    for name in &names {
        study.rename(&format!("eeg/{name}"), &format!("{folder}/{name}"));
    }
    names
}

/// Runs, and then takes `folder` away for a while. `stand_in` makes what is there meanwhile.
fn assert_outlasts_an_outage(study: &Study, folder: &str, stand_in: impl Fn()) {
    study.pass("run", &[]);
    let predictions = study.sql(PREDICTIONS);

    study.rename(folder, "away");
    stand_in();
    for command in ["run", "score"] {
        assert_eq!(study.pass(command, &[]), "", "{command}");
        assert_eq!(study.sql(PREDICTIONS), predictions);
        assert_eq!(study.sql(MISSING), "6");
    }

    let _ = std::fs::remove_dir_all(study.path(folder));
    study.rename("away", folder);
    assert_eq!(study.pass("run", &[]), "");
    assert_eq!(study.sql(MISSING), "0");
}

#[test]
fn an_empty_mount_point_or_a_vanished_folder_removes_no_one() {
    let study = cohort();
    move_half(&study, "eeg/site/2030");
    assert_outlasts_an_outage(&study, "eeg/site", || study.write("eeg/site/NOT_MOUNTED", ""));
    assert_outlasts_an_outage(&study, "eeg/site", || {});
}

#[test]
fn dead_links_to_files_remove_no_one() {
    let study = cohort();
    for name in move_half(&study, "share") {
        study.link(&format!("eeg/{name}"), &format!("../share/{name}"));
    }
    assert_outlasts_an_outage(&study, "share", || {});
}

#[test]
fn a_dead_link_to_a_folder_removes_no_one() {
    let study = cohort();
    move_half(&study, "share");
    study.link("eeg/site", "../share");
    assert_outlasts_an_outage(&study, "share", || {});
}

#[test]
fn scoring_goes_on_in_an_outage_and_rows_go_only_when_told() {
    let study = cohort();
    move_half(&study, "eeg/site");
    study.pass("run", &[]);
    study.rename("eeg/site", "away");
    create_folder(&study, "eeg/site");

    arrive(&study, 0);
    let output = study.call(&["score", "p.yaml"]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,13");
    assert_contains(&output.err, "6 recordings are missing");
    study.fails(&["score", "p.yaml", "--strict"], 1, "6 recordings are missing");

    // Other settings would need their files.
    arrive(&study, 1);
    let files = study.files("lake");
    study.fails(&["run", "p.yaml", "--set", "high=30"], 1, "must be read again");
    assert_eq!(study.files("lake"), files);

    study.pass("score", &["--prune"]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,8");
}

#[test]
fn a_renamed_folder_or_a_narrower_match_leaves_nothing_missing() {
    let study = cohort();
    move_half(&study, "eeg/site");
    let run = || study.pass("run", &["--until", "windows"]);
    let counts = "SELECT count(*), count(duplicate_of) FROM recordings";
    run();

    study.rename("eeg/site", "eeg/berlin");
    run();
    assert_eq!([study.sql(counts), study.sql(MISSING)], ["12,0", "0"]);

    study.edit("p.yaml", "match: '", "match: '^");
    run();
    assert_eq!([study.sql(counts), study.sql(MISSING)], ["6,0", "0"]);
}

#[test]
fn an_outage_removes_no_one_when_events_has_been_rewritten_or_removed() {
    let study = cohort();
    move_half(&study, "eeg/site");
    study.pass("run", &["--until", "windows"]);
    study.rename("eeg/site", "away");

    let run = ["run", "p.yaml", "--until", "windows"];
    rewrite(&study, "events");
    study.fails(&run, 1, "6 missing recordings");
    std::fs::remove_dir_all(study.path("lake/events")).unwrap();
    study.fails(&run, 1, "6 missing recordings");

    study.rename("away", "eeg/site");
    assert_eq!(study.pass("run", &run[2..]), "catalog 12");
}
