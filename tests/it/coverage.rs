//! What stays out of windows, and the table that says where every second of a recording went.

use crate::compare::{assert_all_within, assert_within, largest};
use crate::edf::{self, RATE_HZ};
use crate::study::Study;

const PIPELINE: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>\w+)\.edf'}
stages:
  windows:
    kind: windows
    length: 4s
";

/// Writes two channels of noise, changed by `edit`.
fn add(
    study: &Study,
    subject: &str,
    seconds: usize,
    notes: &[(f64, f64, &str)],
    edit: impl Fn(&mut [i16]),
) {
    let seed = 2 * study.files("eeg").len();
    let mut signals = [("Fz", edf::noise(seconds, seed)), ("Cz", edf::noise(seconds, seed + 1))];
    for (_, samples) in &mut signals {
        edit(samples);
    }
    study.write(&format!("eeg/{subject}.edf"), edf::write(&signals, notes));
}

fn run(study: &Study, settings: &str) {
    study.write("p.yaml", format!("{PIPELINE}    {settings}\n"));
    study.pass("run", &[]);
}

/// Each stretch's status and length, like `window 4, remainder 1.5`.
fn account(study: &Study, subject: &str) -> String {
    let query = format!(
        "SELECT status, duration_s FROM windows_coverage \
         WHERE subject = '{subject}' ORDER BY start_s"
    );
    study.sql(&query).replace(',', " ").replace('\n', ", ").replace(".0,", ",").replace(".0", "")
}

fn starts_s(study: &Study, subject: &str) -> Vec<f64> {
    study.numbers(&format!("SELECT start_s FROM windows WHERE subject = '{subject}' ORDER BY 1"))
}

fn loud(from_s: usize, to_s: usize) -> impl Fn(&mut [i16]) {
    move |samples| samples[from_s * RATE_HZ..to_s * RATE_HZ].iter_mut().for_each(|own| *own *= 100)
}

#[test]
fn no_window_overlaps_a_stretch_that_is_marked_as_bad() {
    let study = Study::empty();
    add(&study, "muscle", 13, &[(5.0, 2.0, "BAD_muscle")], loud(5, 7));
    add(&study, "edges", 12, &[(4.0, 4.0, "bad")], loud(4, 8));
    add(&study, "moment", 12, &[(9.0, 0.0, "Comment/Bad click")], |_| ());
    add(&study, "whole", 8, &[(3.0, 2.0, "BAD")], |_| ());
    add(&study, "other", 8, &[(1.0, 2.0, "not bad")], |_| ());
    run(&study, "eeg: [normalize: recording]");

    assert_eq!(account(&study, "muscle"), "window 4, marked_bad 4, window 4, remainder 1");
    assert_eq!(account(&study, "whole"), "marked_bad 8");
    for (subject, expected) in [
        ("muscle", [0.0, 8.0]),
        ("edges", [0.0, 8.0]),
        ("moment", [0.0, 4.0]),
        ("other", [0.0, 4.0]),
    ] {
        assert_eq!(starts_s(&study, subject), expected, "{subject}");
    }
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE code = 'marked_bad'"), "4");

    // The loud stretches have no part in the scale.
    let spreads =
        "SELECT stddev(x) FROM (SELECT subject, unnest(eeg) AS x FROM windows) GROUP BY subject";
    assert_all_within(&study.numbers(spreads), 1.0, 0.05);

    run(&study, "bad: '^not'");
    assert_eq!(starts_s(&study, "muscle"), [0.0, 4.0, 8.0]);
    assert_eq!(starts_s(&study, "other"), [4.0]);
}

#[test]
fn padding_and_joins_reach_no_window_and_no_filter() {
    let study = Study::empty();
    let shift =
        |samples: &mut [i16], from: usize| samples[from..].iter_mut().for_each(|own| *own += 5000);
    let padded = |samples: &mut [i16]| {
        shift(samples, 0);
        samples[2100..].fill(0);
    };
    add(&study, "marked", 12, &[(8.4, 3.6, "BAD_ACQ_SKIP")], padded);
    add(&study, "unmarked", 12, &[], padded);
    let join = [(6.0, 0.0, "BAD boundary"), (6.0, 0.0, "EDGE boundary")];
    add(&study, "joined", 12, &join, |samples| shift(samples, 6 * RATE_HZ));
    run(&study, "eeg: [bandpass: [1, 40]]");

    assert_eq!(account(&study, "marked"), "window 8, remainder 0.4, marked_bad 3.6");
    assert_eq!(account(&study, "unmarked"), "window 8, remainder 0.4, padding 3.6");
    assert_eq!(account(&study, "joined"), "window 4, remainder 2, window 4, remainder 2");
    let ranges = study.numbers("SELECT array_max(eeg) - array_min(eeg) FROM windows");
    assert!(largest(&ranges) < 100.0, "{ranges:?}");
}

#[test]
fn each_second_outside_the_windows_has_its_reason() {
    let study = Study::empty();
    add(&study, "a", 30, &[(5.0, 20.0, "go")], loud(11, 12));
    add(&study, "short", 3, &[(0.0, 0.0, "go")], |_| ());
    add(&study, "without", 8, &[], |_| ());
    study.write("eeg/copy.edf", study.read("eeg/a.edf"));
    run(&study, "stride: 6s\n    blocks: {start: go}\n    eeg: [crop: [2s, 28s], reject: 500]");

    assert_eq!(
        account(&study, "a"),
        "cropped 2, outside_blocks 3, window 4, stride 2, rejected 4, stride 2, window 4, \
         stride 2, remainder 2, outside_blocks 3, cropped 2"
    );
    assert_eq!(account(&study, "short"), "too_short 3");
    assert_eq!(account(&study, "without"), "no_blocks 8");
    assert_eq!(account(&study, "copy"), "duplicate 30");

    // The table follows the files, and gives way to a stage of its name.
    study.remove("eeg/short.edf");
    study.append("p.yaml", "  windows_coverage: {kind: sql, query: SELECT 7 AS own}\n");
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT * FROM windows_coverage"), "7");
    assert_eq!(study.sql("SELECT count(DISTINCT subject) FROM windows_coverage_2"), "3");
}

#[test]
fn every_modality_is_accounted_for_on_its_own_clock() {
    let study = Study::simulated(&["--subjects", "2", "--minutes", "0.3"]);
    study.write(
        "p.yaml",
        r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)'}
  eye: {root: eye, match: '(?<subject>sub-\d+)'}
  audio: {root: speech, match: '(?<subject>sub-\d+).*\.wav'}
  transcript: {root: speech, match: '(?<subject>sub-\d+).*\.vtt'}
stages:
  windows: {kind: windows, length: 2s, align: markers, eeg: [], eye: [min_valid: 0.97], audio: []}
",
    );
    study.pass("run", &[]);

    let unaccounted = study.numbers(
        "SELECT min(recordings.duration_s) - sum(own.duration_s) \
         FROM recordings LEFT JOIN windows_coverage AS own USING (recording_id) \
         WHERE recordings.modality <> 'transcript' AND own.status <> 'pause' GROUP BY recording_id",
    );
    assert_eq!(unaccounted.len(), 6);
    assert_all_within(&unaccounted, 0.0, 1e-4);

    for modality in ["eeg", "eye", "audio"] {
        let stated = study.number(&format!(
            "SELECT sum(duration_s) FROM windows_coverage \
             WHERE modality = '{modality}' AND status = 'window'"
        ));
        let cut = format!("SELECT sum(duration_s) FROM windows WHERE {modality}_rate_hz > 0");
        assert_within(stated, study.number(&cut), 0.05);
    }
    let reasons = "SELECT DISTINCT status FROM windows_coverage \
                   WHERE status IN ('lost_gaze', 'unpaired') AND modality = 'eye' ORDER BY 1";
    assert_eq!(study.sql(reasons), "lost_gaze\nunpaired");
}

/// 16-bit sound at 8 kHz.
fn wav(frames: &[[i16; 2]]) -> Vec<u8> {
    let size = 4 * frames.len() as u32;
    let numbers = [16, 0x2_0001, 8000, 32000, 0x10_0004].map(u32::to_le_bytes);
    let head: [&[u8]; 6] = [
        b"RIFF",
        &(36 + size).to_le_bytes(),
        b"WAVEfmt ",
        numbers.as_flattened(),
        b"data",
        &size.to_le_bytes(),
    ];
    let samples = frames.as_flattened().iter().flat_map(|sample| sample.to_le_bytes());
    head.concat().into_iter().chain(samples).collect()
}

#[test]
fn an_inverted_channel_does_not_cancel_the_voice_and_the_interviewer_is_accounted_for() {
    let study = Study::empty();
    let voice = (0..64_000).map(|at| (6554.0 * (f64::from(at) * 0.1178).sin()) as i16);
    for (subject, gain) in [("inverted", -1.0), ("weaker", -0.7), ("same", 1.0)] {
        let frames: Vec<_> =
            voice.clone().map(|own| [own, (gain * f64::from(own)) as i16]).collect();
        study.write(&format!("speech/{subject}.wav"), wav(&frames));
    }
    let turns = "start,end,speaker,text\n0,1,Ellie,hi\n1,3,Participant,so\n4,7,Participant,well\n";
    study.write("speech/same.csv", turns);

    let sources = r"audio: {root: speech, match: '(?<subject>\w+)\.wav'}
  transcript: {root: speech, match: '(?<subject>\w+)\.csv'}";
    study.write(
        "p.yaml",
        PIPELINE.replace(r"eeg: {root: eeg, match: '(?<subject>\w+)\.edf'}", sources),
    );
    study.pass("run", &[]);

    assert_all_within(&study.numbers("SELECT array_max(audio) FROM windows"), 0.2, 1e-3);
    let warned = "SELECT path FROM problems WHERE code = 'inverted_channel' ORDER BY 1";
    assert_eq!(study.sql(warned), "inverted.wav\nweaker.wav");
    assert_eq!(
        account(&study, "same"),
        "outside_turns 1, window 2, outside_turns 1, window 2, remainder 1, outside_turns 1"
    );
}

#[test]
fn a_constant_stretch_that_stays_in_the_windows_is_reported() {
    let flat = |from_s: usize, to_s: usize| {
        move |samples: &mut [i16]| samples[from_s * RATE_HZ..to_s * RATE_HZ].fill(7)
    };
    let study = Study::empty();
    add(&study, "middle", 20, &[], flat(5, 11));
    add(&study, "start", 20, &[], flat(0, 2));
    add(&study, "marked", 20, &[(5.0, 6.0, "BAD_lost")], flat(5, 11));
    add(&study, "padded", 20, &[], flat(15, 20));
    let mut signals = [("Fz", edf::noise(20, 50)), ("Cz", edf::noise(20, 51))];
    flat(2, 6)(&mut signals[0].1);
    flat(6, 9)(&mut signals[1].1);
    study.write("eeg/apart.edf", edf::write(&signals, &[]));
    run(&study, "");

    let found = study.sql(
        "SELECT path, regexp_replace(message, '[^0-9]+', '_', 'g') FROM problems \
         WHERE code = 'flatline' ORDER BY path",
    );
    assert_eq!(found, "middle.edf,_6_5_\nstart.edf,_2_0_");
}
