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
    /// Each run of records without a gap, and its start.
    pub runs: Vec<(f64, Range<usize>)>,
    pub events: Vec<Event>,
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
    Some((
        text::number(onset).filter(|onset| onset.abs() < 1e10)?,
        text::number(duration)?,
        parts.collect(),
    ))
}

pub fn read(file: &dyn File, header: &Header, findings: &mut Vec<Finding>) -> Result<Timeline> {
    let mut starts = vec![None; header.records];
    let (mut events, mut damaged) = (Vec::new(), 0);
    for (nth, signal) in header.signals.iter().filter(|signal| signal.is_annotations()).enumerate()
    {
        each_record(file, header, signal, |record, bytes| {
            let lists = bytes.split(|&byte| byte == 0).take_while(|list| !list.is_empty());
            for (position, list) in lists.enumerate() {
                let Some((onset_s, duration_s, texts)) = parse_list(list) else {
                    damaged += 1;
                    continue;
                };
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
    for signal in header
        .signals
        .iter()
        .filter(|signal| ["status", "trigger"].contains(&signal.label.to_lowercase().as_str()))
    {
        triggers(file, header, signal, &runs, &mut events)?;
    }
    Ok(Timeline { first_s, runs, events })
}

fn runs(
    header: &Header,
    starts: &[Option<f64>],
    findings: &mut Vec<Finding>,
) -> Result<Vec<(f64, Range<usize>)>> {
    let whole = vec![(0.0, 0..header.records)];
    let fastest = header
        .signals
        .iter()
        .filter(|signal| !signal.is_annotations())
        .map(|signal| signal.samples)
        .max();
    let Some(fastest) = fastest else { return Ok(whole) };
    let tolerance_s = (0.5 * header.record_s / fastest as f64).max(1e-3).min(header.record_s / 2.0);
    let starts: Option<Vec<f64>> = starts.iter().copied().collect();
    let ordered = |starts: &Vec<f64>| {
        starts.windows(2).all(|pair| pair[1] - pair[0] > header.record_s - tolerance_s)
    };
    let Some(starts) = starts.filter(ordered) else {
        if header.discontinuous {
            return Err(Error::input(
                "corrupt",
                "the file is discontinuous, and the times of its records are missing or out of order",
            ));
        }
        return Ok(whole);
    };
    let mut runs = vec![(0.0, 0..1)];
    for record in 1..starts.len() {
        match runs.last_mut() {
            Some((_, run))
                if starts[record] - starts[record - 1] < header.record_s + tolerance_s =>
            {
                run.end += 1
            }
            _ => runs.push((starts[record] - starts[0], record..record + 1)),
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

/// An event wherever the trigger code changes to one that is not zero. BioSemi keeps the amplifier's
/// state in the top byte.
fn triggers(
    file: &dyn File,
    header: &Header,
    signal: &Signal,
    runs: &[(f64, Range<usize>)],
    events: &mut Vec<Event>,
) -> Result<()> {
    let mut previous = None;
    let gain = (signal.physical[1] - signal.physical[0]) / (signal.digital[1] - signal.digital[0]);
    each_record(file, header, signal, |record, bytes| {
        let (start_s, run) = &runs[runs.partition_point(|(_, run)| run.end <= record)];
        for (index, sample) in bytes.chunks_exact(header.width).enumerate() {
            let code = match *sample {
                [low, high] => (signal.physical[0]
                    + (f64::from(i16::from_le_bytes([low, high])) - signal.digital[0]) * gain)
                    .round() as i32,
                _ => sample_24(sample) & 0xffff,
            };
            if previous.replace(code).is_some_and(|previous| previous != code) && code != 0 {
                let records = (record - run.start) as f64 + index as f64 / signal.samples as f64;
                events.push(Event {
                    onset_s: start_s + records * header.record_s,
                    duration_s: 0.0,
                    description: code.to_string(),
                });
            }
        }
    })
}
