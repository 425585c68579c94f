//! The events of a `.LOG` file. Their times count only what was recorded, without the pauses.

use crate::base::error::Result;
use crate::formats::binary::Number;
use crate::formats::part::{Part, until_zero};
use crate::formats::{File, limits, text};
use crate::recording::{Event, Finding};

/// An entry has 20 bytes of text, and then its time as digits.
const ENTRY_BYTES: usize = 45;
const TEXT_BYTES: usize = 20;
/// A second block, so many places further on, may have more text and the fractions of seconds.
const SECOND_BLOCKS: u64 = 22;

type Entry = [u8; ENTRY_BYTES];

/// The entries of the block at a place in the header's list; `None` if the file ends before them.
fn entries(log: &dyn File, place: u64) -> Result<Option<Vec<Entry>>> {
    let Some(pointer) = Part::if_there(log, 0x92 + 20 * place, 4)? else { return Ok(None) };
    let start = pointer.count(Number::U32, 0);
    if start == 0 {
        return Ok(Some(Vec::new()));
    }

    let Some(head) = Part::if_there(log, start, 0x14)? else { return Ok(None) };
    let length = usize::from(head.byte(0x12)) * ENTRY_BYTES;
    let block = Part::if_there(log, start + 0x14, length)?;
    Ok(block.map(|block| block.bytes(0, length).as_chunks().0.to_vec()))
}

fn digits(bytes: &[u8]) -> Option<f64> {
    Some(std::str::from_utf8(bytes).ok()?.parse::<u32>().ok()?.into())
}

fn onset_s(entry: &Entry, second: Option<&Entry>) -> Option<f64> {
    let [hours, minutes, seconds] = [20, 22, 24].map(|at| digits(&entry[at..at + 2]));
    let microseconds = second.and_then(|second| digits(&second[24..30])).unwrap_or(0.0);
    Some(3600.0 * hours? + 60.0 * minutes? + seconds? + microseconds / 1e6)
}

pub fn events(file: &dyn File, findings: &mut Vec<Finding>) -> Result<Vec<Event>> {
    let log = file.whole("the file", limits::HEADER_BYTES)?;
    let blocks = Part::if_there(&log, 0x91, 1)?.map(|count| u64::from(count.byte(0)));
    let mut is_damaged = blocks.is_none();
    let blocks = blocks.unwrap_or(0);

    let mut onsets_s = Vec::new();
    // A line for each event, so that one guess of the encoding holds for all.
    let mut lines = Vec::new();
    for place in 0..blocks {
        let Some(own) = entries(&log, place)? else {
            is_damaged = true;
            continue;
        };
        let seconds = match blocks {
            ..SECOND_BLOCKS => entries(&log, place + SECOND_BLOCKS)?,
            _ => Some(Vec::new()),
        };
        is_damaged |= seconds.is_none();
        let seconds = seconds.filter(|seconds| seconds.len() == own.len()).unwrap_or_default();

        for (at, entry) in own.iter().enumerate() {
            let Some(onset_s) = onset_s(entry, seconds.get(at)) else {
                is_damaged = true;
                continue;
            };
            onsets_s.push(onset_s);

            let more = seconds.get(at).map_or(&[][..], |second| &second[..TEXT_BYTES]);
            let whole = [&entry[..TEXT_BYTES], more].concat();
            lines.extend(until_zero(&whole).iter().map(|&byte| byte.max(b' ')));
            lines.push(b'\n');
        }
    }

    if is_damaged {
        let message = "its log is damaged or cut short, so events may be missing or a second early";
        findings.push(Finding::warning("truncated", message));
    }

    let lines = text::read(&lines, &[], findings);
    let event = |(onset_s, line): (f64, &str)| Event {
        onset_s,
        duration_s: 0.0,
        description: line.trim().to_owned(),
    };
    Ok(onsets_s.into_iter().zip(lines.lines()).map(event).collect())
}
