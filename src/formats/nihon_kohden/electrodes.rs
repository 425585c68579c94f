//! What a channel's number on the device stands for. The number alone decides the scale, whatever
//! the clinic has named the channel.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::formats::records::Scale;
use crate::formats::signals::numbered;
use crate::formats::{File, limits, text};
use crate::recording::Finding;

/// The first inputs, as the device is delivered.
const SITES: [&str; 26] = [
    "Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "F7", "F8", "T3", "T4", "T5",
    "T6", "Fz", "Cz", "Pz", "E", "PG1", "PG2", "A1", "A2", "T1", "T2",
];

/// The device's names for spare inputs, which a number follows, and for its ground and references.
const SPARE: [&str; 5] = ["X", "BP", "BN", "NA", "RFU"];
const INTERNAL: [&str; 8] = ["E", "Z", "AV", "AVG", "Aav", "SD", "0V", "Ud"];

/// Whether an input is for other instruments or for marks, and so has a range of ±12 V.
fn is_direct(code: usize) -> bool {
    matches!(code, 42..=73 | 76 | 77)
}

/// To microvolts.
pub fn scale(code: usize) -> Scale {
    let range = if is_direct(code) { [-12_002_900.0, 12_002_560.0] } else { [-3200.0, 3199.902] };
    Scale::between([0.0, 65_535.0], range)
}

fn usual_name(code: usize) -> String {
    match code {
        0..=25 => SITES[code].to_owned(),
        26..=36 => format!("X{}", code - 25),
        37..=41 => format!("NA{}", code - 36),
        42..=73 => format!("DC{:02}", code - 41),
        74 | 75 => format!("BN{}", code - 73),
        76 | 77 => format!("Mark{}", code - 75),
        78..=99 => format!("NA{}", code - 72),
        100..=253 => format!("X{}", code - 88),
        254 => "NA28".to_owned(),
        255 => "Z".to_owned(),
        _ => numbered(code),
    }
}

/// The names in a `.21E` file, by number.
pub struct Electrodes(HashMap<usize, String>);

impl Electrodes {
    pub fn read(file: Option<&dyn File>, findings: &mut Vec<Finding>) -> Result<Self> {
        let bytes = file.map(|file| file.whole("a `.21E` file", limits::HEADER_BYTES));
        let content = text::read(&bytes.transpose()?.unwrap_or_default(), &[], findings);

        let mut names = HashMap::new();
        let mut has_names = false;
        for line in content.lines().map(str::trim) {
            if line.starts_with('[') {
                has_names = ["[electrode]", "[reference]"].contains(&text::fold(line).as_str());
            } else if has_names
                && let Some((code, name)) = line.split_once('=')
                && let Ok(code) = code.trim().parse()
                && !name.is_empty()
            {
                names.insert(code, name.trim().to_owned());
            }
        }

        if names.is_empty() {
            let message = "it has no `.21E` file with names, so its channels get the device's \
                           usual ones; some devices have left and right the other way round";
            findings.push(Finding::warning("missing_file", message));
        }
        Ok(Self(names))
    }

    /// A channel's label, and whether it is EEG; `None` if that is for the label to say.
    pub fn describe(&self, code: usize) -> (String, Option<bool>) {
        let label = self.0.get(&code).cloned().unwrap_or_else(|| usual_name(code));
        let letters = label.split(|c: char| c.is_ascii_digit()).next().unwrap_or_default();

        let is_other = is_direct(code)
            || label.starts_with('$')
            || SPARE.contains(&letters)
            || INTERNAL.contains(&label.as_str());
        (label, is_other.then_some(false))
    }
}
