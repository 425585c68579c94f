//! People never cross a split, and no score is in-sample by accident.

use crate::study::{BASELINE, NETWORKS, Study};

#[test]
fn nothing_about_a_test_person_reaches_their_folds_weights() {
    let study = Study::new(12);
    study.write("p.yaml", format!("{BASELINE}{NETWORKS}"));
    study.pass("run", &[]);
    let tensors = |fold: usize| {
        let paths =
            study.sql(&format!("SELECT weights FROM models WHERE fold = {fold} ORDER BY model"));
        // The header holds the log, and so the speed of training.
        let without_header = |bytes: Vec<u8>| {
            blake3::hash(&bytes[8 + u64::from_le_bytes(bytes[..8].try_into().unwrap()) as usize..])
        };
        paths
            .lines()
            .map(|path| without_header(study.read(&format!("lake/{path}"))))
            .collect::<Vec<_>>()
    };
    let before = [tensors(0), tensors(1)];
    for (seed, subject) in
        study.sql("SELECT subject FROM splits WHERE fold = 0 AND role = 'test'").lines().enumerate()
    {
        study.write(&format!("eeg/{subject}_eeg.edf"), study.stranger(seed));
    }
    assert!(study.pass("run", &[]).contains("tokenizer 1, pretrained 1, e2mo 1"));
    assert_eq!((tensors(0), before[0].len()), (before[0].clone(), 4));
    assert!(tensors(1).iter().zip(&before[1]).all(|(now, then)| now != then));

    let unlabelled =
        "SELECT DISTINCT model FROM models WHERE array_has(train_subjects, 'sub-012') ORDER BY 1";
    assert_eq!(study.sql(unlabelled), "pretrained\ntokenizer");
    let roles = "SELECT DISTINCT p.role, s.role FROM predictions p LEFT JOIN splits s ON p.subject = s.subject AND p.fold = s.fold ORDER BY 1";
    assert_eq!(study.sql(roles), "new,\ntest,test");
}

#[test]
fn a_copy_under_another_name_is_the_same_person() {
    let study = Study::new(12);
    let mut copy = study.read("eeg/sub-001_eeg.edf");
    copy[8..16].copy_from_slice(b"re-saved");
    study.write("eeg/sub-003_copy.edf", copy);
    study.write("eeg/sub-004_copy.edf", study.read("eeg/sub-005_eeg.edf"));
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT path FROM recordings WHERE status = 'duplicate' ORDER BY 1"),
        "sub-003_copy.edf\nsub-005_eeg.edf"
    );
    assert_eq!(
        study.sql("SELECT subject, person, label FROM subjects WHERE subject <> person ORDER BY 1"),
        "sub-003,sub-001,0\nsub-005,sub-004,"
    );
    assert_eq!(study.sql("SELECT max(n) FROM (SELECT count(DISTINCT role) AS n FROM splits JOIN subjects USING (subject) GROUP BY fold, person)"), "1");
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'conflicting_labels'"), "3");
}

#[test]
fn late_and_renamed_recordings_of_known_people_are_scored_by_their_own_fold() {
    let study = Study::new(12);
    study.pass("run", &[]);
    let scored = |subject: &str| {
        study.sql(&format!(
            "SELECT DISTINCT role, fold FROM predictions WHERE subject = '{subject}'"
        ))
    };
    let (first, second) = (scored("sub-001"), scored("sub-002"));
    study.write("eeg/sub-001_later.edf", study.stranger(0));
    std::fs::rename(study.path("eeg/sub-002_eeg.edf"), study.path("eeg/sub-077_eeg.edf")).unwrap();
    study.pass("score", &[]);
    assert!(first.starts_with("test,"));
    assert_eq!((scored("sub-001"), scored("sub-077")), (first, second));
}

#[test]
fn with_a_holdout_in_sample_scores_say_so_and_stay_out_of_the_metrics() {
    let study = Study::new(12);
    study.edit("p.yaml", "  folds: ${folds}", "  holdout: [0.6, 0.2, 0.2]");
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT role, count(*) FROM subject_predictions GROUP BY 1 ORDER BY 1"),
        "new,2\ntest,2\ntrain,6\nvalidation,2"
    );
    assert_eq!(study.sql("SELECT DISTINCT people FROM metrics"), "2");
}

#[test]
fn no_model_reads_a_query() {
    let study = Study::new(6);
    study.edit("p.yaml", "    input: features\n", "    input: theta\n");
    study.fails(&["run", "p.yaml"], 2, "`theta` is a `sql` stage");
}
