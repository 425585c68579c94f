use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::*;
use crate::formats::File;
use crate::formats::binary::Number;
use crate::formats::records::{Records, Run, Scale};
use crate::formats::signals::Signals;

/// Where a signal's field lies in a header of four, after so many bytes of each one's others.
fn field(before: usize, width: usize, signal: usize) -> usize {
    256 + 4 * before + width * signal
}

/// Where the event tables of `second.gdf` and `two_runs.gdf` begin.
const TABLE: usize = 5 * 256 + 500 * 16;
const STAMPED_TABLE: usize = 6 * 256 + 10 * 650;

fn second() -> Sample {
    Sample::of("second.gdf")
}

#[test]
fn signals_keep_their_rates_and_a_stamped_break_its_pause() {
    let recording = Sample::of("two_runs.gdf").open();
    assert_eq!(spans(&recording), ["0.00+1.00", "10.00+1.00"]);
    assert_eq!(events(&recording), ["0.40 go", "10.20 stop"]);

    assert_eq!(recording.channels[3].rate_hz, 125.0);
    assert_eq!(signal(&recording, 3), planted(3).into_iter().step_by(2).collect::<Vec<_>>());
}

#[test]
fn a_break_without_a_stamp_is_a_pause_of_unknown_length() {
    let recording = Sample::of("two_runs.gdf").patch(STAMPED_TABLE, &[1]).open();
    assert_eq!(spans(&recording), ["0.00+0.20", "0.20+0.80", "1.00+1.00"]);
    assert_eq!(codes(&recording), ["unknown_pause"]);
}

#[test]
fn events_count_at_their_tables_own_rate() {
    for (rate_hz, expected) in [(1000.0_f32, "0.10 768"), (0.0, "0.40 768")] {
        assert_eq!(events(&second().patch(TABLE + 4, &rate_hz.to_le_bytes()).open())[0], expected);
    }
}

#[test]
fn what_is_lost_is_reported() {
    for (sample, frames, code) in [
        (second().cut(".gdf", 32 + 13), 499, "truncated"),
        (second().cut(".gdf", 32).patch(236, &[0xff; 8]), 500, "truncated"),
        (second().cut(".gdf", 3), 500, "truncated"),
        (second().patch(TABLE, &[9]), 500, "left_out"),
    ] {
        let recording = sample.open();
        assert_eq!(signal(&recording, 0), planted(0)[..frames]);
        assert_eq!((codes(&recording), recording.events.len()), (vec![code], 0));
    }

    // A file needs no event table.
    assert_eq!(codes(&second().cut(".gdf", 32).open()), [""; 0]);
}

#[test]
fn a_units_code_comes_before_its_text() {
    let with_code = |code: u16| {
        let sample = second().patch(field(96, 6, 0), b"nV");
        sample.patch(field(102, 2, 0), &code.to_le_bytes()).open()
    };
    assert_close(&signal(&with_code(4256), 0)[..1], &[-50e6], 1e-6);
    assert_close(&signal(&with_code(0), 0)[..1], &[-50e-3], 1e-6);

    // Degrees Celsius.
    assert_eq!(used(&with_code(6048)), ["Cz", "O1"]);
}

#[test]
fn floats_may_have_infinite_ranges_and_a_dummy_an_empty_one() {
    let mut unbounded = second();
    for (before, limit) in [(104, -1.0), (112, 1.0), (120, -1.0), (128, 1.0)] {
        unbounded = unbounded.patch(field(before, 8, 0), &(limit * f64::INFINITY).to_le_bytes());
    }
    assert_eq!(signal(&unbounded.open(), 0)[0], -800.0);

    let dummy = second().patch(field(128, 8, 0), &(-1000_f64).to_le_bytes()).open();
    assert_eq!((used(&dummy), codes(&dummy)), (vec!["Cz", "O1"], vec!["dummy_signal"]));
}

#[test]
fn what_cannot_be_read_is_named() {
    for (sample, says) in [
        (second().patch(0, b"GDF 3.00"), "versions 1 and 2"),
        (second().patch(0, b"PK"), "not a GDF file"),
        (second().patch(field(220, 4, 1), &[18]), "signal 2 has a kind of number"),
        (second().patch(field(104, 8, 1), &f64::NAN.to_le_bytes()), "range of signal 2"),
        (second().patch(184, &[2]), "does not fit its 4 signals"),
    ] {
        let message = refusal(sample.try_open());
        assert!(message.contains(says), "{message}");
    }
}

/// A terabyte of zeros, which counts the bytes that are fetched.
struct Vast(AtomicU64);

impl File for Vast {
    fn size(&self) -> u64 {
        1 << 40
    }

    fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let fetch = |range: &Range<u64>| {
            let length = range.end - range.start;
            assert!(self.0.fetch_add(length, Ordering::Relaxed) + length < 1 << 20);
            vec![0; length as usize].into()
        };
        Ok(ranges.iter().map(fetch).collect())
    }
}

#[test]
fn a_record_that_holds_the_whole_recording_is_read_in_pieces() {
    let file = Arc::new(Vast(AtomicU64::new(0)));
    let mut records = Records::new(file.clone());
    let mut signals = Signals::default();
    for label in ["Fp1", "Cz"] {
        signals.add(label, "µV", 1000.0, None).unwrap();
        records.add_channel(Number::F32, 1_000_000_000, Scale::NONE);
    }

    let run = Run { start: 0, records: 1 };
    let recording = records.into_recording("gdf", signals, vec![run], 1e6).unwrap();
    assert_eq!(recording.samples.read(0, &[1], 500..600).unwrap(), [[0.0; 100]]);
    assert_eq!(file.0.load(Ordering::Relaxed), 400);
}
