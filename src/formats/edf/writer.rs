//! Writes EDF+ and BDF+ files with records of one second.

use chrono::NaiveTime;

use super::header::FIELD_WIDTHS;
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

    pub fn to_bytes(&self) -> Vec<u8> {
        let lists = self.annotations();
        let list_samples = lists.iter().map(String::len).max().unwrap_or(0).div_ceil(self.width);
        let (family, top) = if self.width == 2 { ("EDF", 32_767) } else { ("BDF", 8_388_607) };
        let gaps = self.record_starts.windows(2).any(|pair| pair[1] != pair[0] + 1);
        let mut out = if self.width == 2 { b"0       ".to_vec() } else { b"\xffBIOSEMI".to_vec() };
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
        for (field, width) in FIELD_WIDTHS.into_iter().enumerate() {
            for trace in self.traces.iter().chain([&annotations]) {
                match field {
                    0 => put(&mut out, width, trace.label),
                    2 => put(&mut out, width, trace.unit),
                    3 => put(&mut out, width, -trace.range),
                    4 => put(&mut out, width, trace.range),
                    5 => put(&mut out, width, -top - i32::from(trace.values.is_empty())),
                    6 => put(&mut out, width, top),
                    8 => put(&mut out, width, trace.rate_hz),
                    _ => put(&mut out, width, ""),
                }
            }
        }
        for (record, list) in lists.iter().enumerate() {
            for trace in &self.traces {
                for value in &trace.values[record * trace.rate_hz..][..trace.rate_hz] {
                    let digital = (f64::from(value / trace.range).clamp(-1.0, 1.0) * f64::from(top))
                        .round() as i32;
                    out.extend_from_slice(&digital.to_le_bytes()[..self.width]);
                }
            }
            out.extend(list.bytes().chain(std::iter::repeat(0)).take(list_samples * self.width));
        }
        out
    }
}
