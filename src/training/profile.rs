//! What the training recordings were like, and how another differs.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::base::hash::fingerprint;
use crate::engine::cohort::{Scan, Usable};
use crate::recording::{Modality, electrodes};

/// An amplitude this many times beyond the training range is flagged.
const AMPLITUDE_MARGIN: f64 = 2.0;
/// So is a share of missing signal this far above the highest in training.
const MISSING_MARGIN: f64 = 0.1;

/// What the recordings of one modality spanned.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Range {
    /// Fingerprints of the sets of channels.
    caps: BTreeSet<String>,
    /// The lowest and the highest.
    amplitude_uv: Option<[f64; 2]>,
    most_missing: f64,
}

/// Stored as JSON with each fold of a model.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Profile(BTreeMap<Modality, Range>);

/// The same for any order or spelling of the same channels.
fn cap_fingerprint(scan: &Scan) -> String {
    let names: BTreeSet<String> =
        scan.channels.iter().map(|name| electrodes::canonical(name)).collect();
    fingerprint(&names)
}

impl Profile {
    pub fn of<'a>(recordings: impl Iterator<Item = Usable<'a>>) -> Self {
        let mut profile = Self::default();
        for (found, scan) in recordings {
            let range = profile.0.entry(found.modality).or_default();
            range.caps.insert(cap_fingerprint(scan));
            range.most_missing = range.most_missing.max(scan.missing);
            if let Some(amplitude) = scan.amplitude_uv {
                range.amplitude_uv = Some(match range.amplitude_uv {
                    Some([low, high]) => [low.min(amplitude), high.max(amplitude)],
                    None => [amplitude, amplitude],
                });
            }
        }
        profile
    }

    /// The ways in which a recording is unlike the training recordings of its modality.
    pub fn flags(&self, (found, scan): Usable) -> Vec<String> {
        let Some(range) = self.0.get(&found.modality) else { return Vec::new() };
        let modality = found.modality.name();

        let mut flags = Vec::new();
        if !range.caps.contains(&cap_fingerprint(scan)) {
            flags.push(format!("{modality} channels unlike any training recording's"));
        }
        if let Some((amplitude, [low, high])) = scan.amplitude_uv.zip(range.amplitude_uv)
            && !(low / AMPLITUDE_MARGIN..high * AMPLITUDE_MARGIN).contains(&amplitude)
        {
            flags.push(format!(
                "amplitude {amplitude:.1} µV, against {low:.1} to {high:.1} in training"
            ));
        }
        if scan.missing > range.most_missing + MISSING_MARGIN {
            flags.push(format!("{:.0} % of the {modality} signal missing", 100.0 * scan.missing));
        }
        flags
    }
}
