//! When records and events happened: EDF+ annotation lists, and the trigger channel.

use std::ops::Range;

use super::header::{Header, Signal, field_text};
use super::{READ_BYTES, sample_24};
use crate::base::error::{Error, Result};
use crate::formats::{File, text};
use crate::recording::{Event, Finding, pieces};

pub struct Timeline {
    /// The first record's start after the header's start time.
    pub first_s: f64,
    pub runs: Vec<Run>,
    pub events: Vec<Event>,
    /// When a BioSemi amplifier went on after a pause.
    pub resumed_s: Vec<f64>,
}

/// BioSemi sets this bit of `Status` when it starts to save, and again after each pause.
const NEW_EPOCH: i32 = 1 << 16;
/// The bits that tell its speed and its model, and so never change.
const AMPLIFIER: i32 = 0b1010_1110 << 16;

/// Whether a signal's codes are read here, from its stored numbers.
pub fn is_status(label: &str) -> bool {
    ["status", "trigger"].contains(&label.to_lowercase().as_str())
}

/// Records without a gap.
pub struct Run {
    /// After the first record's start.
    pub start_s: f64,
    pub records: Range<usize>,
}

/// Shows `visit` one signal's bytes in every record.
fn each_record(
    file: &dyn File,
    header: &Header,
    signal: &Signal,
    mut visit: impl FnMut(usize, &[u8]),
) -> Result<()> {
    for run in pieces(header.records, READ_BYTES / header.record_bytes) {
        let starts = run.clone().map(|record| header.record_start(record) + signal.offset as u64);
        let ranges: Vec<_> =
            starts.map(|start| start..start + (signal.samples * header.width) as u64).collect();
        for (record, bytes) in run.zip(file.read(&ranges)?) {
            visit(record, &bytes);
        }
    }
    Ok(())
}

/// The onset, duration and texts of one list: `+onset[\x15duration]\x14text\x14text\x14`.
fn parse_list(list: &[u8]) -> Option<(f64, f64, Vec<String>)> {
    let mut parts = list.split(|&byte| byte == 0x14).map(field_text);
    let stamp = parts.next().filter(|stamp| stamp.starts_with(['+', '-']))?;
    let (onset, duration) = stamp.split_once('\x15').unwrap_or((&stamp, "0"));
    let onset_s = text::number(onset).filter(|onset_s| onset_s.abs() < 1e10)?;
    Some((onset_s, text::number(duration)?, parts.collect()))
}

pub fn read(file: &dyn File, header: &Header, findings: &mut Vec<Finding>) -> Result<Timeline> {
    let mut starts = vec![None; header.records];
    let mut events = Vec::new();
    let mut damaged = 0;
    for (nth, signal) in header.signals.iter().filter(|signal| signal.is_annotations()).enumerate()
    {
        each_record(file, header, signal, |record, bytes| {
            let lists = bytes.split(|&byte| byte == 0).take_while(|list| !list.is_empty());
            for (position, list) in lists.enumerate() {
                let Some((onset_s, duration_s, texts)) = parse_list(list) else {
                    damaged += 1;
                    continue;
                };
                // A record's very first list has no text, and says when the record starts.
                if nth == 0 && position == 0 && texts.first().is_none_or(String::is_empty) {
                    starts[record] = Some(onset_s);
                }
                let texts = texts.into_iter().filter(|text| !text.is_empty());
                events.extend(texts.map(|description| Event { onset_s, duration_s, description }));
            }
        })?;
    }
    if damaged > 0 {
        findings.push(Finding::warning(
            "damaged_annotations",
            format!("{damaged} annotations have no readable time, and are left out"),
        ));
    }

    let first_s = starts[0].unwrap_or(0.0);
    for event in &mut events {
        event.onset_s -= first_s;
    }

    let runs = runs(header, &starts, findings)?;
    let mut timeline = Timeline { first_s, runs, events, resumed_s: Vec::new() };
    for signal in header.signals.iter().filter(|signal| is_status(&signal.label)) {
        add_status(file, header, signal, &mut timeline)?;
    }
    Ok(timeline)
}

/// Divides the records at their gaps. Without usable `starts`, a continuous file is one run.
fn runs(header: &Header, starts: &[Option<f64>], findings: &mut Vec<Finding>) -> Result<Vec<Run>> {
    let whole = vec![Run { start_s: 0.0, records: 0..header.records }];
    let fastest = header
        .signals
        .iter()
        .filter(|signal| !signal.is_annotations())
        .map(|signal| signal.samples)
        .max();
    let Some(fastest) = fastest else { return Ok(whole) };

    // Half a sample, but at least a millisecond and at most half a record.
    let tolerance_s = (0.5 * header.record_s / fastest as f64).max(1e-3).min(header.record_s / 2.0);
    let starts: Option<Vec<f64>> = starts.iter().copied().collect();
    let ordered = |starts: &Vec<f64>| {
        starts.windows(2).all(|pair| pair[1] - pair[0] > header.record_s - tolerance_s)
    };
    let Some(starts) = starts.filter(ordered) else {
        if header.discontinuous {
            let message = "the file is discontinuous, \
                           and the times of its records are missing or out of order";
            return Err(Error::input("corrupt", message));
        }
        return Ok(whole);
    };

    let mut runs = vec![Run { start_s: 0.0, records: 0..1 }];
    for record in 1..starts.len() {
        let adjoins = starts[record] - starts[record - 1] < header.record_s + tolerance_s;
        match runs.last_mut() {
            Some(run) if adjoins => run.records.end += 1,
            _ => {
                runs.push(Run { start_s: starts[record] - starts[0], records: record..record + 1 })
            }
        }
    }

    if runs.len() > 1 && !header.discontinuous {
        let message = format!(
            "the file is marked continuous, but its record times have {} gaps; the gaps are kept",
            runs.len() - 1
        );
        findings.push(Finding::warning("unexpected_gaps", message));
    }
    Ok(runs)
}

/// From a stored number to the signal's value.
fn physical(signal: &Signal, digital: i32) -> f64 {
    let gain = (signal.physical[1] - signal.physical[0]) / (signal.digital[1] - signal.digital[0]);
    signal.physical[0] + (f64::from(digital) - signal.digital[0]) * gain
}

/// Whether a BDF signal's codes are its values, as general writers store them, and not its stored
/// numbers, as BioSemi does whatever range it states. Its values are then whole, and not all alike.
fn has_scaled_codes(file: &dyn File, header: &Header, signal: &Signal) -> Result<bool> {
    let step = (physical(signal, 1) - physical(signal, 0)).abs();
    let is_fine = step > 0.0 && step < 0.25;
    if header.width != 3 || !is_fine || signal.unit.eq_ignore_ascii_case("boolean") {
        return Ok(false);
    }

    let mut first = None;
    let mut are_whole = true;
    let mut differ = false;
    each_record(file, header, signal, |_, bytes| {
        for value in bytes.chunks_exact(3).map(|sample| physical(signal, sample_24(sample))) {
            are_whole &= (value - value.round()).abs() < 0.99 * step;
            differ |= *first.get_or_insert(value.round()) != value.round();
        }
    })?;
    Ok(are_whole && differ)
}

/// Adds an event wherever the trigger code changes to one that is not zero, and the pauses. BioSemi
/// keeps the amplifier's state in the top byte.
fn add_status(
    file: &dyn File,
    header: &Header,
    signal: &Signal,
    timeline: &mut Timeline,
) -> Result<()> {
    let is_scaled = has_scaled_codes(file, header, signal)?;
    let whole = |digital: i32| physical(signal, digital).round() as i32;
    let code_and_state = |sample: &[u8]| match *sample {
        [low, high] => (whole(i16::from_le_bytes([low, high]).into()), 0),
        _ => {
            let bits = if is_scaled { whole(sample_24(sample)) } else { sample_24(sample) };
            (bits & 0xffff, bits & 0xff_0000)
        }
    };

    let Timeline { runs, events, .. } = timeline;
    let mut resumed_s = Vec::new();
    let mut is_biosemi = signal.label.eq_ignore_ascii_case("status");
    let mut previous = None;
    each_record(file, header, signal, |record, bytes| {
        let run = &runs[runs.partition_point(|run| run.records.end <= record)];
        let time_s = |index: usize| {
            let records =
                (record - run.records.start) as f64 + index as f64 / signal.samples as f64;
            run.start_s + records * header.record_s
        };

        let samples = bytes.chunks_exact(header.width).map(code_and_state);
        for (index, (code, state)) in samples.enumerate() {
            let Some((last_code, last_state)) = previous.replace((code, state)) else { continue };
            if code != last_code && code != 0 {
                let description = code.to_string();
                events.push(Event { onset_s: time_s(index), duration_s: 0.0, description });
            }

            is_biosemi &= (state ^ last_state) & AMPLIFIER == 0;
            if is_biosemi && state & !last_state & NEW_EPOCH != 0 {
                resumed_s.push(time_s(index));
            }
        }
    })?;

    if is_biosemi {
        timeline.resumed_s.extend(resumed_s);
    }
    Ok(())
}
