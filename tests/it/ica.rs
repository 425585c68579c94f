//! The `ica` step on simulated people, who blink.

use crate::study::Study;

fn pipeline(before: &str) -> String {
    let stages = [("raw", ""), ("clean", ", ica")].map(|(name, step)| {
        format!(
            "  {name}: {{kind: windows, length: 4s, eeg: [bandpass: [0.3, 45]{before}{step}]}}\n  \
             {name}_power: {{kind: features, input: {name}, compute: band_power}}\n"
        )
    });
    format!(
        "lake: lake\nsources:\n  eeg: {{root: eeg, match: '(?<subject>sub-\\d+)'}}\nstages:\n{}",
        stages.concat()
    )
}

#[test]
fn blinks_go_to_the_table_and_occipital_alpha_stays() {
    let study = Study::simulated(&["--subjects", "4", "--minutes", "1.5"]);
    for before in ["", ", reference: average"] {
        study.write("p.yaml", pipeline(before));
        study.pass("run", &[]);
        let kept = |column: &str, channel: &str| {
            let ratios = format!(
                "SELECT sum(c.{column}) / sum(r.{column}) AS kept FROM raw_power r JOIN clean_power c USING (recording_id, window_index, channel) \
                 WHERE r.channel = '{channel}' GROUP BY recording_id"
            );
            ["min", "max"]
                .map(|extreme| study.number(&format!("SELECT {extreme}(kept) FROM ({ratios})")))
        };
        assert!(kept("power_delta", "Fp1")[1] < 0.5, "{:?}", kept("power_delta", "Fp1"));
        assert!(
            kept("power_alpha", "O1").iter().all(|kept| (kept - 1.0).abs() < 0.1),
            "{:?}",
            kept("power_alpha", "O1")
        );
        let blinks = "SELECT count(DISTINCT subject), max(components) FROM clean_ica WHERE artefact = 'ocular' AND channel LIKE 'Fp%'";
        assert_eq!(study.sql(blinks), if before.is_empty() { "4,18" } else { "4,17" });
    }
    study.ok(&["forget", "sub-002", "--lake", "lake"]);
    assert_eq!(study.sql("SELECT count(DISTINCT subject) FROM clean_ica"), "3");
}

#[test]
fn electrodes_without_standard_names_need_their_positions() {
    let study = Study::simulated(&["--subjects", "1", "--minutes", "1.5"]);
    let mut bytes = study.read("eeg/sub-001_eeg.edf");
    (0..18).for_each(|at| {
        bytes[256 + 16 * at..][..16].copy_from_slice(format!("E{at:<15}").as_bytes())
    });
    study.write("eeg/sub-001_eeg.edf", bytes);
    study.write("p.yaml", pipeline(""));
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT stage FROM problems WHERE code = 'no_positions'"), "clean");

    let others: String = (2..18)
        .map(|at| {
            format!("E{at} {} {} {}\n", f64::from(at).sin() * 0.6, f64::from(at).cos() * 0.6, 0.8)
        })
        .collect();
    study.write("net.sfp", format!("E0 -0.3 0.9 0.3\nE1 0.3 0.9 0.3\n{others}"));
    study.edit("p.yaml", "root: eeg,", "root: eeg, positions: net.sfp,");
    assert_eq!(study.pass("run", &[]), "clean 1, clean_power 1");
    assert!(
        ["E0", "E1"].contains(
            &study.sql("SELECT channel FROM clean_ica WHERE artefact = 'ocular'").as_str()
        )
    );
}
