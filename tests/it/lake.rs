//! `sql`, time travel, `vacuum`, `forget`, and the lake's format.

use std::io::Write;

use crate::study::{BASELINE, NETWORKS, Study, finish};

#[test]
fn sql_is_read_only_and_has_four_formats_and_a_shell() {
    let study = Study::new(6);
    study.pass("run", &["--until", "theta"]);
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

    let query = "SELECT subject, age > 17 AS adult, covariates['sex'] IN ('F', 'M') AS known, '=1+1' AS note, -2 AS n FROM subjects ORDER BY 1 LIMIT 1";
    assert_eq!(study.sql(query), "sub-001,true,true,'=1+1,-2");
    assert_eq!(
        study.ok(&["sql", "lake", query, "--format", "json"]).trim(),
        r#"[{"subject":"sub-001","adult":true,"known":true,"note":"=1+1","n":-2}]"#
    );
    assert!(study.ok(&["sql", "lake", query]).ends_with("sub-001  true   true   =1+1  -2\n"));
    study.ok(&["sql", "lake", query, "--format", "parquet", "--output", "result.parquet"]);
    assert_eq!(study.files_with("result.parquet", "sub-001").len(), 1);

    let mut shell = study
        .command(&["sql", "lake", "--format", "csv"])
        .stdin(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    shell
        .stdin
        .take()
        .unwrap()
        .write_all(b"SELECT ';' AS a; SELECT nonsense;\nSELECT count(*) AS n\n-- a comment;\nFROM windows;\n\\d\n")
        .unwrap();
    let output = finish(shell);
    assert!(
        output.out.starts_with("a\n;\nn\n36\nevents\n")
            && output.err.contains("nonsense")
            && output.code == Some(1),
        "{}",
        output.out
    );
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
    study.pass("run", &[]);
    let query = "SELECT model_version, round(sum(probability), 6) FROM predictions GROUP BY 1";
    let (earlier, then) = (study.ok(&["sql", "lake", query]), chrono::Utc::now().to_rfc3339());
    std::thread::sleep(std::time::Duration::from_millis(50));
    study.pass("run", &["--set", "high=30"]);
    assert_ne!(study.ok(&["sql", "lake", query]), earlier);
    assert_eq!(study.ok(&["sql", "lake", query, "--as-of", &then]), earlier);
    study.fails(&["sql", "lake", query, "--as-of", "2001-01-01"], 1, "its history begins at");

    let (files, contents) = (study.files("lake"), study.contents("lake"));
    study.fails(&["vacuum", "lake", "--retain", "1h"], 2, "--force");
    assert!(
        study.ok(&["vacuum", "lake", "--retain", "0s", "--dry-run"]).contains("_weights/baseline/")
    );
    assert_eq!(study.files("lake"), files);
    assert!(study.ok(&["vacuum", "lake"]).contains("Removed 0 files"));
    assert_eq!(study.ok(&["sql", "lake", query, "--as-of", &then]), earlier);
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
    let data_files = |table: &str| {
        study.files(table).iter().filter(|path| path.to_string_lossy().contains("/part-")).count()
    };
    assert!(
        ["lake/windows", "lake/predictions", "lake/runs"]
            .map(data_files)
            .iter()
            .all(|&count| count < 10)
    );
    study.pass("run", &["--lake", "fresh"]);
    assert_eq!(study.contents("lake"), study.contents("fresh"));
}

#[test]
fn a_forgotten_person_is_in_no_file_and_does_not_return() {
    let study = Study::new(12);
    study.write("p.yaml", format!("{BASELINE}{NETWORKS}"));
    let recording = study.read("eeg/sub-003_eeg.edf");
    study.write("eeg/sub-053_copy.edf", &recording);
    study.pass("run", &["--set", "high=30", "--until", "theta"]);
    study.pass("run", &[]);
    let others = "SELECT * FROM predictions WHERE subject <> 'sub-003' ORDER BY model, recording_id, window_index";
    let (predictions, files) = (study.sql(others), study.files("lake"));
    study.fails(&["forget", "sub-999", "--lake", "lake"], 1, "no subject `sub-999`");
    assert!(
        study
            .ok(&["forget", "sub-003", "--lake", "lake", "--dry-run"])
            .contains("sub-003, sub-053")
    );
    assert_eq!(study.files("lake"), files);

    assert!(
        study
            .ok(&["forget", "sub-003", "--lake", "lake"])
            .contains("trained on them: baseline, e2mo, pretrained, tokenizer")
    );
    let traces =
        || ["sub-003", "sub-053", "sub-077"].map(|id| study.files_with("lake", id)).concat();
    assert_eq!(traces(), [] as [std::path::PathBuf; 0]);
    assert_eq!(study.sql(others), predictions);

    study.write("eeg/sub-003_later.edf", study.stranger(0));
    study.write("eeg/sub-077_renamed.edf", &recording);
    study.pass("score", &[]);
    assert_eq!(study.sql(others), predictions);
    assert!(study.pass("run", &[]).contains("baseline 1"));
    assert_eq!((traces().len(), study.sql("SELECT count(*) FROM theta").as_str()), (0, "11"));
}
