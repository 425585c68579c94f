//! EDF, EDF+ and BDF. Each signal keeps its own rate, gaps between records make segments, and only
//! the records that are asked for are decoded.

mod header;
mod timeline;
pub mod writer;

use std::ops::Range;
use std::sync::Arc;

use self::header::{Header, Signal};
use self::timeline::Run;
use super::signals::{Names, add_named_triggers, is_other_unit, is_trigger};
use super::{File, Hints, Voltage, joins};
use crate::base::error::Result;
use crate::base::simd::vectorised;
use crate::recording::{
    Channel, Facts, Finding, MICROVOLTS, Modality, Recording, Samples, Segment, Severity,
    electrodes, eye::Screen, pieces,
};

/// Records are fetched in runs of about this size.
const READ_BYTES: usize = 4 << 20;

/// How one signal's integers become values: `(digital - zero) * gain + offset`.
struct Scaled {
    signal: Signal,
    zero: i32,
    gain: f32,
    offset: f32,
}

struct Records {
    file: Arc<dyn File>,
    header: Header,
    channels: Vec<Scaled>,
    /// Each segment's first record.
    first_records: Vec<usize>,
}

pub fn read(file: Arc<dyn File>, hints: &Hints) -> Result<Recording> {
    let mut findings = Vec::new();
    let header = Header::read(file.as_ref(), &mut findings)?;
    let timeline = timeline::read(file.as_ref(), &header, &mut findings)?;

    let mut channels = Vec::new();
    let mut scaled = Vec::new();
    let mut names = Names::default();
    for signal in &header.signals {
        if signal.is_annotations() || signal.samples == 0 {
            continue;
        }

        let name = names.unique(&signal.label, &mut findings);
        if signal.is_dummy() {
            let message = format!(
                "`{name}` has an empty digital or physical range; \
                 it is read as constant, and left out unless picked"
            );
            findings.push(Finding::new(Severity::Info, "dummy_signal", message));
        }

        let is_eeg = !electrodes::is_auxiliary(&signal.label) && !is_other_unit(&signal.unit);
        let voltage = Voltage::parse(&signal.unit).or(hints.unit.filter(|_| is_eeg));
        let unit = match voltage {
            Some(_) => MICROVOLTS,
            None if is_eeg => "",
            None => &signal.unit,
        };
        channels.push(Channel {
            name,
            unit: unit.to_owned(),
            rate_hz: (signal.samples as f64 / header.record_s * 1e9).round() / 1e9,
            primary: is_eeg && !signal.is_dummy(),
        });
        scaled.push(Scaled::new(signal, voltage.map_or(1.0, Voltage::in_microvolts)));
    }

    let segment = |run: &Run| Segment {
        start_s: run.start_s,
        duration_s: run.records.len() as f64 * header.record_s,
    };
    let mut recording = Recording {
        format: header.format,
        modality: Modality::Eeg,
        channels,
        segments: timeline.runs.iter().map(segment).collect(),
        events: timeline.events,
        findings,
        started: header
            .started
            .map(|time| time + chrono::Duration::microseconds((timeline.first_s * 1e6) as i64)),
        screen: Screen::default(),
        facts: Facts { day: header.day, ..Facts::default() },
        samples: Box::new(Records {
            file,
            header,
            channels: scaled,
            first_records: timeline.runs.iter().map(|run| run.records.start).collect(),
        }),
    };

    let is_other_trigger = |&at: &usize| {
        let name = &recording.channels[at].name;
        is_trigger(name) && !timeline::is_status(name)
    };
    let triggers: Vec<usize> = (0..recording.channels.len()).filter(is_other_trigger).collect();
    add_named_triggers(&mut recording, &triggers)?;

    let mut recording = joins::divide(recording, timeline.resumed_s);
    let pauses = recording.segments.len() - timeline.runs.len();
    if pauses > 0 {
        recording.findings.push(joins::unknown_pauses(pauses));
    }
    Ok(recording)
}

fn sample_24(bytes: &[u8]) -> i32 {
    i32::from_le_bytes([0, bytes[0], bytes[1], bytes[2]]) >> 8
}

impl Scaled {
    /// `factor` turns the signal's unit into the channel's.
    fn new(signal: &Signal, factor: f64) -> Self {
        let [digital_min, digital_max] = signal.digital;
        let [physical_min, physical_max] = signal.physical;
        let gain = if signal.is_dummy() {
            0.0
        } else {
            (physical_max - physical_min) / (digital_max - digital_min)
        };

        // Counting from the middle of the range keeps small values precise in 32 bits.
        let zero = ((digital_min + digital_max) / 2.0).round().clamp(-1e7, 1e7);
        let offset = physical_min + (zero - digital_min) * gain;
        Self {
            signal: signal.clone(),
            zero: zero as i32,
            gain: (gain * factor) as f32,
            offset: (offset * factor) as f32,
        }
    }

    #[inline(always)]
    fn decode(&self, bytes: &[u8], width: usize, out: &mut [f32]) {
        let Self { zero, gain, offset, .. } = *self;
        if width == 2 {
            for (value, pair) in out.iter_mut().zip(bytes.as_chunks().0) {
                *value = (i32::from(i16::from_le_bytes(*pair)) - zero) as f32 * gain + offset;
            }
        } else {
            for (value, triple) in out.iter_mut().zip(bytes.chunks_exact(3)) {
                *value = (sample_24(triple) - zero) as f32 * gain + offset;
            }
        }
    }
}

impl Samples for Records {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let Header { width, record_bytes, .. } = self.header;
        let mut out: Vec<Vec<f32>> = channels.iter().map(|_| vec![0.0; range.len()]).collect();
        let per_record =
            channels.first().map_or(1, |&channel| self.channels[channel].signal.samples);
        let first = range.start / per_record;

        for run in pieces(range.end.div_ceil(per_record) - first, READ_BYTES / record_bytes) {
            let start = self.header.record_start(self.first_records[segment] + first + run.start);
            let bytes = self.file.read_one(start..start + (run.len() * record_bytes) as u64)?;
            let records = (first + run.start..).zip(bytes.chunks_exact(record_bytes));
            vectorised!(for (record, bytes) in records {
                let from = range.start.max(record * per_record);
                let to = range.end.min((record + 1) * per_record);
                for (&channel, out) in channels.iter().zip(&mut out) {
                    let channel = &self.channels[channel];
                    let bytes =
                        &bytes[channel.signal.offset + (from - record * per_record) * width..];
                    channel.decode(bytes, width, &mut out[from - range.start..to - range.start]);
                }
            });
        }
        Ok(out)
    }
}

#[cfg(test)]
mod tests;
