//! One bad file costs one row, and a cohort that cannot be trained on says so.

use crate::study::{BASELINE, NETWORKS, Study};

const PROBLEMS: &str =
    "SELECT path, severity, code FROM problems WHERE path LIKE '%.edf' ORDER BY path, code";

#[test]
fn bad_files_cost_a_row_each_and_change_nothing_else() {
    let study = Study::new(12);
    study.pass("run", &["--lake", "clean"]);
    let whole = study.stranger(0);
    study.write("eeg/sub-090_empty.edf", "");
    study.write("eeg/sub-091_foreign.edf", "%PDF-1.7 ".repeat(500));
    study.write("eeg/sub-092_header.edf", &whole[..700]);
    study.write("eeg/sub-093_cut.edf", &whole[..whole.len() * 3 / 4]);
    study.write("eeg/stray.edf", &whole);
    std::os::unix::fs::symlink("nowhere", study.path("eeg/sub-094_link.edf")).unwrap();
    assert!(study.ok(&["run", "p.yaml"]).contains("4 files skipped"));
    let expected = "stray.edf,info,unmatched\nsub-090_empty.edf,error,empty\nsub-091_foreign.edf,error,unknown_format\n\
                    sub-092_header.edf,error,truncated\nsub-093_cut.edf,warning,truncated\nsub-094_link.edf,error,unreadable";
    assert_eq!(study.sql(PROBLEMS), expected);
    assert_eq!(study.sql("SELECT count(*) FROM predictions WHERE subject = 'sub-093'"), "4");
    let (with, without) = (study.contents("lake"), study.contents("clean"));
    assert!(["splits", "models", "metrics"].iter().all(|table| with[table] == without[table]));
    study.fails(&["run", "p.yaml", "--strict"], 1, "4 files were skipped");
    study.fails(&["inspect", "eeg/sub-091_foreign.edf"], 1, "sub-091_foreign.edf: not an EDF");

    study.write("eeg/sub-090_empty.edf", study.stranger(1));
    study.pass("run", &[]);
    assert!(!study.sql(PROBLEMS).contains("sub-090"));
}

/// A recording with the 8 bytes at some offsets of its header replaced.
fn patched(mut bytes: Vec<u8>, offsets: impl Iterator<Item = usize>, text: &str) -> Vec<u8> {
    offsets.for_each(|at| bytes[at..at + 8].copy_from_slice(format!("{text:8}").as_bytes()));
    bytes
}

#[test]
fn wrong_channels_units_and_amplitudes_are_named() {
    let study = Study::new(12);
    let units = || (0..18).map(|signal| 256 + 19 * 96 + 8 * signal);
    study.write("eeg/sub-090_a.edf", patched(study.stranger(0), [256].into_iter(), "EEG Xyz"));
    study.write("eeg/sub-091_a.edf", patched(study.stranger(1), units(), ""));
    study.write("eeg/sub-092_a.edf", patched(study.stranger(2), units(), "mV"));
    study.pass("run", &[]);
    let expected = "sub-090_a.edf,error,missing_channel\nsub-091_a.edf,error,unknown_unit\n\
                    sub-092_a.edf,warning,implausible_amplitude\nsub-092_a.edf,warning,unlike_training";
    assert_eq!(study.sql(PROBLEMS), expected);
    assert!(
        study
            .sql("SELECT message FROM problems WHERE code = 'unknown_unit'")
            .contains("EEG Fp1-Pz")
    );
    assert!(
        study
            .sql("SELECT flags FROM subject_predictions WHERE subject = 'sub-092'")
            .contains("amplitude")
    );
    study.edit("p.yaml", "root: eeg,", "root: eeg, unit: uV,");
    assert_eq!(study.pass("run", &["--until", "windows"]), "catalog 15, windows 1");
}

#[test]
fn a_cohort_that_cannot_be_split_says_so_before_any_training() {
    let study = Study::new(6);
    study.write("p.yaml", format!("{BASELINE}{NETWORKS}"));
    study.fails(&["run", "p.yaml", "--set", "folds=9"], 1, "fewer people (5) than folds (9)");
    study.edit("participants.tsv", "control", "depressed");
    study.fails(&["run", "p.yaml"], 1, "only one class");
    assert!(!study.path("lake/_weights").exists());
    assert_eq!(study.pass("run", &["--until", "features"]), "windows 6, features 6");
}

#[test]
fn wrong_calls_and_pipeline_files_exit_with_2() {
    let study = Study::new(6);
    study.fails(&["run", "absent.yaml"], 2, "absent.yaml");
    study.fails(&["run", "p.yaml", "--until", "feature"], 2, "did you mean `features`");
    study.fails(&["run", "p.yaml", "--set", "fold=2"], 2, "did you mean `folds`");
    study.fails(&["run", "p.yaml", "--set", "folds=2\nseed: 1"], 2, "whole number");
    study.fails(
        &["run", "p.yaml", "--lake", "s3://key:secret@bucket/lake"],
        2,
        "takes no credentials",
    );
    study.edit("p.yaml", "length:", "lenght:");
    study.fails(&["run", "p.yaml"], 2, "p.yaml:14:5: unknown key `lenght`; did you mean `length`?");
    assert!(!study.path("lake").exists());
    std::fs::remove_file(study.path("simulated_clocks.tsv")).unwrap();
    study.fails(&["simulate", "."], 1, "did not write");
}

#[test]
fn names_and_birth_dates_in_headers_go_nowhere() {
    let study = Study::new(6);
    for (name, length) in [("eeg/sub-001_eeg.edf", usize::MAX), ("eeg/sub-002_eeg.edf", 300)] {
        let mut bytes = study.read(name);
        for field in [8, 88] {
            bytes[field..field + 34].copy_from_slice(b"P-17 F 02-MAY-1951 Private_Surname");
        }
        bytes.truncate(length);
        study.write(name, bytes);
    }
    let calls: [&[&str]; 4] = [
        &["run", "p.yaml", "--until", "theta"],
        &["inspect", "eeg/sub-001_eeg.edf", "--json"],
        &["inspect", "eeg/sub-001_eeg.edf"],
        &["inspect", "eeg/sub-002_eeg.edf"],
    ];
    let said: String =
        calls.map(|call| study.call(call)).map(|output| output.out + &output.err).concat();
    assert!(said.contains("Fp1") && !study.files_with("lake", "sub-001").is_empty());
    for secret in ["Surname", "MAY-1951"] {
        assert!(!said.contains(secret) && study.files_with("lake", secret).is_empty());
    }
}

#[test]
fn window_steps_and_strides_do_what_they_say() {
    let study = Study::new(6);
    let stages = "
  plain: {kind: windows, length: 2s, stride: 500ms, eeg: [pick: Fp1, crop: [1s, 9s]]}
  centred: {kind: windows, length: 2s, eeg: [pick: Fp1, baseline: [0s, 1s]]}
  scaled: {kind: windows, length: 2s, eeg: [pick: Fp1, normalize: window]}
  clean: {kind: windows, length: 2s, stride: 500ms, eeg: [pick: Fp1, crop: [1s, 9s], reject: 120]}
";
    study.write("p.yaml", format!("{BASELINE}{stages}"));
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT count(*), min(start_s), max(start_s), max(window_index) FROM plain"),
        "78,1.0,7.0,12"
    );
    let worst = |measure: &str, values: &str, table: &str| {
        study.number(&format!("SELECT max(abs(m)) FROM (SELECT {measure} AS m FROM (SELECT subject, start_s, unnest({values}) AS v FROM {table}) GROUP BY subject, start_s)"))
    };
    assert!(
        worst("avg(v)", "eeg[1:300]", "centred") < 1e-3 && worst("avg(v)", "eeg", "centred") > 1.0
    );
    assert!(worst("stddev_pop(v) - 1", "eeg", "scaled") < 1e-4);
    let kept = study.sql("SELECT subject, window_index FROM clean ORDER BY 1, 2");
    assert_eq!(
        kept,
        study.sql("SELECT subject, window_index FROM plain WHERE array_max(eeg) - array_min(eeg) <= 120 ORDER BY 1, 2")
    );
    assert!((1..78).contains(&kept.lines().count()));
}
