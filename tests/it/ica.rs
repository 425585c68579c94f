//! The `ica` step on simulated people, who blink.

use crate::compare::{assert_all_within, largest};
use crate::edf;
use crate::study::Study;

/// The same windows without and with ICA, and their band powers.
const PIPELINE: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)'}
stages:
  raw: {kind: windows, length: 4s, eeg: [bandpass: [0.3, 45]]}
  raw_power: {kind: features, input: raw, compute: band_power}
  clean: {kind: windows, length: 4s, eeg: [bandpass: [0.3, 45], ica]}
  clean_power: {kind: features, input: clean, compute: band_power}
";

#[test]
fn blinks_go_to_the_table_and_occipital_alpha_stays() {
    let study = Study::simulated(&["--subjects", "4", "--minutes", "1.5"]);
    // For each recording, the share of a power that ICA leaves.
    let kept = |column: &str, channel: &str| {
        study.numbers(&format!(
            "SELECT sum(c.{column}) / sum(r.{column}) \
             FROM raw_power r JOIN clean_power c USING (recording_id, window_index, channel) \
             WHERE r.channel = '{channel}' GROUP BY recording_id"
        ))
    };

    // An average reference takes away one dimension.
    for (reference, components) in [("", 18), (", reference: average", 17)] {
        study.write("p.yaml", PIPELINE.replace("[0.3, 45]", &format!("[0.3, 45]{reference}")));
        study.pass("run", &[]);

        let frontal_delta = kept("power_delta", "Fp1");
        assert!(largest(&frontal_delta) < 0.5, "{frontal_delta:?}");
        assert_all_within(&kept("power_alpha", "O1"), 1.0, 0.1);

        let blinks = "SELECT count(DISTINCT subject), max(components) FROM clean_ica \
                      WHERE artefact = 'ocular' AND channel LIKE 'Fp%'";
        assert_eq!(study.sql(blinks), format!("4,{components}"));
    }

    study.ok(&["forget", "sub-002", "--lake", "lake"]);
    assert_eq!(study.sql("SELECT count(DISTINCT subject) FROM clean_ica"), "3");
}

#[test]
fn electrodes_without_standard_names_need_their_positions() {
    let study = Study::simulated(&["--subjects", "1", "--minutes", "1.5"]);
    study.edit_bytes("eeg/sub-001_eeg.edf", |bytes| {
        for signal in 0..edf::ELECTRODES {
            edf::set_label(bytes, signal, &format!("E{signal}"));
        }
    });
    study.write("p.yaml", PIPELINE);
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT stage FROM problems WHERE code = 'no_positions'"), "clean");

    // Two electrodes lie above the eyes, and the others on a ring near the top.
    let mut positions = "E0 -0.3 0.9 0.3\nE1 0.3 0.9 0.3\n".to_owned();
    for signal in 2..edf::ELECTRODES {
        let angle = signal as f64;
        positions += &format!("E{signal} {} {} 0.8\n", angle.sin() * 0.6, angle.cos() * 0.6);
    }
    study.write("net.sfp", positions);
    study.edit("p.yaml", "root: eeg,", "root: eeg, positions: net.sfp,");
    assert_eq!(study.pass("run", &[]), "clean 1, clean_power 1");

    let strongest = study.sql("SELECT channel FROM clean_ica WHERE artefact = 'ocular'");
    assert!(["E0", "E1"].contains(&strongest.as_str()), "{strongest}");
}
