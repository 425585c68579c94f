//! Time stamps that are not the sampling clock, and rows without values.

use super::*;
use crate::testing::noise;

const ROWS: usize = 20 * 256;

/// A table of 20 s at 256 Hz with these stamps.
fn stamped(stamp_s: impl Fn(usize) -> f64, rate_hz: Option<f64>) -> Recording {
    let rows = lines(ROWS, |at| format!("{:.5},{},{}", 1.7e9 + stamp_s(at), at % 7, at % 5));
    open_eeg("a.csv", format!("timestamp,Fz,Cz\n{rows}"), rate_hz).unwrap()
}

fn due_s(at: usize) -> f64 {
    at as f64 / 256.0
}

#[track_caller]
fn assert_continuous(recording: &Recording) {
    assert_eq!(recording.channels[0].rate_hz, 256.0);
    assert_eq!(spans(recording), ["0.00+20.00"]);
    assert_eq!(codes(recording), [""; 0]);
}

#[test]
fn stamps_that_fall_behind_and_catch_up_give_the_true_rate_and_no_pause() {
    for (late, every) in [(10, 1400), (10, 100), (128, 2000)] {
        let stamp_s = |at: usize| match every - at % every {
            ahead if ahead <= late => due_s(at + ahead) - 1e-4 * ahead as f64,
            _ => due_s(at),
        };
        assert_continuous(&stamped(stamp_s, None));
    }
}

#[test]
fn packets_and_jitter_are_continuous_with_or_without_the_sources_rate() {
    let jitter = noise(ROWS, 0);
    for rate_hz in [Some(256.0), None] {
        for (size, apart_s) in [(12, 2e-4), (32, 0.0), (4, 1e-5), (100, 1e-4)] {
            let stamp_s = |at: usize| due_s(at / size * size) + (at % size) as f64 * apart_s;
            assert_continuous(&stamped(stamp_s, rate_hz));
        }
        assert_continuous(&stamped(|at| due_s(at) + 0.005 * f64::from(jitter[at]), rate_hz));
    }
}

#[test]
fn stamps_that_jump_and_stay_begin_a_segment() {
    let pause_s = |at: usize, length_s: f64| if at >= 2560 { length_s } else { 0.0 };
    let long = stamped(|at| due_s(at) + pause_s(at, 10.0), None);
    assert_eq!(spans(&long), ["0.00+10.00", "20.00+10.00"]);
    let short = stamped(|at| due_s(at) + pause_s(at, 0.05), None);
    assert_eq!(spans(&short), ["0.00+10.00", "10.05+10.00"]);
    let in_packets = stamped(|at| due_s(at / 16 * 16) + pause_s(at, 3.0), None);
    assert_eq!(spans(&in_packets), ["0.00+10.00", "13.00+10.00"]);
    assert_eq!(stamped(|at| due_s(at % 1024), None).segments.len(), 5);
}

#[test]
fn stamps_that_do_not_bear_the_reading_out_are_reported() {
    assert_eq!(codes(&stamped(due_s, Some(500.0))), ["rate_differs"]);
    assert_eq!(codes(&stamped(|at| due_s(at + at / 1000), None)), ["lost_samples"]);
    assert_eq!(codes(&stamped(|at| due_s(at + 10 * (at / 100)), None)), ["uneven_stamps"]);
}

#[test]
fn times_on_a_clock_give_the_rate_and_a_markers_own_row_is_no_sample() {
    let row = |at: usize| {
        let time = format!("2015-03-02 10:00:{:06.3}", due_s(at) + (at / 512 * 10) as f64);
        let marker = if at == 768 { format!("{time},,,blink\n") } else { String::new() };
        format!("{marker}{time},{},{}", at % 7, at % 5)
    };
    let recording =
        eeg("a.csv", format!("TimeStamp,RAW_TP9,RAW_AF7,Elements\n{}", lines(1024, row)));
    assert_eq!(spans(&recording), ["0.00+2.00", "12.00+2.00"]);
    assert_eq!(events(&recording), ["13.00 blink"]);
    assert_eq!(missing(&recording, 0), 0);
}

#[test]
fn rows_without_values_keep_their_time() {
    for (header, full, empty) in [
        ("Fz,Cz", "1,2", ","),
        ("Fz\tCz", "1\t2", "\t"),
        ("Fz;Cz", "1;2", "NaN;NaN"),
        ("Fz", "1", "\"\""),
    ] {
        for lost in [1000..1500, 0..500] {
            let rows = lines(2500, |at| if lost.contains(&at) { empty } else { full }.to_owned());
            let recording = open_eeg("a.csv", format!("{header}\n{rows}"), Some(250.0)).unwrap();
            assert_eq!(spans(&recording), ["0.00+10.00"], "{header} {lost:?}");
            assert_eq!((used(&recording)[0], missing(&recording, 0)), ("Fz", 500));
        }
    }

    let spaced = "Fz,Cz\n,\n".to_owned() + &"1,2\n\n".repeat(250) + ",\n,\n";
    assert_eq!(signal(&open_eeg("a.csv", spaced, Some(250.0)).unwrap(), 0), [1.0; 250]);
}

#[test]
fn an_eye_table_has_all_its_samples_however_it_is_stamped() {
    let late = |at: usize| {
        if (200..210).contains(&at) { 2099.0 + at as f64 / 1e3 } else { 10.0 * at as f64 }
    };
    let cases: [(f64, &dyn Fn(usize) -> f64); 3] = [
        (2000.0, &|at| (at / 2) as f64),
        (100.0, &late),
        (100.0, &|at| (at / 5 * 50) as f64 + (at % 5) as f64 * 0.1),
    ];
    for (rate_hz, stamp_ms) in cases {
        let rows = lines(4000, |at| format!("{},{},540,3", stamp_ms(at), 960 + at % 7));
        let recording = open_eye_table(&rows, &["pupil_left"], "px").unwrap();
        assert_eq!(recording.channels[0].rate_hz, rate_hz);
        assert_eq!(signal(&recording, 0), [3.0; 4000]);
    }
}

#[test]
fn a_time_column_under_a_longer_heading_gives_its_pauses() {
    let rows =
        lines(1024, |at| format!("{},{},{}", due_s(at) + (at / 512 * 10) as f64, at % 7, at % 5));
    for heading in
        ["Time:256Hz", "timestamp_unix", "lsl_timestamp", "Elapsed time (s)", "Time in s"]
    {
        for rate_hz in [Some(256.0), None] {
            let recording = open_eeg("a.csv", format!("{heading},Fz,Cz\n{rows}"), rate_hz).unwrap();
            assert_eq!(spans(&recording), ["0.00+2.00", "12.00+2.00"], "{heading}");
        }
    }
}

#[test]
fn times_that_may_count_samples_are_in_doubt() {
    let rows = lines(500, |at| format!("{at},{},{}", at % 7, at % 5));
    for (heading, rate_hz, expected) in [
        ("time", None, &["unknown_rate"][..]),
        ("time", Some(1000.0), &[]),
        ("time (ms)", None, &[]),
        ("time_ms", None, &[]),
    ] {
        let recording = open_eeg("a.csv", format!("{heading},Fz,Cz\n{rows}"), rate_hz).unwrap();
        assert_eq!((recording.channels[0].rate_hz, &codes(&recording)[..]), (1000.0, expected));
    }
}
