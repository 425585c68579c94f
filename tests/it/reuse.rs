//! A result is a function of its fingerprint.

use crate::study::{NETWORKS, Study, assert_contains};

#[test]
fn only_what_depends_on_a_change_runs_again() {
    let study = Study::new(12);
    assert_contains(&study.ok(&["plan", "p.yaml"]), "72 windows");
    assert!(!study.path("lake").exists());

    assert_eq!(study.pass("run", &["--until", "features"]), "catalog 12, windows 12, features 12");
    assert_eq!(study.pass("run", &[]), "theta 1, baseline 1, scores 12");
    assert_eq!(study.pass("run", &[]), "");

    let files = study.files("lake");
    let plan = study.ok(&["plan", "p.yaml", "--set", "c=1"]);
    let baseline = plan.lines().find(|line| line.starts_with("baseline")).unwrap();
    assert_contains(baseline, "its settings changed");
    assert_eq!(study.files("lake"), files);

    assert_eq!(study.pass("run", &["--set", "c=1"]), "baseline 1, scores 12");
    let everything = "windows 12, features 12, theta 1, baseline 1, scores 12";
    assert_eq!(study.pass("run", &["--set", "high=30"]), everything);
    let reuses = "SELECT count(*) FROM runs WHERE stage = 'windows' AND outcome = 'reused'";
    assert_eq!(study.sql(reuses), "3");
}

#[test]
fn a_file_costs_one_files_work() {
    let study = Study::new(12);
    study.pass("run", &[]);

    // Written again, with the same content.
    study.write("eeg/sub-003_eeg.edf", study.read("eeg/sub-003_eeg.edf"));
    assert_eq!(study.pass("run", &[]), "catalog 1");

    // Added, and then replaced.
    for seed in [0, 1] {
        study.write("eeg/sub-099_eeg.edf", study.stranger(seed));
        assert_eq!(study.pass("run", &[]), "catalog 1, windows 1, features 1, theta 1, scores 1");
    }

    study.remove("eeg/sub-011_eeg.edf");
    assert_eq!(study.pass("run", &[]), "catalog 0, windows 0, features 0, theta 1, scores 0");

    study.pass("run", &["--lake", "fresh"]);
    assert_eq!(study.contents("lake"), study.contents("fresh"));
}

#[test]
fn settings_a_then_b_then_a_give_as_result_on_any_number_of_threads() {
    let study = Study::new(12);
    study.append("p.yaml", NETWORKS);
    study.pass("run", &[]);
    let first = study.contents("lake");

    study.pass("run", &["--set", "high=30", "--set", "seed=1"]);
    let other = study.contents("lake");
    for table in ["windows", "splits", "predictions"] {
        assert_ne!(other[table], first[table], "{table}");
    }

    study.pass("run", &[]);
    assert_eq!(study.contents("lake"), first);
    study.pass("run", &["--lake", "alone", "--threads", "1"]);
    assert_eq!(study.contents("alone"), first);
}
