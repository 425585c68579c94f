//! Samples in records of one size, in which each channel has its own kind of number, count and
//! scale. A read holds a few MiB of the file at a time, however large a record is.

use std::ops::Range;
use std::sync::Arc;

use super::File;
use super::binary::{Number, corrupt, finite};
use super::signals::Signals;
use crate::base::error::{Error, Result};
use crate::recording::{Modality, Recording, Samples, Segment, pieces};

/// Records are fetched in runs of about this size.
const READ_BYTES: usize = 4 << 20;

/// How a stored number becomes a value: `number * gain + offset`.
#[derive(Clone, Copy)]
pub struct Scale {
    pub gain: f64,
    pub offset: f64,
}

impl Scale {
    pub const NONE: Self = Self { gain: 1.0, offset: 0.0 };

    /// The one that takes a stored minimum and maximum to the physical ones.
    pub fn between(stored: [f64; 2], physical: [f64; 2]) -> Self {
        // Floats may state infinite limits.
        if stored == physical {
            return Self::NONE;
        }

        let gain = (physical[1] - physical[0]) / (stored[1] - stored[0]);
        Self { gain, offset: physical[0] - stored[0] * gain }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { gain: self.gain * factor, offset: self.offset * factor }
    }
}

/// One channel's place in every record.
struct Lane {
    number: Number,
    samples: usize,
    scale: Scale,
    /// In bytes from the start of a record.
    start: usize,
}

impl Lane {
    /// Where some of its samples lie in a record.
    fn bytes(&self, samples: &Range<usize>) -> Range<usize> {
        let width = self.number.bytes();
        self.start + samples.start * width..self.start + samples.end * width
    }

    fn decode(&self, bytes: &[u8], step: usize) -> Vec<f32> {
        let Scale { gain, offset } = self.scale;
        self.number.decode(bytes, step, false, |number| finite(number * gain + offset))
    }
}

/// Records that follow one another.
#[derive(Clone, Copy)]
pub struct Run {
    /// In bytes from the start of the file.
    pub start: u64,
    pub records: u64,
}

pub struct Records {
    file: Arc<dyn File>,
    lanes: Vec<Lane>,
    record_bytes: usize,
    /// One for each segment.
    runs: Vec<Run>,
}

impl Records {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self { file, lanes: Vec::new(), record_bytes: 0, runs: Vec::new() }
    }

    /// Adds a channel with so many samples in a record, at least one, behind those so far.
    pub fn add_channel(&mut self, number: Number, samples: usize, scale: Scale) {
        self.lanes.push(Lane { number, samples, scale, start: self.record_bytes });
        self.record_bytes += samples * number.bytes();
    }

    pub fn record_bytes(&self) -> u64 {
        self.record_bytes as u64
    }

    /// How many whole records the file has room for from `start` on.
    pub fn held(&self, start: u64) -> u64 {
        self.file.size().saturating_sub(start).checked_div(self.record_bytes()).unwrap_or(0)
    }

    /// The recording with a segment for each run, end to end.
    pub fn into_recording(
        self,
        format: &'static str,
        signals: Signals,
        runs: Vec<Run>,
        record_s: f64,
    ) -> Result<Recording> {
        if runs.is_empty() || runs.iter().any(|run| run.records == 0) {
            return Err(Error::input("empty", "it holds no samples"));
        }

        let mut segments = Vec::new();
        let mut before = 0;
        for run in &runs {
            let start_s = before as f64 * record_s;
            segments.push(Segment { start_s, duration_s: run.records as f64 * record_s });
            before += run.records;
        }

        let samples = Box::new(Self { runs, ..self });
        Ok(Recording {
            segments,
            findings: signals.findings,
            ..Recording::new(format, Modality::Eeg, signals.channels, 0.0, samples)
        })
    }
}

impl Samples for Records {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        if range.is_empty() {
            return Ok(vec![Vec::new(); channels.len()]);
        }

        let lanes: Vec<&Lane> = channels.iter().map(|&channel| &self.lanes[channel]).collect();
        let per_record = lanes.first().map_or(1, |lane| lane.samples);
        let first = range.start / per_record;
        let end = range.end.div_ceil(per_record);
        let run = self.runs[segment];
        if end as u64 > run.records {
            return Err(corrupt("its rates do not fit the length of its records"));
        }

        let place = |record: usize| run.start + record as u64 * self.record_bytes();
        let wanted = |record: usize| {
            let before = record * per_record;
            range.start.saturating_sub(before)..(range.end - before).min(per_record)
        };

        let mut out = vec![Vec::new(); lanes.len()];
        for piece in pieces(end - first, READ_BYTES / self.record_bytes) {
            let record = first + piece.start;

            // Of one record, which may hold the whole recording, only what is wanted is fetched.
            if piece.len() == 1 {
                let spans = lanes.iter().map(|lane| {
                    let within = lane.bytes(&wanted(record));
                    place(record) + within.start as u64..place(record) + within.end as u64
                });
                let fetched = self.file.read(&spans.collect::<Vec<_>>())?;
                for ((lane, out), bytes) in lanes.iter().zip(&mut out).zip(fetched) {
                    out.extend(lane.decode(&bytes, lane.number.bytes()));
                }
                continue;
            }

            let bytes = self.file.read_one(place(record)..place(first + piece.end))?;
            for (lane, out) in lanes.iter().zip(&mut out) {
                if per_record == 1 {
                    out.extend(lane.decode(&bytes[lane.start..], self.record_bytes));
                    continue;
                }
                for (record, bytes) in (record..).zip(bytes.chunks_exact(self.record_bytes)) {
                    let own = &bytes[lane.bytes(&wanted(record))];
                    out.extend(lane.decode(own, lane.number.bytes()));
                }
            }
        }
        Ok(out)
    }
}
