//! The event table of a CNT file: stimuli and responses, rejected stretches, and breaks in the
//! signal. Events have the names and the times that MNE gives them.

use super::Layout;
use crate::base::error::Result;
use crate::formats::binary::Number;
use crate::formats::part::Part;
use crate::formats::{File, limits};
use crate::recording::{Event, Finding};

const HEAD_BYTES: u64 = 9;

/// What the upper four bits of an entry's fourth byte say.
const DC_CORRECTION: u8 = 0xb;
const REJECT: u8 = 0xc;
const ACCEPT: u8 = 0xd;
const PAUSE: u8 = 0xe;

struct Entry {
    /// How many frames had been written when it happened.
    frame: u64,
    stimulus: u64,
    keyboard: u8,
    keypad: u8,
    mark: u8,
}

impl Entry {
    fn description(&self) -> String {
        match (self.keypad, self.keyboard) {
            (0, 0) => self.stimulus.to_string(),
            (0, key) => format!("Keyboard Response {key}"),
            (button, _) => format!("KeyPad Response {button}"),
        }
    }
}

/// Its entries, in order of time.
#[derive(Default)]
pub struct Table(Vec<Entry>);

impl Table {
    /// A table that is cut short gives its whole entries and a finding.
    pub fn read(
        file: &dyn File,
        layout: &Layout,
        number: Number,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let Some(start) = layout.table else { return Ok(Self::default()) };
        let Some(head) = Part::if_there(file, start, HEAD_BYTES as usize)? else {
            findings.push(Finding::warning("truncated", "it ends before its events"));
            return Ok(Self::default());
        };

        let kind = head.byte(0);
        let entry_bytes = match kind {
            1 => 8,
            2 | 3 => 19,
            _ => {
                let message = "its event table is of an unknown kind, and so it has no events";
                findings.push(Finding::warning("left_out", message));
                return Ok(Self::default());
            }
        };

        let stated = head.count(Number::U32, 1);
        let held = stated.min(file.size() - start - HEAD_BYTES);
        limits::require_bytes("its event table", held, limits::HEADER_BYTES)?;
        let table = Part::read(file, start + HEAD_BYTES, held as usize)?;
        let count = held as usize / entry_bytes;
        if held < stated {
            let message = format!("its event table ends after {count} events, of more");
            findings.push(Finding::warning("truncated", message));
        }

        let entry = |at: usize| {
            // The third kind is for large files, and counts frames in place of bytes.
            let place = table.count(Number::U32, at + 4);
            let of_bytes = place.saturating_sub(layout.start) / layout.frame_bytes(number);
            Entry {
                frame: if kind == 3 { place } else { of_bytes },
                stimulus: table.count(Number::U16, at),
                keyboard: table.byte(at + 2),
                keypad: table.byte(at + 3) & 15,
                mark: table.byte(at + 3) >> 4,
            }
        };
        let mut entries: Vec<Entry> = (0..count).map(|index| entry(index * entry_bytes)).collect();
        entries.sort_by_key(|entry| entry.frame);
        Ok(Self(entries))
    }

    pub fn last_frame(&self) -> u64 {
        self.0.last().map_or(0, |entry| entry.frame)
    }

    /// The times of the first samples after pauses.
    pub fn pauses_s(&self, rate_hz: f64) -> Vec<f64> {
        let pauses = self.0.iter().filter(|entry| entry.mark == PAUSE);
        pauses.map(|entry| entry.frame as f64 / rate_hz).collect()
    }

    /// A stretch that is rejected and never accepted again lasts until `end_s`.
    pub fn events(&self, rate_hz: f64, end_s: f64) -> Vec<Event> {
        let instant = |onset_s, description| Event { onset_s, duration_s: 0.0, description };
        let until = |begun: Event, end_s: f64| Event {
            duration_s: (end_s - begun.onset_s).max(0.0),
            ..begun
        };

        let mut events = Vec::new();
        let mut rejected = None;
        for entry in &self.0 {
            let onset_s = entry.frame.saturating_sub(1) as f64 / rate_hz;
            let description = entry.description();
            match entry.mark {
                REJECT => {
                    rejected.get_or_insert(instant(onset_s, format!("BAD_{description}")));
                }
                ACCEPT => events.extend(rejected.take().map(|begun| until(begun, onset_s))),
                // By this name it begins a segment, at the first sample after the jump.
                DC_CORRECTION => {
                    events.push(instant(entry.frame as f64 / rate_hz, "DC Correction".to_owned()));
                }
                _ => {}
            }

            let is_only_mark = (DC_CORRECTION..=PAUSE).contains(&entry.mark) && description == "0";
            if !is_only_mark {
                events.push(instant(onset_s, description));
            }
        }
        events.extend(rejected.map(|begun| until(begun, end_s)));
        events
    }
}
