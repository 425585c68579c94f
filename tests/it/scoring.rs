//! `score`: new recordings, stored models, exactly once.

use std::io::{BufRead, BufReader};

use crate::study::{Study, finish};

const OLD_PREDICTIONS: &str =
    "SELECT * FROM predictions WHERE subject < 'sub-050' ORDER BY recording_id, window_index";

fn trained() -> Study {
    let study = Study::new(12);
    study.pass("run", &[]);
    study
}

#[test]
fn three_new_files_cost_three_and_nothing_new_commits_nothing() {
    let study = trained();
    let (predictions, before) = (study.sql(OLD_PREDICTIONS), study.contents("lake"));
    (0..3).for_each(|seed| study.write(&format!("eeg/sub-09{seed}_eeg.edf"), study.stranger(seed)));
    study.write("participants.tsv", study.text("participants.tsv") + "sub-090\tdepressed\t40\tF\n");
    assert_eq!(study.pass("score", &[]), "catalog 3, windows 3, features 3, theta 1, scores 3");
    assert_eq!(study.sql(OLD_PREDICTIONS), predictions);
    assert_eq!(study.sql("SELECT role, count(*), count(fold) FROM predictions WHERE subject > 'sub-050' GROUP BY 1"), "new,18,0");
    let after = study.contents("lake");
    assert!(["splits", "models", "metrics"].iter().all(|table| after[table] == before[table]));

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
    study.write("eeg/sub-090_eeg.edf", study.stranger(0));
    assert_eq!(
        study.pass("score", &["--set", "high=20", "--set", "c=5", "--set", "folds=2"]),
        "catalog 1, windows 1, features 1, theta 1, scores 1"
    );
    study.pass("run", &["--lake", "fresh"]);
    assert_eq!(study.contents("lake"), study.contents("fresh"));

    study.pass("run", &["--set", "c=5", "--until", "baseline"]);
    assert_eq!(
        (study.pass("score", &[]).as_str(), study.pass("score", &[]).as_str()),
        ("scores 13", "")
    );
    assert_eq!(
        study.sql("SELECT DISTINCT model_version FROM predictions"),
        study.sql("SELECT DISTINCT version FROM models")
    );
}

#[test]
fn a_source_that_is_suddenly_empty_or_gone_deletes_nothing() {
    let study = trained();
    study.write("share/sub-090_eeg.edf", study.stranger(0));
    std::os::unix::fs::symlink("../share", study.path("eeg/site")).unwrap();
    study.pass("score", &[]);
    let files = study.files("lake");
    std::fs::remove_dir_all(study.path("share")).unwrap();
    study.fails(&["score", "p.yaml"], 1, "the folder `site` held recordings");
    std::fs::rename(study.path("eeg"), study.path("unmounted")).unwrap();
    study.fails(&["score", "p.yaml"], 1, "source `eeg`");
    std::fs::create_dir(study.path("eeg")).unwrap();
    study.fails(&["score", "p.yaml"], 1, "is empty");
    assert_eq!(study.files("lake"), files);
}

#[test]
fn a_file_that_is_being_copied_waits_and_a_replaced_one_keeps_its_rows_meanwhile() {
    let study = trained();
    let (whole, predictions) = (study.stranger(0), study.sql(OLD_PREDICTIONS));
    study.write("eeg/sub-090_eeg.edf", &whole[..whole.len() / 2]);
    let replaced = study.read("eeg/sub-001_eeg.edf");
    study.write("eeg/sub-001_eeg.edf", "");
    assert_eq!(study.pass("score", &[]), "");
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'still_copying'"), "2");
    study.write("eeg/sub-090_eeg.edf", whole);
    study.write("eeg/sub-001_eeg.edf", replaced);
    assert_eq!(study.pass("score", &[]), "catalog 2, windows 1, features 1, theta 1, scores 1");
    assert_eq!(study.sql(OLD_PREDICTIONS), predictions);
}

#[test]
fn four_processes_at_once_leave_each_prediction_once() {
    let study = trained();
    (0..4).for_each(|seed| study.write(&format!("eeg/sub-09{seed}_eeg.edf"), study.stranger(seed)));
    let children: Vec<_> =
        (0..4).map(|_| study.command(&["score", "p.yaml"]).spawn().unwrap()).collect();
    assert!(children.into_iter().all(|child| finish(child).code == Some(0)));
    assert_eq!(
        study.sql("SELECT count(*), count(DISTINCT (recording_id, window_index)) FROM predictions"),
        "96,96"
    );
    assert_eq!(
        study.sql("SELECT sum(computed) FROM runs WHERE command = 'score' AND stage = 'scores'"),
        "4"
    );
}

#[test]
fn a_schedule_outlasts_a_failed_pass_logs_json_and_stops_cleanly() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let study = trained();
        study.write("staged", study.stranger(0));
        let mut child = study
            .command(&["score", "p.yaml", "--every", "50ms", "--log", "json"])
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().take(2000);
        let mut wait_for = |text: &str| {
            let message = |line: String| {
                serde_json::from_str::<serde_json::Value>(&line).unwrap()["message"].to_string()
            };
            assert!(
                lines.any(|line| message(line.unwrap()).contains(text)),
                "no line has `{text}`"
            );
        };
        let rename = |from, to| std::fs::rename(study.path(from), study.path(to)).unwrap();
        wait_for("nothing new");
        rename("eeg", "away");
        wait_for("source `eeg`");
        rename("staged", "away/sub-090_eeg.edf");
        rename("away", "eeg");
        wait_for("scores 1");
        // SAFETY: the process is this test's own child, and has not been waited for.
        unsafe { libc::kill(child.id() as i32, signal) };
        wait_for("stopped");
        assert_eq!(child.wait().unwrap().code(), Some(0));
    }
}
