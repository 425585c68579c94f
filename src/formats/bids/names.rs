//! A BIDS file's name: entities like `sub-01`, and an ending like `eeg.json`.

use crate::recording::Modality;

/// The endings of what describes a recording.
const SIDECARS: [&str; 5] =
    ["eeg.json", "channels.tsv", "events.tsv", "events.json", "physio.json"];
pub const MESSAGES: &str = "physioevents.tsv.gz";
pub const PHYSIO: &str = "physio.tsv.gz";

pub struct Name<'a> {
    pub entities: Vec<(&'a str, &'a str)>,
    /// The suffix and the extension.
    pub ending: &'a str,
}

impl<'a> Name<'a> {
    pub fn of(path: &'a str) -> Self {
        let name = path.rsplit('/').next().unwrap_or(path);
        let (entities, ending) = name.rsplit_once('_').unwrap_or(("", name));
        Self {
            entities: entities
                .split('_')
                .filter(|part| !part.is_empty())
                .map(|part| part.split_once('-').unwrap_or((part, "")))
                .collect(),
            ending,
        }
    }

    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.entities.iter().find(|(own, _)| *own == key).map(|(_, value)| *value)
    }

    /// The inheritance principle: a file in the same folder or one above applies, unless it has an
    /// entity that the other lacks.
    pub fn applies_to(&self, other: &Self) -> bool {
        self.entities.iter().all(|entity| other.entities.contains(entity))
    }

    fn is_eye(&self) -> bool {
        self.ending == PHYSIO
            && self.get("recording").is_some_and(|recording| recording.starts_with("eye"))
    }

    /// Whether it is of the same recording but for the eye.
    fn pairs_with(&self, other: &Self) -> bool {
        let is_shared = |(key, _): &&(&str, &str)| *key != "recording";
        self.entities.iter().filter(is_shared).eq(other.entities.iter().filter(is_shared))
    }
}

/// Whether a path below a dataset's root is a raw recording. Of a pair of eyes, both are.
pub fn is_recording(path: &str, modality: Modality) -> bool {
    let name = Name::of(path);
    let is_eeg = name.ending.strip_prefix("eeg.").is_some_and(|extension| {
        ["edf", "bdf", "vhdr", "set", "fif", "mff"].contains(&extension.to_lowercase().as_str())
    });
    let fits = if modality == Modality::Eye { name.is_eye() } else { is_eeg };
    path.starts_with("sub-") && name.get("sub").is_some() && fits
}

/// Whether `other`, in the recording's folder or one above, describes it or holds its other eye.
pub fn goes_with(recording: &str, other: &str) -> bool {
    let own = Name::of(recording);
    let mut other = Name::of(other);
    if own.is_eye() && other.is_eye() {
        return own.pairs_with(&other);
    }

    other.entities.retain(|(key, _)| *key != "recording");
    let describes = SIDECARS.contains(&other.ending)
        || own.is_eye() && [MESSAGES, "physioevents.json"].contains(&other.ending);
    describes && other.applies_to(&own)
}
