//! Ordinary files that are easily misread, each with its right value. A file here has one kind.

mod arrays;
mod channels;
mod clinical;
mod events;
mod eyes;
mod pauses;
mod time;
mod writers;

use serde_json::json;

use super::samples::{self, Files};
use super::{Hints, Voltage};
use crate::base::error::Result;
use crate::recording::{Modality, Recording};

const CAP: [&str; 4] = ["Fz", "C3", "C4", "Pz"];

fn at_rate(rate_hz: Option<f64>) -> Hints {
    Hints { unit: Some(Voltage::Microvolts), rate_hz, ..Hints::default() }
}

/// EEG in one file, which keeps the readers' contract.
fn open_eeg(name: &str, content: impl Into<Vec<u8>>, rate_hz: Option<f64>) -> Result<Recording> {
    let content = content.into();
    let open = || super::open_bytes(name, content.clone(), Some(Modality::Eeg), &at_rate(rate_hz));
    samples::require_contract(open());
    open()
}

fn eeg(name: &str, content: impl Into<Vec<u8>>) -> Recording {
    open_eeg(name, content, None).unwrap()
}

/// An eye table headed `time`, `x`, `y` and these pupils.
fn open_eye_table(rows: &str, pupils: &[&str], unit: &str) -> Result<Recording> {
    let mut columns = json!({"gaze_x": "x", "gaze_y": "y", "gaze_unit": unit});
    for pupil in pupils {
        columns[pupil] = json!(pupil);
    }

    let hints = Hints { columns: serde_json::from_value(columns).unwrap(), ..Hints::default() };
    let content = format!("time,x,y,{}\n{rows}", pupils.join(","));
    super::open_bytes("a.csv", content, Some(Modality::Eye), &hints)
}

fn files<const N: usize>(contents: [(&str, Vec<u8>); N]) -> Files {
    contents.into_iter().map(|(path, content)| (path.to_owned(), content.into())).collect()
}

/// A line for each of so many rows.
fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|at| line(at) + "\n").collect()
}

fn codes(recording: &Recording) -> Vec<&str> {
    recording.findings.iter().map(|finding| finding.code.as_str()).collect()
}

/// Each segment's start and duration.
fn spans(recording: &Recording) -> Vec<String> {
    let segments = recording.segments.iter();
    segments.map(|own| format!("{:.2}+{:.2}", own.start_s, own.duration_s)).collect()
}

fn events(recording: &Recording) -> Vec<String> {
    let events = recording.events.iter();
    events.map(|event| format!("{:.2} {}", event.onset_s, event.description)).collect()
}

/// The names of the channels that are taken for EEG.
fn used(recording: &Recording) -> Vec<&str> {
    let eeg = recording.channels.iter().filter(|channel| channel.primary);
    eeg.map(|channel| channel.name.as_str()).collect()
}

/// All samples of a channel.
fn signal(recording: &Recording, wanted: usize) -> Vec<f32> {
    let mut signal = Vec::new();
    let gather = |channel, samples: &[f32]| {
        if channel == wanted {
            signal.extend(samples);
        }
    };
    recording.read_through(gather).unwrap();
    signal
}

fn missing(recording: &Recording, channel: usize) -> usize {
    signal(recording, channel).into_iter().filter(|sample| sample.is_nan()).count()
}

#[track_caller]
fn refusal(opened: Result<Recording>) -> String {
    opened.err().unwrap().to_string()
}
