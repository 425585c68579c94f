//! Places where a recording was paused or put together. Each begins a segment, so that no filter
//! and no window spans it. No sample is lost or moved.

use std::ops::Range;

use super::text;
use crate::base::error::Result;
use crate::recording::{Event, Finding, Recording, Samples, Segment};

/// What MNE, EEGLAB and BrainVision call a jump in the signal. The names outlive a conversion.
const MARKS: [&str; 6] =
    ["edge", "edge boundary", "bad boundary", "boundary", "new segment", "dc correction"];

/// Times that differ by less than this differ only by rounding.
const ROUNDING_S: f64 = 1e-7;

/// What MNE calls the samples that it fills in where none were recorded.
const FILLED: &str = "bad acq skip";

/// The times of the joins that events mark. Converters add a type, as in `Comment/boundary`.
pub fn marked(events: &[Event]) -> Vec<f64> {
    let mut times_s = Vec::new();
    for event in events {
        for part in event.description.split('/') {
            let name = text::fold(&part.replace('_', " "));
            if name == FILLED {
                times_s.extend([event.onset_s, event.onset_s + event.duration_s]);
            } else if MARKS.contains(&name.as_str()) {
                times_s.push(event.onset_s);
            }
        }
    }
    times_s
}

/// The finding that later times may be too early.
pub fn unknown_pauses(count: usize) -> Finding {
    let message = format!(
        "it has {count} pauses of unknown length; each begins a segment, \
         and the times after it count as if it had taken none"
    );
    Finding::warning("unknown_pause", message)
}

/// Moves events whose onsets count only recorded time past the pauses before them.
pub fn skip_pauses(events: &mut [Event], segments: &[Segment]) {
    let mut recorded_starts_s = Vec::new();
    let mut recorded_s = 0.0;
    for segment in segments {
        recorded_starts_s.push(recorded_s);
        recorded_s += segment.duration_s;
    }

    for event in events {
        let begun =
            recorded_starts_s.partition_point(|&start_s| start_s < event.onset_s + ROUNDING_S);
        let Some(own) = begun.checked_sub(1) else { continue };
        let paused_s = segments[own].start_s - recorded_starts_s[own];
        if paused_s > ROUNDING_S {
            event.onset_s += paused_s;
        }
    }
}

/// A stretch of one of the reader's own segments.
struct Piece {
    segment: usize,
    from_s: f64,
    to_s: f64,
}

struct Divided {
    samples: Box<dyn Samples>,
    rates_hz: Vec<f64>,
    wholes: Vec<Segment>,
    pieces: Vec<Piece>,
}

impl Samples for Divided {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let piece = &self.pieces[segment];
        let rate_hz = channels.first().map_or(0.0, |&channel| self.rates_hz[channel]);

        // In a slower channel a join falls between samples, and rounding must not pass the end.
        let length = ((piece.to_s - piece.from_s) * rate_hz).round() as usize;
        let latest = self.wholes[piece.segment].samples(rate_hz).saturating_sub(length);
        let first = ((piece.from_s * rate_hz).round() as usize).min(latest);
        self.samples.read(piece.segment, channels, first + range.start..first + range.end)
    }
}

/// Begins a segment at each of these times, unless one begins or ends within a sample of it.
pub fn divide(mut recording: Recording, mut joins_s: Vec<f64>) -> Recording {
    let rates_hz: Vec<f64> = recording.channels.iter().map(|channel| channel.rate_hz).collect();
    let rate_hz = rates_hz.iter().copied().fold(0.0, f64::max);
    joins_s.retain(|time_s| time_s.is_finite());
    joins_s.sort_by(f64::total_cmp);

    let mut pieces = Vec::new();
    let mut joins_s = joins_s.into_iter().peekable();
    for (segment, whole) in recording.segments.iter().enumerate() {
        let last = whole.samples(rate_hz) as f64 - 1.0;
        let mut first = 0.0;
        let mut from_s = 0.0;
        while let Some(join_s) = joins_s.next_if(|&at_s| at_s < whole.start_s + whole.duration_s) {
            // EEGLAB puts a join halfway between two samples, and the later one follows it.
            let sample = ((join_s - whole.start_s) * rate_hz + 0.1).round();
            if first + 1.0 < sample && sample < last {
                pieces.push(Piece { segment, from_s, to_s: sample / rate_hz });
                first = sample;
                from_s = sample / rate_hz;
            }
        }
        pieces.push(Piece { segment, from_s, to_s: whole.duration_s });
    }
    if pieces.len() == recording.segments.len() {
        return recording;
    }

    let wholes = std::mem::take(&mut recording.segments);
    for piece in &pieces {
        recording.segments.push(Segment {
            start_s: wholes[piece.segment].start_s + piece.from_s,
            duration_s: piece.to_s - piece.from_s,
        });
    }
    recording.samples = Box::new(Divided { samples: recording.samples, rates_hz, wholes, pieces });
    recording
}
