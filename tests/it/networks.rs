//! E²Mo through its stages.

use std::path::{Path, PathBuf};

use crate::compare::{assert_all_within, assert_within, largest, smallest};
use crate::edf;
use crate::study::{AUROC, BASELINE, NETWORKS, PICK, Study, before, in_repository};

#[test]
fn every_stage_learns_and_the_classifier_finds_a_strong_effect() {
    let study = Study::simulated(&["--subjects", "18", "--minutes", "0.6", "--effect", "4"]);
    study.append("p.yaml", NETWORKS);
    study.edit("p.yaml", "epochs: 3", "epochs: 8, learning_rate: 0.002, patience: 4");
    study.edit("p.yaml", "epochs: 2", "epochs: 4");
    study.pass("run", &[]);

    let last_over_first = "SELECT last_value(value ORDER BY epoch) \
                           / first_value(value ORDER BY epoch) \
                           FROM training_log WHERE measure = 'loss' GROUP BY model, fold";
    assert!(largest(&study.numbers(last_over_first)) < 0.97);
    assert!(smallest(&study.numbers(AUROC)) > 0.85);

    let codes_used = "SELECT value FROM training_log \
                      WHERE model = 'tokenizer' AND measure = 'eeg_codebook_use' AND epoch = 4";
    assert!(smallest(&study.numbers(codes_used)) > 0.5);

    for fold in 0..3 {
        let log = format!("FROM training_log WHERE model = 'e2mo' AND fold = {fold} AND measure");
        let kept_epoch = study.number(&format!("SELECT epoch {log} = 'kept'")) as usize;
        let losses =
            study.numbers(&format!("SELECT value {log} = 'validation_loss' ORDER BY epoch"));
        assert_eq!(losses[kept_epoch - 1], smallest(&losses));
    }
}

fn weights_file(study: &Study, model: &str) -> PathBuf {
    let query = format!("SELECT weights FROM models WHERE model = '{model}' AND fold = 0");
    study.path("lake").join(study.sql(&query))
}

fn first_attention_weight(path: &Path) -> f64 {
    let bytes = std::fs::read(path).unwrap();
    let tensors = safetensors::SafeTensors::deserialize(&bytes).unwrap();
    let tensor = tensors.tensor("backbone.transformer.blocks.0.qkv.weight").unwrap();
    f32::from_le_bytes(tensor.data()[..4].try_into().unwrap()).into()
}

#[test]
fn a_checkpoint_serves_another_cohort_and_cap_but_not_its_own_people() {
    // Without labels, everyone pretrains.
    let source = Study::new(6);
    let (_, from_split) = before(BASELINE, "  features:").split_once("split:").unwrap();
    source.write("p.yaml", format!("{}split:{from_split}", before(BASELINE, "labels:")));
    source.append("p.yaml", before(NETWORKS, "  e2mo:"));
    source.pass("run", &[]);
    let checkpoint = weights_file(&source, "pretrained");

    // The steps are so small that the weights stay those of the checkpoint.
    let stages = format!(
        "
  e2mo: {{kind: train, model: e2mo, input: windows, checkpoint: {checkpoint:?},
         training: {{epochs: 1, learning_rate: 1e-9}}}}
  vectors: {{kind: embeddings, model: e2mo, folds: [1]}}
"
    );
    let other = Study::simulated(&["--subjects", "6", "--minutes", "0.2", "--seed", "7"]);
    other.append("p.yaml", &stages);
    other.edit("p.yaml", "Cz, O1", "Cz, O2, T7");
    other.pass("run", &[]);

    let vectors = "SELECT count(*), min(fold), min(cardinality(eeg_embedding)), \
                   count(eye_embedding), count(DISTINCT role) > 2 FROM vectors";
    assert_eq!(other.sql(vectors), "36,1,64,0,true");
    assert_eq!(other.numbers("SELECT unnest(eeg_embedding) FROM vectors").len(), 36 * 64);
    let tuned = weights_file(&other, "e2mo");
    assert_within(first_attention_weight(&tuned), first_attention_weight(&checkpoint), 1e-6);

    source.write("p.yaml", format!("{BASELINE}{stages}"));
    source.fails(&["run", "p.yaml", "--lake", "second"], 1, "of this fold's test people");
}

#[test]
fn different_caps_train_together() {
    let study = Study::new(12);
    for subject in 1..=4 {
        // An ECG in place of Fp1 leaves 17 electrodes.
        let name = format!("eeg/sub-00{subject}_eeg.edf");
        study.edit_bytes(&name, |bytes| edf::set_label(bytes, 0, "ECG"));
    }
    study.append("p.yaml", NETWORKS);
    study.edit("p.yaml", PICK, "");
    study.pass("run", &["--set", "folds=2"]);

    let scored = "SELECT cardinality(eeg_channels), count(*) \
                  FROM windows JOIN predictions USING (recording_id, window_index) \
                  WHERE model = 'e2mo' GROUP BY 1 ORDER BY 1";
    assert_eq!(study.sql(scored), "17,24\n18,48");
    assert_all_within(&study.numbers("SELECT probability FROM predictions"), 0.5, 0.5);
}

#[test]
fn the_ready_pipelines_pass_their_checks() {
    Study::empty().assert_pipelines_pass_their_checks(&in_repository("pipelines"));
}
