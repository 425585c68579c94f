use super::*;

/// Places in the header, and where the samples of four channels begin.
const TRAILER: usize = 12;
const LENGTH: usize = 864;
const DATA: usize = 1200;

/// Where an entry of `wide.cnt`'s event table begins.
fn entry(index: usize) -> usize {
    DATA + 8000 + 9 + 19 * index
}

fn stating(name: &str, frames: u32) -> Sample {
    Sample::of(name).patch(LENGTH, &frames.to_le_bytes())
}

#[test]
fn the_samples_tell_their_width_where_the_stated_length_is_nonsense() {
    for name in ["narrow.cnt", "wide.cnt", "blocks.cnt"] {
        for frames in [0, 17, 4_294_966_564] {
            let recording = stating(name, frames).open();
            assert_planted(&recording);
            assert_eq!(codes(&recording), [""; 0], "{name} {frames}");
            assert_eq!(events(&recording)[0], "0.40 7");
        }
    }
}

#[test]
fn samples_that_use_all_32_bits_are_not_taken_for_16() {
    let noise = crate::testing::noise(2000, 1);
    let data: Vec<u8> = noise.iter().flat_map(|own| ((own * 1e7) as i32).to_le_bytes()).collect();
    assert_eq!(spans(&stating("wide.cnt", 0).patch(DATA, &data).open()), ["0.00+2.00"]);
}

#[test]
fn a_width_in_doubt_is_reported_unless_the_trailer_states_it() {
    let flat = stating("wide.cnt", 0).patch(DATA, &[0; 8000]);
    assert_eq!(codes(&flat.open()), ["assumed_layout"]);

    let trailer = entry(5) as u32;
    let flagged = flat.patch(TRAILER, &trailer.to_le_bytes()).change(".cnt", |bytes| {
        bytes.extend([0; 52]);
        bytes.push(1);
    });
    let recording = flagged.open();
    assert_eq!((spans(&recording), codes(&recording).len()), (vec!["0.00+2.00".to_owned()], 0));

    assert_eq!(codes(&stating("wide.cnt", 1000).open()), ["assumed_layout"]);
}

#[test]
fn padding_is_left_out_but_no_samples_that_have_events() {
    let padded = stating("wide.cnt", 400).open();
    assert_eq!((padded.duration_s(), codes(&padded)), (1.6, vec!["trailing_data"]));
    assert_eq!(stating("wide.cnt", 300).open().duration_s(), 2.0);
}

#[test]
fn a_cut_file_gives_its_whole_samples_or_events() {
    let in_data = Sample::of("wide.cnt").cut(".cnt", 9 + 5 * 19 + 100 * 16 - 3).open();
    assert_eq!(codes(&in_data), ["truncated"]);
    assert_eq!(signal(&in_data, 1), planted(1)[..400]);

    // The stretch that was rejected now lasts to the end.
    let in_table = Sample::of("wide.cnt").cut(".cnt", 3).open();
    assert_eq!(codes(&in_table), ["truncated"]);
    assert_within(&[in_table.events[3].duration_s], &[0.8], 1e-9);
}

#[test]
fn pauses_and_dc_corrections_begin_segments() {
    let marked = Sample::of("wide.cnt").patch(entry(3) + 3, &[0xe0]).patch(entry(4) + 3, &[0xb0]);
    let recording = marked.open();
    assert_eq!(spans(&recording), ["0.00+1.20", "1.20+0.20", "1.40+0.60"]);
    assert_eq!(codes(&recording), ["unknown_pause"]);
    assert_planted(&recording);

    // Recordings end with such a mark.
    let end = (DATA as u32 + 8000).to_le_bytes();
    let ended =
        Sample::of("wide.cnt").patch(entry(4) + 3, &[0xe0]).patch(entry(4) + 4, &end).open();
    assert_eq!((ended.segments.len(), codes(&ended).len()), (1, 0));
}

#[test]
fn the_third_kind_of_table_counts_frames() {
    let counted = Sample::of("wide.cnt").patch(DATA + 8000, &[3, 19, 0, 0, 0]);
    let recording = counted.patch(entry(0) + 4, &101_u32.to_le_bytes()).open();
    assert_eq!(events(&recording), ["0.40 7"]);
}

#[test]
fn the_day_may_come_first_and_the_year_be_whole() {
    for text in ["25/03/20\0\0", "03/25/2020"] {
        let day = Sample::of("wide.cnt").patch(225, text.as_bytes()).open().facts.day;
        assert_eq!(day.unwrap().to_string(), "2020-03-25");
    }
}

#[test]
fn ants_cnt_is_named_with_a_way_to_convert_it() {
    for head in [&b"RIFF\x10\x20\0\0CNT "[..], b"RF64\x10\x20\0\0\0\0\0\0CNT ", b"EEP V2.0\n"] {
        let message = refusal(Sample::of("wide.cnt").patch(0, head).try_open());
        assert!(message.contains("ANT Neuro") && message.contains("read_raw_ant"), "{message}");
    }

    let text = Sample::of("wide.cnt").change(".cnt", |bytes| bytes.fill(b'a'));
    assert_eq!(refusal(text.try_open()), "it is not Neuroscan's CNT");
}
