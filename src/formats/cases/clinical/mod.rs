//! Neuroscan, Curry, Nihon Kohden and GDF: the samples that `tests/reference/clinical.py` writes,
//! against what MNE reads from them, and changed as real files differ from them.

mod curry;
mod gdf;
mod neuroscan;
mod nihon_kohden;

use std::collections::BTreeMap;

use rand::RngExt;
use serde::Deserialize;

use super::{codes, events, refusal, signal, spans, used};
use crate::base::error::Result;
use crate::formats::samples::{self, Files, SAMPLES};
use crate::recording::{Modality, Recording};
use crate::testing::{assert_close, assert_within};

const FOLDER: &str = "clinical/";

/// One of the sample recordings, whose files can be changed.
#[derive(Clone)]
struct Sample {
    path: String,
    files: Files,
}

impl Sample {
    fn of(name: &str) -> Self {
        let stem = format!("{FOLDER}{}.", name.split('.').next().unwrap());
        let mut files = samples::files();
        files.retain(|path, _| path.starts_with(&stem));
        Self { path: format!("{FOLDER}{name}"), files }
    }

    /// The path of its file with this ending.
    #[track_caller]
    fn member(&self, ending: &str) -> String {
        self.files.keys().find(|path| path.ends_with(ending)).unwrap().clone()
    }

    #[track_caller]
    fn change(mut self, ending: &str, change: impl FnOnce(&mut Vec<u8>)) -> Self {
        let path = self.member(ending);
        let mut bytes = self.files[&path].to_vec();
        change(&mut bytes);
        self.files.insert(path, bytes.into());
        self
    }

    /// Overwrites bytes of its main file.
    fn patch(self, at: usize, new: &[u8]) -> Self {
        let path = self.path.clone();
        self.change(&path, |bytes| bytes[at..at + new.len()].copy_from_slice(new))
    }

    fn cut(self, ending: &str, lost: usize) -> Self {
        self.change(ending, |bytes| bytes.truncate(bytes.len() - lost))
    }

    #[track_caller]
    fn replace(self, ending: &str, from: &str, to: &str) -> Self {
        self.change(ending, |bytes| {
            let content = std::str::from_utf8(bytes).unwrap();
            assert!(content.contains(from), "no `{from}`");
            *bytes = content.replace(from, to).into_bytes();
        })
    }

    fn without(mut self, ending: &str) -> Self {
        self.files.remove(&self.member(ending));
        self
    }

    fn try_open(&self) -> Result<Recording> {
        samples::open(&self.files, &self.path, Modality::Eeg)
    }

    #[track_caller]
    fn open(&self) -> Recording {
        samples::require_contract(self.try_open());
        self.try_open().unwrap()
    }
}

fn all() -> impl Iterator<Item = Sample> {
    let paths = SAMPLES.iter().flat_map(|(.., paths)| paths.iter());
    paths.filter_map(|path| path.strip_prefix(FOLDER)).map(Sample::of)
}

/// As in `tests/reference/clinical.py`.
fn planted(channel: usize) -> Vec<f32> {
    (0..500).map(|at| (at * [3, 7, 11, 13][channel] % 101) as f32 - 50.0).collect()
}

#[track_caller]
fn assert_planted(recording: &Recording) {
    for channel in 0..3 {
        assert_close(&signal(recording, channel), &planted(channel), 1e-3);
    }
}

#[derive(Deserialize)]
struct Reading {
    names: Vec<String>,
    rate_hz: f64,
    bad: Vec<String>,
    day: String,
    /// Every 23rd.
    samples: Vec<Vec<f32>>,
    events: Vec<(f64, f64, String)>,
}

#[test]
fn the_readers_agree_with_mne() {
    let readings = include_str!("../../../../tests/reference/clinical.json");
    let readings: BTreeMap<String, Reading> = serde_json::from_str(readings).unwrap();
    assert_eq!(readings.len(), 11);

    for (name, mne) in readings {
        let recording = Sample::of(&name).open();
        assert_eq!(recording.facts.bad, mne.bad, "{name}");
        assert_eq!(recording.facts.day.unwrap().to_string(), mne.day, "{name}");
        assert_eq!(recording.started.unwrap().to_string(), "04:05:06", "{name}");

        for (at, expected) in mne.samples.iter().enumerate() {
            let channel = &recording.channels[at];
            assert_eq!((&channel.name, channel.rate_hz), (&mne.names[at], mne.rate_hz), "{name}");
            let samples: Vec<f32> = signal(&recording, at).into_iter().step_by(23).collect();
            assert_close(&samples, expected, 1e-6);
        }

        // MNE leaves out pauses and the labels of trials.
        if recording.segments.len() > 1 {
            continue;
        }
        assert_eq!(recording.events.len(), mne.events.len(), "{name}");
        for (event, (onset_s, duration_s, description)) in recording.events.iter().zip(mne.events) {
            // It gives an instant in GDF the length of one sample.
            let duration_s = if duration_s == 0.004 { 0.0 } else { duration_s };
            assert_within(&[event.onset_s, event.duration_s], &[onset_s, duration_s], 1e-9);
            assert_eq!(event.description, description, "{name}");
        }
    }
}

/// All text that could reach a table or a message.
fn shown(opened: &Result<Recording>) -> String {
    match opened {
        Ok(Recording { channels, events, findings, facts, .. }) => {
            format!("{channels:?} {events:?} {findings:?} {facts:?}")
        }
        Err(error) => error.to_string(),
    }
}

#[test]
fn the_patient_is_never_shown() {
    for sample in all() {
        let has_patient = |bytes: &bytes::Bytes| bytes.windows(7).any(|word| word == b"Surname");
        assert!(sample.files.values().any(has_patient), "{}", sample.path);

        let shown = shown(&sample.try_open());
        assert!(shown.contains("2020-02-03") && !shown.contains("Surname"), "{shown}");
    }
}

/// The contract test changes bytes anywhere. These formats keep their pointers and counts among
/// zeros, so here the changes fall on and beside the bytes that say something.
#[test]
fn extreme_fields_give_an_error_or_a_sound_recording() {
    let mut random = crate::base::hash::random(&"clinical");
    for sample in all() {
        for member in samples::members(&sample.files, &sample.path) {
            let bytes = &sample.files[&member];
            let is_field = |&at: &usize| {
                let is_sparse = bytes[at..bytes.len().min(at + 40)].contains(&0);
                bytes[at].is_ascii_digit() || (bytes[at] != 0 && is_sparse)
            };
            let fields: Vec<usize> = (0..bytes.len()).filter(is_field).collect();

            for round in 0..60 {
                // Headers come first and tables last.
                let near = random.random_range(0..fields.len().min(120));
                let at = fields[if round % 3 > 0 { near } else { fields.len() - 1 - near }];
                let byte = [0, 1, 0x7f, 0xff, b'9', b'-'][random.random_range(0..6)];
                let end = bytes.len().min(at + random.random_range(1..=4));

                let opened =
                    sample.clone().change(&member, |own| own[at..end].fill(byte)).try_open();
                assert!(!shown(&opened).contains("Surname"));
                samples::require_contract(opened);
            }
        }
    }
}
