//! Electrode names, whatever their spelling.

use std::sync::LazyLock;

use regex::Regex;

/// Names of the 10-5 system, ear and mastoid sites included.
static STANDARD: LazyLock<Regex> = LazyLock::new(|| {
    let rows = "FP|AFP|AF|AFF|F|FFT|FFC|FT|FC|FTT|FCC|T|C|TTP|CCP|TP|CP|TPP|CPP|P|PPO|PO|POO|\
                O|OI|I|N";
    Regex::new(&format!("^(({rows})(Z|([1-9]|10)H?)|[AM][12])$")).expect("the pattern is valid")
});

/// What follows the hyphen when a label names a common reference, and not a bipolar pair.
const REFERENCES: [&str; 16] = [
    "LE", "RE", "REF", "AR", "AV", "AVG", "CAR", "CMS", "A1", "A2", "M1", "M2", "A1A2", "M1M2",
    "CZ", "PZ",
];

/// An electrode's name without trailing dots, and with the 10-10 system's name for an older one.
fn modern(name: &str) -> &str {
    match name.trim().trim_end_matches('.') {
        "T3" => "T7",
        "T4" => "T8",
        "T5" => "P7",
        "T6" => "P8",
        other => other,
    }
}

/// The spelling under which electrodes are compared: `EEG Fp1-LE`, `FP1` and `Fp1.` all give
/// `FP1`, and the old `T3` gives `T7`. A bipolar pair such as `Fp1-F7` stays a pair.
pub fn canonical(label: &str) -> String {
    let upper = label.trim().to_uppercase();
    let bare = match upper.strip_prefix("EEG") {
        Some(rest) if rest.starts_with([' ', '_', '-', ':', '.']) => rest[1..].trim(),
        _ => &upper,
    };

    match bare.split_once(['-', ':']) {
        Some((site, reference)) if REFERENCES.contains(&reference.trim()) => {
            modern(site).to_owned()
        }
        Some((site, other)) => format!("{}-{}", modern(site), modern(other)),
        None => modern(bare).to_owned(),
    }
}

/// The usual spelling of a standard electrode (`Fp1`, `Cz`); any other label as it is.
pub fn display(label: &str) -> String {
    let name = canonical(label);
    if !STANDARD.is_match(&name) {
        return label.to_owned();
    }
    name.replace("FP", "Fp").replace('Z', "z").replace('H', "h")
}

/// The position in `labels` of the electrode `wanted`. The exact label wins over other spellings.
pub fn find<'a>(
    wanted: &str,
    labels: impl Iterator<Item = &'a str> + Clone,
) -> Result<Option<usize>, String> {
    if let Some(exact) = labels.clone().position(|label| label == wanted) {
        return Ok(Some(exact));
    }

    let name = canonical(wanted);
    let matches: Vec<(usize, &str)> =
        labels.enumerate().filter(|(_, label)| canonical(label) == name).collect();
    match matches[..] {
        [] => Ok(None),
        [(position, _)] => Ok(Some(position)),
        [(_, first), (_, second), ..] => {
            Err(format!("`{wanted}` could be `{first}` or `{second}`; name one of them exactly"))
        }
    }
}

/// Whether a label names a signal that is not EEG, such as a trigger or an ECG.
pub fn is_auxiliary(label: &str) -> bool {
    static AUXILIARY: LazyLock<Regex> = LazyLock::new(|| {
        let anywhere = "EOG|ECG|EKG|EMG|TRIG|STATUS|MARKER|EVENT|RESP|SAO2|SPO2|PHOTIC|PULSE|PLETH";
        let first = r"EXG|GSR|ERG|TEMP|STI|DIG|AUX|ACC|GYRO|MISC|DC\d|CM$";
        let pattern = format!(r"(?i){anywhere}|^({first})|^(EEG )?(CM|X\d)(:|-Pz)");
        Regex::new(&pattern).expect("the pattern is valid")
    });
    AUXILIARY.is_match(label)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_electrode_meet() {
        for label in ["EEG Fp1-LE", "FP1", "Fp1.", "eeg fp1-Ref", "Fp1-A2", "EEG Fp1-Pz"] {
            assert_eq!(display(label), "Fp1");
        }
        assert_eq!(canonical("EEG T3-LE"), canonical("t7"));
        assert_eq!(display("EEG 23A-23R"), "EEG 23A-23R");
    }

    #[test]
    fn a_bipolar_pair_is_not_its_first_electrode() {
        assert_eq!(find("Fp1", ["Fp1-F7", "F7-T3"].into_iter()), Ok(None));
        assert_eq!(find("F7-T7", ["Fp1-F7", "F7-T3"].into_iter()), Ok(Some(1)));
    }

    #[test]
    fn two_candidates_are_not_guessed_between() {
        let labels = ["C3-A1", "C3-A2"];
        assert!(find("C3", labels.into_iter()).unwrap_err().contains("C3-A2"));
        assert_eq!(find("C3-A2", labels.into_iter()), Ok(Some(1)));
    }
}
