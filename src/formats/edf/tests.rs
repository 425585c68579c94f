//! EDF and BDF files from the writer, read back whole and damaged.

use proptest::prelude::*;

use super::writer::{Edf, Trace};
use crate::base::error::Result;
use crate::formats::{self, Hints, Voltage};
use crate::recording::{Event, Recording, Segment};
use crate::testing::{assert_close, noise, quick};

fn trace<'a>(label: &'a str, unit: &'a str, values: &'a [f32]) -> Trace<'a> {
    Trace { label, unit, rate_hz: values.len() / 4, range: 10.0, values }
}

fn file(width: usize, starts: [usize; 4], traces: Vec<Trace>) -> Vec<u8> {
    let events = [Event { onset_s: 1.25, duration_s: 0.5, description: "Augen geöffnet".into() }];
    Edf {
        width,
        started: chrono::NaiveTime::MIN,
        record_starts: starts.to_vec(),
        traces,
        events: &events,
    }
    .to_bytes()
}

fn one_channel(width: usize) -> Vec<u8> {
    file(width, [0, 1, 2, 3], vec![trace("Cz", "uV", &noise(40, 0))])
}

fn open(bytes: Vec<u8>, hints: &Hints) -> Result<Recording> {
    formats::open_bytes("A.EDF", bytes, None, hints)
}

fn read(bytes: Vec<u8>) -> Recording {
    open(bytes, &Hints::default()).unwrap()
}

fn codes(recording: &Recording) -> Vec<&str> {
    recording.findings.iter().map(|finding| finding.code.as_str()).collect()
}

#[test]
fn gaps_make_segments_and_each_signal_keeps_its_rate() {
    let fast = noise(400, 1);
    let slow = noise(40, 2);
    for width in [2, 3] {
        let recording = read(file(
            width,
            [0, 1, 10, 11],
            vec![trace("Cz", "uV", &fast), trace("Pz", "uV", &slow)],
        ));
        assert_eq!(
            recording.segments,
            [0.0, 10.0].map(|start_s| Segment { start_s, duration_s: 2.0 })
        );
        assert_eq!(
            recording.channels.iter().map(|channel| channel.rate_hz).collect::<Vec<_>>(),
            [100.0, 10.0]
        );
        assert_close(&recording.samples.read(1, &[0], 37..150).unwrap()[0], &fast[237..350], 1e-3);
        assert_close(&recording.samples.read(0, &[1], 0..20).unwrap()[0], &slow[..20], 1e-3);
        assert_eq!(
            recording.events,
            [Event { onset_s: 1.25, duration_s: 0.5, description: "Augen geöffnet".into() }]
        );
        assert!(recording.findings.is_empty());
    }
}

#[test]
fn a_cut_or_unclosed_file_gives_its_whole_records() {
    for width in [2, 3] {
        let mut cut = one_channel(width);
        cut.pop();
        let mut unclosed = one_channel(width);
        unclosed[236..238].copy_from_slice(b"-1");
        for (bytes, duration_s) in [(cut, 3.0), (unclosed, 4.0)] {
            let recording = read(bytes);
            assert_eq!(
                (recording.duration_s(), codes(&recording)),
                (duration_s, vec!["truncated"])
            );
        }
    }
}

#[test]
fn voltages_become_microvolts() {
    let units: [(&[u8], f32); 7] = [
        (b"V", 1e6),
        (b"mV", 1e3),
        (b"uV", 1.0),
        (b"\xb5V", 1.0),
        ("µV".as_bytes(), 1.0),
        ("μV".as_bytes(), 1.0),
        (b"nV", 1e-3),
    ];
    for (unit, factor) in units {
        let mut bytes = file(2, [0, 1, 2, 3], vec![trace("Cz", "", &[5.0; 4])]);
        bytes[256 + 2 * 96..][..unit.len()].copy_from_slice(unit);
        let recording = read(bytes);
        assert_eq!(recording.channels[0].unit, "µV");
        assert_close(&recording.samples.read(0, &[0], 0..1).unwrap()[0], &[5.0 * factor], 1e-4);
    }
}

#[test]
fn a_blank_or_garbled_unit_is_the_settings_or_unknown() {
    for unit in ["", "?V"] {
        let bytes = file(2, [0, 1, 2, 3], vec![trace("Cz", unit, &[5.0; 4])]);
        assert_eq!(read(bytes.clone()).channels[0].unit, "");
        let recording =
            open(bytes, &Hints { unit: Some(Voltage::Millivolts), ..Hints::default() }).unwrap();
        assert_close(&recording.samples.read(0, &[0], 0..1).unwrap()[0], &[5000.0], 1e-4);
    }
}

#[test]
fn dummies_and_repeated_labels_are_read() {
    let values = noise(40, 0);
    let mut bytes =
        file(2, [0, 1, 2, 3], vec![trace("Cz", "uV", &values), trace("Cz", "uV", &values)]);
    bytes[256 + 3 * 120 + 8..][..8].copy_from_slice(b"32767   ");
    let recording = read(bytes);
    assert_eq!(
        (recording.channels[1].name.as_str(), recording.channels[1].primary),
        ("Cz #2", false)
    );
    assert_eq!(recording.samples.read(0, &[1], 0..40).unwrap()[0], [-10.0; 40]);
    assert_eq!(codes(&recording), ["repeated_label", "dummy_signal"]);
}

#[test]
fn a_trigger_channel_gives_events() {
    let codes = [0.0, 0.0, 3.0, 3.0, 0.0, 7.0, 0.0, 0.0];
    let recording = read(file(2, [0, 1, 2, 3], vec![trace("Trigger", "", &codes)]));
    let events: Vec<_> =
        recording.events.iter().map(|event| (event.onset_s, event.description.as_str())).collect();
    assert_eq!(events, [(1.0, "3"), (1.25, "Augen geöffnet"), (2.5, "7")]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, ..quick() })]

    #[test]
    fn damage_gives_an_error_or_finite_samples(
        edits in prop::collection::vec(
            (0usize..900, prop::sample::select(b"-019e. \0\xff\x14+".to_vec())),
            1..6,
        ),
        keep in 0usize..2000,
    ) {
        let mut bytes = one_channel(2);
        for (at, byte) in edits {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        bytes.truncate(keep);
        if let Ok(recording) = open(bytes, &Hints::default()) {
            let require_finite = |_, samples: &[f32]| {
                assert!(samples.iter().all(|sample| sample.is_finite()));
            };
            recording.read_through(require_finite).unwrap();
        }
    }
}
