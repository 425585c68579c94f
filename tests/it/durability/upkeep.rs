//! What `vacuum` spares, and what `forget` finds. Cases with other programs' tables are in
//! `tests/services/test_own_tables.py`.

use std::fs::File;
use std::time::{Duration, SystemTime};

use super::{Training, arrive, cohort, rewrite, trained};
use crate::study::{Study, assert_contains};

const DAY: Duration = Duration::from_secs(86_400);

#[test]
fn a_vacuum_keeps_the_version_that_was_current_when_its_retention_began() {
    let study = cohort();
    let run = |number: u32| {
        let stages = format!("stages: {{n: {{kind: sql, query: SELECT {number} AS n}}}}");
        study.write("p.yaml", format!("lake: lake\nsources: {{eeg: {{root: eeg, match: '(?<subject>sub-001)'}}}}\n{stages}"));
        study.pass("run", &[]);
    };

    // The tenth commit has a checkpoint, and is the first within the retention.
    (0..9).for_each(run);
    for path in study.files("lake/n/_delta_log") {
        File::open(path).unwrap().set_modified(SystemTime::now() - 30 * DAY).unwrap();
    }
    run(9);

    study.ok(&["vacuum", "lake"]);
    let yesterday = chrono::DateTime::<chrono::Utc>::from(SystemTime::now() - DAY).to_rfc3339();
    assert_eq!(study.csv(&["lake", "SELECT n FROM n", "--as-of", &yesterday]), "n\n8\n");
    assert_eq!(study.files_with("lake/n/_delta_log", "commitInfo").len(), 2);
}

#[test]
fn a_vacuum_keeps_the_finished_folds_of_an_interrupted_training() {
    let study = trained();
    let training = Training::begin(&study, &["--set", "c=1"]);
    let fold = training.first_fold.clone();
    training.kill();

    study.write("lake/theta/part-00000-of-a-user.parquet", "");
    study.ok(&["vacuum", "lake", "--retain", "0s", "--force"]);
    assert!(fold.exists());
    study.remove("lake/theta/part-00000-of-a-user.parquet");

    // They are no longer wanted once one of those they were fitted on is forgotten.
    study.ok(&["forget", "sub-003", "--lake", "lake"]);
    assert!(!fold.exists());
}

fn assert_no_trace(study: &Study, id: &str) {
    assert_eq!(study.files_with("lake", id), [""; 0].map(std::path::PathBuf::from), "{id}");
}

#[test]
fn a_person_whose_file_went_first_is_forgotten_in_the_table_of_a_removed_stage() {
    let study = trained();
    let recording = study.sql("SELECT recording_id FROM recordings WHERE subject = 'sub-003'");
    study.remove("eeg/sub-003_eeg.edf");
    study.edit("p.yaml", "  features:", "  bands:");
    study.edit("p.yaml", "input: features", "input: bands");
    study.edit("p.yaml", "FROM features", "FROM bands");
    study.pass("run", &["--until", "bands"]);

    study.ok(&["forget", "sub-003", "--lake", "lake"]);
    assert_no_trace(&study, "sub-003");
    assert_no_trace(&study, &recording);
}

#[test]
fn forget_names_a_file_that_it_cannot_clean_and_is_not_misled_by_a_longer_id() {
    let study = trained();
    study.write("eeg/sub-0031_eeg.edf", study.stranger(1));
    arrive(&study, 0);
    study.pass("score", &[]);
    study.write("lake/exports/scores.csv", "subject,probability\nsub-003,0.9\n");

    let output = study.call(&["forget", "sub-003", "--lake", "lake"]);
    output.assert_failed(1, "still in 1 places (exports/scores.csv)");
    assert_eq!(study.sql("SELECT subject FROM subjects WHERE subject LIKE 'sub-003%'"), "sub-0031");

    study.remove("lake/exports/scores.csv");
    assert_contains(&study.ok(&["forget", "sub-003", "--lake", "lake"]), "Forgot sub-003");
}

#[test]
fn a_table_that_a_user_writes_in_the_place_of_a_dropped_one_is_theirs() {
    let study = cohort();
    let stage = "  notes: {kind: sql, query: SELECT subject FROM subjects}\n";
    study.append("p.yaml", stage);
    study.pass("run", &[]);
    study.edit("p.yaml", stage, "");
    study.pass("run", &[]);

    // Writing to a table keeps its properties.
    rewrite(&study, "notes");
    let commit = |version: u64| format!("lake/notes/_delta_log/{version:020}.json");
    let first = study.text(&commit(0));
    study.write(&commit(2), first.lines().find(|line| line.starts_with(r#"{"add""#)).unwrap());

    study.ok(&["forget", "sub-003", "--lake", "lake"]);
    assert_eq!(study.sql("SELECT count(*) FROM notes"), "11");
    study.append("p.yaml", stage);
    study.fails(&["run", "p.yaml"], 1, "a table that neurolake did not make");
}

#[test]
fn a_forgotten_id_does_not_return_with_a_file_that_match_does_not_take() {
    let study = cohort();
    study.write("eeg/old/sub-003 rest.bdf", "");
    study.write("eeg/old/sub-0031 rest.bdf", "");
    study.pass("run", &["--until", "windows"]);
    study.ok(&["forget", "sub-003", "--lake", "lake"]);

    study.pass("run", &["--until", "windows"]);
    let unmatched = study.sql("SELECT path FROM problems WHERE code = 'unmatched' ORDER BY 1");
    assert_eq!(unmatched, "old/(forgotten) rest.bdf\nold/sub-0031 rest.bdf");
}

#[test]
fn forget_knows_an_id_without_its_cohort() {
    let study = cohort();
    study.edit("p.yaml", "eeg: {root: eeg,", "eeg: {cohort: berlin, root: eeg,");
    study.pass("run", &["--until", "windows"]);
    study.write("lake/sheet.tsv", study.read("participants.tsv"));

    let forget = |id| ["forget", id, "--lake", "lake"];
    study.fails(&forget("berlin/sub-003"), 1, "still in 1 places (sheet.tsv)");

    let files = study.files("lake");
    study.fails(&forget("sub-004"), 1, "did you mean `berlin/sub-004`");
    assert_eq!(study.files("lake"), files);
}

#[test]
fn a_forgotten_person_stays_out_once_their_source_has_a_cohort() {
    let study = cohort();
    let run = || study.pass("run", &["--until", "windows"]);
    run();
    study.ok(&["forget", "sub-003", "--lake", "lake"]);

    // Another cohort has a namesake.
    study.write("paris/sub-001_eeg.edf", study.stranger(1));
    study.write("paris/sub-003_eeg.edf", study.stranger(2));
    let paris = "{cohort: paris, root: paris, match: '(?<subject>sub-\\d+)'}";
    study.edit("p.yaml", "{root: eeg,", &format!("[{paris}, {{cohort: berlin, root: eeg,"));
    study.edit("p.yaml", "edf$'}", "edf$'}]");
    study.edit("p.yaml", "labels: {", "labels: {cohorts: [berlin], ");
    run();

    study.write("eeg/sub-003_later.edf", study.stranger(3));
    run();
    assert_eq!(
        study.sql("SELECT subject FROM subjects WHERE subject LIKE '%003'"),
        "paris/sub-003"
    );
}
