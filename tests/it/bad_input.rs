//! One bad file costs one row, and a cohort that cannot be trained on says so.

use crate::compare::{assert_all_within, largest};
use crate::edf;
use crate::study::{NETWORKS, Study, assert_contains};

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
    study.link("eeg/sub-094_link.edf", "nowhere");
    assert_contains(&study.ok(&["run", "p.yaml"]), "4 files skipped");

    let expected = "stray.edf,info,unmatched\n\
                    sub-090_empty.edf,error,empty\n\
                    sub-091_foreign.edf,error,unknown_format\n\
                    sub-092_header.edf,error,truncated\n\
                    sub-093_cut.edf,warning,truncated\n\
                    sub-094_link.edf,error,unreadable";
    assert_eq!(study.sql(PROBLEMS), expected);
    assert_eq!(
        study.numbers("SELECT probability FROM predictions WHERE subject = 'sub-093'").len(),
        4
    );

    let with = study.contents("lake");
    let without = study.contents("clean");
    for table in ["splits", "models", "metrics"] {
        assert_eq!(with[table], without[table], "{table}");
    }

    study.fails(&["run", "p.yaml", "--strict"], 1, "4 files were skipped");
    study.fails(&["inspect", "eeg/sub-091_foreign.edf"], 1, "sub-091_foreign.edf: not an EDF");

    study.write("eeg/sub-090_empty.edf", study.stranger(1));
    study.pass("run", &[]);
    assert!(!study.sql(PROBLEMS).contains("sub-090"));
}

#[test]
fn wrong_channels_units_and_amplitudes_are_named() {
    let study = Study::new(12);
    for seed in 0..3 {
        study.write(&format!("eeg/sub-09{seed}_a.edf"), study.stranger(seed));
    }
    study.edit_bytes("eeg/sub-090_a.edf", |bytes| edf::set_label(bytes, 0, "EEG Xyz Pz"));
    study.edit_bytes("eeg/sub-091_a.edf", |bytes| edf::set_unit(bytes, ""));
    study.edit_bytes("eeg/sub-092_a.edf", |bytes| edf::set_unit(bytes, "mV"));
    study.pass("run", &[]);

    let expected = "sub-090_a.edf,error,missing_channel\n\
                    sub-091_a.edf,error,unknown_unit\n\
                    sub-092_a.edf,warning,implausible_amplitude\n\
                    sub-092_a.edf,warning,unlike_training";
    assert_eq!(study.sql(PROBLEMS), expected);
    let message = study.sql("SELECT message FROM problems WHERE code = 'unknown_unit'");
    assert_contains(&message, "EEG Fp1-Pz");
    let flags = study.sql("SELECT flags FROM subject_predictions WHERE subject = 'sub-092'");
    assert_contains(&flags, "amplitude");

    study.edit("p.yaml", "root: eeg,", "root: eeg, unit: uV,");
    assert_eq!(study.pass("run", &["--until", "windows"]), "catalog 15, windows 1");
}

#[test]
fn a_cohort_that_cannot_be_split_says_so_before_any_training() {
    let study = Study::new(6);
    study.append("p.yaml", NETWORKS);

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
    for (flag, value, says) in [
        ("--until", "feature", "did you mean `features`"),
        ("--set", "fold=2", "did you mean `folds`"),
        ("--set", "folds=2\nseed: 1", "whole number"),
        ("--lake", "s3://key:secret@bucket/lake", "takes no credentials"),
    ] {
        study.fails(&["run", "p.yaml", flag, value], 2, says);
    }

    study.edit("p.yaml", "length:", "lenght:");
    study.fails(&["run", "p.yaml"], 2, "p.yaml:15:5: unknown key `lenght`; did you mean `length`?");
    assert!(!study.path("lake").exists());

    study.remove("simulated_clocks.tsv");
    study.fails(&["simulate", "."], 1, "did not write");
}

#[test]
fn names_and_birth_dates_in_headers_go_nowhere() {
    let study = Study::new(6);
    for name in ["eeg/sub-001_eeg.edf", "eeg/sub-002_eeg.edf"] {
        study.edit_bytes(name, |bytes| {
            // The fields for the patient and for the recording.
            for offset in [8, 88] {
                edf::set_field(bytes, offset, 34, "P-17 F 02-MAY-1951 Private_Surname");
            }
        });
    }
    // An error must not quote the header either.
    study.edit_bytes("eeg/sub-002_eeg.edf", |bytes| bytes.truncate(300));

    let mut said = String::new();
    for call in [
        &["run", "p.yaml", "--until", "theta"][..],
        &["inspect", "eeg/sub-001_eeg.edf", "--json"],
        &["inspect", "eeg/sub-001_eeg.edf"],
        &["inspect", "eeg/sub-002_eeg.edf"],
    ] {
        let output = study.call(call);
        said += &output.out;
        said += &output.err;
    }

    // Both searches find what is there.
    assert_contains(&said, "Fp1");
    assert!(!study.files_with("lake", "sub-001").is_empty());
    for secret in ["Surname", "MAY-1951"] {
        assert!(!said.contains(secret));
        assert!(study.files_with("lake", secret).is_empty());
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
    study.append("p.yaml", stages);
    study.pass("run", &[]);

    let extent = "SELECT count(*), min(start_s), max(start_s), max(window_index) FROM plain";
    assert_eq!(study.sql(extent), "78,1.0,7.0,12");

    // `measure` is taken of each window's samples `v`.
    let by_window = |measure: &str, samples: &str, table: &str| {
        study.numbers(&format!(
            "SELECT {measure} FROM (SELECT subject, start_s, unnest({samples}) AS v FROM {table}) \
             GROUP BY subject, start_s"
        ))
    };
    assert_all_within(&by_window("avg(v)", "eeg[1:300]", "centred"), 0.0, 1e-3);
    assert!(largest(&by_window("abs(avg(v))", "eeg", "centred")) > 1.0);
    assert_all_within(&by_window("stddev_pop(v)", "eeg", "scaled"), 1.0, 1e-4);

    let kept = study.sql("SELECT subject, window_index FROM clean ORDER BY 1, 2");
    let calm = "SELECT subject, window_index FROM plain \
                WHERE array_max(eeg) - array_min(eeg) <= 120 ORDER BY 1, 2";
    assert_eq!(kept, study.sql(calm));
    assert!((1..78).contains(&kept.lines().count()));
}
