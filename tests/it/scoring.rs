//! `score`: new recordings, stored models, exactly once.

use std::io::{BufRead, BufReader};
use std::process::Child;

use serde_json::Value;

use crate::study::{Study, finish};

const OLD_PREDICTIONS: &str =
    "SELECT * FROM predictions WHERE subject < 'sub-050' ORDER BY recording_id, window_index";

fn trained() -> Study {
    let study = Study::new(12);
    study.pass("run", &[]);
    study
}

/// New people from `sub-090` on.
fn add_strangers(study: &Study, count: usize) {
    for seed in 0..count {
        study.write(&format!("eeg/sub-09{seed}_eeg.edf"), study.stranger(seed));
    }
}

#[test]
fn three_new_files_cost_three_and_nothing_new_commits_nothing() {
    let study = trained();
    let predictions = study.sql(OLD_PREDICTIONS);
    let before = study.contents("lake");
    let of_split = "SELECT * FROM metrics WHERE level NOT LIKE 'new%' ORDER BY level, metric, task";
    let metrics = study.sql(of_split);

    // Even a label does not bring a new person into the split.
    add_strangers(&study, 3);
    study.append("participants.tsv", "sub-090\tdepressed\t40\tF\n");
    assert_eq!(study.pass("score", &[]), "catalog 3, windows 3, features 3, theta 1, scores 3");

    assert_eq!(study.sql(OLD_PREDICTIONS), predictions);
    let new = "SELECT role, count(*), count(fold) FROM predictions \
               WHERE subject > 'sub-050' GROUP BY 1";
    assert_eq!(study.sql(new), "new,18,0");
    let after = study.contents("lake");
    for table in ["splits", "models"] {
        assert_eq!(after[table], before[table], "{table}");
    }
    assert_eq!(study.sql(of_split), metrics);

    let files = study.files("lake");
    assert_eq!(study.pass("score", &[]), "");
    assert_eq!(study.files("lake"), files);

    study.remove("eeg/sub-091_eeg.edf");
    study.pass("score", &[]);
    assert_eq!(study.sql("SELECT count(DISTINCT subject) FROM predictions"), "14");
}

#[test]
fn scoring_never_trains_and_prepares_as_training_did() {
    let study = Study::new(12);
    study.fails(&["score", "p.yaml"], 1, "there is no lake");
    study.pass("run", &["--until", "features"]);
    study.fails(&["score", "p.yaml"], 1, "no trained model `baseline`");

    study.pass("run", &[]);
    add_strangers(&study, 1);
    let other_settings = ["--set", "high=20", "--set", "c=5", "--set", "folds=2"];
    let one_file = "catalog 1, windows 1, features 1, theta 1, scores 1";
    assert_eq!(study.pass("score", &other_settings), one_file);
    study.pass("run", &["--lake", "fresh"]);
    assert_eq!(study.contents("lake"), study.contents("fresh"));

    // A model that is trained anew scores everyone again, once.
    study.pass("run", &["--set", "c=5", "--until", "baseline"]);
    assert_eq!(study.pass("score", &[]), "scores 13");
    assert_eq!(study.pass("score", &[]), "");
    assert_eq!(
        study.sql("SELECT DISTINCT model_version FROM predictions"),
        study.sql("SELECT DISTINCT version FROM models")
    );
}

#[test]
fn a_source_that_is_suddenly_empty_or_gone_deletes_nothing() {
    let study = trained();
    let files = study.files("lake");

    study.rename("eeg", "unmounted");
    study.fails(&["score", "p.yaml"], 1, "source `eeg`");
    std::fs::create_dir(study.path("eeg")).unwrap();
    study.fails(&["score", "p.yaml"], 1, "is empty");

    assert_eq!(study.files("lake"), files);
}

#[test]
fn a_file_that_is_being_copied_waits_and_a_replaced_one_keeps_its_rows_meanwhile() {
    let study = trained();
    let predictions = study.sql(OLD_PREDICTIONS);
    let new = study.stranger(0);
    let replaced = study.read("eeg/sub-001_eeg.edf");

    study.write("eeg/sub-090_eeg.edf", &new[..new.len() / 2]);
    study.write("eeg/sub-001_eeg.edf", "");
    assert_eq!(study.pass("score", &[]), "");
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'still_copying'"), "2");

    study.write("eeg/sub-090_eeg.edf", new);
    study.write("eeg/sub-001_eeg.edf", replaced);
    assert_eq!(study.pass("score", &[]), "catalog 2, windows 1, features 1, theta 1, scores 1");
    assert_eq!(study.sql(OLD_PREDICTIONS), predictions);
}

#[test]
fn four_processes_at_once_leave_each_prediction_once() {
    let study = trained();
    add_strangers(&study, 4);

    let children: Vec<Child> =
        (0..4).map(|_| study.command(&["score", "p.yaml"]).spawn().unwrap()).collect();
    for child in children {
        let output = finish(child);
        assert_eq!(output.code, Some(0), "{}", output.err);
    }

    let rows = "SELECT count(*), count(DISTINCT (recording_id, window_index)) FROM predictions";
    assert_eq!(study.sql(rows), "96,96");
    let work = "SELECT sum(computed) FROM runs WHERE command = 'score' AND stage = 'scores'";
    assert_eq!(study.sql(work), "4");
}

#[test]
fn a_schedule_outlasts_a_failed_pass_logs_json_and_stops_cleanly() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let study = trained();
        study.write("staged", study.stranger(0));
        let arguments = ["score", "p.yaml", "--every", "50ms", "--log", "json"];
        let mut child = study.command(&arguments).spawn().unwrap();

        // The limit ends the wait for a line that never comes.
        let log = BufReader::new(child.stderr.take().unwrap()).lines().take(2000);
        let mut entries = log.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        let mut wait_for = |text: &str| {
            let has_text = |entry: Value| entry["message"].to_string().contains(text);
            assert!(entries.any(has_text), "no line has `{text}`");
        };
        wait_for("nothing new");

        study.rename("eeg", "away");
        wait_for("source `eeg`");

        study.rename("staged", "away/sub-090_eeg.edf");
        study.rename("away", "eeg");
        wait_for("scores 1");

        // SAFETY: the process is this test's own child, and has not been waited for.
        unsafe { libc::kill(child.id() as i32, signal) };
        wait_for("stopped");
        assert_eq!(child.wait().unwrap().code(), Some(0));
    }
}
