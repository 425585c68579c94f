//! Writes EDF+ and BDF+ files with records of one second.

use chrono::NaiveTime;

use super::header::{FIELDS, Field};
use crate::recording::Event;

pub struct Trace<'a> {
    pub label: &'a str,
    pub unit: &'a str,
    pub rate_hz: usize,
    /// Values beyond plus or minus this are clipped.
    pub range: f32,
    pub values: &'a [f32],
}

pub struct Edf<'a> {
    /// Bytes per sample: 2 for EDF, 3 for BDF.
    pub width: usize,
    pub started: NaiveTime,
    /// When each record starts, in seconds.
    pub record_starts: Vec<usize>,
    pub traces: Vec<Trace<'a>>,
    pub events: &'a [Event],
}

/// A field of the header: cut to `width`, or padded with spaces.
fn put(out: &mut Vec<u8>, width: usize, value: impl ToString) {
    out.extend(value.to_string().bytes().chain(std::iter::repeat(b' ')).take(width));
}

impl Edf<'_> {
    /// Each record's start time, and the events that begin before the next record.
    fn annotations(&self) -> Vec<String> {
        let mut lists: Vec<String> =
            self.record_starts.iter().map(|start| format!("+{start}\x14\x14\0")).collect();
        for Event { onset_s, duration_s, description } in self.events {
            let record = self
                .record_starts
                .partition_point(|&start| start as f64 <= *onset_s)
                .saturating_sub(1);
            lists[record] += &format!("{onset_s:+.6}\x15{duration_s}\x14{description}\x14\0");
        }
        lists
    }

    /// The largest digital value.
    fn top(&self) -> i32 {
        if self.width == 2 { 32_767 } else { 8_388_607 }
    }

    /// The annotations are the last signal, with `list_samples` in each record.
    fn header(&self, list_samples: usize) -> Vec<u8> {
        let (family, version) =
            if self.width == 2 { ("EDF", b"0       ") } else { ("BDF", b"\xffBIOSEMI") };
        let gaps = self.record_starts.windows(2).any(|pair| pair[1] != pair[0] + 1);

        let mut out = version.to_vec();
        put(&mut out, 80, "X X X X");
        put(&mut out, 80, "Startdate X X X X");
        put(&mut out, 16, self.started.format("01.01.85%H.%M.%S"));
        put(&mut out, 8, 256 * (self.traces.len() + 2));
        put(&mut out, 44, format!("{family}+{}", if gaps { 'D' } else { 'C' }));
        put(&mut out, 8, self.record_starts.len());
        put(&mut out, 8, 1);
        put(&mut out, 4, self.traces.len() + 1);

        let label = format!("{family} Annotations");
        let annotations =
            Trace { label: &label, unit: "", rate_hz: list_samples, range: 1.0, values: &[] };
        for (field, width) in FIELDS {
            for trace in self.traces.iter().chain([&annotations]) {
                let value = match field {
                    Field::Label => trace.label.to_owned(),
                    Field::Unit => trace.unit.to_owned(),
                    Field::PhysicalMin => (-trace.range).to_string(),
                    Field::PhysicalMax => trace.range.to_string(),
                    // Annotations state the whole range, and signals one that is symmetric.
                    Field::DigitalMin if trace.values.is_empty() => (-self.top() - 1).to_string(),
                    Field::DigitalMin => (-self.top()).to_string(),
                    Field::DigitalMax => self.top().to_string(),
                    Field::Samples => trace.rate_hz.to_string(),
                    Field::Transducer | Field::Filters | Field::Reserved => String::new(),
                };
                put(&mut out, width, value);
            }
        }
        out
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let lists = self.annotations();
        let list_samples = lists.iter().map(String::len).max().unwrap_or(0).div_ceil(self.width);
        let top = f64::from(self.top());

        let mut out = self.header(list_samples);
        for (record, list) in lists.iter().enumerate() {
            for trace in &self.traces {
                for value in &trace.values[record * trace.rate_hz..][..trace.rate_hz] {
                    let share = f64::from(value / trace.range).clamp(-1.0, 1.0);
                    let digital = (share * top).round() as i32;
                    out.extend_from_slice(&digital.to_le_bytes()[..self.width]);
                }
            }
            out.extend(list.bytes().chain(std::iter::repeat(0)).take(list_samples * self.width));
        }
        out
    }
}
