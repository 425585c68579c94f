//! The audit, calibration, and splits that follow the sheet.

use crate::compare::assert_within;
use crate::edf;
use crate::study::{NETWORKS, Study, assert_contains};

/// The findings that name one cause.
const WARNINGS: &str = "SELECT kind, name FROM audit \
                        WHERE severity <> 'info' AND name <> 'all' AND kind <> 'permutation'";

/// Enough labelled people for a confound to show.
fn cohort(options: &[&str]) -> Study {
    let size = ["--subjects", "60", "--minutes", "0.1", "--unlabelled", "0"];
    Study::simulated(&[&size, options].concat())
}

#[test]
fn a_planted_confound_is_found_and_none_without_one() {
    for (seed, column) in [("0", "site"), ("1", "age")] {
        let study = cohort(&["--confound", column, "--seed", seed, "--effect", "0"]);
        let summary = study.ok(&["run", "p.yaml"]);

        let warning = format!("warning (covariate): the {column} alone predicts the label");
        assert_contains(&summary, &warning);
        assert_eq!(study.sql(WARNINGS), format!("covariate,{column}"));
        assert_eq!(study.sql("SELECT severity FROM audit WHERE kind = 'permutation'"), "warning");
    }

    for seed in ["0", "1", "2"] {
        let study = cohort(&["--seed", seed]);
        study.pass("run", &[]);
        assert_eq!(study.sql("SELECT DISTINCT severity FROM audit"), "info");
    }
}

#[test]
fn subgroups_have_their_own_metrics_and_a_stage_keeps_the_name_audit() {
    let study = cohort(&[]);
    study.append("p.yaml", "  audit: {kind: sql, query: 'SELECT count(*) AS n FROM subjects'}\n");
    study.append("p.yaml", "audit: {covariates: [Sex]}");
    study.pass("run", &[]);

    let stored = "SELECT value FROM subgroup_metrics WHERE stratum = 'f' AND metric = 'brier'";
    let of_women = "SELECT avg(pow(probability - s.label, 2)) \
                    FROM subject_predictions JOIN subjects s USING (subject) WHERE sex = 'F'";
    assert_within(study.number(stored), study.number(of_women), 1e-9);

    let both = "SELECT DISTINCT n, name FROM audit, audit_2 WHERE kind = 'covariate'";
    assert_eq!(study.sql(both), "60,sex");

    study.edit("p.yaml", "[Sex]", "[sexx]");
    study.fails(&["run", "p.yaml"], 2, "did you mean `sex`");
}

#[test]
fn a_cut_copy_is_found_and_so_is_a_tested_person_who_turns_out_to_have_trained() {
    let study = Study::simulated(&["--subjects", "12", "--minutes", "0.5", "--effect", "3"]);
    study.append("p.yaml", NETWORKS);

    // The same 30 records without the first seven, under another name.
    let mut copy = study.read("eeg/sub-003_eeg.edf");
    let header_bytes = edf::HEADER_BYTES * (1 + edf::signals(&copy));
    let record_bytes = (copy.len() - header_bytes) / 30;
    copy.drain(header_bytes..header_bytes + 7 * record_bytes);
    study.write("eeg/sub-012_eeg.edf", copy);
    study.pass("run", &[]);

    let overlap = format!("{WARNINGS} AND message LIKE '%sub-003_eeg.edf`, 7.0 s apart%'");
    assert_eq!(study.sql(&overlap), "overlap,sub-012_eeg.edf");
    let leaks = "SELECT name, severity, people FROM audit \
                 WHERE kind = 'leakage' AND model = 'e2mo'";
    assert_eq!(study.sql(leaks), "tokenizer,info,10\npretrained,info,10\ne2mo,info,10");

    // An unlabelled person has pretrained every fold. A copy now shows them to be a tested one.
    study.write("eeg/sub-001_later.edf", study.read("eeg/sub-011_eeg.edf"));
    study.pass("score", &[]);
    let errors = "SELECT name FROM audit WHERE severity = 'error'";
    assert_eq!(study.sql(errors), "tokenizer\npretrained");

    study.pass("run", &[]);
    let left = "SELECT kind FROM audit \
                WHERE severity <> 'info' AND kind IN ('leakage', 'duplicate')";
    assert_eq!(study.sql(left), "duplicate");
}

#[test]
fn calibration_rests_on_validation_people_alone_and_reaches_new_people() {
    let study = cohort(&["--effect", "2"]);
    study.append("p.yaml", "  decided: {kind: calibrate, models: baseline}");
    // So strong a penalty leaves every probability near 0.5.
    let run = || study.pass("run", &["--set", "c=0.0001"]);
    run();

    let brier = |table: &str| {
        let condition = "level = 'subject' AND metric = 'brier'";
        study.number(&format!("SELECT value FROM {table} WHERE {condition}"))
    };
    assert!(brier("decided_metrics") < 0.7 * brier("metrics"));
    let accuracy = study.number("SELECT value FROM decided_metrics WHERE metric = 'accuracy'");
    let right = study.number("SELECT avg(CAST(decision = label AS INT)) FROM decided");
    assert_within(accuracy, right, 1e-9);

    let curve = || study.sql("SELECT * FROM decided_folds WHERE fold = 0");
    let before = curve();
    study.replace_first("test", 4);
    run();
    assert_eq!(curve(), before);
    study.replace_first("validation", 10);
    run();
    assert_ne!(curve(), before);
    assert_eq!(run(), "");

    study.write("eeg/sub-099_eeg.edf", study.stranger(0));
    study.pass("score", &[]);
    assert_eq!(study.sql("SELECT role FROM decided WHERE subject = 'sub-099'"), "new");
}

#[test]
fn a_split_leaves_out_each_site_or_follows_a_column() {
    let study = Study::new(24);
    let roles = || {
        let query = "SELECT DISTINCT fold, site, role FROM splits JOIN subjects USING (subject) \
                     ORDER BY 1, 2, 3";
        study.sql(query).replace('\n', " ")
    };

    study.edit("p.yaml", "folds: ${folds}", "by: Site");
    study.pass("run", &[]);
    assert_eq!(roles(), "0,A,test 0,B,train 0,B,validation 1,A,train 1,A,validation 1,B,test");

    // The site, which is the last column, now names each person's part.
    let mut sheet = String::new();
    for (row, line) in study.text("participants.tsv").lines().enumerate() {
        let (others, _) = line.rsplit_once('\t').unwrap();
        let site = if row == 0 { "site" } else { ["dev", "rest", "Test"][row % 3] };
        sheet += &format!("{others}\t{site}\n");
    }
    study.write("participants.tsv", sheet);
    study.edit("p.yaml", "by: Site", "by: site\n  test: test\n  validate: DEV");
    study.pass("run", &[]);
    assert_eq!(roles(), "0,Test,test 0,dev,validation 0,rest,train");

    study.edit("participants.tsv", "\trest\nsub-002", "\t\nsub-002");
    study.fails(&["run", "p.yaml"], 1, "`sub-001` has 0");
}
