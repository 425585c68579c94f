//! Which numbers of a file are the signal, and which way they run.

use std::io::{Cursor, Read, Write};

use super::writers::{cells, matlab, numbers, structures, texts};
use super::*;
use crate::formats::sheet;
use crate::testing::noise;

fn open_matlab(variables: &[Vec<u8>]) -> Result<Recording> {
    open_eeg("a.mat", matlab(variables), Some(250.0))
}

/// Four channels in ten trials of 100 samples, stored with their axes in this order.
fn epochs(order: [usize; 3]) -> Vec<u8> {
    let dims = order.map(|axis| [4, 100, 10][axis]);
    let value = |at: u32| {
        let places = [at % dims[0], at / dims[0] % dims[1], at / dims[0] / dims[1]];
        let weights = order.map(|axis| [1000, 1, 100][axis]);
        (0..3).map(|axis| places[axis] * weights[axis]).sum::<u32>() as f32
    };
    numbers("data", &dims, &(0..4000).map(value).collect::<Vec<_>>())
}

#[test]
fn three_dimensions_are_channels_samples_and_trials() {
    let second: Vec<f32> = (1000..2000_u16).map(f32::from).collect();
    let times = numbers("times", &[1, 100], &second[..100]);

    for order in [[0, 1, 2], [2, 0, 1], [1, 0, 2]] {
        let recording = open_matlab(&[epochs(order), times.clone()]).unwrap();
        assert_eq!((recording.segments.len(), signal(&recording, 1)), (10, second.clone()));
        assert_eq!(codes(&recording), ["assumed_layout"]);
    }

    let labelled = open_matlab(&[epochs([2, 1, 0]), times, texts("labels", &CAP)]).unwrap();
    assert_eq!((used(&labelled), signal(&labelled, 1)), (CAP.to_vec(), second));
    assert_eq!(codes(&labelled), [""; 0]);
}

#[test]
fn fieldtrips_signal_is_in_trial_and_its_time_gives_the_rate() {
    let values = noise(8000, 0);
    let times_s: Vec<f32> = (0..2000_u16).map(|at| f32::from(at) / 256.0).collect();
    let variables = [
        cells("trial", &[numbers("", &[4, 2000], &values)]),
        cells("time", &[numbers("", &[1, 2000], &times_s)]),
        numbers("sampleinfo", &[1, 2], &[1.0, 2000.0]),
        texts("label", &CAP),
    ];

    let recording = eeg("a.mat", matlab(&variables));
    assert_eq!((used(&recording), recording.channels[0].rate_hz), (CAP.to_vec(), 256.0));
    assert_eq!(signal(&recording, 0), values.into_iter().step_by(4).collect::<Vec<_>>());
}

#[test]
fn a_small_array_is_not_read_in_place_of_one_that_cannot_be() {
    let values = noise(800, 0);
    let small = numbers("info", &[2, 10], &values[..20]);
    for (large, says) in [
        (cells("people", &[numbers("", &[4, 200], &values)]), "cells"),
        (numbers("power", &[2, 4, 10, 10], &values), "4 dimensions"),
    ] {
        assert!(refusal(open_matlab(&[large, small.clone()])).contains(says));
    }
}

#[test]
fn a_nearly_square_array_is_in_doubt_unless_labels_tell() {
    let array = numbers("x", &[20, 16], &noise(320, 0));
    assert_eq!(codes(&open_matlab(std::slice::from_ref(&array)).unwrap()), ["assumed_layout"]);
    let labelled = open_matlab(&[array, texts("labels", &["E"; 20])]).unwrap();
    assert_eq!(labelled.channels.len(), 20);
}

#[test]
fn text_may_have_a_row_per_channel() {
    let values = noise(8000, 0);
    let row = |cells: &[f32]| cells.iter().map(f32::to_string).collect::<Vec<_>>().join("\t");
    let rows = |name: &dyn Fn(usize) -> String| {
        lines(4, |at| name(at) + &row(&values[2000 * at..][..2000]))
    };
    let counts = row(&(0..2000_u16).map(f32::from).collect::<Vec<_>>());

    let unnamed = ["E1", "E2", "E3", "E4"];
    for (content, names) in [
        (rows(&|_| String::new()), unnamed),
        (rows(&|at| format!("{}\t", CAP[at])).replace('\t', ","), CAP),
        (format!("Rest\n{counts}\n{}", rows(&|_| String::new())), unnamed),
        (format!("\t{counts}\n{}", rows(&|at| format!("{at}\t"))).replace('\t', ","), unnamed),
    ] {
        let recording = open_eeg("a.txt", content, Some(250.0)).unwrap();
        assert_eq!(used(&recording), names);
        assert_eq!(signal(&recording, recording.channels.len() - 1), values[6000..]);
        assert_eq!(codes(&recording), ["row_per_channel"]);
    }
}

#[test]
fn a_clock_or_a_counter_without_a_heading_is_no_eeg() {
    let values = noise(1000, 0);
    for count in [|at: usize| at as f64 / 250.0, |at: usize| (at % 256) as f64] {
        let rows = lines(500, |at| format!("{},{},{}", count(at), values[at], values[500 + at]));
        let recording = open_eeg("a.csv", rows, Some(250.0)).unwrap();
        assert_eq!((used(&recording), codes(&recording)), (vec!["E2", "E3"], vec!["left_out"]));
    }
}

#[test]
fn a_clock_is_no_eeg_in_any_column() {
    let values = noise(1000, 0);
    let row = |at: usize| format!("{at},{},{},{}", at as f64 / 250.0, values[at], values[500 + at]);
    let recording = open_eeg("a.csv", lines(500, row), Some(250.0)).unwrap();
    assert_eq!(used(&recording), ["E3", "E4"]);
}

#[test]
fn a_wide_title_is_no_header_and_a_row_per_value_is_refused() {
    let rows = lines(99, |at| format!("{},{},{}", at % 7, at % 5, at % 3));
    let titled = format!("Task,rest,Room,b,Cap,small\nFz,Cz,ECG\n{rows}");
    assert_eq!(used(&open_eeg("a.csv", titled, Some(250.0)).unwrap()), ["Fz", "Cz"]);

    let long = open_eeg("a.csv", format!("time,channel,value\n{rows}"), Some(250.0));
    assert!(refusal(long).contains("a column per channel"));
}

fn number(name: &str, value: f32) -> Vec<u8> {
    numbers(name, &[1, 1], &[value])
}

#[test]
fn a_second_eeglab_dataset_is_named_and_can_be_chosen() {
    let fields = ["srate", "nbchan", "pnts", "data"];
    let dataset = |samples: u16| {
        let data = numbers("", &[2, samples.into()], &noise(2 * usize::from(samples), 0));
        [number("", 250.0), number("", 2.0), number("", samples.into()), data]
    };
    let all = structures("ALLEEG", &fields, &[dataset(250), dataset(500)].concat());
    let named = |name, samples| structures(name, &fields, &dataset(samples));

    for (variables, second) in
        [(vec![all], "ALLEEG(2)"), (vec![named("closed", 250), named("open", 500)], "open")]
    {
        let first = open_matlab(&variables).unwrap();
        assert_eq!((first.duration_s(), codes(&first)), (1.0, vec!["several_recordings"]));
        assert!(first.findings[0].message.contains(second));

        let hints = Hints { variable: Some(second.to_owned()), ..Hints::default() };
        let chosen = crate::formats::open_bytes("a.mat", matlab(&variables), None, &hints).unwrap();
        assert_eq!((chosen.duration_s(), codes(&chosen)), (2.0, vec![]));
    }
    assert_eq!(codes(&open_matlab(&[named("ALLEEG", 250), named("EEG", 250)]).unwrap()), [""; 0]);
}

#[test]
fn fieldtrips_time_comes_before_the_rate_of_the_original_file() {
    let times_s: Vec<f32> = (0..2000_u16).map(|at| f32::from(at) / 256.0).collect();
    let variables = [
        cells("trial", &[numbers("", &[4, 2000], &noise(8000, 0))]),
        cells("time", &[numbers("", &[1, 2000], &times_s)]),
        structures("hdr", &["Fs"], &[number("", 1024.0)]),
    ];
    assert_eq!(eeg("a.mat", matlab(&variables)).channels[0].rate_hz, 256.0);
}

#[test]
fn the_times_beside_an_array_give_its_pauses_and_check_its_rate() {
    let open = |time: fn(u16) -> f32| {
        let times = numbers("time", &[1, 2000], &(0..2000).map(time).collect::<Vec<_>>());
        open_matlab(&[numbers("data", &[4, 2000], &noise(8000, 0)), times]).unwrap()
    };

    let paused = open(|at| f32::from(at) / 250.0 + f32::from(at / 1000 * 10));
    assert_eq!(spans(&paused), ["0.00+4.00", "14.00+4.00"]);
    assert_eq!(codes(&paused), [""; 0]);
    assert_eq!(codes(&open(|at| f32::from(at) / 500.0)), ["rate_differs"]);
    assert_eq!(codes(&open(f32::from)), [""; 0]);
}

#[test]
fn any_list_of_electrodes_tells_which_rows_are_no_eeg() {
    let names = ["Fz", "ECG", "Cz", "Pz"];
    let locations = names.map(|name| texts("", &[name]));
    for list in [texts("clab", &names), structures("chanlocs", &["labels"], &locations)] {
        let recording = open_matlab(&[numbers("x", &[4, 500], &noise(2000, 0)), list]).unwrap();
        assert_eq!(
            (used(&recording), codes(&recording)),
            (vec!["E1", "E3", "E4"], vec!["left_out"])
        );
    }
}

/// The sample workbook, with one of its parts edited.
fn workbook(part: &str, edit: impl Fn(String) -> String) -> Vec<u8> {
    let mut old =
        zip::ZipArchive::new(Cursor::new(samples::files()["sheet.xlsx"].clone())).unwrap();
    let mut new = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for at in 0..old.len() {
        let mut file = old.by_index(at).unwrap();
        let name = file.name().unwrap().to_string();
        let mut content = String::new();
        file.read_to_string(&mut content).unwrap();

        let content = if name.ends_with(part) { edit(content) } else { content };
        new.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        new.write_all(content.as_bytes()).unwrap();
    }
    new.finish().unwrap().into_inner()
}

#[test]
fn a_workbook_keeps_its_far_columns_and_names_a_worksheet_that_it_lacks() {
    let far = workbook("sheet1.xml", |cells| cells.replace("r=\"C", "r=\"GAA"));
    let sheet = sheet::read(&far, &["subject id", "education（years）"], &[]).unwrap();
    assert_eq!(sheet.rows[0].1[sheet.columns[1]], "12");

    let broken = workbook("workbook.xml.rels", |links| links.replace("sheet1.xml", "gone.xml"));
    let why = sheet::read(&broken, &["subject id"], &[]).err().unwrap().to_string();
    assert!(why.contains("worksheet `Sheet` cannot be read"), "{why}");
}
