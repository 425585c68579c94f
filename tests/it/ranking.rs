//! FTSM's choice of channels.

use crate::edf;
use crate::study::{GRAPH, Study};

const STAGES: &str = "
  ranking: {kind: ftsm, input: windows, band: 100ms}
  top: {kind: train, model: logistic, input: features, channels: &best {from: ranking, top: 2}}
  e2mo: &network {kind: train, model: e2mo, input: windows, channels: *best, training: {epochs: 1}}
  eegnet: {<<: *network, model: eegnet}
  elpg_dtfs: {<<: *network, model: elpg_dtfs, input: graph}
  interview_transformer: {<<: *network, model: interview_transformer}
  more: {kind: score, models: [top, e2mo, eegnet, elpg_dtfs, interview_transformer]}
";

fn swap_labels(bytes: &mut [u8], electrodes: [&str; 2]) {
    let signals = electrodes.map(|electrode| {
        (0..edf::ELECTRODES).find(|&signal| edf::label(bytes, signal).contains(electrode)).unwrap()
    });
    let labels = signals.map(|signal| edf::label(bytes, signal));

    edf::set_label(bytes, signals[0], &labels[1]);
    edf::set_label(bytes, signals[1], &labels[0]);
}

#[test]
fn channels_are_ranked_without_test_people_and_every_eeg_model_reads_only_the_best() {
    const RANKING: &str = "SELECT * FROM ranking_ranking WHERE fold = 0 ORDER BY rank";
    let study = Study::new(12);
    study.append("p.yaml", GRAPH);
    study.append("p.yaml", STAGES);
    study.pass("run", &["--set", "folds=2"]);

    let subject = study.sql("SELECT min(subject) FROM splits WHERE fold = 0 AND role = 'test'");
    let scores = format!(
        "SELECT model, probability FROM subject_predictions WHERE subject = '{subject}' ORDER BY 1"
    );
    let ranking = study.sql(RANKING);
    let before = study.sql(&scores);
    assert_eq!(ranking.lines().count(), 5);
    assert_eq!(before.lines().count(), 6);

    // The worst channel of a test person swaps its name with one that is not picked.
    let worst = study.sql("SELECT channel FROM ranking_ranking WHERE fold = 0 AND rank = 5");
    study.edit_bytes(&format!("eeg/{subject}_eeg.edf"), |bytes| swap_labels(bytes, [&worst, "O2"]));
    study.pass("run", &["--set", "folds=2"]);
    assert_eq!(study.sql(RANKING), ranking);

    let after = study.sql(&scores);
    let changed = before.lines().filter(|row| !after.lines().any(|other| other == *row));
    let models: Vec<&str> = changed.map(|row| row.split(',').next().unwrap()).collect();
    assert_eq!(models, ["baseline"]);
}
