//! Which of a folder's files are the recordings of a modality. Names only suggest it; a sample of
//! the files is opened to be sure.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::{labels, naming};
use crate::base::error::Kind;
use crate::catalog::opener::open_file;
use crate::formats::bids::names;
use crate::formats::{self, Hints};
use crate::recording::{Modality, Recording};

/// Of each kind of file, this many are opened.
const OPENED: usize = 24;
/// A file that states no rate is opened with this one.
pub const ASSUMED_RATE_HZ: f64 = 250.0;

/// The recordings of one modality.
pub struct Group<'a> {
    pub modality: Modality,
    pub paths: Vec<&'a str>,
    pub bids: bool,
    /// Some of them, and at least one.
    pub opened: Vec<Recording>,
    pub lacks_rate: bool,
}

impl<'a> Group<'a> {
    /// The recordings of a BIDS data set, or else the most numerous files of one extension. Text
    /// files count only if there are no others.
    pub fn find(root: &str, modality: Modality, paths: &[&'a str]) -> Option<Self> {
        if Modality::PAIR.contains(&modality) && paths.contains(&"dataset_description.json") {
            let mut of_dataset = paths.to_vec();
            of_dataset.retain(|path| names::is_recording(path, modality));
            if !of_dataset.is_empty() {
                return Self::open(root, modality, of_dataset, true);
            }
        }

        let mut by_extension: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        for &path in paths.iter().filter(|path| may_be(path, modality)) {
            by_extension.entry(naming::extension(path)).or_default().push(path);
        }

        let mut groups = Vec::new();
        for mut candidates in by_extension.into_values() {
            // Among numbered text files, one without a number is a note or a sheet.
            let is_numbered = |path: &&str| path.contains(|c: char| c.is_ascii_digit());
            if is_text(candidates[0]) && candidates.iter().any(is_numbered) {
                candidates.retain(is_numbered);
            }
            groups.extend(Self::open(root, modality, candidates, false));
        }
        groups.into_iter().max_by_key(|group| (!is_text(group.paths[0]), group.paths.len()))
    }

    /// `None` unless most of those that are opened are recordings of this modality.
    fn open(root: &str, modality: Modality, paths: Vec<&'a str>, bids: bool) -> Option<Self> {
        let step = paths.len().div_ceil(OPENED).max(1);
        let sample: Vec<&str> = paths.iter().copied().step_by(step).collect();
        let (mut opened, lack_rate): (Vec<Recording>, Vec<bool>) = sample
            .par_iter()
            .filter_map(|path| open_recording(&format!("{root}/{path}"), modality))
            .unzip();

        // A sheet has numbers too, but not a second of them.
        opened.retain(|recording| recording.duration_s() >= 1.0);
        if 2 * opened.len() <= sample.len() {
            return None;
        }
        Some(Self { modality, paths, bids, opened, lacks_rate: lack_rate.contains(&true) })
    }

    /// Whether a file that is not among its own is named like one. Most text is none, and
    /// BIDS says itself which files are.
    pub fn passes_over(&self, path: &str) -> bool {
        !self.bids && !is_text(path) && may_be(path, self.modality)
    }

    pub fn lacks_unit(&self) -> bool {
        let mut channels = self.opened.iter().flat_map(|recording| &recording.channels);
        channels.any(|channel| channel.primary && channel.unit.is_empty())
    }

    /// Whether the files are bare numbers, whose channels the reader has called `E1`, `E2` and so
    /// on. EGI's nets have such names too, but their files state a unit.
    pub fn lacks_names(&self) -> bool {
        let is_numbered = |recording: &Recording| {
            (1..).zip(&recording.channels).all(|(at, channel)| channel.name == format!("E{at}"))
        };
        self.lacks_unit() && self.opened.iter().all(is_numbered)
    }
}

/// The recording, and whether its rate had to be assumed.
fn open_recording(location: &str, modality: Modality) -> Option<(Recording, bool)> {
    let open =
        |rate_hz| open_file(location, Some(modality), &Hints { rate_hz, ..Hints::default() });
    match open(None) {
        Ok(recording) => Some((recording, false)),
        Err(error) if error.kind == Kind::Input("unknown_rate") => {
            Some((open(Some(ASSUMED_RATE_HZ)).ok()?, true))
        }
        Err(_) => None,
    }
}

fn is_text(path: &str) -> bool {
    formats::looks_like(path, Modality::Transcript)
}

/// By its name alone. EEG may also come as columns of text.
fn may_be(path: &str, modality: Modality) -> bool {
    let fits = formats::looks_like(path, modality) || (modality == Modality::Eeg && is_text(path));
    fits && !labels::is_named_like_sheet(path)
}
