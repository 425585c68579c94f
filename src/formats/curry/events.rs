//! What happened during a Curry recording: the entries of its event file, and the trials and bad
//! blocks that its parameters list.

use super::DATA;
use super::blocks::Blocks;
use crate::base::error::Result;
use crate::formats::binary::corrupt;
use crate::formats::{File, limits, text};
use crate::recording::{Event, Finding, Segment};

/// The type of an impedance check, during which the amplifier gives no EEG.
const IMPEDANCE_CHECK: f64 = 700_010.0;

fn numbers(line: &str) -> Vec<f64> {
    line.split_whitespace().map_while(text::number).collect()
}

/// An event is named by its remark, or else by its type.
pub fn of_file(file: &dyn File, rate_hz: f64, findings: &mut Vec<Finding>) -> Result<Vec<Event>> {
    let content = text::read(&file.whole("an event file", limits::HEADER_BYTES)?, &[], findings);
    let blocks = Blocks::parse(&content);
    let Some(rows) = blocks.list("NUMBER_LIST") else {
        let message = "its event file has no `NUMBER_LIST`, and so gives no events";
        findings.push(Finding::warning("left_out", message));
        return Ok(Vec::new());
    };
    if blocks.is_cut {
        findings.push(Finding::warning("truncated", "its event file is cut short"));
    }

    let remarks = blocks.list("REMARK_LIST").unwrap_or_default();
    let mut events = Vec::new();
    for (at, row) in rows.iter().filter(|row| !row.is_empty()).enumerate() {
        let cells = numbers(row);
        let [sample, _, kind, ..] = cells[..] else {
            return Err(corrupt(format!("event {} of its event file is not numbers", at + 1)));
        };
        let last_sample = cells.get(5).copied().unwrap_or(sample);

        let remark = remarks.get(at).filter(|remark| !remark.is_empty());
        let name = remark.cloned().unwrap_or_else(|| kind.to_string());
        events.push(Event {
            onset_s: sample / rate_hz,
            duration_s: (last_sample - sample).max(0.0) / rate_hz,
            description: if kind == IMPEDANCE_CHECK { format!("BAD_{name}") } else { name },
        });
    }
    Ok(events)
}

/// Each trial's label, at its trigger.
pub fn of_trials(parameters: &Blocks, trials: &[Segment]) -> Vec<Event> {
    let labels = parameters.list("EPOCH_LABELS").unwrap_or_default();
    let before_s = -parameters.number(DATA, "TriggerOffsetUsec").unwrap_or(0.0) / 1e6;

    let labelled = trials.iter().zip(labels).filter(|(_, label)| !label.is_empty());
    let event = |(trial, label): (&Segment, &String)| Event {
        onset_s: trial.start_s + before_s,
        duration_s: 0.0,
        description: label.clone(),
    };
    labelled.map(event).collect()
}

pub fn of_bad_blocks(parameters: &Blocks, rate_hz: f64) -> Vec<Event> {
    let row = |key| numbers(parameters.text("FUNCTIONAL_DATA", key));
    let count = parameters.number("FUNCTIONAL_DATA", "NumBadBlocks").unwrap_or(0.0);

    let blocks = row("BadBlockStart").into_iter().zip(row("BadBlockDuration"));
    let event = |(first, samples): (f64, f64)| Event {
        onset_s: first / rate_hz,
        duration_s: samples.max(0.0) / rate_hz,
        description: "BAD_block".to_owned(),
    };
    blocks.take(count as usize).map(event).collect()
}
