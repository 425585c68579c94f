use super::*;

/// With another value for a parameter.
fn with(sample: Sample, key: &str, from: &str, to: &str) -> Sample {
    sample.replace(".dpa", &format!("{key:<20} = {from}"), &format!("{key:<20} = {to}"))
}

fn eight() -> Sample {
    Sample::of("eight.cdt")
}

#[test]
fn each_trial_is_a_segment_with_its_label_at_its_trigger() {
    let recording = Sample::of("two_trials.cdt").open();
    assert_eq!(spans(&recording), ["0.00+1.00", "1.00+1.00"]);
    assert_eq!(events(&recording), ["0.40 go", "1.40 stop"]);
}

#[test]
fn trials_may_hold_one_channel_after_another_in_either_byte_order() {
    let planar = with(Sample::of("two_trials.cdt"), "DataSampOrder", "SAMP", "CHAN");
    let sample = with(planar, "DataByteOrder", "INTEL", "MOTOROLA").change(".cdt", |bytes| {
        bytes.clear();
        for (trial, channel) in (0..2).flat_map(|trial| (0..4).map(move |own| (trial, own))) {
            let samples = &planted(channel)[250 * trial..][..250];
            bytes.extend(samples.iter().flat_map(|sample| sample.to_be_bytes()));
        }
    });
    assert_planted(&sample.open());
}

#[test]
fn its_text_may_be_saved_as_windows_does() {
    let mut sample = Sample::of("text.cdt").replace(".cdt", "\t", ",0 ");
    for ending in [".cdt", ".dpo", ".ceo"] {
        sample = sample.replace(ending, "\n", "\r\n").change(ending, |bytes| {
            bytes.splice(..0, "\u{feff}".bytes());
        });
    }

    let recording = sample.open();
    assert_planted(&recording);
    assert_eq!(events(&recording), ["0.40 7", "1.20 eyes closed"]);
    assert_eq!(used(&recording), ["Fp1", "Cz", "O1"]);
}

#[test]
fn a_row_that_lacks_a_cell_shifts_no_channel() {
    let sample = Sample::of("text.cdt").replace(".cdt", "\n-47\t-43\t", "\n-47\t");
    assert!(refusal(sample.try_open()).contains("line 2 of its data"));
}

#[test]
fn a_length_that_differs_from_the_stated_one_is_reported() {
    for sample in [eight().cut(".cdt", 13), Sample::of("text.cdt").cut(".cdt", 4)] {
        let recording = sample.open();
        assert_eq!((signal(&recording, 0).len(), codes(&recording)), (499, vec!["truncated"]));
    }

    let longer = with(eight(), "NumSamples", "500", "400").open();
    assert_eq!((longer.duration_s(), codes(&longer)), (1.6, vec!["trailing_data"]));
    assert_planted(&with(eight(), "NumSamples", "500", "-1").open());
}

#[test]
fn the_rate_is_the_stated_one_if_the_interval_fits_it() {
    for (rate, interval, expected_hz, findings) in
        [("300", "3333.33", 300.0, 0), ("0", "2000", 500.0, 0), ("250", "2000", 500.0, 1)]
    {
        let sample = with(eight(), "SampleFreqHz", "250", rate);
        let recording = with(sample, "SampleTimeUsec", "4000", interval).open();
        assert_eq!(
            (recording.channels[0].rate_hz, codes(&recording).len()),
            (expected_hz, findings)
        );
    }
}

#[test]
fn units_are_the_groups_and_a_scale_is_reported() {
    let recording = with(eight(), "DataUnit", "uV", "mV").open();
    assert_eq!(signal(&recording, 0)[0], -50_000.0);
    assert_eq!(codes(&with(eight(), "CommonScale", "1", "0.5").open()), ["assumed_unit"]);
}

#[test]
fn impedance_checks_and_bad_blocks_are_bad_stretches() {
    let blocks = "FUNCTIONAL_DATA START\nNumBadBlocks = 1\nBadBlockStart = 25 0 ...\n\
                  BadBlockDuration = 50 0 ...\nFUNCTIONAL_DATA END\n";
    let recording = eight()
        .change(".dpa", |bytes| bytes.extend(blocks.bytes()))
        .replace(".cef", "100001\t-1\t300\t300", "700010\t-1\t300\t400")
        .replace(".cef", "eyes closed", "Impedance Check")
        .open();

    assert_eq!(events(&recording), ["0.10 BAD_block", "0.40 7", "1.20 BAD_Impedance Check"]);
    assert_eq!([0, 2].map(|at| recording.events[at].duration_s), [0.2, 0.4]);
}

#[test]
fn without_an_event_file_the_trigger_channel_gives_the_events() {
    let sample = eight().replace(".dpa", "X1", "Trigger").change(".cdt", |bytes| {
        for (at, frame) in bytes.chunks_mut(16).enumerate() {
            frame[12..].copy_from_slice(&f32::to_le_bytes(if at == 50 { 9.0 } else { 0.0 }));
        }
    });
    assert_eq!(events(&sample.open())[0], "0.40 7");
    assert_eq!(events(&sample.without(".cef").open()), ["0.20 9"]);
}

#[test]
fn what_is_missing_or_cannot_be_read_is_named() {
    let unlabelled = Sample::of("seven.dap").without(".rs3").open();
    assert_eq!(used(&unlabelled), ["E1", "E2", "E3"]);
    assert_eq!(codes(&unlabelled), ["missing_file"]);
    assert_eq!(codes(&eight().cut(".cef", 12).open()), ["truncated"]);

    let compressed = "DataGuid = {2912E8D8-F5C8-4E25-A8E7-A1385967DA09}\nComments";
    for (sample, says) in [
        (eight().without(".dpa"), "its parameter file is not beside it"),
        (Sample::of("seven.dap").without(".dat"), "its data file is not beside it"),
        (eight().replace(".dpa", "Comments", compressed), "Raw Float"),
        (with(eight(), "DataFormat", "6", "3"), "Raw Float"),
        (with(eight(), "FrequencyDomain", "0", "1"), "spectra"),
        (with(eight(), "NumChannels", "4", "5"), "do not fit the 5"),
        (Sample::of("seven.dap").replace(".dap", "3\n0\n1\n", "3\n0\n3\n"), "do not fit the 4"),
    ] {
        let message = refusal(sample.try_open());
        assert!(message.contains(says), "{message}");
    }
}
