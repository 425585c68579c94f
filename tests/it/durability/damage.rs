//! Files of the lake that are lost, and `check`.

use std::path::PathBuf;

use super::{PEOPLE_SCORED, add_model, arrive, cohort, trained};
use crate::delta;
use crate::study::{Study, assert_contains};

fn first_file(study: &Study, table: &str) -> PathBuf {
    delta::data_files(&study.path("lake").join(table)).remove(0)
}

#[test]
fn a_lost_file_of_any_table_is_named_and_computed_again() {
    let study = trained();
    let expected = study.contents("lake");
    let tables = delta::tables(&study.path("lake"));

    // Each table alone would take long, so they go in two turns: inputs whole, or outputs.
    for turn in 0..2 {
        let mut lost = Vec::new();
        for (at, table) in tables.iter().enumerate().filter(|(at, _)| at % 2 == turn) {
            let path = first_file(&study, table);
            let size = path.metadata().unwrap().len() as usize;
            match at % 3 {
                0 => std::fs::remove_file(&path).unwrap(),
                1 => std::fs::write(&path, "PAR1").unwrap(),
                _ => std::fs::write(&path, vec![0; size]).unwrap(),
            }
            lost.push(format!("{table}/{}", path.file_name().unwrap().display()));
        }

        let checked = study.call(&["check", "lake"]);
        study.pass("run", &[]);
        assert_eq!(study.contents("lake"), expected);
        checked.assert_failed(1, &format!("{} are damaged", lost.len()));
        lost.iter().for_each(|path| assert_contains(&checked.out, path));
        assert_contains(&study.ok(&["check", "lake"]), "all are whole");
    }
}

#[test]
fn scoring_computes_lost_features_again() {
    let study = trained();
    std::fs::remove_file(first_file(&study, "features")).unwrap();
    assert_eq!(study.pass("score", &[]), "features 12");
    assert_eq!(study.sql("SELECT count(DISTINCT subject) FROM features"), "12");
}

#[test]
fn lost_weights_are_fitted_again_and_other_models_score_meanwhile() {
    let study = cohort();
    add_model(&study);
    study.pass("run", &[]);
    let digests = study.weight_digests("true");
    let weights = study.files("lake/_weights/baseline");

    std::fs::remove_file(&weights[0]).unwrap();
    let whole = std::fs::read(&weights[1]).unwrap();
    std::fs::write(&weights[1], &whole[..whole.len() - 1]).unwrap();
    let checked = study.call(&["check", "lake"]);

    arrive(&study, 0);
    let scored = study.call(&["score", "p.yaml"]);
    assert_eq!(study.sql(PEOPLE_SCORED), "baseline,12\nsecond,13");
    scored.assert_failed(1, "fold-0.safetensors is lost");
    checked.assert_failed(1, "2 are damaged");

    assert_eq!(study.pass("run", &[]), "baseline 1, scores 1");
    assert_eq!(study.weight_digests("true"), digests);
}

#[test]
fn a_kept_model_gets_no_fold_from_another_cohort() {
    let study = cohort();
    study.edit("p.yaml", "    model: logistic", "    model: logistic\n    keep: true");
    study.pass("run", &[]);

    study.remove("eeg/sub-001_eeg.edf");
    std::fs::remove_file(&study.files("lake/_weights")[0]).unwrap();
    study.fails(&["run", "p.yaml"], 1, "--refit baseline");
    study.pass("run", &["--refit", "baseline"]);
    study.ok(&["check", "lake"]);
}

#[test]
fn a_lost_file_of_the_blocklist_lets_no_one_return() {
    let study = cohort();
    study.pass("run", &["--until", "windows"]);
    study.ok(&["forget", "sub-003", "--lake", "lake"]);
    std::fs::remove_file(first_file(&study, "forgotten")).unwrap();

    study.rename("eeg/sub-003_eeg.edf", "eeg/sub-077_eeg.edf");
    study.pass("run", &["--until", "windows"]);
    assert_eq!(study.sql("SELECT count(*) FROM subjects"), "11");
    assert_eq!(study.sql("SELECT count(*) FROM forgotten"), "2");
}

#[test]
fn check_names_a_table_that_is_gone_and_a_log_that_is_broken() {
    let study = trained();
    std::fs::remove_dir_all(study.path("lake/features")).unwrap();
    study.write("lake/theta/_delta_log/00000000000000000000.json", "{");

    let checked = study.call(&["check", "lake"]);
    checked.assert_failed(1, "2 are damaged");
    assert_contains(&checked.out, "features: the table is gone");
    assert_contains(&checked.out, "theta/_delta_log");
}
