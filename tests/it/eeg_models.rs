//! MDDNet, EEGNet and ELPG-DTFS through their stages; grids, seeds and comparisons.

use crate::compare::{assert_all_within, assert_within, distinct, smallest};
use crate::edf;
use crate::study::{AUROC, GRAPH, PICK, Study, assert_contains};

/// What ELPG-DTFS has learnt about 18 channels and 5 bands, in 3 folds.
fn assert_weights_and_edges_are_learnt(study: &Study) {
    for (kind, count) in [("band", 15), ("channel", 54)] {
        let query = format!("SELECT weight FROM elpg_weights WHERE kind = '{kind}'");
        let weights = study.numbers(&query);
        assert_eq!(weights.len(), count);
        assert!(distinct(&weights) > 3);
    }
    assert_eq!(study.sql("SELECT count(*) FROM elpg_weights"), "69");

    let masks = study.numbers("SELECT mask FROM elpg_adjacency");
    assert_eq!(masks.len(), 972);
    assert!(distinct(&masks) > 100);
    let diagonal = study.numbers("SELECT pearson FROM elpg_adjacency WHERE channel = other");
    assert_all_within(&diagonal, 1.0, 5e-4);
}

#[test]
fn each_network_finds_a_strong_effect_and_scores_a_recording_that_lacks_a_channel() {
    let study = Study::simulated(&["--subjects", "18", "--minutes", "0.6", "--effect", "4"]);
    let stages = "
  mddnet: {kind: train, model: mddnet, input: windows, patch: 20,
           training: {epochs: 20, batch_size: 16}}
  eegnet: {kind: train, model: eegnet, input: windows, training: {batch_size: 16}}
  elpg: {kind: train, model: elpg_dtfs, input: graph, sequence: 5, hop: 2, hidden: 16,
         training: {epochs: 8, batch_size: 8}}
  more: {kind: score, models: [mddnet, eegnet, elpg]}
  heaviest: {kind: sql, query: 'SELECT max(weight) AS weight FROM elpg_weights'}
";
    study.append("p.yaml", GRAPH);
    study.append("p.yaml", stages);
    study.edit("p.yaml", PICK, "");
    study.pass("run", &[]);

    let aurocs = study.numbers(AUROC);
    assert!(aurocs.len() == 4 && smallest(&aurocs) >= 0.85, "{aurocs:?}");
    assert_weights_and_edges_are_learnt(&study);

    // The last sequence of 5 ends with the last of the 18 windows.
    let starts = "SELECT window_index FROM predictions \
                  WHERE model = 'elpg' AND subject = 'sub-001' ORDER BY 1";
    assert_eq!(study.sql(starts).replace('\n', " "), "0 2 4 6 8 10 12 13");

    let correlation = |channel: &str, other: &str| {
        study.number(&format!(
            "SELECT avg(r) FROM \
             (SELECT channel, unnest(pearson_channels) AS other, unnest(pearson) AS r FROM graph) \
             WHERE channel = '{channel}' AND other = '{other}'"
        ))
    };
    assert!(correlation("O1", "O2") > correlation("O1", "Fp1") + 0.2);

    study.write("eeg/sub-050_eeg.edf", study.stranger(0));
    study.edit_bytes("eeg/sub-050_eeg.edf", |bytes| edf::set_label(bytes, 0, "ECG"));
    assert!(!study.pass("score", &[]).contains("heaviest"));
    let flagged = "SELECT probability FROM subject_predictions \
                   WHERE subject = 'sub-050' AND flags ILIKE '%no values for Fp1%'";
    assert_eq!(study.numbers(flagged).len(), 4);
}

#[test]
fn every_ablation_and_a_cap_of_three_electrodes_run() {
    let study = Study::new(6);
    let cases = [
        "mddnet, input: windows, without: adversary",
        "mddnet, input: windows, without: temporal",
        "mddnet, input: windows, without: spatial",
        "elpg_dtfs, input: graph, size: paper",
        "elpg_dtfs, input: graph, regions: {front: [fp1], rest: [Cz, O1, Oz]}",
        "elpg_dtfs, input: graph, without: prior",
        "elpg_dtfs, input: graph, without: [learnable_adjacency, global_attention]",
        "elpg_dtfs, input: graph, without: [attention, mutual_information]",
    ];
    study.append("p.yaml", GRAPH);
    for (at, case) in cases.iter().enumerate() {
        let stage = format!("  m{at}: {{kind: train, model: {case}, training: {{epochs: 1}}}}\n");
        study.append("p.yaml", &stage);
    }
    study.append("p.yaml", "  more: {kind: score, models: [m0, m1, m2, m3, m4, m5, m6, m7]}\n");
    study.edit("p.yaml", "Fp1, F3, F4, Cz, O1", "Fp1, Cz, O1");
    study.pass("run", &["--set", "folds=2"]);

    let scores = "SELECT probability FROM subject_predictions WHERE subject = 'sub-001'";
    assert_eq!(distinct(&study.numbers(scores)), 9);
    let adversarial = "SELECT DISTINCT model FROM training_log WHERE measure = 'domain_loss' \
                       ORDER BY 1";
    assert_eq!(study.sql(adversarial), "m1\nm2");

    study.edit("p.yaml", "mutual_information, correlation]", "mutual_information]");
    study.fails(&["plan", "p.yaml"], 2, "add `correlation`");
}

#[test]
fn a_grid_is_chosen_by_validation_people_alone() {
    let study = Study::new(18);
    let grid = "grid: {c: [0.00001, 1], columns: [[de_gamma], [de_theta, de_alpha]]}";
    study.edit("p.yaml", "c: ${c}", grid);
    study.pass("run", &[]);

    let chosen = study.sql("SELECT DISTINCT candidate FROM baseline_grid WHERE chosen = 1");
    assert_eq!(chosen, r#""c=1, columns=[de_theta, de_alpha]""#);
    assert_eq!(study.files("lake/_weights").len(), 3);

    let losses = "SELECT validation_loss FROM baseline_grid WHERE fold = 0 ORDER BY candidate";
    let before = study.numbers(losses);
    assert_eq!(before.len(), 4);
    let losses_after_replacing = |role: &str, seed: usize| {
        study.replace_first(role, seed);
        assert_contains(&study.pass("run", &[]), "baseline 1");
        study.numbers(losses)
    };
    assert_eq!(losses_after_replacing("test", 4), before);
    assert_ne!(losses_after_replacing("validation", 10), before);
    assert_eq!(study.pass("score", &[]), "");

    study.edit("p.yaml", "[0.00001, 1]", "[0, 1]");
    study.fails(&["run", "p.yaml"], 2, "with c=0, columns=[de_gamma], c: must be above 0");
    study.edit("p.yaml", "{c: [0, 1]", "{cc: [0, 1]");
    study.fails(&["run", "p.yaml"], 2, "unknown key `cc`");
}

#[test]
fn seeds_repeat_a_model_on_the_same_folds_and_a_comparison_pairs_the_folds() {
    let study = Study::new(18);
    let stages = "
  net: {kind: train, model: eegnet, input: windows, seeds: [0, 5], training: {epochs: 1}}
  more: {kind: score, models: [net]}
  versus: {kind: compare, models: [baseline, net]}
";
    study.append("p.yaml", stages);
    study.pass("run", &[]);

    let of_one_window = |column: &str| {
        let condition = "subject = 'sub-001' AND window_index = 0";
        study.numbers(&format!("SELECT {column} FROM predictions WHERE {condition}"))
    };
    assert_eq!(distinct(&of_one_window("probability")), 3);
    assert_eq!(distinct(&of_one_window("fold")), 1);

    // The query below would count a NaN as a positive decision.
    assert!(smallest(&study.numbers("SELECT probability FROM predictions")) >= 0.0);
    let by_fold = "SELECT avg(CAST((probability >= 0.5) = (label = 1) AS INT)) AS accuracy \
                   FROM predictions JOIN subjects USING (subject) \
                   WHERE role = 'test' AND model IN ('net_seed0', 'net_seed5') GROUP BY fold";
    let accuracy = study.number(&format!("SELECT avg(accuracy) FROM ({by_fold})"));

    let compared = |columns: &str| {
        format!("SELECT {columns} FROM versus WHERE level = 'window' AND metric = 'accuracy'")
    };
    assert_within(study.number(&compared("mean_b")), accuracy, 1e-9);
    assert!(study.number(&compared("mean_a - mean_b")) > 0.0);
    assert_eq!(
        study.sql(&compared("model_b, folds, statistic, wilcoxon_p_value")),
        "net,3,0.0,0.25"
    );

    study.edit("p.yaml", "[0, 5]", "[0, 5, 6]");
    assert_eq!(study.pass("run", &[]), "net_seed6 1, more 18, versus 1");
}
