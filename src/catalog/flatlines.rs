//! The stretches in which all EEG channels are constant, as they are where an amplifier lost its
//! connection or a script filled a gap.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::recording::{Finding, Modality, Recording};

/// Samples are compared this many at a time, so a stretch's ends are known to so many.
const CELL_SAMPLES: usize = 16;
const SHORTEST_S: f64 = 1.0;

/// What one channel's samples have shown so far. Places count the samples of all segments.
#[derive(Default)]
struct Channel {
    seen: usize,
    /// The latest run of one value.
    run: Range<usize>,
    value: f32,
    /// The earlier runs that were long enough.
    runs: Vec<Range<usize>>,
}

impl Channel {
    fn add(&mut self, samples: &[f32], shortest: usize) {
        for cell in samples.chunks(CELL_SAMPLES) {
            let start = self.seen;
            self.seen += cell.len();
            if cell.iter().any(|&sample| sample != cell[0]) {
                continue;
            }

            if self.run.end != start || self.value != cell[0] {
                self.end_run(shortest);
                self.run.start = start;
                self.value = cell[0];
            }
            self.run.end = self.seen;
        }
    }

    fn end_run(&mut self, shortest: usize) {
        if self.run.len() >= shortest {
            self.runs.push(self.run.clone());
        }
    }
}

/// Follows the EEG channels that have the first one's rate.
pub struct Flatlines {
    rate_hz: f64,
    /// By their place in the recording.
    channels: BTreeMap<usize, Channel>,
}

impl Flatlines {
    pub fn of(recording: &Recording) -> Self {
        let all = recording.channels.iter().enumerate();
        let eeg = all.filter(|(_, own)| own.primary && recording.modality == Modality::Eeg);
        let rate_hz = eeg.clone().next().map_or(1.0, |(_, first)| first.rate_hz);
        let alike = eeg.filter(|(_, own)| own.rate_hz == rate_hz);
        Self { rate_hz, channels: alike.map(|(at, _)| (at, Channel::default())).collect() }
    }

    fn shortest(&self) -> usize {
        ((SHORTEST_S * self.rate_hz) as usize).max(CELL_SAMPLES)
    }

    pub fn add(&mut self, channel: usize, samples: &[f32]) {
        let shortest = self.shortest();
        if let Some(channel) = self.channels.get_mut(&channel) {
            channel.add(samples, shortest);
        }
    }

    /// The warning, if there are any besides the padding and the stretches that are marked as bad.
    pub fn finding(self, recording: &Recording) -> Option<Finding> {
        let (rate_hz, shortest) = (self.rate_hz, self.shortest());
        let runs = self.channels.into_values().map(|mut channel| {
            channel.end_run(shortest);
            channel.runs
        });
        let mut shared = runs.reduce(|shared, own| overlaps(&shared, &own))?;
        shared.retain(|run| run.len() >= shortest);

        let timed = |run: &Range<usize>| {
            (time_s(recording, run.start, rate_hz), run.len() as f64 / rate_hz)
        };
        let mut stretches: Vec<(f64, f64)> = shared.iter().map(timed).collect();
        stretches.retain(|&(start_s, length_s)| !is_left_out(recording, start_s + length_s / 2.0));

        let (first_s, _) = stretches.first()?;
        let total_s: f64 = stretches.iter().map(|(_, length_s)| length_s).sum();
        let message = format!(
            "all channels are constant for {total_s:.0} s in all, first at {first_s:.0} s; \
             that time stays in the windows"
        );
        Some(Finding::warning("flatline", message))
    }
}

/// What lies in both lists, each of which is in order.
fn overlaps(ones: &[Range<usize>], others: &[Range<usize>]) -> Vec<Range<usize>> {
    let mut both = Vec::new();
    for one in ones {
        let later = &others[others.partition_point(|other| other.end <= one.start)..];
        let touching = later.iter().take_while(|other| other.start < one.end);
        both.extend(touching.map(|other| one.start.max(other.start)..one.end.min(other.end)));
    }
    both
}

fn time_s(recording: &Recording, mut place: usize, rate_hz: f64) -> f64 {
    for segment in &recording.segments {
        match place.checked_sub(segment.samples(rate_hz)) {
            Some(rest) => place = rest,
            None => return segment.start_s + place as f64 / rate_hz,
        }
    }
    f64::NAN
}

fn is_left_out(recording: &Recording, time_s: f64) -> bool {
    let mut bad = recording.events.iter().filter(|event| event.is_bad());
    recording.facts.padded_from_s.is_some_and(|padded_from_s| padded_from_s <= time_s)
        || bad.any(|event| (0.0..=event.duration_s).contains(&(time_s - event.onset_s)))
}
