//! People never cross a split, and no score is in-sample by accident.

use crate::edf;
use crate::study::{NETWORKS, Study, assert_contains};

#[test]
fn nothing_about_a_test_person_reaches_their_folds_weights() {
    let study = Study::new(12);
    study.append("p.yaml", NETWORKS);
    study.pass("run", &[]);
    let testing_them = study.weight_digests("fold = 0");
    let trained_on_them = study.weight_digests("fold = 1");
    assert_eq!(testing_them.len(), 4);

    let tested = study.sql("SELECT subject FROM splits WHERE fold = 0 AND role = 'test'");
    for (seed, subject) in tested.lines().enumerate() {
        study.write(&format!("eeg/{subject}_eeg.edf"), study.stranger(seed));
    }
    assert_contains(&study.pass("run", &[]), "tokenizer 1, pretrained 1, e2mo 1");
    assert_eq!(study.weight_digests("fold = 0"), testing_them);
    for (now, then) in study.weight_digests("fold = 1").iter().zip(&trained_on_them) {
        assert_ne!(now, then);
    }

    let saw_unlabelled =
        "SELECT DISTINCT model FROM models WHERE array_has(train_subjects, 'sub-012') ORDER BY 1";
    assert_eq!(study.sql(saw_unlabelled), "pretrained\ntokenizer");
    let roles = "SELECT DISTINCT p.role, s.role FROM predictions p \
                 LEFT JOIN splits s ON p.subject = s.subject AND p.fold = s.fold ORDER BY 1";
    assert_eq!(study.sql(roles), "new,\ntest,test");
}

#[test]
fn a_copy_under_another_name_is_the_same_person() {
    let study = Study::new(12);
    let mut copy = study.read("eeg/sub-001_eeg.edf");
    edf::set_field(&mut copy, 8, 8, "re-saved");
    study.write("eeg/sub-003_copy.edf", copy);
    // These two have different labels.
    study.write("eeg/sub-004_copy.edf", study.read("eeg/sub-005_eeg.edf"));
    study.pass("run", &[]);

    let duplicates = "SELECT path FROM recordings WHERE status = 'duplicate' ORDER BY 1";
    assert_eq!(study.sql(duplicates), "sub-003_copy.edf\nsub-005_eeg.edf");
    let merged = "SELECT subject, person, label FROM subjects WHERE subject <> person ORDER BY 1";
    assert_eq!(study.sql(merged), "sub-003,sub-001,0\nsub-005,sub-004,");
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'conflicting_labels'"), "3");

    let roles = "SELECT count(DISTINCT role) AS n FROM splits JOIN subjects USING (subject) \
                 GROUP BY fold, person";
    assert_eq!(study.sql(&format!("SELECT max(n) FROM ({roles})")), "1");
}

#[test]
fn late_and_renamed_recordings_of_known_people_are_scored_by_their_own_fold() {
    let study = Study::new(12);
    let scored_as = |subject: &str| {
        let condition = format!("subject = '{subject}'");
        study.sql(&format!("SELECT DISTINCT role, fold FROM predictions WHERE {condition}"))
    };
    study.pass("run", &[]);
    let first = scored_as("sub-001");
    let second = scored_as("sub-002");
    assert!(first.starts_with("test,") && second.starts_with("test,"));

    study.write("eeg/sub-001_later.edf", study.stranger(0));
    study.rename("eeg/sub-002_eeg.edf", "eeg/sub-077_eeg.edf");
    study.pass("score", &[]);
    assert_eq!(scored_as("sub-001"), first);
    assert_eq!(scored_as("sub-077"), second);
}

#[test]
fn with_a_holdout_in_sample_scores_say_so_and_stay_out_of_the_metrics() {
    let study = Study::new(12);
    study.edit("p.yaml", "  folds: ${folds}", "  holdout: [0.6, 0.2, 0.2]");
    study.pass("run", &[]);

    let roles = "SELECT role, count(*) FROM subject_predictions GROUP BY 1 ORDER BY 1";
    assert_eq!(study.sql(roles), "new,2\ntest,2\ntrain,6\nvalidation,2");
    assert_eq!(study.sql("SELECT DISTINCT people FROM metrics"), "2");
}

#[test]
fn no_model_reads_a_query() {
    let study = Study::new(6);
    study.edit("p.yaml", "    input: features\n", "    input: theta\n");
    study.fails(&["run", "p.yaml"], 2, "`theta` is a `sql` stage");
}
