//! Triggers and markers become events, wherever a format keeps them.

use super::writers::{
    Stream, brainvision, edf, edf_of, matlab, mff, numbers, structures, texts, trace, xdf,
};
use super::*;
use crate::testing::{noise, open_text};

const CODES: [&str; 2] = ["1.00 11", "3.00 12"];

/// The trigger of 8 s at 250 Hz.
fn trigger(at: usize) -> f32 {
    match at {
        250..255 => 11.0,
        750..755 => 12.0,
        _ => 0.0,
    }
}

#[test]
fn an_eyelinks_port_gives_events_from_its_lines_or_its_column() {
    for (has_lines, has_column) in [(true, true), (true, false), (false, true)] {
        let line = |at: usize| {
            let time_ms = 1000 + 4 * at;
            let code = trigger(at);
            let changes = has_lines && at > 0 && code != trigger(at - 1);
            let input = if changes { format!("INPUT\t{time_ms}\t{code}\n") } else { String::new() };
            let column = if has_column { format!("\t{code:.1}") } else { String::new() };
            format!("{input}{time_ms}\t960\t540\t1000{column}\t...")
        };
        let declared = if has_column { "\tINPUT" } else { "" };
        let head = format!("START\t1000\tLEFT\nSAMPLES\tGAZE\tLEFT\tRATE\t250{declared}\n");
        assert_eq!(events(&open_text("a.asc", &(head + &lines(1000, line))).unwrap()), CODES);
    }

    let at_rest = "INPUT 0 127\nSTART 0 LEFT\nINPUT 0 127\n0 9 5 3\n10 9 5 3\n\
                   BUTTON 10 2 1\nBUTTON 20 2 0\n";
    assert_eq!(events(&open_text("a.asc", at_rest).unwrap()), ["0.01 BUTTON 2"]);
}

#[test]
fn an_xdf_marker_stream_gives_events_whatever_its_rate_and_width() {
    let with = |kind, rate_hz, width: usize, frames| {
        let markers = Stream { kind, rate_hz, channels: vec![["", ""]; width], frames };
        events(&eeg("a.xdf", xdf(&[Stream::eeg(), markers])))
    };

    assert_eq!(with("Markers", 1000, 1, vec![(101.0, vec![11.0]), (103.0, vec![12.0])]), CODES);
    let pairs = vec![(101.0, vec![11.0, 1.0]), (103.0, vec![12.0, 1.0])];
    assert_eq!(with("Markers", 0, 2, pairs), ["1.00 11 1", "3.00 12 1"]);
    let sampled = (0..2000).map(|at| (100.0 + at as f64 / 250.0, vec![trigger(at)]));
    assert_eq!(with("Trigger", 250, 1, sampled.collect()), CODES);
}

#[test]
fn a_trigger_channel_gives_events_in_xdf_and_edf() {
    for channel in [["Trigger", "Trigger"], ["TRG", "EEG"], ["Ch5", "Stim"]] {
        let mut stream = Stream::eeg();
        stream.channels.push(channel);
        for (at, (_, values)) in stream.frames.iter_mut().enumerate() {
            values.push(trigger(at));
        }
        let recording = eeg("a.xdf", xdf(&[stream]));
        assert_eq!(events(&recording), CODES);
        assert_eq!(used(&recording), CAP);
    }

    let values: Vec<f32> = (0..2000).map(trigger).collect();
    for label in ["MARKER", "STI 014", "Trigger"] {
        assert_eq!(events(&eeg("a.edf", edf(2, vec![trace(label, 250, &values)], &[]))), CODES);
    }

    let analogue: Vec<f32> = noise(2000, 0).into_iter().map(|value| 100.0 * value).collect();
    let recording = eeg("a.edf", edf(2, vec![trace("Stim", 250, &analogue)], &[]));
    assert_eq!((recording.events.len(), codes(&recording)), (0, vec!["left_out"]));
}

fn bids(rows: &str) -> Recording {
    let table = format!("onset\ttrial_type\tvalue\n{}", rows.replace(',', "\t"));
    let files = files([("sub-1_eeg.edf", edf_of(&CAP)), ("sub-1_events.tsv", table.into())]);
    samples::open(&files, "sub-1_eeg.edf", Modality::Eeg).unwrap()
}

#[test]
fn a_bids_value_stays_where_the_trial_type_does_not_tell_it() {
    assert_eq!(events(&bids("1,STATUS,11\n3,STATUS,12\n")), ["1.00 STATUS/11", "3.00 STATUS/12"]);
    assert_eq!(
        events(&bids("1,tone,1\n2,tone,2\n3,rest,7\n4,rest,7\n5,n/a,9\n6,tone,n/a\n")),
        ["1.00 tone/1", "2.00 tone/2", "3.00 rest", "4.00 rest", "5.00 9", "6.00 tone"]
    );
    assert_eq!(spans(&bids("1,STATUS,11\n3,STATUS,boundary\n")), ["0.00+3.00", "3.00+5.00"]);
    assert_eq!(codes(&bids("1,go,1\nn/a,go,1\n")), ["left_out"]);
}

#[test]
fn events_that_are_far_from_their_recording_are_reported() {
    let files = mff("<recordTime>2000-01-01T00:00:00.000000+01:00</recordTime>", 1_000_000);
    assert_eq!(codes(&samples::open(&files, "a.mff", Modality::Eeg).unwrap()), ["stray_events"]);
    assert_eq!(codes(&bids("0,go,1\n1000,go,1\n3000,go,1\n")), ["stray_events"]);
    assert_eq!(codes(&bids("1,go,1\n3,go,1\n10,go,1\n")), [""; 0]);
}

#[test]
fn a_tables_codes_are_events_under_any_usual_heading() {
    let open = |heading: &str, cell: &dyn Fn(usize) -> String| {
        let rows = lines(1000, |at| format!("{},{},{}", at % 7, at % 5, cell(at)));
        open_eeg("a.csv", format!("Fz,Cz,{heading}\n{rows}"), Some(250.0)).unwrap()
    };

    for heading in ["Status", "Event Code", "MarkerValueInt", "Stimulus", "Trigger 1", "TTL"] {
        for rest in ["0", ""] {
            let cell = |at| if trigger(at) > 0.0 { trigger(at).to_string() } else { rest.into() };
            let recording = open(heading, &cell);
            assert_eq!(events(&recording), CODES, "{heading}");
            assert_eq!((used(&recording), codes(&recording)), (vec!["Fz", "Cz"], vec![]));
        }
    }
    assert_eq!(events(&open("Status", &|_| "192".to_owned())), [""; 0]);
}

#[test]
fn a_bdfs_codes_are_scaled_only_where_its_writer_scaled_them() {
    let values: Vec<f32> = (0..2000).map(trigger).collect();
    let stored: Vec<f32> = values.iter().map(|code| code * 32_767.0 / 8_388_607.0).collect();
    for label in ["Trigger", "Status"] {
        for values in [&values, &stored] {
            assert_eq!(events(&eeg("a.bdf", edf(3, vec![trace(label, 250, values)], &[]))), CODES);
        }
    }
}

#[test]
fn a_trigger_channel_stands_in_for_an_empty_list_of_events() {
    let open = |markers| {
        let mut files = brainvision("a", markers);
        let header = String::from_utf8_lossy(&files["a.vhdr"]).replace("Cz", "TRIGGER");
        let samples = (0..2000).flat_map(|at| (trigger(at) as i16).to_le_bytes());
        files.insert("a.vhdr".to_owned(), header.into());
        files.insert("a.eeg".to_owned(), samples.collect());
        events(&samples::open(&files, "a.vhdr", Modality::Eeg).unwrap())
    };
    assert_eq!(open(&[]), CODES);
    assert_eq!(open(&["Stimulus,S 11,251"]), ["1.00 Stimulus/S 11"]);

    let dataset = [
        numbers("srate", &[1, 1], &[250.0]),
        numbers("nbchan", &[1, 1], &[1.0]),
        numbers("pnts", &[1, 1], &[2000.0]),
        numbers("data", &[1, 2000], &(0..2000).map(trigger).collect::<Vec<_>>()),
        structures("chanlocs", &["labels"], &[texts("", &["Status"])]),
    ];
    assert_eq!(events(&eeg("a.set", matlab(&dataset))), CODES);
}

#[test]
fn a_bids_event_without_a_type_or_a_value_takes_another_name() {
    let open = |heading: &str| {
        let table = format!("onset\tduration\t{heading}\n1\t0\t11\n3\t0\t12\n");
        let files = files([("sub-1_eeg.edf", edf_of(&CAP)), ("sub-1_events.tsv", table.into())]);
        samples::open(&files, "sub-1_eeg.edf", Modality::Eeg).unwrap()
    };
    assert_eq!(events(&open("marker")), CODES);
    assert_eq!(codes(&open("Reiz")), ["missing_column"]);
}
