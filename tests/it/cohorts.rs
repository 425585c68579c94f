//! Several cohorts in one pipeline.

use crate::edf;
use crate::study::{Study, assert_contains};

const PIPELINE: &str = r"
lake: lake
vars: {split: {folds: 2}}
sources:
  eeg:
    - {cohort: north, root: north/eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
    - {cohort: south, root: south/eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
labels:
  - {cohorts: north, file: north/participants.tsv, subject: participant_id, column: group,
     positive: depressed, negative: control}
  - {cohorts: south, file: south/participants.tsv, subject: participant_id, column: group,
     positive: ill, negative: control}
split: ${split}
stages:
  windows: {kind: windows, length: 2s, eeg: [pick: [F3, F4, O1], resample: 200]}
  features: {kind: features, input: windows, compute: [differential_entropy]}
  baseline: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: [baseline]}
";

/// Two cohorts with the same ids and paths, each of 6 labelled and 2 unlabelled people.
fn study() -> Study {
    let study = Study::empty();
    for (cohort, seed) in [("north", "1"), ("south", "2")] {
        let size = ["--subjects", "8", "--minutes", "0.2", "--unlabelled", "0.25"];
        study.ok(&[&["simulate", cohort, "--seed", seed], &size[..]].concat());
    }
    study.edit("south/participants.tsv", "depressed", "ill");
    study.write("p.yaml", PIPELINE);
    study
}

#[test]
fn one_id_in_two_cohorts_is_two_people_unless_they_share_a_recording() {
    let study = study();
    study.write("south/eeg/sub-003_copy.edf", study.read("north/eeg/sub-001_eeg.edf"));
    study.pass("run", &[]);

    let people = "SELECT cohort, count(*), count(label), sum(label) FROM subjects GROUP BY 1";
    assert_eq!(study.sql(&format!("{people} ORDER BY 1")), "north,8,6,3\nsouth,8,6,3");
    let merged = "SELECT subject, person FROM subjects WHERE subject <> person";
    assert_eq!(study.sql(merged), "south/sub-003,north/sub-001");
    let files = "SELECT cohort, count(DISTINCT recording_id) FROM recordings GROUP BY 1 ORDER BY 1";
    assert_eq!(study.sql(files), "north,8\nsouth,9");
}

#[test]
fn each_cohort_is_read_with_its_own_settings() {
    let study = study();
    study.pass("run", &[]);
    let entropies = "SELECT subject, channel, round(avg(de_alpha), 4) FROM features \
                     GROUP BY 1, 2 ORDER BY 1, 2";
    let expected = study.sql(entropies);

    // One cohort's files lose their unit, and call O1 by a name that only its source explains.
    for subject in 1..=8 {
        study.edit_bytes(&format!("south/eeg/sub-00{subject}_eeg.edf"), |bytes| {
            let o1 = (0..edf::signals(bytes)).find(|&at| edf::label(bytes, at).contains("O1"));
            edf::set_label(bytes, o1.unwrap(), "E70");
            edf::set_unit(bytes, "");
        });
    }
    study.edit("p.yaml", "root: south/eeg,", "root: south/eeg, unit: uV, rename: {E70: O1},");
    assert_contains(&study.pass("run", &[]), "catalog 8");
    assert_eq!(study.sql(entropies), expected);
}

#[test]
fn a_tested_cohorts_unlabelled_people_are_not_pretrained_on() {
    let study = study();
    study.append(
        "p.yaml",
        "
  in_fold: {kind: tokenizer, input: windows, codebook: 8, training: {epochs: 1}}
  once: {kind: tokenizer, input: windows, codebook: 8, training: {epochs: 1}, people: unlabelled}
",
    );
    study.pass("run", &["--set", "split={by: cohort, test: [south], validation: 0}"]);

    let trained = "SELECT model, count(*), min(subject), max(subject) \
                   FROM (SELECT model, unnest(train_subjects) AS subject FROM models) \
                   GROUP BY 1 ORDER BY 1";
    let expected = "baseline,6,north/sub-001,north/sub-006\n\
                    in_fold,8,north/sub-001,north/sub-008\n\
                    once,2,north/sub-007,north/sub-008";
    assert_eq!(study.sql(trained), expected);

    // With each cohort tested in turn, no one is outside the split.
    study.fails(&["run", "p.yaml", "--set", "split={by: cohort}"], 1, "outside the tested groups");
}

#[test]
fn forgetting_someone_spares_their_namesake() {
    let study = study();
    study.pass("run", &[]);
    study.ok(&["forget", "north/sub-001", "--lake", "lake"]);

    for table in ["recordings", "subjects", "features", "predictions"] {
        let left = format!("SELECT DISTINCT subject FROM {table} WHERE subject LIKE '%-001'");
        assert_eq!(study.sql(&left), "south/sub-001", "{table}");
    }
}

#[test]
fn mistakes_about_cohorts_are_named() {
    let study = Study::empty();
    for (right, wrong, says) in [
        ("cohorts: south", "cohorts: soth", "did you mean `south`"),
        ("cohort: south, ", "", "needs a `cohort`"),
        ("cohort: south", "cohort: north", "has two `eeg` sources"),
        ("root: south/eeg", "rot: south/eeg", "did you mean `root`"),
    ] {
        study.write("p.yaml", PIPELINE.replace(right, wrong));
        study.fails(&["plan", "p.yaml"], 2, says);
    }
}
