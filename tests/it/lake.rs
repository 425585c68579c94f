//! `sql`, time travel, `vacuum`, `forget`, and the lake's format.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use crate::study::{NETWORKS, Study, assert_contains, finish};

fn prepared() -> Study {
    let study = Study::new(6);
    study.pass("run", &["--until", "theta"]);
    study
}

#[test]
fn sql_is_read_only_and_names_what_is_not_there() {
    let study = prepared();
    for statement in [
        "DROP TABLE features",
        "COPY subjects TO 'out.csv'",
        "CREATE TABLE t AS SELECT 1",
        "INSERT INTO theta SELECT * FROM theta",
    ] {
        study.fails(&["sql", "lake", statement], 1, "read-only");
    }

    study.fails(&["sql", "lake", "SELECT * FROM feature"], 1, "did you mean `features`");
    study.fails(&["sql", "nowhere", "SELECT 1"], 1, "there is no lake");
}

#[test]
fn sql_has_four_formats() {
    let study = prepared();
    let query = "SELECT subject, age > 17 AS adult, covariates['sex'] IN ('F', 'M') AS known, \
                 '=1+1' AS note, -2 AS n FROM subjects ORDER BY 1 LIMIT 1";

    // Only CSV guards a spreadsheet against the formula.
    assert_eq!(study.sql(query), "sub-001,true,true,'=1+1,-2");
    assert_eq!(
        study.ok(&["sql", "lake", query, "--format", "json"]).trim(),
        r#"[{"subject":"sub-001","adult":true,"known":true,"note":"=1+1","n":-2}]"#
    );
    assert!(study.ok(&["sql", "lake", query]).ends_with("sub-001  true   true   =1+1  -2\n"));

    study.ok(&["sql", "lake", query, "--format", "parquet", "--output", "result.parquet"]);
    assert_eq!(study.files_with("result.parquet", "sub-001").len(), 1);
}

#[test]
fn the_shell_splits_statements_and_goes_on_after_a_wrong_one() {
    let study = prepared();
    let input = "SELECT ';' AS a; SELECT nonsense;\n\
                 SELECT count(*) AS n\n\
                 -- a comment;\n\
                 FROM windows;\n\
                 \\d\n";

    let mut command = study.command(&["sql", "lake", "--format", "csv"]);
    let mut shell = command.stdin(Stdio::piped()).spawn().unwrap();
    shell.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = finish(shell);

    assert!(output.out.starts_with("a\n;\nn\n36\nevents\n"), "{}", output.out);
    output.assert_failed(1, "nonsense");
}

#[test]
fn a_newer_format_is_refused() {
    let study = Study::new(6);
    study.write("lake/_neurolake.json", r#"{"format_version": 999}"#);

    study.fails(&["run", "p.yaml"], 1, "upgrade neurolake");
    study.fails(&["sql", "lake", "SELECT 1"], 1, "version 999");
}

#[test]
fn earlier_predictions_are_reached_by_time_until_a_vacuum() {
    let study = Study::new(12);
    let query = "SELECT model_version, round(sum(probability), 6) FROM predictions GROUP BY 1";
    study.pass("run", &[]);
    let earlier = study.csv(&["lake", query]);
    let then = chrono::Utc::now().to_rfc3339();

    std::thread::sleep(Duration::from_millis(50));
    study.pass("run", &["--set", "high=30"]);
    assert_ne!(study.csv(&["lake", query]), earlier);
    assert_eq!(study.csv(&["lake", query, "--as-of", &then]), earlier);
    study.fails(&["sql", "lake", query, "--as-of", "2001-01-01"], 1, "its history begins at");

    // None of these three may remove anything.
    let files = study.files("lake");
    let contents = study.contents("lake");
    study.fails(&["vacuum", "lake", "--retain", "1h"], 2, "--force");
    let dry_run = study.ok(&["vacuum", "lake", "--retain", "0s", "--dry-run"]);
    assert_contains(&dry_run, "_weights/baseline/");
    assert_eq!(study.files("lake"), files);
    assert_contains(&study.ok(&["vacuum", "lake"]), "Removed 0 files");
    assert_eq!(study.csv(&["lake", query, "--as-of", &then]), earlier);

    study.ok(&["vacuum", "lake", "--retain", "0s", "--force"]);
    assert_eq!(study.files("lake/_weights").len(), 3);
    assert_eq!(study.contents("lake"), contents);
    study.fails(&["sql", "lake", query, "--as-of", &then], 1, "its history begins at");
    assert_eq!(study.pass("run", &["--set", "high=30"]), "");
}

#[test]
fn many_small_passes_leave_few_files() {
    let study = Study::new(6);
    study.pass("run", &[]);
    for seed in 0..20 {
        study.write(&format!("eeg/sub-1{seed:02}_eeg.edf"), study.stranger(seed));
        study.pass("score", &[]);
    }
    study.ok(&["vacuum", "lake", "--retain", "0s", "--force"]);

    for table in ["lake/windows", "lake/predictions", "lake/runs"] {
        let files = study.files(table);
        let parts = files.iter().filter(|path| path.to_string_lossy().contains("/part-")).count();
        assert!((1..10).contains(&parts), "{table} has {parts} data files");
    }

    study.pass("run", &["--lake", "fresh"]);
    assert_eq!(study.contents("lake"), study.contents("fresh"));
}

#[test]
fn a_forgotten_person_is_in_no_file_and_does_not_return() {
    const OTHERS: &str = "SELECT * FROM predictions WHERE subject <> 'sub-003' \
                          ORDER BY model, recording_id, window_index";
    let study = Study::new(12);
    let assert_no_trace = || {
        for id in ["sub-003", "sub-053", "sub-077"] {
            let traces = study.files_with("lake", id);
            assert!(traces.is_empty(), "{id} is in {traces:?}");
        }
    };

    // The person has two ids, and the tables have a history.
    let recording = study.read("eeg/sub-003_eeg.edf");
    study.write("eeg/sub-053_copy.edf", &recording);
    study.append("p.yaml", NETWORKS);
    study.pass("run", &["--set", "high=30", "--until", "theta"]);
    study.pass("run", &[]);
    let predictions = study.sql(OTHERS);

    let files = study.files("lake");
    study.fails(&["forget", "sub-999", "--lake", "lake"], 1, "no subject `sub-999`");
    let dry_run = study.ok(&["forget", "sub-003", "--lake", "lake", "--dry-run"]);
    assert_contains(&dry_run, "sub-003, sub-053");
    assert_eq!(study.files("lake"), files);

    let said = study.ok(&["forget", "sub-003", "--lake", "lake"]);
    assert_contains(&said, "trained on them: baseline, e2mo, pretrained, tokenizer");
    assert_no_trace();
    assert_eq!(study.sql(OTHERS), predictions);

    // Neither their id nor their recording is taken in again.
    study.write("eeg/sub-003_later.edf", study.stranger(0));
    study.write("eeg/sub-077_renamed.edf", &recording);
    study.pass("score", &[]);
    assert_eq!(study.sql(OTHERS), predictions);
    assert_contains(&study.pass("run", &[]), "baseline 1");
    assert_no_trace();
    assert_eq!(study.sql("SELECT count(*) FROM theta"), "11");
}
