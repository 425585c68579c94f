//! Every reader against the samples in `tests/reference/formats`: whole, edited and damaged.

use proptest::prelude::*;

use super::samples::{Files, SAMPLES, SHEETS, files, members, open, require_contract};
use super::*;
use crate::recording::{Event, MICROVOLTS};
use crate::testing::{assert_close, assert_within, columns, quick};

const BIDS: &str = "sub-01/eeg/sub-01_task-a";

fn all() -> impl Iterator<Item = (&'static str, Modality)> {
    SAMPLES.iter().flat_map(|(_, modality, paths)| paths.iter().map(|path| (*path, *modality)))
}

/// As in `tests/reference/formats.py`.
fn planted(channel: usize) -> Vec<f32> {
    (0..500).map(|at| (at * [3, 7, 11][channel] % 101) as f32 - 50.0).collect()
}

#[track_caller]
fn assert_planted(recording: &Recording, path: &str) {
    let eeg: Vec<usize> =
        (0..recording.channels.len()).filter(|&at| recording.channels[at].primary).collect();
    assert_eq!(eeg.len(), 3, "{path}");
    for (at, &channel) in eeg.iter().enumerate() {
        assert_eq!(
            (recording.channels[channel].unit.as_str(), recording.channels[channel].rate_hz),
            (MICROVOLTS, 250.0),
            "{path}"
        );

        // In odd pieces, and behind another channel.
        let mut samples = Vec::new();
        for (index, segment) in recording.segments.iter().enumerate() {
            for range in crate::recording::pieces(segment.samples(250.0), 77) {
                let mut pair = recording.samples.read(index, &[eeg[2], channel], range).unwrap();
                samples.extend(pair.remove(1));
            }
        }
        // Nihon Kohden's steps are fixed, at about 0.1 µV.
        let tolerance = if recording.format == "nihon_kohden" { 1e-3 } else { 1e-4 };
        assert_close(&samples, &planted(at), tolerance);
    }
}

fn codes(recording: &Recording) -> Vec<&str> {
    recording.findings.iter().map(|finding| finding.code.as_str()).collect()
}

#[track_caller]
fn edited(mut files: Files, path: &str, from: &str, to: &str) -> Files {
    let content = String::from_utf8(files[path].to_vec()).unwrap();
    assert!(content.contains(from), "{path} has no `{from}`");
    files.insert(path.to_owned(), content.replace(from, to).into());
    files
}

#[track_caller]
fn refusal(opened: Result<Recording>) -> String {
    opened.err().unwrap().to_string()
}

#[test]
fn every_reader_gives_the_planted_recording() {
    let files = files();
    for format in FORMATS {
        let is_sample = |(path, modality)| {
            modality == format.modality && format.extensions.contains(&extension(path).as_str())
        };
        assert!(all().any(is_sample), "{:?}", format.extensions);
    }

    for (path, modality) in all() {
        let recording =
            open(&files, path, modality).unwrap_or_else(|error| panic!("{path}: {error}"));
        let expected: &[&str] = match path {
            "unsigned.txt" => &["unsigned_numbers"],
            "rows.txt" => &["row_per_channel"],
            // Its gaze rests at the first pixel.
            "streams.xdf" if modality != Eeg => &["implausible_gaze"],
            _ => &[],
        };
        assert_eq!(codes(&recording), expected, "{path}");

        if modality == Eeg {
            assert_planted(&recording, path);

            let eeg = recording.channels.iter().filter(|channel| channel.primary);
            let names: Vec<&str> = eeg.map(|channel| channel.name.as_str()).collect();
            let unnamed =
                ["big_endian.mat", "simple.raw", "folder.mff", "unsigned.txt"].contains(&path);
            let expected = if unnamed { ["E1", "E2", "E3"] } else { ["Fp1", "Cz", "O1"] };
            assert!(names == expected || path == "openbci.txt", "{path}: {names:?}");

            let onset_s = recording.events.first().map(|event| (event.onset_s * 1e4).round() / 1e4);
            let has_event =
                !path.ends_with(".mat") && !["unsigned.txt", "rows.txt"].contains(&path);
            assert_eq!(onset_s, has_event.then_some(0.4), "{path}");

            let is_joined = path.ends_with(".set")
                || path.starts_with("clinical/two_")
                || ["fieldtrip.mat", "epochs.mat"].contains(&path);
            assert_eq!(recording.segments.len(), 1 + usize::from(is_joined), "{path}");
        }
        require_contract(Ok(recording));
    }
}

#[test]
fn brainvision_may_be_renamed_lack_its_markers_and_be_vectorised_latin_1_or_text() {
    let files = files();
    let renamed = Files::from(["vhdr", "eeg"].map(|extension| {
        (format!("new.{extension}"), files[&format!("header.{extension}")].clone())
    }));
    let recording = open(&renamed, "new.vhdr", Eeg).unwrap();
    assert_planted(&recording, "renamed");
    assert_eq!(codes(&recording), ["guessed_file", "missing_file"]);

    let header = |rest: &str| {
        format!(
            "[Common Infos]\r\nDataFile=C:\\old\\$b.dat\r\nNumberOfChannels=3\r\n\
             SamplingInterval=4000\r\n{rest}\r\n[Channel Infos]\r\n\
             Ch1=Fp1,,0.5,\u{b5}V\r\nCh2=Cz,,500,nV\r\nCh3=O1,,0.5\r\n"
        )
    };
    let doubled =
        || (0..3).map(|channel| planted(channel).into_iter().map(|value| 2 * value as i16));
    let rows = doubled().map(|row| {
        let cells: Vec<String> = row.map(|value| format!("{value},0")).collect();
        format!("name {}\n", cells.join(" "))
    });
    for (keys, data) in [
        (
            "DataOrientation=VECTORIZED\r\n[Binary Infos]\r\nUseBigEndianOrder=YES",
            doubled().flatten().flat_map(i16::to_be_bytes).collect(),
        ),
        (
            "DataOrientation=VECTORIZED\r\nDataFormat=ASCII\r\n[ASCII Infos]\r\nSkipColumns=1\r\n\
             [Binary Infos]\r\nDataOffset=16",
            rows.collect::<String>().into_bytes(),
        ),
    ] {
        let latin = encoding_rs::WINDOWS_1252.encode(&header(keys)).0.into_owned();
        let pair =
            Files::from([("a.vhdr".to_owned(), latin.into()), ("a.dat".to_owned(), data.into())]);
        assert_planted(&open(&pair, "a.vhdr", Eeg).unwrap(), keys);
    }

    let mut alone = edited(files, "header.vhdr", "DataFile=header.eeg", "DataFile=../plain.edf");
    alone.insert("in/header.vhdr".to_owned(), alone["header.vhdr"].clone());
    assert!(refusal(open(&alone, "in/header.vhdr", Eeg)).contains("is not beside it"));
}

#[test]
fn a_cut_file_gives_its_whole_samples_and_says_so() {
    for path in ["header.vhdr", "flat.set", "simple.raw", "folder.mff", "mne_raw.fif", "dsi.csv"] {
        let mut files = files();
        let data =
            members(&files, path).into_iter().max_by_key(|member| files[member].len()).unwrap();
        let lost = if path.ends_with("fif") { 999 } else { 13 };
        let cut = files[&data].slice(..files[&data].len() - lost);
        files.insert(data, cut);

        let recording = open(&files, path, Eeg).unwrap();
        assert_eq!(codes(&recording), ["truncated"], "{path}");
        assert!((1.0..2.0).contains(&recording.duration_s()), "{path}");
    }
}

#[test]
fn a_table_is_the_same_however_it_is_saved_and_a_pause_divides_it() {
    let plain = String::from_utf8(files()["table.csv"].to_vec()).unwrap();
    let read = |content: String| open_bytes("a.csv", content, Some(Eeg), &Hints::default());
    for content in [
        format!(
            "\u{feff}Rest, eyes closed\r\n\r\n{}\r\n,,,,\r\n",
            plain.to_uppercase().replace('\n', "\r\n")
        ),
        plain.replace(',', ";").replace('.', ","),
        plain.replace(plain.lines().next().unwrap(), "time,Fp1,Cz,O1,marker\nms,mV,[mV],mV"),
        plain
            .lines()
            .map(|line| format!("\"{}\"\n", line.replace(',', "\",\"").replace('.', ",")))
            .collect(),
    ] {
        assert_planted(&read(content).unwrap(), "table");
    }

    let paused: String = plain
        .lines()
        .enumerate()
        .filter(|(at, _)| !(51..76).contains(at))
        .map(|(_, line)| format!("{line}\n"))
        .collect();
    let recording = read(paused).unwrap();
    assert_eq!(
        (recording.segments[1].start_s, recording.duration_s(), recording.events[0].onset_s),
        (0.3, 1.9, 0.4)
    );

    assert!(refusal(read(plain.replace('.', ","))).contains("decimal commas"));
    assert!(refusal(read(plain.replace("\n40,", "\n40,x"))).contains("line 12: cell 2"));
    assert!(refusal(read(plain.replace("\n0,-0.05,", "\n0,#VALUE!,"))).contains("line 2: cell 2"));
    assert!(refusal(read("a,b\n1,2\n".to_owned())).contains("`rate`"));
}

#[test]
fn a_thousands_separator_is_not_taken_for_a_decimal_mark() {
    let read = |cells: &str| {
        let rows: String = cells.split(' ').map(|cell| format!("1;{cell}\n")).collect();
        let hints = Hints { rate_hz: Some(250.0), ..Hints::default() };
        open_bytes("a.csv", format!("Cz;Pz\n{rows}"), Some(Eeg), &hints)
    };
    for cells in ["996 1,000 1,004 998", "-120 -1.234 -987"] {
        assert!(
            refusal(read(cells)).contains("line 3: cell 2 seems to have a thousands separator"),
            "{cells}"
        );
    }
    for cells in ["996 998 1.004 1.01", "996 998 0.004", "-999 3.456 -999"] {
        assert_eq!(columns(&read(cells).unwrap())[1], cells);
    }

    let mut files = files();
    for (y, x) in [(6, "996"), (7, "1,004"), (8, "998")] {
        files = edited(files, "tobii.tsv", &format!("\t5\t{y}\t"), &format!("\t{x}\t{y}\t"));
    }

    assert!(
        refusal(open(&files, "tobii.tsv", Eye))
            .contains("line 3: the value under `Gaze point X` seems to have a thousands")
    );
}

#[test]
fn a_matlab_array_or_an_xdf_stream_is_never_guessed() {
    let files = files();
    let with = |path: &str, hints: Hints| super::open(path, &files, &[], Some(Eeg), &hints);
    assert_eq!(with("array.mat", Hints::default()).unwrap().channels[0].unit, "");
    assert!(
        refusal(with("array.mat", Hints { variable: Some("y".into()), ..Hints::default() }))
            .contains("no array `y`")
    );

    let gaze = with("streams.xdf", Hints { stream: Some("gaze".into()), ..Hints::default() });
    assert_eq!(gaze.unwrap().channels[2].name, "size");

    let once = &files["big_endian.mat"];
    let twice = [&once[..], &once[128..]].concat();
    assert!(
        refusal(open_bytes("a.mat", twice, None, &Hints::default()))
            .contains("set the source's `variable`")
    );

    // Each stream has a clock of its own, seconds apart.
    let [eeg, eye] = [Eeg, Eye].map(|modality| open(&files, "streams.xdf", modality).unwrap());
    let later_s = (eye.started.unwrap() - eeg.started.unwrap()).as_seconds_f64();
    assert_within(&[later_s], &[0.2], 1e-4);
    assert_within(&[eye.events[0].onset_s], &[0.2], 1e-6);
}

#[test]
fn bids_sidecars_are_inherited_and_give_types_bad_channels_and_blank_units() {
    let mut files = edited(
        files(),
        &format!("{BIDS}_channels.tsv"),
        "Cz\tEEG\tuV\tgood\nO1\tEEG",
        "CZ\tEEG\tmV\tbad\nO1\tEOG",
    );
    files.insert(
        "task-a_eeg.json".to_owned(),
        r#"{"PowerLineFrequency": 60, "Manufacturer": "Acme"}"#.into(),
    );
    files.insert("sub-01/sub-01_task-b_eeg.json".to_owned(), r#"{"Manufacturer": "Other"}"#.into());
    files = edited(files, &format!("{BIDS}_events.tsv"), "trial_type", "Trial Type");

    let mut bytes = files["plain.edf"].to_vec();
    // The second of four signals' unit.
    bytes[256 + 4 * 96 + 8..][..8].fill(b' ');
    files.insert(format!("{BIDS}_eeg.edf"), bytes.into());

    let recording = open(&files, &format!("{BIDS}_eeg.edf"), Eeg).unwrap();
    assert_eq!(recording.facts.bad, ["Cz"]);
    assert_eq!(recording.facts.mains_hz, Some(50.0));
    assert_eq!(recording.facts.device.as_deref(), Some("Acme"));
    assert_close(&recording.samples.read(0, &[1], 0..2).unwrap()[0], &[-50e3, -43e3], 1e-4);
    assert!(!recording.channels[2].primary && recording.events[0].description == "go");

    let eyes = open(&files, &format!("{BIDS}_recording-eye1_physio.tsv.gz"), Eye).unwrap();
    let start = |column: &String| column.split(' ').take(7).collect::<Vec<_>>().join(" ");
    let starts: Vec<String> = columns(&eyes).iter().map(start).collect();
    assert_eq!(starts, ["1 - 1 1 1 - 1", "2 2 - 2 2 - 2", "15 15 15 15 15 - 15", "0 1 2 3 4 - 6"]);
    assert_eq!((eyes.started.unwrap() - recording.started.unwrap()).num_milliseconds(), 200);
}

#[test]
fn a_stand_in_for_a_large_file_is_named() {
    let mut files = files();
    files.insert("flat.fdt".to_owned(), "/annex/objects/MD5E-s6000--0123.fdt\n".into());
    assert!(
        refusal(open(&files, "flat.set", Eeg)).starts_with("`flat.fdt`: it is a git-annex link")
    );
}

#[test]
fn a_workbook_has_a_title_remarks_and_a_stray_cell() {
    for name in SHEETS {
        let sheet = sheet::read(&files()[name], &["Subject ID", "type"], &[]).unwrap();
        let rows: Vec<String> =
            sheet.rows.iter().map(|(line, cells)| format!("{line} {}", cells.join("|"))).collect();
        assert_eq!(rows, ["4 1|HC|12", "5 2|mdd|9.5"], "{name}");
    }
}

#[test]
fn a_guessed_code_page_is_reported_and_a_stray_byte_costs_no_unit() {
    let gbk = |text: &str| encoding_rs::GBK.encode(text).0.into_owned();
    let sheet = sheet::read(&gbk("id,type\n1,是\n2,否\n"), &["id", "type"], &["是", "否"]).unwrap();
    assert!(sheet.rows[1].1 == ["2", "否"] && sheet.findings.is_empty());
    assert_eq!(
        codes(&open_bytes("a.txt", gbk("好累"), Some(Transcript), &Hints::default()).unwrap()),
        ["guessed_encoding"]
    );

    let mut files = files();
    files.insert(
        "header.vhdr".to_owned(),
        [&files["header.vhdr"][..], b"caf\xe9\n"].concat().into(),
    );
    let recording = super::open("header.vhdr", &files, &[], Some(Eeg), &Hints::default()).unwrap();
    assert_planted(&recording, "stray byte");
    assert_eq!(codes(&recording), ["guessed_encoding"]);
}

#[test]
fn a_trackers_messages_are_events_once_and_on_the_samples_clock() {
    let path = format!("{BIDS}_recording-eye1_physio.tsv.gz");
    let events = |recording: &Recording| -> Vec<String> {
        let show = |event: &Event| {
            format!("{:.3} {} {}", event.onset_s, event.duration_s, event.description)
        };
        recording.events.iter().map(show).collect()
    };

    // Both eyes' files have these messages, `go` is in events.tsv too, and a sample is lost before
    // `cue`.
    assert_eq!(
        events(&open(&files(), &path, Eye).unwrap()),
        ["-0.040 0 ready", "0.130 0.5 cue", "0.200 0 go"]
    );

    let files = edited(files(), "sub-01/eeg/sub-01_physioevents.json", "timestamp", "n/a");
    let other = open(&files, &path, Eye).unwrap();
    assert_eq!(events(&other), ["0.200 0 go"]);
    assert_eq!(codes(&other), ["left_out"; 2]);
}

#[test]
fn what_a_sidecar_or_a_marker_file_leaves_unclear_is_reported() {
    let eye = format!("{BIDS}_recording-eye1_physio.tsv.gz");
    for (path, modality, member, from, to, code) in [
        ("header.vhdr", Eeg, "header.vmrk", "[Marker Infos]", "[Marks]", "left_out"),
        (
            &format!("{BIDS}_eeg.edf"),
            Eeg,
            &format!("{BIDS}_channels.tsv"),
            "O1\tEEG",
            "O1\tEGG",
            "left_out",
        ),
        (&eye, Eye, "sub-01/eeg/sub-01_physio.json", "StartTime", "Start", "assumed_start"),
    ] {
        assert_eq!(
            codes(&open(&edited(files(), member, from, to), path, modality).unwrap()).first(),
            Some(&code),
            "{member}"
        );
    }
}

#[test]
fn a_gaze_beyond_32_bits_is_missing() {
    let files = edited(files(), "eyelink.asc", "\n4\t5.0", "\n4\t5e55");
    assert!(columns(&open(&files, "eyelink.asc", Eye).unwrap())[2].starts_with("5 - 5"));
}

#[test]
fn a_stray_time_stamp_fills_no_memory() {
    let files = edited(files(), "eyelink.asc", "\n4\t5.0", "\n1E8\t5.0");
    assert!(refusal(open(&files, "eyelink.asc", Eye)).contains("is a time stamp wrong?"));
}

#[test]
fn infinite_sound_is_missing_also_behind_a_tag() {
    let mut wav = audio::wav_bytes(&[0.0; 4], 8000);
    // Floats, of four bytes.
    wav[20] = 3;
    wav[32] = 4;
    wav[34] = 32;
    wav[44..].copy_from_slice([0.5, f32::INFINITY].map(f32::to_le_bytes).as_flattened());
    for tag in [&b""[..], b"ID3\x03\0\0\0\0\0\0"] {
        assert_eq!(
            columns(&open_bytes("a.wav", [tag, &wav].concat(), None, &Hints::default()).unwrap()),
            ["0.5 -"]
        );
    }
}

proptest! {
    #![proptest_config(quick())]

    #[test]
    fn damage_gives_an_error_or_a_sound_recording(
        member: prop::sample::Index,
        end: prop::sample::Index,
        cut: bool,
        changes: [(prop::sample::Index, u8); 4],
    ) {
        let whole = files();
        for (path, modality) in all() {
            let mut files = whole.clone();
            let member = member.get(&members(&whole, path)).clone();
            let mut bytes = files[&member].to_vec();
            // Half the changes fall where headers are.
            for (at, (place, byte)) in changes.iter().enumerate() {
                let place = place.index(bytes.len().min([400, usize::MAX][at % 2]));
                bytes[place] = *byte;
            }
            bytes.truncate(if cut { end.index(bytes.len()) } else { usize::MAX });
            files.insert(member, bytes.into());
            require_contract(open(&files, path, modality));
        }
    }
}
