use super::*;

/// Where the blocks of `two_blocks.EEG` begin.
const FIRST: usize = 0x17fe;
const SECOND: usize = FIRST + 0x27 + 4 * 10 + 250 * 10;

fn paused() -> Sample {
    Sample::of("two_blocks.EEG")
}

#[test]
fn a_block_starts_at_its_date_and_takes_its_events_along() {
    let recording = paused().open();
    assert_eq!(spans(&recording), ["0.00+1.00", "10.00+1.00"]);
    assert_eq!(events(&recording), ["0.40 go", "10.20 eyes closed, as the technician asks"]);

    let undated = paused().patch(SECOND + 0x14, &[0; 6]).open();
    assert_eq!(spans(&undated), ["0.00+1.00", "1.00+1.00"]);
    assert_eq!(codes(&undated), ["unknown_pause"]);
}

#[test]
fn blocks_may_hang_on_several_control_blocks() {
    let sample = paused()
        .patch(0x91, &[2])
        .patch(0x92 + 20, &0x600_u32.to_le_bytes())
        .patch(0x411, &[1])
        .patch(0x611, &[1])
        .patch(0x612, &(SECOND as u32).to_le_bytes());
    assert_planted(&sample.open());
}

#[test]
fn a_cut_file_gives_its_whole_samples() {
    for (name, lost, frames) in
        [("plain.EEG", 13, 498), ("extended.EEG", 13, 498), ("two_blocks.EEG", 2550, 250)]
    {
        let recording = Sample::of(name).cut(".EEG", lost).open();
        assert_eq!((signal(&recording, 0).len(), codes(&recording)), (frames, vec!["truncated"]));
    }

    let recording = Sample::of("plain.EEG").cut(".LOG", 10).open();
    assert_eq!((events(&recording)[0].as_str(), codes(&recording)), ("0.00 go", vec!["truncated"]));
}

#[test]
fn a_block_that_states_no_length_is_not_lost_in_silence() {
    let recording = paused().patch(SECOND + 0x1c, &[0]).open();
    assert_eq!((recording.duration_s(), codes(&recording)), (1.0, vec!["trailing_data"]));
}

#[test]
fn missing_companions_are_reported() {
    let recording = Sample::of("plain.EEG").without(".21E").without(".LOG").open();
    assert_eq!(used(&recording), ["Fp2", "Cz", "O1"]);
    assert_eq!(codes(&recording), ["missing_file"; 2]);
}

#[test]
fn a_name_decides_what_is_eeg_but_never_the_scale() {
    for name in ["E", "X1", "X12/BP1", "$A2", "BN1", "ECG"] {
        let recording = Sample::of("plain.EEG").replace(".21E", "=Cz", &format!("={name}")).open();
        assert_eq!(used(&recording), ["Fp1", "O1"], "{name}");
        assert_planted(&recording);
    }

    // A spare input that a clinic has put an electrode on.
    let spare = Sample::of("plain.EEG").patch(FIRST + 0x27 + 10, &[26]);
    assert_eq!(used(&spare.replace(".21E", "0017=Cz", "0026=M1").open()), ["Fp1", "M1", "O1"]);
}

#[test]
fn a_log_may_be_japanese() {
    let words = "安静閉眼にしてください";
    let (bytes, ..) = encoding_rs::SHIFT_JIS.encode(words);
    let sample = Sample::of("plain.EEG").change(".LOG", |log| {
        log[0x414..][..20].copy_from_slice(&bytes[..20]);
        log[0x514..][..2].copy_from_slice(&bytes[20..]);
    });
    assert_eq!(sample.open().events[0].description, words);
}

#[test]
fn the_marker_inputs_give_events() {
    let marked = Sample::of("plain.EEG").patch(FIRST + 0x27 + 40 + 50 * 10 + 8, &[4, 0]);
    assert_eq!(events(&marked.open())[0], "0.20 4");
}

#[test]
fn what_cannot_be_read_is_named() {
    let doubled = Sample::of("two_blocks.EEG").patch(0, b"EEG-1200A").patch(0x3ee, &[1]);
    for (sample, says) in [
        (paused().patch(SECOND + 0x27, &[5]), "its channels or its rate change"),
        (paused().patch(0x412 + 20, &(FIRST as u32).to_le_bytes()), "overlap"),
        (paused().patch(0, b"Version 3.0"), "through its `.vhdr`"),
        (doubled, "several blocks"),
    ] {
        let message = refusal(sample.try_open());
        assert!(message.contains(says), "{message}");
    }
}
