//! The event table that follows a GDF file's records. It lists all positions, then all types, and
//! then, by its mode, channels, durations and time stamps.

use super::header::{self, Header};
use crate::base::error::Result;
use crate::formats::binary::Number;
use crate::formats::part::Part;
use crate::formats::{File, limits};
use crate::recording::{Event, Finding};

const HEAD_BYTES: u64 = 8;
/// The types that are no events: the first sample after a break, and a sample of a sparse signal.
const NEW_SEGMENT: usize = 0x7ffe;
const SPARSE_SAMPLE: usize = 0x7fff;

/// Where the recording went on after a break.
pub struct Resumed {
    /// Without the pauses before it.
    pub recorded_s: f64,
    /// With them, if it has a time stamp.
    pub clock_s: Option<f64>,
}

#[derive(Default)]
pub struct Table {
    /// At times without the pauses before them.
    pub events: Vec<Event>,
    /// In order of time.
    pub resumed: Vec<Resumed>,
}

impl Table {
    /// `fastest_hz` is the rate of positions in a table that states none.
    pub fn read(
        file: &dyn File,
        start: u64,
        header: &Header,
        fastest_hz: f64,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let mut without = |code, why: &str| {
            findings.push(Finding::warning(code, format!("{why}, and so it has no events")));
            Ok(Self::default())
        };
        if start == file.size() {
            return Ok(Self::default());
        }
        let Some(head) = Part::if_there(file, start, HEAD_BYTES as usize)? else {
            return without("truncated", "its event table is cut short");
        };

        let short = head.count(Number::U32, 0) >> 8;
        let (count, stated_hz) = if header.version < 1.94 {
            (head.count(Number::U32, 4) as usize, short as f64)
        } else {
            (short as usize, head.number(Number::F32, 4))
        };
        let rate_hz = if limits::RATE_HZ.contains(&stated_hz) { stated_hz } else { fastest_hz };

        let (has_durations, has_stamps) = match head.byte(0) {
            _ if count == 0 => return Ok(Self::default()),
            mode @ (1 | 3 | 5 | 7) => (mode & 2 > 0, mode & 4 > 0),
            _ => return without("left_out", "what follows its records is no event table"),
        };
        let before_stamps = if has_durations { 12 } else { 6 };
        let length = count * (before_stamps + 8 * usize::from(has_stamps));
        if start + HEAD_BYTES + length as u64 > file.size() {
            return without("truncated", "its event table is cut short");
        }
        limits::require_bytes("its event table", length as u64, limits::HEADER_BYTES)?;
        let columns = Part::read(file, start + HEAD_BYTES, length)?;

        let mut table = Self::default();
        for index in 0..count {
            let cell = |kind: Number, before: usize| {
                columns.number(kind, before * count + index * kind.bytes())
            };
            // Positions count from 1.
            let onset_s = (cell(Number::U32, 0).max(1.0) - 1.0) / rate_hz;
            let samples = if has_durations { cell(Number::U32, 8) } else { 0.0 };

            match cell(Number::U16, 4) as usize {
                SPARSE_SAMPLE => {}
                NEW_SEGMENT => {
                    let stamp = has_stamps.then(|| cell(Number::U64, before_stamps));
                    let times = stamp.and_then(header::time).zip(header.begun);
                    let clock_s = times.map(|(time, begun)| (time - begun).as_seconds_f64());
                    table.resumed.push(Resumed { recorded_s: onset_s, clock_s });
                }
                kind => {
                    let name = kind.checked_sub(1).and_then(|at| header.event_names.get(at));
                    table.events.push(Event {
                        onset_s,
                        duration_s: if samples > 1.0 { samples / rate_hz } else { 0.0 },
                        description: name.cloned().unwrap_or_else(|| kind.to_string()),
                    });
                }
            }
        }

        table.keep_real_breaks(fastest_hz);
        Ok(table)
    }

    /// BioSig marks every record of a discontinuous EDF file, also where no time was lost.
    fn keep_real_breaks(&mut self, fastest_hz: f64) {
        self.resumed.sort_by(|a, b| a.recorded_s.total_cmp(&b.recorded_s));

        // Stamps are rounded to milliseconds.
        let shortest_s = (0.5 / fastest_hz).max(0.0015);
        let mut paused_s = Some(0.0);
        self.resumed.retain(|resumed| {
            let now_s = resumed.clock_s.map(|clock_s| clock_s - resumed.recorded_s);
            let pause_s = now_s.zip(paused_s).map(|(now_s, before_s)| now_s - before_s);
            let is_break = pause_s.is_none_or(|pause_s| pause_s.abs() > shortest_s);
            if is_break {
                paused_s = now_s;
            }
            is_break
        });
    }
}
