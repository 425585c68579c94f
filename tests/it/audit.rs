//! The audit, calibration, and splits that follow the sheet.

use crate::study::{BASELINE, NETWORKS, Study};

const WARNINGS: &str = "SELECT kind, name FROM audit WHERE severity <> 'info' AND name <> 'all' AND kind <> 'permutation' ORDER BY 1, 2";

fn cohort(options: &[&str]) -> Study {
    Study::simulated(
        &[&["--subjects", "60", "--minutes", "0.1", "--unlabelled", "0"], options].concat(),
    )
}

#[test]
fn a_planted_confound_is_found_and_none_without_one() {
    for (seed, column) in [("0", "site"), ("1", "age")] {
        let study = cohort(&["--confound", column, "--seed", seed, "--effect", "0"]);
        assert!(
            study
                .ok(&["run", "p.yaml"])
                .contains(&format!("warning (covariate): the {column} alone predicts the label"))
        );
        assert_eq!(study.sql(WARNINGS), format!("covariate,{column}"));
        assert_eq!(study.sql("SELECT severity FROM audit WHERE kind = 'permutation'"), "warning");
    }
    for seed in ["0", "1", "2"] {
        let study = cohort(&["--seed", seed]);
        study.pass("run", &[]);
        assert_eq!(study.sql("SELECT * FROM audit WHERE severity <> 'info'"), "");
    }
}

#[test]
fn subgroups_have_their_own_metrics_and_a_stage_keeps_the_name_audit() {
    let study = cohort(&[]);
    study.write(
        "p.yaml",
        format!("{BASELINE}  audit: {{kind: sql, query: 'SELECT count(*) AS n FROM subjects'}}\naudit: {{covariates: [Sex]}}"),
    );
    study.pass("run", &[]);
    let women = "SELECT avg(pow(probability - s.label, 2)) FROM subject_predictions JOIN subjects s USING (subject) WHERE sex = 'F'";
    assert!(
        (study
            .number("SELECT value FROM subgroup_metrics WHERE stratum = 'f' AND metric = 'brier'")
            - study.number(women))
        .abs()
            < 1e-9
    );
    assert_eq!(
        study.sql("SELECT DISTINCT n, name FROM audit, audit_2 WHERE kind = 'covariate'"),
        "60,sex"
    );
    study.edit("p.yaml", "[Sex]", "[sexx]");
    study.fails(&["run", "p.yaml"], 2, "did you mean `sex`");
}

#[test]
fn a_cut_copy_is_found_and_so_is_a_tested_person_who_turns_out_to_have_trained() {
    let study = Study::simulated(&["--subjects", "12", "--minutes", "0.5", "--effect", "3"]);
    study.write("p.yaml", format!("{BASELINE}{NETWORKS}"));
    // The same records from the seventh second on, under another name.
    let whole = study.read("eeg/sub-003_eeg.edf");
    let (header, mut copy) = (
        256 * (1 + String::from_utf8_lossy(&whole[252..256]).trim().parse::<usize>().unwrap()),
        whole.clone(),
    );
    copy.drain(header..header + 7 * (whole.len() - header) / 30);
    study.write("eeg/sub-012_eeg.edf", copy);
    study.pass("run", &[]);
    assert_eq!(
        study.sql(&format!(
            "{} AND message LIKE '%sub-003_eeg.edf`, 7.0 s apart%'",
            WARNINGS.split(" ORDER").next().unwrap()
        )),
        "overlap,sub-012_eeg.edf"
    );
    assert_eq!(
        study.sql(
            "SELECT name, severity, people FROM audit WHERE kind = 'leakage' AND model = 'e2mo'"
        ),
        "tokenizer,info,10\npretrained,info,10\ne2mo,info,10"
    );

    // An unlabelled person has pretrained every fold. A copy now shows them to be a tested one.
    study.write("eeg/sub-001_later.edf", study.read("eeg/sub-011_eeg.edf"));
    study.pass("score", &[]);
    assert_eq!(
        study.sql("SELECT name FROM audit WHERE severity = 'error'"),
        "tokenizer\npretrained"
    );
    study.pass("run", &[]);
    assert_eq!(
        study.sql(
            "SELECT kind FROM audit WHERE severity <> 'info' AND kind IN ('leakage', 'duplicate')"
        ),
        "duplicate"
    );
}

#[test]
fn calibration_rests_on_validation_people_alone_and_reaches_new_people() {
    let study = cohort(&["--effect", "2"]);
    study.write("p.yaml", format!("{BASELINE}  decided: {{kind: calibrate, models: baseline}}"));
    study.pass("run", &["--set", "c=0.0001"]);
    let brier = |table: &str| {
        study.number(&format!(
            "SELECT value FROM {table} WHERE level = 'subject' AND metric = 'brier'"
        ))
    };
    assert!(brier("decided_metrics") < 0.7 * brier("metrics"));
    let right = study.number("SELECT avg(CAST(decision = label AS INT)) FROM decided");
    assert!(
        (study.number("SELECT value FROM decided_metrics WHERE metric = 'accuracy'") - right).abs()
            < 1e-9
    );
    let curve = || study.sql("SELECT * FROM decided_folds WHERE fold = 0");
    let (before, replace) = (curve(), |role: &str| {
        let subject = study
            .sql(&format!("SELECT min(subject) FROM splits WHERE fold = 0 AND role = '{role}'"));
        study.write(&format!("eeg/{subject}_eeg.edf"), study.stranger(role.len()));
        study.pass("run", &["--set", "c=0.0001"]);
        curve()
    });
    assert_eq!(replace("test"), before);
    assert_ne!(replace("validation"), before);
    assert_eq!(study.pass("run", &["--set", "c=0.0001"]), "");
    study.write("eeg/sub-099_eeg.edf", study.stranger(0));
    study.pass("score", &[]);
    assert_eq!(study.sql("SELECT role FROM decided WHERE subject = 'sub-099'"), "new");
}

#[test]
fn a_split_leaves_out_each_site_or_follows_a_column() {
    let study = Study::new(24);
    study.edit("p.yaml", "folds: ${folds}", "by: Site");
    study.pass("run", &[]);
    let roles = || {
        study
            .sql("SELECT DISTINCT fold, site, role FROM splits JOIN subjects USING (subject) ORDER BY 1, 2, 3")
            .replace('\n', " ")
    };
    assert_eq!(roles(), "0,A,test 0,B,train 0,B,validation 1,A,train 1,A,validation 1,B,test");
    study.write(
        "participants.tsv",
        study
            .text("participants.tsv")
            .lines()
            .enumerate()
            .map(|(at, line)| {
                format!(
                    "{}\t{}\n",
                    line.rsplit_once('\t').unwrap().0,
                    if at == 0 { "site" } else { ["dev", "rest", "Test"][at % 3] }
                )
            })
            .collect::<String>(),
    );
    study.edit("p.yaml", "by: Site", "by: site\n  test: test\n  validate: DEV");
    study.pass("run", &[]);
    assert_eq!(roles(), "0,Test,test 0,dev,validation 0,rest,train");
    study.edit("participants.tsv", "\trest\nsub-002", "\t\nsub-002");
    study.fails(&["run", "p.yaml"], 1, "`sub-001` has 0");
}
