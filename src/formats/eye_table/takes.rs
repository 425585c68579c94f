//! Tells apart the recordings or trials of one table that are each timed from their own start.
//! Sorting by time would shuffle them into one, so they are laid end to end.

use std::collections::HashMap;

use crate::base::error::{Error, Result};
use crate::dsp::stats::median;
use crate::formats::eye_samples::{Sample, usual_step};
use crate::recording::{Event, Finding};

/// Time begins anew only between this many samples in order. Fewer are rows out of place.
const MIN_SAMPLES: usize = 10;

/// Samples and events on one clock.
#[derive(Default)]
pub struct Take {
    pub samples: Vec<Sample>,
    pub events: Vec<Event>,
}

/// A sample or an event, with its row.
pub type InRow<T> = (usize, T);

/// Each row's take, by the name of its recording. A row without one goes with the row before.
pub fn by_name(names: &[&str]) -> Vec<usize> {
    let mut known = HashMap::new();
    let mut take = 0;
    let mut takes = Vec::new();
    for name in names {
        if !name.is_empty() {
            let next = known.len();
            take = *known.entry(name).or_insert(next);
        }
        takes.push(take);
    }
    takes
}

/// Each row's take, where a take begins as its samples' time goes back or its `named` one changes.
pub fn by_time(times: &[f64], samples: &[InRow<Sample>], named: &[usize]) -> Vec<usize> {
    let mut restarts = Vec::new();
    for around in samples.windows(2 * MIN_SAMPLES) {
        let (before, after) = around.split_at(MIN_SAMPLES);
        let time = |(_, sample): &InRow<Sample>| sample.time_s;
        let goes_back = time(&after[MIN_SAMPLES - 1]) < time(&before[0]);
        if !goes_back || !before.is_sorted_by_key(time) || !after.is_sorted_by_key(time) {
            continue;
        }

        // The events between the two go with the samples that are nearer in time.
        let last = before[MIN_SAMPLES - 1].0;
        let next = after[0].0;
        let is_later =
            |&row: &usize| (times[row] - times[next]).abs() < (times[row] - times[last]).abs();
        if named.get(last) == named.get(next) {
            restarts.push((last + 1..next).find(is_later).unwrap_or(next));
        }
    }

    let mut known = HashMap::new();
    let take = |row: usize| {
        let next = known.len();
        let restarted = restarts.partition_point(|&first| first <= row);
        *known.entry((named.get(row), restarted)).or_insert(next)
    };
    (0..times.len()).map(take).collect()
}

impl Take {
    /// The first and the last time. It has samples, and they are sorted.
    fn span(&self) -> [f64; 2] {
        [self.samples[0].time_s, self.samples[self.samples.len() - 1].time_s]
    }

    pub fn step(&self) -> f64 {
        usual_step(self.samples.iter().map(|sample| sample.time_s))
    }

    fn sort(&mut self) {
        self.samples.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    }

    /// Turns all its times into others.
    pub fn retime(&mut self, new_time: impl Fn(f64) -> f64) {
        for sample in &mut self.samples {
            sample.time_s = new_time(sample.time_s);
        }
        for event in &mut self.events {
            event.onset_s = new_time(event.onset_s);
        }
    }
}

fn overlap(takes: &[Take]) -> bool {
    let timed = takes.iter().filter(|take| !take.samples.is_empty());
    let mut spans: Vec<[f64; 2]> = timed.map(Take::span).collect();
    spans.sort_by(|a, b| a[0].total_cmp(&b[0]));
    spans.array_windows().any(|[earlier, later]| later[0] < earlier[1])
}

/// The takes on one clock, each with its samples sorted. Those that share a clock already are one.
pub fn arranged(
    samples: Vec<InRow<Sample>>,
    events: Vec<InRow<Event>>,
    take_of_row: &[usize],
    findings: &mut Vec<Finding>,
) -> Result<Vec<Take>> {
    let mut takes = Vec::new();
    takes.resize_with(take_of_row.iter().max().map_or(0, |last| last + 1), Take::default);
    for (row, sample) in samples {
        takes[take_of_row[row]].samples.push(sample);
    }
    for (row, event) in events {
        takes[take_of_row[row]].events.push(event);
    }
    for take in &mut takes {
        take.sort();
    }

    if !overlap(&takes) {
        let mut whole = Take::default();
        for take in takes {
            whole.samples.extend(take.samples);
            whole.events.extend(take.events);
        }
        whole.sort();
        return Ok(vec![whole]);
    }

    takes.retain(|take| !take.samples.is_empty());
    let step = median(takes.iter().map(Take::step));
    let has_own_rate =
        |take: &Take| take.samples.len() > 100 && (take.step() / step - 1.0).abs() > 0.1;
    if takes.iter().any(has_own_rate) {
        let message = "it holds several recordings at different rates; export a file for each";
        return Err(Error::input("several_recordings", message));
    }

    // A step is left free between takes, so that jitter cannot make their segments overlap.
    for at in 1..takes.len() {
        let shift = takes[at - 1].span()[1] + 2.0 * step - takes[at].span()[0];
        takes[at].retime(|time| time + shift);
    }
    let message = format!(
        "it holds {} recordings or trials whose time begins anew; they are read end to end, \
         each as a segment, so only the first keeps its times",
        takes.len()
    );
    findings.push(Finding::warning("several_recordings", message));
    Ok(takes)
}
