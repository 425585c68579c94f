//! E²Mo through its stages.

use crate::study::{BASELINE, NETWORKS, Study};

#[test]
fn every_stage_learns_and_the_classifier_finds_a_strong_effect() {
    let study = Study::simulated(&["--subjects", "18", "--minutes", "0.6", "--effect", "4"]);
    study.write(
        "p.yaml",
        format!("{BASELINE}{NETWORKS}")
            .replace("epochs: 3", "epochs: 8, learning_rate: 0.002")
            .replace("epochs: 2", "epochs: 4"),
    );
    study.pass("run", &[]);
    let fall = "SELECT max(last / first) FROM (SELECT first_value(value ORDER BY epoch) AS first, last_value(value ORDER BY epoch) AS last \
                FROM training_log WHERE measure = 'loss' GROUP BY model, fold)";
    assert!(study.number(fall) < 0.97);
    assert!(
        study.number("SELECT min(value) FROM metrics WHERE metric = 'auroc' AND level = 'subject'")
            > 0.85
    );
    assert!(
        study.number(
            "SELECT min(value) FROM training_log WHERE model = 'tokenizer' AND measure = 'eeg_codebook_use' AND epoch = 4"
        ) > 0.5
    );
    let kept_is_best = "SELECT count(*) FROM training_log k JOIN (SELECT fold, first_value(epoch ORDER BY value) AS best FROM training_log \
                        WHERE model = 'e2mo' AND measure = 'validation_loss' GROUP BY fold) USING (fold) WHERE model = 'e2mo' AND measure = 'kept' AND epoch = best";
    assert_eq!(study.sql(kept_is_best), "3");
}

#[test]
fn a_checkpoint_serves_another_cohort_and_cap_but_not_its_own_people() {
    let (source, other) =
        (Study::new(6), Study::simulated(&["--subjects", "6", "--minutes", "0.2", "--seed", "7"]));
    let unlabelled: Vec<&str> = BASELINE[..BASELINE.find("  features:").unwrap()]
        .lines()
        .filter(|line| !line.starts_with("labels"))
        .collect();
    source.write("p.yaml", unlabelled.join("\n") + &NETWORKS[..NETWORKS.find("  e2mo:").unwrap()]);
    source.pass("run", &[]);
    let weights = source
        .path("lake")
        .join(source.sql("SELECT weights FROM models WHERE model = 'pretrained'"));
    let stages = format!(
        "  e2mo: {{kind: train, model: e2mo, input: windows, checkpoint: {weights:?}, training: {{epochs: 1, learning_rate: 1e-9}}}}\n  \
         vectors: {{kind: embeddings, model: e2mo, folds: [1]}}\n"
    );
    other.write("p.yaml", format!("{BASELINE}{stages}").replace("Cz, O1", "Cz, O2, T7"));
    other.pass("run", &[]);
    assert_eq!(other.sql("SELECT count(*), min(fold), min(cardinality(eeg_embedding)), count(eye_embedding), count(DISTINCT role) > 2 FROM vectors"), "36,1,64,0,true");
    let first_weight = |path: &std::path::Path| {
        let bytes = std::fs::read(path).unwrap();
        let tensor = safetensors::SafeTensors::deserialize(&bytes)
            .unwrap()
            .tensor("backbone.transformer.blocks.0.qkv.weight")
            .unwrap();
        f32::from_le_bytes(tensor.data()[..4].try_into().unwrap())
    };
    let tuned = other
        .path("lake")
        .join(other.sql("SELECT weights FROM models WHERE model = 'e2mo' AND fold = 0"));
    assert!((first_weight(&tuned) - first_weight(&weights)).abs() < 1e-6);

    source.write("p.yaml", format!("{BASELINE}{stages}"));
    source.fails(&["run", "p.yaml", "--lake", "second"], 1, "of this fold's test people");
}

#[test]
fn different_caps_train_together() {
    let study = Study::new(12);
    for subject in ["001", "002", "003", "004"] {
        // An ECG in place of Fp1 leaves 17 electrodes.
        let name = format!("eeg/sub-{subject}_eeg.edf");
        let mut bytes = study.read(&name);
        bytes[256..266].copy_from_slice(b"ECG       ");
        study.write(&name, bytes);
    }
    study.write(
        "p.yaml",
        format!("{BASELINE}{NETWORKS}").replace("      - pick: [Fp1, F3, F4, Cz, O1]\n", ""),
    );
    study.pass("run", &["--set", "folds=2"]);
    let scored = "SELECT cardinality(eeg_channels), count(*) FROM windows JOIN predictions USING (recording_id, window_index) WHERE model = 'e2mo' GROUP BY 1 ORDER BY 1";
    assert_eq!(study.sql(scored), "17,24\n18,48");
}

#[test]
fn the_ready_pipelines_pass_their_checks() {
    let study = Study::new(6);
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/pipelines")).unwrap() {
        // Status 1, not 2: the file is accepted, and only its recordings are missing.
        study.fails(
            &["plan", entry.unwrap().path().to_str().unwrap(), "--set", "data=absent"],
            1,
            "absent",
        );
    }
}
