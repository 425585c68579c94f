//! The samples in `tests/reference/formats`, and the contract that every reader keeps. The fuzzer
//! uses both too.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use bytes::Bytes;

use super::companions::Index;
use super::{Hints, Voltage, limits};
use crate::base::error::{Kind, Result};
use crate::recording::{Modality, Recording};

pub type Files = BTreeMap<String, Bytes>;

/// Each parser's name, and its sample recordings.
pub const SAMPLES: &[(&str, Modality, &[&str])] = &[
    ("edf", Modality::Eeg, &["plain.edf"]),
    ("brainvision", Modality::Eeg, &["header.vhdr"]),
    ("matlab_5", Modality::Eeg, &["nested.set", "flat.set", "array.mat", "big_endian.mat"]),
    ("matlab_5", Modality::Eeg, &["fieldtrip.mat", "epochs.mat"]),
    ("matlab_7_3", Modality::Eeg, &["hdf5.set"]),
    ("egi", Modality::Eeg, &["simple.raw"]),
    ("mff", Modality::Eeg, &["folder.mff"]),
    ("fif", Modality::Eeg, &["mne_raw.fif"]),
    ("xdf", Modality::Eeg, &["streams.xdf"]),
    ("neuroscan", Modality::Eeg, &["clinical/narrow.cnt", "clinical/wide.cnt"]),
    ("neuroscan", Modality::Eeg, &["clinical/blocks.cnt"]),
    ("curry", Modality::Eeg, &["clinical/seven.dap", "clinical/eight.cdt", "clinical/text.cdt"]),
    ("curry", Modality::Eeg, &["clinical/seven.dat", "clinical/two_trials.cdt"]),
    ("nihon_kohden", Modality::Eeg, &["clinical/plain.EEG", "clinical/two_blocks.EEG"]),
    ("nihon_kohden", Modality::Eeg, &["clinical/extended.EEG"]),
    ("gdf", Modality::Eeg, &["clinical/first.gdf", "clinical/second.gdf", "clinical/two_runs.gdf"]),
    ("eeg_table", Modality::Eeg, &["dsi.csv", "openbci.txt", "table.csv", "unsigned.txt"]),
    ("eeg_table", Modality::Eeg, &["rows.txt"]),
    ("bids", Modality::Eeg, &["sub-01/eeg/sub-01_task-a_eeg.edf"]),
    ("bids", Modality::Eye, &["sub-01/eeg/sub-01_task-a_recording-eye1_physio.tsv.gz"]),
    ("xdf", Modality::Eye, &["streams.xdf"]),
    ("eye_table", Modality::Eye, &["tobii.tsv", "tobii_sdk.csv"]),
    ("eyelink", Modality::Eye, &["eyelink.asc"]),
    ("audio", Modality::Audio, &["sound.wav", "sound.flac", "sound.mp3"]),
    ("transcript", Modality::Transcript, &["words.vtt", "words.srt", "words.json", "words.csv"]),
    ("transcript", Modality::Transcript, &["words.TextGrid", "words.txt", "words.tsv"]),
];

pub const SHEETS: [&str; 3] = ["sheet.xlsx", "sheet.xls", "sheet.ods"];

pub fn files() -> Files {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/reference/formats");
    let paths = walkdir::WalkDir::new(&root)
        .into_iter()
        .flatten()
        .map(walkdir::DirEntry::into_path)
        .filter(|path| path.is_file());

    let mut files = Files::new();
    for path in paths {
        let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
        files.insert(name.to_owned(), std::fs::read(&path).unwrap().into());
    }
    files
}

/// The files of a recording, its main one first.
pub fn members(files: &Files, path: &str) -> Vec<String> {
    let paths: Vec<&str> = files.keys().map(String::as_str).collect();
    let others = Index::new(paths.iter().copied()).companions(path, path.starts_with("sub-"));

    let mut members = vec![super::companions::main_file(path)];
    members.extend(others.into_iter().map(|at| paths[at].to_owned()));
    members
}

pub fn open(files: &Files, path: &str, modality: Modality) -> Result<Recording> {
    let columns =
        serde_json::json!({"pupil_left": "size", "gaze_x": "x", "gaze_y": "y", "gaze_unit": "px"});
    let hints = Hints {
        unit: Some(Voltage::Microvolts),
        rate_hz: Some(250.0),
        columns: serde_json::from_value(columns).ok().filter(|_| path.ends_with("xdf")),
        bids: path.starts_with("sub-"),
        ..Hints::default()
    };
    super::open(path, files, &members(files, path)[1..], Some(modality), &hints)
}

/// Whatever the bytes: a refusal that costs one recording, or a recording whose parts agree.
pub fn require_contract(opened: Result<Recording>) {
    let recording = match opened {
        Ok(recording) => recording,
        Err(error) => return assert!(matches!(error.kind, Kind::Input(_)), "{error}"),
    };

    let names: BTreeSet<_> = recording.channels.iter().map(|channel| &channel.name).collect();
    assert_eq!(names.len(), recording.channels.len());
    assert!(names.len() <= limits::CHANNELS);
    assert!(recording.segments.is_sorted_by_key(|segment| segment.start_s));
    assert!(recording.events.is_sorted_by_key(|event| event.onset_s));

    let mut counts = vec![0; names.len()];
    let read = recording.read_through(|channel, samples| {
        assert!(!samples.iter().any(|sample| sample.is_infinite()));
        counts[channel] += samples.len();
    });
    let stated = recording.channels.iter().map(|channel| {
        recording.segments.iter().map(|segment| segment.samples(channel.rate_hz)).sum::<usize>()
    });
    assert!(read.is_err() || stated.eq(counts));
}
