//! Electrode names, whatever their spelling.

use std::sync::LazyLock;

use regex::Regex;

/// Names of the 10-5 system, ear and mastoid sites included.
static STANDARD: LazyLock<Regex> = LazyLock::new(|| {
    let rows = "FP|AFP|AF|AFF|F|FFT|FFC|FT|FC|FTT|FCC|T|C|TTP|CCP|TP|CP|TPP|CPP|P|PPO|PO|POO|\
                O|OI|I|N";
    Regex::new(&format!("^(({rows})(Z|([1-9]|10)H?)|[AM][12])$")).expect("the pattern is valid")
});

/// What follows the hyphen when a label names a common reference, and not a bipolar pair. Where it
/// is an electrode, only the other labels tell: see [`hidden_pairs`].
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

/// What follows the label of a bipolar pair that would else pass for its first electrode.
pub const PAIR_MARK: &str = " (bipolar)";

const EARS: [&str; 4] = ["A1", "A2", "M1", "M2"];

/// A label's electrode in upper case, and what it is measured against if the label says so.
fn ends(label: &str) -> (String, Option<String>) {
    let upper = label.trim().to_uppercase();
    let bare = match upper.strip_prefix("EEG") {
        Some(rest) if rest.starts_with([' ', '_', '-', ':', '.']) => rest[1..].trim(),
        _ => &upper,
    };

    match bare.split_once(['-', ':']) {
        Some((site, other)) => (modern(site).to_owned(), Some(other.trim().to_owned())),
        None => (modern(bare).to_owned(), None),
    }
}

/// The spelling under which electrodes are compared: `EEG Fp1-LE`, `FP1` and `Fp1.` all give
/// `FP1`, and the old `T3` gives `T7`. A bipolar pair such as `Fp1-F7` stays a pair.
pub fn canonical(label: &str) -> String {
    match ends(label) {
        (site, Some(other)) if !REFERENCES.contains(&other.as_str()) => {
            format!("{site}-{}", modern(&other))
        }
        (site, _) => site,
    }
}

/// Which of a recording's EEG labels are bipolar pairs, though they end like a common reference.
///
/// Cz or Pz is a reference if most channels have it, or several in a recording without other pairs.
/// One ear against the other is a pair, unless scalp electrodes have that reference too.
pub fn hidden_pairs(labels: &[&str]) -> Vec<bool> {
    if !labels.iter().any(|label| label.contains(['-', ':'])) {
        return vec![false; labels.len()];
    }

    let all: Vec<(String, String)> = labels
        .iter()
        .map(|label| ends(label))
        .map(|(site, other)| (site, other.unwrap_or_default()))
        .collect();
    let sites = all.iter().filter(|(site, _)| STANDARD.is_match(site)).count();
    let has_pairs = all.iter().any(|(_, other)| {
        STANDARD.is_match(modern(other)) && !REFERENCES.contains(&other.as_str())
    });

    let is_ear = |name: &str| EARS.contains(&name);
    let is_pair = |(site, reference): &(String, String)| {
        let mut sharing = all.iter().filter(|(_, other)| other == reference);
        if ["CZ", "PZ"].contains(&reference.as_str()) {
            let count = sharing.count();
            2 * count <= sites && (has_pairs || count == 1)
        } else {
            is_ear(site) && is_ear(reference) && sharing.all(|(site, _)| is_ear(site))
        }
    };
    all.iter().map(is_pair).collect()
}

/// Whether `wanted` is a spelling of `label`. A marked pair goes by both its electrodes.
pub fn is_spelling(wanted: &str, label: &str) -> bool {
    let is_pair = label.strip_suffix(PAIR_MARK).is_some_and(|pair| ends(pair) == ends(wanted));
    is_pair || canonical(label) == canonical(wanted)
}

/// The runs of letters and digits in a label, in upper case.
fn words(label: &str) -> impl Iterator<Item = String> {
    label.split(|c: char| !c.is_alphanumeric()).map(str::to_uppercase)
}

/// Whether a word of a label is a place on the head, or the reference.
pub fn names_a_site(label: &str) -> bool {
    let others = ["CB1", "CB2", "SP1", "SP2", "PG1", "PG2", "LM", "RM", "LPA", "RPA", "VREF"];
    let is_site = |word: String| STANDARD.is_match(&word) || others.contains(&word.as_str());
    words(label).any(is_site) || ["REF", "GND"].contains(&canonical(label).as_str())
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

    let mut matches: Vec<(usize, &str)> =
        labels.enumerate().filter(|(_, label)| is_spelling(wanted, label)).collect();
    // `Fz-Cz` is that pair before it is another spelling of Fz.
    if matches.iter().any(|(_, label)| label.ends_with(PAIR_MARK)) {
        matches.retain(|(_, label)| label.ends_with(PAIR_MARK));
    }

    match matches[..] {
        [] => Ok(None),
        [(position, _)] => Ok(Some(position)),
        [(_, first), (_, second), ..] => {
            Err(format!("`{wanted}` could be `{first}` or `{second}`; name one of them exactly"))
        }
    }
}

/// Words that name what is no EEG, by kind. A number may follow them.
const OTHER_SIGNALS: [&str; 5] = [
    // The state of the device.
    "COUNTER COUNT INDEX SAMPLE SEQUENCE PACKET TIME TIMESTAMP INTERPOLATED BATTERY BATT \
     BATTERYPERCENT CQ RAWCQ EQ QUALITY HSI HEADBANDON IMPEDANCE IMP OHM KOHM VALIDATION SYNC TRG \
     TTL",
    // Eyes and muscles, with TDBRAIN's names for them.
    "LOC ROC EYE VEO HEO CHIN SUBMENTAL MENTALIS MASSETER LEG LEGS LLEG RLEG LAT RAT TIBIALIS ARM \
     VPVA VNVB HPHL HNHR ERBS ORBOCC MASS",
    // Heart, breath and skin.
    "HEART HEARTRATE IBI PPG BVP EDA OXYGEN OSAT ETCO CO SNORE FLOW AIRFLOW NASAL CANNULA \
     THERM THERMISTOR THOR THORAX CHEST ABD ABDO ABDOMEN EFFORT CPAP PRESSURE",
    // Movement and surroundings.
    "AUX ACC ACCEL GYRO MAG MOT MOTION POSITION BODY LIGHT PHOTO PHOTODIODE MIC AUDIO SOUND",
    // What a program has worked out.
    "POW POWER BURSTS SUPPR ATTENTION MEDITATION",
];

const BANDS: [&str; 5] = ["DELTA", "THETA", "ALPHA", "BETA", "GAMMA"];

/// Whether a label names a signal that is not EEG, such as a trigger or an ECG.
pub fn is_auxiliary(label: &str) -> bool {
    static AUXILIARY: LazyLock<Regex> = LazyLock::new(|| {
        let anywhere = "EOG|ECG|EKG|EMG|TRIG|STATUS|MARKER|EVENT|RESP|SAO2|SPO2|PHOTIC|PULSE|PLETH";
        let first = r"EXG|GSR|ERG|TEMP|STI|DIG|AUX|ACC|GYRO|MISC|DC\d|CM$|PM\.|POL (DC|\$)";
        // In sleep studies, E1 and E2 against an ear are the eyes.
        let whole = "E[12][-:][AM][12]|[XYZ]_DIR";
        let pattern = format!(r"(?i){anywhere}|^({first})|^({whole})$|^(EEG )?(CM|X\d)(:|-Pz)");
        Regex::new(&pattern).expect("the pattern is valid")
    });

    let is_other = |word: String| {
        let word = word.trim_end_matches(|c: char| c.is_ascii_digit());
        OTHER_SIGNALS.iter().flat_map(|kind| kind.split(' ')).any(|other| other == word)
    };
    let is_band_power =
        || words(label).any(|word| BANDS.contains(&word.as_str())) && names_a_site(label);
    AUXILIARY.is_match(label) || words(label).any(is_other) || is_band_power()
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
