//! The stretches of an EEG recording that its events mark as bad. No window overlaps one, and no
//! step learns from them.

use std::ops::Range;

use super::chain::Chain;
use crate::base::settings::Pattern;
use crate::recording::{Event, Recording, pieces};

/// Files round an event's times, so an overlap of less than this share of a sample is none.
const ROUNDING: f64 = 0.7;

#[derive(Default)]
pub struct BadStretches {
    /// In order and apart. One may be a single moment.
    pub spans: Vec<Range<f64>>,
    rounding_s: f64,
}

impl BadStretches {
    /// By the events that match `pattern`, or without one by [`Event::is_bad`].
    pub fn of(recording: &Recording, pattern: Option<&Pattern>) -> Self {
        let is_bad = |event: &&Event| match pattern {
            Some(pattern) => pattern.0.is_match(&event.description),
            None => event.is_bad(),
        };

        let mut spans: Vec<Range<f64>> = Vec::new();
        for event in recording.events.iter().filter(is_bad) {
            let end_s = event.onset_s + event.duration_s.max(0.0);
            match spans.last_mut() {
                Some(last) if event.onset_s <= last.end => last.end = last.end.max(end_s),
                _ => spans.push(event.onset_s..end_s),
            }
        }

        let eeg = recording.channels.iter().filter(|channel| channel.primary);
        let rate_hz = eeg.map(|channel| channel.rate_hz).fold(1.0, f64::max);
        Self { spans, rounding_s: ROUNDING / rate_hz }
    }

    /// Whether one lies in this time, or reaches into it.
    pub fn touch(&self, time_s: Range<f64>) -> bool {
        let over = self.spans.partition_point(|span| span.end <= time_s.start + self.rounding_s);
        self.spans.get(over).is_some_and(|span| span.start < time_s.end - self.rounding_s)
    }

    /// The runs of a lane's samples that lie in none.
    fn good_samples(&self, chain: &Chain, lane: usize) -> Vec<Range<usize>> {
        let lane = &chain.lanes[lane];
        let sample_at = |time_s: f64| {
            (((time_s - chain.start_s) * lane.rate_hz).round() as usize).min(lane.length)
        };

        let mut runs = Vec::new();
        let mut first = 0;
        for span in self.spans.iter().filter(|span| !span.is_empty()) {
            runs.push(first..sample_at(span.start));
            first = sample_at(span.end);
        }
        runs.push(first..lane.length);
        runs.retain(|run| !run.is_empty());
        runs
    }

    /// Those runs in pieces of at most `step`.
    pub fn good_pieces(&self, chain: &Chain, lane: usize, step: usize) -> Vec<Range<usize>> {
        let mut all = Vec::new();
        for run in self.good_samples(chain, lane) {
            let moved = |piece: Range<usize>| run.start + piece.start..run.start + piece.end;
            all.extend(pieces(run.len(), step).map(moved));
        }
        all
    }
}
