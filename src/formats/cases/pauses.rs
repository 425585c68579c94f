//! Pauses and joins begin segments, and later events keep their place among the samples.

use super::writers::{Stream, brainvision, edf, matlab, mff, numbers, trace, xdf};
use super::*;
use crate::formats::edf::writer::Trace;

fn ramp(length: usize) -> Vec<f32> {
    (0..length).map(|at| at as f32).collect()
}

fn bdf(status: impl Fn(usize) -> i32) -> Recording {
    let status: Vec<f32> = (0..12 * 256).map(|at| status(at) as f32).collect();
    let values = ramp(status.len());
    let status = Trace { range: 8_388_607.0, ..trace("Status", 256, &status) };
    eeg("a.bdf", edf(3, vec![trace("Cz", 256, &values), status], &[]))
}

#[test]
fn biosemi_says_where_it_went_on_after_a_pause() {
    for (first, expected) in
        [(1536, ["0.00+6.00", "6.00+6.00"]), (1600, ["0.00+6.25", "6.25+5.75"])]
    {
        let is_new = |at: usize| at < 256 || (first..first + 256).contains(&at);
        let recording = bdf(|at| if is_new(at) { 0x1d_0000 } else { 0x1c_0000 });
        assert_eq!(spans(&recording), expected);
        assert_eq!(codes(&recording), ["unknown_pause"]);
        assert_eq!(recording.samples.read(1, &[0], 0..1).unwrap()[0][0].round(), first as f32);
    }

    // Another maker's 24-bit codes set that bit too.
    assert_eq!(spans(&bdf(|at| if at / 256 == 3 { 0x7f_0001 } else { 0 })), ["0.00+12.00"]);
}

#[test]
fn a_marked_join_divides_every_channel_and_loses_no_sample() {
    let fast = ramp(1200);
    let slow = ramp(36);
    for mark in
        ["BAD boundary", "EDGE boundary", "boundary", "New Segment/", "Comment/BAD_boundary"]
    {
        let traces = vec![trace("Cz", 100, &fast), trace("Resp", 3, &slow)];
        let notes = [(0.0, 0.0, mark), (6.0, 0.0, mark), (6.0, 0.0, mark), (12.0, 0.0, mark)];
        let recording = eeg("a.edf", edf(2, traces, &notes));
        assert_eq!(spans(&recording), ["0.00+6.00", "6.00+6.00"], "{mark}");
        assert_eq!([signal(&recording, 0), signal(&recording, 1)], [&fast[..], &slow]);
    }

    // Between two samples of the slow channel.
    let traces = vec![trace("Cz", 100, &fast), trace("Resp", 3, &slow)];
    assert_eq!(signal(&eeg("a.edf", edf(2, traces, &[(6.5, 0.0, "boundary")])), 0), fast);
}

#[test]
fn a_join_in_a_fif_file_begins_a_segment() {
    let whole = samples::files()["mne_raw.fif"].to_vec();
    // The size and the text of the one annotation's tag.
    let at = whole.windows(10).position(|tag| tag == b"\0\0\0\x02\0\0\0\0go").unwrap();
    let joined = [&whole[..at], b"\0\0\0\x0d\0\0\0\0EDGE boundary", &whole[at + 10..]].concat();
    assert_eq!(spans(&eeg("a.fif", joined)), ["0.00+0.40", "0.40+1.60"]);
}

#[test]
fn a_bad_stretch_stays_an_event_and_filled_samples_are_a_segment() {
    let notes = [(5.0, 2.0, "BAD_muscle"), (7.2, 0.8, "BAD_ACQ_SKIP")];
    let recording = eeg("a.edf", edf(2, vec![trace("Cz", 100, &ramp(800))], &notes));
    assert_eq!(spans(&recording), ["0.00+7.20", "7.20+0.80"]);
    assert_eq!(
        recording.events.iter().map(|event| event.duration_s).collect::<Vec<_>>(),
        [2.0, 0.8]
    );
}

#[test]
fn a_sidecar_does_not_take_the_files_bad_stretches_away() {
    let notes = [(1.0, 0.0, "go"), (2.0, 1.0, "BAD_blink"), (5.0, 2.0, "BAD_muscle")];
    let files = files([
        ("sub-1_eeg.edf", edf(2, vec![trace("Cz", 100, &ramp(800))], &notes)),
        ("sub-1_events.tsv", "onset\ttrial_type\n2\tBAD_blink\n3\tface\n".into()),
    ]);
    let recording = samples::open(&files, "sub-1_eeg.edf", Modality::Eeg).unwrap();
    assert_eq!(events(&recording), ["2.00 BAD_blink", "3.00 face", "5.00 BAD_muscle"]);
}

#[test]
fn an_end_that_is_constant_on_all_channels_is_padding() {
    let padded_from_s = |live: [usize; 2]| {
        let signals = live.map(|live| [ramp(live), vec![0.0; 800 - live]].concat());
        let traces = vec![trace("Fz", 100, &signals[0]), trace("Cz", 100, &signals[1])];
        eeg("a.edf", edf(2, traces, &[])).facts.padded_from_s
    };
    assert_eq!(padded_from_s([720, 720]), Some(7.2));
    assert_eq!(padded_from_s([0, 750]), Some(7.5));
    assert_eq!(padded_from_s([720, 800]), None);
    assert_eq!(padded_from_s([797, 797]), None);
}

#[test]
fn the_dates_of_brainvisions_segments_give_its_pauses() {
    let open = |stem: &str, date: &str| {
        let later = format!("New Segment,,1001,1,0,{date}");
        let first = "New Segment,,1,1,0,20150302100000000000";
        let mut files = brainvision(stem, &[first, "Stimulus,a,251", &later, "Stimulus,b,1251"]);
        files.insert("sub-1_events.tsv".to_owned(), "onset\ttrial_type\n1\ta\n5\tb\n".into());
        samples::open(&files, &format!("{stem}.vhdr"), Modality::Eeg).unwrap()
    };

    let paused = open("a", "20150302100012000000");
    assert_eq!(spans(&paused), ["0.00+4.00", "12.00+4.00"]);
    assert_eq!(events(&paused), ["1.00 Stimulus/a", "13.00 Stimulus/b"]);
    assert!(paused.findings.is_empty());
    assert_eq!(events(&open("sub-1_eeg", "20150302100012000000")), ["1.00 a", "13.00 b"]);

    for date in ["", "20150302090000000000", "20160302100012000000"] {
        let recording = open("a", date);
        assert_eq!(spans(&recording), ["0.00+4.00", "4.00+4.00"]);
        assert_eq!(codes(&recording), ["unknown_pause"]);
    }
}

#[test]
fn an_mffs_epochs_count_microseconds_or_nanoseconds() {
    for (version, decimals, ticks) in [
        ("<mffVersion>3</mffVersion>", 6, 1_000_000),
        ("", 9, 1_000_000_000),
        ("", 6, 1_000_000_000),
        ("<mffVersion>3</mffVersion>", 9, 1_000_000),
    ] {
        let fraction = "0".repeat(decimals);
        let info =
            format!("{version}<recordTime>2015-01-01T00:00:00.{fraction}+01:00</recordTime>");
        let recording = samples::open(&mff(&info, ticks), "a.mff", Modality::Eeg).unwrap();
        assert_eq!(spans(&recording), ["0.00+4.00", "9.00+4.00"], "{info}");
        assert_eq!(events(&recording), ["10.00 DIN1"]);
        assert!(recording.findings.is_empty());
    }
}

#[test]
fn an_xdf_stream_that_drops_a_second_has_a_pause() {
    let mut stream = Stream::eeg();
    stream.frames.drain(1000..1250);
    assert_eq!(spans(&eeg("a.xdf", xdf(&[stream]))), ["0.00+4.00", "5.00+3.00"]);
}

#[test]
fn a_repeated_header_joins_two_tables() {
    let table = "Fz,Cz\n".to_owned() + &lines(250, |at| format!("{},{}", at % 7, at % 5));
    let recording = open_eeg("a.csv", table.repeat(2), Some(250.0)).unwrap();
    assert_eq!(spans(&recording), ["0.00+1.00", "1.00+1.00"]);
}

#[test]
fn each_trial_of_a_table_without_times_is_a_segment() {
    let open = |heading: &str, trial: fn(usize) -> usize| {
        let rows = lines(500, |at| format!("{},{},{}", trial(at), at % 7, at % 5));
        spans(&open_eeg("a.csv", format!("{heading},Fz,Cz\n{rows}"), Some(250.0)).unwrap())
    };
    assert_eq!(open("trial", |at| at / 250), ["0.00+1.00", "1.00+1.00"]);
    assert_eq!(open("Epoch_ID", |at| 1 + at / 250), ["0.00+1.00", "1.00+1.00"]);
    assert_eq!(open("epoch", |at| 1_700_000_000 + at / 250), ["0.00+2.00"]);
    assert_eq!(open("epoch", |at| at / 8), ["0.00+2.00"]);
}

#[test]
fn padding_is_found_in_any_format_and_at_any_length() {
    use crate::recording::Severity;

    for (zeros, severity) in [(100, Severity::Info), (7000, Severity::Warning)] {
        let values = [crate::testing::noise(1000, 0), vec![0.0; zeros]].concat();
        for (name, content) in [
            ("a.mat", matlab(&[numbers("x", &[1, values.len() as u32], &values)])),
            ("a.csv", lines(values.len(), |at| values[at].to_string()).into()),
            ("a.edf", edf(2, vec![Trace { range: 1.0, ..trace("Cz", 100, &values) }], &[])),
        ] {
            let recording = open_eeg(name, content, Some(100.0)).unwrap();
            assert_eq!(recording.facts.padded_from_s, Some(10.0), "{name}");
            assert_eq!(recording.findings[0].severity, severity);
        }
    }
}
