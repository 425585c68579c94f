//! Lost gaze, and files that hold more than one recording or eye.

use super::*;
use crate::testing::open_text;

const ONE: &[&str] = &["pupil_left"];
const TWO: &[&str] = &["pupil_left", "pupil_right"];

/// 4 s at 100 Hz, with these cells for half a second.
fn with_blink(lost: &str, pupils: &[&str], unit: &str) -> Recording {
    let seen = format!("9,5{}", ",1000".repeat(pupils.len()));
    let cells = |at| if (200..250).contains(&at) { lost } else { &seen };
    open_eye_table(&lines(400, |at| format!("{},{}", 10 * at, cells(at))), pupils, unit).unwrap()
}

#[test]
fn codes_for_lost_gaze_are_missing() {
    for (lost, pupils, unit) in [
        ("0,0,0", ONE, "px"),
        ("0,0,0", ONE, "deg"),
        ("0,0,", ONE, "px"),
        ("0,0,-1", &["pupil_right"], "deg"),
        ("100000000.0,100000000.0,0,0", TWO, "px"),
        ("1e8,1e8,1e8,1e8", TWO, "px"),
        ("-32768,-32768,-32768,-32768", TWO, "px"),
        ("9999,9999,900", ONE, "px"),
        ("-999,-999,", ONE, "deg"),
    ] {
        let recording = with_blink(lost, pupils, unit);
        assert_eq!([2, 3].map(|axis| missing(&recording, axis)), [50; 2], "{lost} {unit}");
    }
    assert_eq!(missing(&with_blink("1e8,1e8,1e8,1e8", TWO, "px"), 0), 50);
}

#[test]
fn gaze_that_one_eye_has_seen_stays() {
    for (seen, unit) in [("0,0,1000,0", "deg"), ("500,500,0,1000", "px"), ("-40,7,900,900", "px")] {
        assert_eq!(missing(&with_blink(seen, TWO, unit), 2), 0, "{seen}");
    }
}

#[test]
fn gaze_that_does_not_fit_its_unit_is_reported() {
    for (gaze, unit) in [("960,540", "norm"), ("960,540", "deg"), ("0.5,0.4", "px")] {
        let rows = lines(100, |at| format!("{},{gaze},3", 10 * at));
        assert_eq!(codes(&open_eye_table(&rows, ONE, unit).unwrap()), ["implausible_gaze"]);
    }
}

/// Two recordings of 8 s at 60 Hz, each with an event after 1 s.
fn pro_lab(people: [&str; 2], names: [&str; 2], firsts_us: [usize; 2]) -> Result<Recording> {
    let mut content = "Recording timestamp\tSensor\tParticipant name\tRecording name\tEvent\t\
                       Gaze point X\tGaze point Y\tPupil diameter left\n"
        .to_owned();
    for take in 0..2 {
        let whose = format!("{}\t{}", people[take], names[take]);
        content += &format!("{}\t\t{whose}\tgo\t\t\t\n", firsts_us[take] + 1_000_000);
        content += &lines(480, |at| {
            let time_us = firsts_us[take] + at * 50_000 / 3;
            format!("{time_us}\tEye Tracker\t{whose}\t\t960\t540\t{}", 3 + 2 * take)
        });
    }
    open_text("a.tsv", &content)
}

#[test]
fn two_recordings_in_one_export_are_not_shuffled_into_one() {
    for names in [["Recording1", "Recording2"], ["", ""]] {
        let recording = pro_lab(["P01"; 2], names, [12_000, 20_000]).unwrap();
        assert_eq!(recording.channels[0].rate_hz, 60.0);
        assert_eq!(spans(&recording), ["0.00+8.00", "8.02+8.00"]);
        assert_eq!(signal(&recording, 0), [[3.0; 480], [5.0; 480]].concat());
        assert_eq!(events(&recording), ["1.00 go", "9.02 go"]);
        assert_eq!(codes(&recording), ["several_recordings"]);
    }

    let one_clock = pro_lab(["P01"; 2], ["b", "a"], [20_000_000, 0]).unwrap();
    assert_eq!(spans(&one_clock), ["0.00+8.00", "20.00+8.00"]);
}

#[test]
fn trials_that_are_each_timed_from_zero_are_segments() {
    let rows = lines(600, |at| format!("{},960,540,3", at % 200 * 10));
    let recording = open_eye_table(&rows, ONE, "px").unwrap();
    assert_eq!(spans(&recording), ["0.00+2.00", "2.01+2.00", "4.02+2.00"]);
}

#[test]
fn two_people_or_two_sessions_in_one_file_are_refused() {
    let why = refusal(pro_lab(["Ann", "Bo"], ["a", "b"], [0, 0]));
    assert!(why.contains("several people") && !why.contains("Ann"), "{why}");

    let table = "subject,Fz,Cz\n1,4,5\n1,6,7\n2,4,5\n";
    assert!(refusal(open_eeg("a.csv", table, Some(250.0))).contains("second from line 4"));

    let session = "START 0 LEFT\n0 1 2 3\n2 1 2 3\n4 1 2 3\nEND 4\n";
    assert!(refusal(open_text("a.asc", &session.repeat(2))).contains("several recordings"));
}

/// A file for each eye, with its side and its rows of a stamp, x, y and the pupil.
fn bids(rate_hz: usize, origin: &str, eyes: &[(&str, String)]) -> Recording {
    let screen = json!({"ScreenOrigin": [origin, origin], "ScreenResolution": [1920, 1080]});
    let events = json!({"StimulusPresentation": screen});
    let mut files = files([("sub-1_events.json", events.to_string().into())]);
    for (number, (eye, rows)) in (1..).zip(eyes) {
        let sidecar = json!({
            "SamplingFrequency": rate_hz, "StartTime": 0, "RecordedEye": eye,
            "Columns": ["timestamp", "x_coordinate", "y_coordinate", "pupil_size"],
            "x_coordinate": {"Units": "pixel"},
        });
        let stem = format!("sub-1_recording-eye{number}_physio");
        files.insert(format!("{stem}.json"), sidecar.to_string().into());
        files.insert(format!("{stem}.tsv.gz"), rows.clone().into());
    }
    samples::open(&files, "sub-1_recording-eye1_physio.tsv.gz", Modality::Eye).unwrap()
}

#[test]
fn no_eye_of_a_bids_recording_replaces_another() {
    let eye = |side, pupil: f64| (side, lines(100, |at| format!("{}\t960\t540\t{pupil}", 10 * at)));
    for eyes in [
        vec![eye("left", 3.0), eye("right", 4.0), eye("cyclopean", 3.5)],
        vec![eye("cyclopean", 3.5), eye("right", 4.0), eye("left", 3.0)],
        vec![eye("", 3.0), eye("", 4.0)],
        vec![eye("left", 3.0), eye("left", 9.0), eye("right", 4.0)],
    ] {
        let recording = bids(100, "", &eyes);
        assert_eq!([0, 1].map(|side| signal(&recording, side)[0]), [3.0, 4.0]);
        assert_eq!(recording.findings.len(), eyes.len() - 2);
    }
    assert_eq!(signal(&bids(100, "", &[eye("cyclopean", 3.5)]), 0), [3.5; 100]);
}

#[test]
fn whole_milliseconds_stamp_two_samples_each_at_2_khz() {
    for (first, lost) in [(0, 0), (1, 0), (0, 500)] {
        let stamp = |at: usize| (first + at + if at >= 4000 { lost } else { 0 }) / 2;
        let rows = lines(8000, |at| format!("{}\t960\t540\t1000", stamp(at)));
        let recording = bids(2000, "", &[("left", rows)]);
        assert_eq!((signal(&recording, 0).len(), missing(&recording, 0)), (8000 + lost, lost));
        assert_eq!(codes(&recording), [""; 0]);
    }
}

#[test]
fn lost_gaze_is_known_before_it_is_moved_to_the_corner() {
    let rows = "0\t0\t0\t3\n10\t0\t0\t0\n20\t-1\t-1\t0\n".to_owned();
    let recording = bids(100, "center", &[("left", rows)]);
    assert_eq!(crate::testing::columns(&recording)[2], "960 - -");
}

#[test]
fn gaze_that_stands_still_without_a_pupil_is_missing() {
    for lost in ["-1920,-1080,-1", "0,1080,0", "9,5,", "9999,9999,9999", "999,999,999"] {
        let recording = with_blink(lost, ONE, "px");
        assert_eq!([0, 2, 3].map(|channel| missing(&recording, channel)), [50; 3], "{lost}");
    }

    let gaze_missing = |cells: fn(usize) -> String| {
        let rows = lines(400, |at| format!("{},{}", 10 * at, cells(at)));
        missing(&open_eye_table(&rows, ONE, "px").unwrap(), 2)
    };
    // Once it is known, a code is one in a single sample too.
    assert_eq!(
        gaze_missing(|at| if at < 20 || at == 99 { "0,1080,0" } else { "9,5,3" }.into()),
        21
    );
    // Gaze that moves is seen, and so is that of a tracker which gives few pupils or none.
    assert_eq!(gaze_missing(|at| format!("{},5,{}", 9 + at % 2, at / 200)), 0);
    assert_eq!(gaze_missing(|at| format!("9,5,{}", if at % 3 == 0 { "3" } else { "" })), 0);
    assert_eq!(gaze_missing(|_| "9,5,0".into()), 0);
}

#[test]
fn a_table_of_several_people_is_refused_under_any_usual_heading() {
    let open = |heading: &str, who: fn(usize) -> String| {
        let rows = lines(200, |at| format!("{},{},{}", at % 7, at % 5, who(at)));
        open_eeg("a.csv", format!("Fz,Cz,{heading}\n{rows}"), Some(250.0))
    };
    for heading in
        ["subj", "patient_id", "subject_nr", "Participant code", "RECORDING_SESSION_LABEL"]
    {
        assert!(refusal(open(heading, |at| (at / 100).to_string())).contains("several people"));
        assert_eq!(used(&open(heading, |_| "7".into()).unwrap()), ["Fz", "Cz"]);
    }

    assert!(refusal(open("ID", |at| format!("v{}p", at / 100))).contains("several people"));
    assert_eq!(used(&open("ID", |at| at.to_string()).unwrap()), ["Fz", "Cz"]);
}

#[test]
fn a_column_of_verdicts_is_read_if_named_and_else_reported() {
    let open = |[good, lost]: [&str; 2], valid: Option<&str>| {
        let verdict = |at| if (200..250).contains(&at) { lost } else { good };
        let rows = lines(400, |at| format!("{},{},5,3,{}", 10 * at, 900 + at, verdict(at)));
        let columns = json!({
            "gaze_x": "x", "gaze_y": "y", "gaze_unit": "px", "pupil_left": "p", "valid": valid,
        });
        let hints = Hints { columns: serde_json::from_value(columns).unwrap(), ..Hints::default() };
        let content = format!("time,x,y,p,BPOGV\n{rows}");
        crate::formats::open_bytes("a.csv", content, Some(Modality::Eye), &hints)
    };

    for verdicts in [["1", "0"], ["True", "False"], ["0.93", "0.41"]] {
        let named = open(verdicts, Some("bpogv")).unwrap();
        assert_eq!([0, 2, 3].map(|channel| missing(&named, channel)), [50; 3], "{verdicts:?}");
        assert_eq!(codes(&named), [""; 0]);
        assert_eq!(codes(&open(verdicts, None).unwrap()), ["unused_validity"]);
    }
    assert_eq!(codes(&open(["1", "0.9"], None).unwrap()), [""; 0]);
    assert!(refusal(open(["0", "4"], Some("BPOGV"))).contains("from 0 to 1"));
}
