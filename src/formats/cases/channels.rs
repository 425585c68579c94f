//! Which channels are EEG, and which electrodes they are.

use super::writers::edf_of;
use super::*;
use crate::recording::electrodes;

fn split(labels: &str) -> Vec<&str> {
    labels.split(',').collect()
}

#[test]
fn what_devices_record_beside_the_eeg_is_left_out() {
    for (electrodes, others) in [
        ("AF3,T7,Pz,T8,AF4", "COUNTER,INTERPOLATED,GYROX,BATTERY,RAW_CQ,CQ_AF3"),
        ("EEG.AF3,EEG.T7", "EEG.Counter,EEG.RawCq,CQ.AF3,EQ.T7,POW.AF3.Theta,MOT.Q0,PM.Focus"),
        ("C3-M2,C4-M1,O1-M2", "LOC,ROC,Chin,Leg L,Photic,SpO2,E1-M2,Chin1-Chin2,Snore,Airflow"),
        ("EEG FP1-REF,EEG CZ-REF", "EEG LOC-REF,IBI,BURSTS,SUPPR,POL DC01,POL $A1"),
        ("Fp1,CPz,FCz,Oz,CB1,M1", "VPVA,VNVB,HPHL,HNHR,Erbs,OrbOcc,Mass"),
        ("TP9,AF7,AF8,TP10", "Right AUX"),
        ("RAW_TP9,RAW_AF7", "Delta_TP9,Alpha_TP9,Accelerometer_X,HeadBandOn,HSI_TP9,Battery"),
    ] {
        let labels = format!("{electrodes},{others}");
        let row = |at: usize| vec![(at % 7).to_string(); split(&labels).len()].join(",");
        let table = open_eeg("a.csv", format!("{labels}\n{}", lines(99, row)), Some(256.0));
        for recording in [eeg("a.edf", edf_of(&split(&labels))), table.unwrap()] {
            assert_eq!(used(&recording), split(electrodes));
            assert_eq!(codes(&recording), [""; 0], "{labels}");
        }
    }
    assert_eq!(used(&eeg("a.edf", edf_of(&["AF3", "TIME_STAMP_s", "TIME_STAMP_ms"]))), ["AF3"]);
}

#[test]
fn a_name_that_may_mislead_is_reported() {
    let strange = eeg("a.edf", edf_of(&["Fz", "Cz", "Wrist", "X9"]));
    assert_eq!(codes(&strange), ["unknown_channel"]);
    assert!(strange.findings[0].message.contains("Wrist, X9"));

    let bundle = |letter| (1..=32).map(move |number| format!("{letter}{number}"));
    let cap: Vec<String> = "ABCD".chars().flat_map(bundle).collect();
    let cap = eeg("a.edf", edf_of(&cap.iter().map(String::as_str).collect::<Vec<_>>()));
    assert_eq!((used(&cap).len(), codes(&cap)), (128, vec!["numbered_electrodes"]));

    let net = eeg("a.edf", edf_of(&split("E1,E2,E3,E4,E5,E6,E7,E8,Fz,Cz,VREF")));
    assert_eq!(codes(&net), [""; 0]);
}

/// The label that `pick` takes for an electrode.
fn picked(wanted: &str, labels: &str) -> Option<String> {
    let recording = eeg("a.edf", edf_of(&split(labels)));
    let names = recording.labels();
    electrodes::find(wanted, names.iter().map(String::as_str)).unwrap().map(|at| names[at].clone())
}

#[test]
fn a_pair_that_ends_like_a_reference_is_not_its_first_electrode() {
    for (labels, site, pair) in [
        ("Fp1-F3,F3-C3,C3-P3,Fz-Cz,Cz-Pz", "Fz", "Fz-Cz"),
        ("Fp1-F3,F3-C3,C3-P3,Fz-Cz,Cz-Pz", "Cz", "Cz-Pz"),
        ("T3-C3,C3-Cz,Cz-C4,C4-T4,Fz-Cz", "C3", "C3-Cz"),
        ("EEG Fpz-Cz,EEG Pz-Oz", "Fpz", "EEG Fpz-Cz"),
        ("EEG Fp1-LE,EEG F3-LE,EEG A2-A1", "A2", "EEG A2-A1"),
    ] {
        assert_eq!(picked(site, labels), None, "{labels}");
        let name = picked(&pair.replace("EEG ", ""), labels).unwrap();
        assert_eq!(name, format!("{pair} (bipolar)"));
        assert_eq!(electrodes::display(&name), name);
    }
}

#[test]
fn a_common_reference_leaves_each_electrode_its_name() {
    for (labels, site, label) in [
        ("EEG Fz-Cz,EEG C3-Cz,EEG C4-Cz,EEG Pz-Cz", "Fz", "EEG Fz-Cz"),
        ("EEG P3-Pz,EEG Cz-Pz,EEG A1-Pz,EEG X1-Pz", "Cz", "EEG Cz-Pz"),
        ("C3-A2,C4-A1,Fp1-F7,F7-T3", "C3", "C3-A2"),
        ("C3-A2,C4-A2,A1-A2", "A1", "A1-A2"),
        ("Fp1-Cz,Fp2-Cz,C3-A2,C4-A1,O1-A2", "Fp1", "Fp1-Cz"),
        ("Fp1-REF,EEG F3-LE,EEG A2-A1", "Fp1", "Fp1-REF"),
    ] {
        assert_eq!(picked(site, labels).as_deref(), Some(label));
    }
}

#[test]
fn an_edf_with_a_date_as_its_version_is_read() {
    let mut bytes = edf_of(&CAP);
    bytes[..8].copy_from_slice(b"20160817");
    let recording = eeg("a.edf", bytes.clone());
    assert_eq!((used(&recording), recording.duration_s()), (CAP.to_vec(), 8.0));

    bytes[184] = b'9';
    assert!(refusal(open_eeg("a.edf", bytes, None)).contains("not an EDF"));
}

#[test]
fn what_is_named_after_an_electrode_or_stands_among_numbered_ones_is_reported() {
    for (labels, odd) in
        [("Fz,Cz,Fz_filtered,Cz contact", "Fz_filtered, Cz contact"), ("Ch1,Ch2,Ch3,Ch4,HR", "HR")]
    {
        let recording = eeg("a.edf", edf_of(&split(labels)));
        assert_eq!(codes(&recording), ["unknown_channel"]);
        assert!(recording.findings[0].message.contains(&format!(": {odd};")));
    }

    for labels in ["E1,E2,E3,E4,Vertex Reference", "Fz,Cz,Fz Cz", "RAW_TP9,RAW_AF7"] {
        assert_eq!(codes(&eeg("a.edf", edf_of(&split(labels)))), [""; 0], "{labels}");
    }
    assert_eq!(used(&eeg("a.edf", edf_of(&["Fz", "Fz (kOhm)"]))), ["Fz"]);
}
