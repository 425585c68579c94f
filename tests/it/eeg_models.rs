//! MDDNet, EEGNet and ELPG-DTFS through their stages; grids, seeds and comparisons.

use crate::study::{BASELINE, Study};

const GRAPH: &str = "  graph: {kind: features, input: windows, compute: [differential_entropy, mutual_information, correlation]}\n";

#[test]
fn each_network_finds_a_strong_effect_and_scores_a_recording_that_lacks_a_channel() {
    let study = Study::simulated(&["--subjects", "18", "--minutes", "0.6", "--effect", "4"]);
    let stages = "  mddnet: {kind: train, model: mddnet, input: windows, patch: 20, training: {epochs: 20, batch_size: 16}}
  eegnet: {kind: train, model: eegnet, input: windows, training: {batch_size: 16}}
  elpg: {kind: train, model: elpg_dtfs, input: graph, sequence: 5, hop: 2, hidden: 16, training: {epochs: 8, batch_size: 8}}
  more: {kind: score, models: [mddnet, eegnet, elpg]}
  heaviest: {kind: sql, query: 'SELECT max(weight) AS weight FROM elpg_weights'}\n";
    study.write(
        "p.yaml",
        format!("{BASELINE}{GRAPH}{stages}").replace("      - pick: [Fp1, F3, F4, Cz, O1]\n", ""),
    );
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT model, value FROM metrics WHERE metric = 'auroc' AND level = 'subject' AND value < 0.85"), "");
    assert_eq!(
        study.sql("SELECT kind, count(*), count(DISTINCT weight) > 3 FROM elpg_weights GROUP BY 1 ORDER BY 1"),
        "band,15,true\nchannel,54,true"
    );
    let edges = "SELECT count(*), round(min(pearson) FILTER (WHERE channel = other), 3), count(DISTINCT mask) > 100 FROM elpg_adjacency";
    assert_eq!(study.sql(edges), "972,1.0,true");
    assert_eq!(study.sql("SELECT array_to_string(array_agg(window_index ORDER BY window_index), ' ') FROM predictions WHERE model = 'elpg' AND subject = 'sub-001'"), "0 2 4 6 8 10 12 13");
    let pairs =
        "SELECT channel, unnest(pearson_channels) AS other, unnest(pearson) AS r FROM graph";
    let between = |a: &str, b: &str| {
        study.number(&format!(
            "SELECT avg(r) FROM ({pairs}) WHERE channel = '{a}' AND other = '{b}'"
        ))
    };
    assert!(between("O1", "O2") > between("O1", "Fp1") + 0.2);

    let mut bytes = study.stranger(0);
    bytes[256..266].copy_from_slice(b"ECG       ");
    study.write("eeg/sub-050_eeg.edf", bytes);
    assert!(!study.pass("score", &[]).contains("heaviest"));
    assert_eq!(
        study.sql("SELECT count(*) FROM subject_predictions WHERE subject = 'sub-050' AND flags ILIKE '%no values for Fp1%'"),
        "4"
    );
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
    let stages: String = (0..)
        .zip(cases)
        .map(|(at, case)| {
            format!("  m{at}: {{kind: train, model: {case}, training: {{epochs: 1}}}}\n")
        })
        .collect();
    let scores = "  more: {kind: score, models: [m0, m1, m2, m3, m4, m5, m6, m7]}\n";
    study.write(
        "p.yaml",
        format!("{BASELINE}{GRAPH}{stages}{scores}").replace("Fp1, F3, F4, Cz, O1", "Fp1, Cz, O1"),
    );
    study.pass("run", &["--set", "folds=2"]);
    assert_eq!(
        study.sql(
            "SELECT count(DISTINCT probability) FROM subject_predictions WHERE subject = 'sub-001'"
        ),
        "9"
    );
    assert_eq!(
        study.sql(
            "SELECT DISTINCT model FROM training_log WHERE measure = 'domain_loss' ORDER BY 1"
        ),
        "m1\nm2"
    );
    study.edit("p.yaml", "mutual_information, correlation]", "mutual_information]");
    study.fails(&["plan", "p.yaml"], 2, "add `correlation`");
}

#[test]
fn a_grid_is_chosen_by_validation_people_alone() {
    let study = Study::new(18);
    study.edit(
        "p.yaml",
        "    c: ${c}\n",
        "    grid: {c: [0.00001, 1], columns: [[de_gamma], [de_theta, de_alpha]]}\n",
    );
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT DISTINCT candidate FROM baseline_grid WHERE chosen = 1"),
        r#""c=1, columns=[de_theta, de_alpha]""#
    );
    assert_eq!(study.files("lake/_weights").len(), 3);
    let losses =
        || study.sql("SELECT validation_loss FROM baseline_grid WHERE fold = 0 ORDER BY candidate");
    let before = losses();
    let replace = |role: &str| {
        let subject = study
            .sql(&format!("SELECT min(subject) FROM splits WHERE fold = 0 AND role = '{role}'"));
        study.write(&format!("eeg/{subject}_eeg.edf"), study.stranger(role.len()));
        assert!(study.pass("run", &[]).contains("baseline 1"));
        losses()
    };
    assert_eq!((replace("test"), before.lines().count()), (before.clone(), 4));
    assert_ne!(replace("validation"), before);
    assert_eq!(study.pass("score", &[]), "");
    study.edit("p.yaml", "[0.00001, 1]", "[0, 1]");
    study.fails(&["run", "p.yaml"], 2, "with c=0, columns=[de_gamma], c: must be above 0");
    study.edit("p.yaml", "{c: [0, 1]", "{cc: [0, 1]");
    study.fails(&["run", "p.yaml"], 2, "unknown key `cc`");
}

#[test]
fn seeds_repeat_a_model_on_the_same_folds_and_a_comparison_pairs_the_folds() {
    let study = Study::new(18);
    let stages =
        "  net: {kind: train, model: eegnet, input: windows, seeds: [0, 5], training: {epochs: 1}}
  more: {kind: score, models: [net]}
  versus: {kind: compare, models: [baseline, net]}\n";
    study.write("p.yaml", format!("{BASELINE}{stages}"));
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT count(DISTINCT probability), count(DISTINCT fold) FROM predictions WHERE subject = 'sub-001' AND window_index = 0"), "3,1");
    let by_fold = "SELECT fold, avg(CAST((probability >= 0.5) = (label = 1) AS INT)) AS accuracy FROM predictions JOIN subjects USING (subject) \
                   WHERE role = 'test' AND model IN ('net_seed0', 'net_seed5') GROUP BY fold";
    let row = "FROM versus WHERE level = 'window' AND metric = 'accuracy'";
    assert!(
        (study.number(&format!("SELECT mean_b {row}"))
            - study.number(&format!("SELECT avg(accuracy) FROM ({by_fold})")))
        .abs()
            < 1e-9
    );
    assert_eq!(
        study.sql(&format!("SELECT model_b, folds, mean_a > mean_b, statistic, p_value {row}")),
        "net,3,true,0.0,0.25"
    );
    study.edit("p.yaml", "[0, 5]", "[0, 5, 6]");
    assert_eq!(study.pass("run", &[]), "net_seed6 1, more 18, versus 1");
}
