//! Windows that are cut at events.
//!
//! As in MNE, a window begins a whole number of samples from the sample nearest to its event. One
//! that would reach past the signal is neither padded nor moved: its event is reported.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::blocks::Block;
use crate::base::error::{Error, Result};
use crate::base::settings::{Pattern, Seconds};
use crate::recording::{Event, Finding};

/// One window at each of some events, in place of `length` and `stride`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Around {
    /// The events. The group `event` names a window's kind of event; without one, the whole
    /// description does.
    pub events: Pattern,
    /// The window's start, counted from the event: `-200ms`.
    pub from: Seconds,
    /// The window's end, counted from the event.
    pub to: Seconds,
}

/// Where a window lies.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub block: &'a Block,
    pub trial: Option<&'a Trial>,
}

impl<'a> From<&'a Block> for Place<'a> {
    fn from(block: &'a Block) -> Self {
        Self { block, trial: None }
    }
}

/// An event that should have a window.
pub struct Trial {
    pub event: String,
    pub onset_s: f64,
}

impl Around {
    /// The trials among `events`. An event that is listed twice is one trial.
    pub fn trials(&self, events: &[Event]) -> Vec<Trial> {
        let trial = |event: &Event| {
            let groups = self.events.0.captures(&event.description)?;
            let name = groups.name("event").map_or(&*event.description, |name| name.as_str());
            Some(Trial { event: name.to_owned(), onset_s: event.onset_s })
        };

        let mut trials: Vec<Trial> = events.iter().filter_map(trial).collect();
        trials.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s).then_with(|| a.event.cmp(&b.event)));
        trials.dedup_by(|a, b| a.onset_s == b.onset_s && a.event == b.event);
        trials
    }

    /// The first sample of a trial's window, if that is not before the segment's.
    pub fn first_sample(&self, trial: &Trial, segment_start_s: f64, rate_hz: f64) -> Option<usize> {
        let event = ((trial.onset_s - segment_start_s) * rate_hz).round();
        let first = event + (self.from.0 * rate_hz).round();
        (first >= 0.0).then_some(first as usize)
    }
}

/// The trials that begin in a block, each with that block. Fails if there is none.
pub fn places<'a>(trials: &'a [Trial], blocks: &'a [Block]) -> Result<Vec<Place<'a>>> {
    let place = |trial: &'a Trial| {
        // An event before the first sample is at the edge of a block that begins there.
        let holds = |block: &&Block| (block.start_s..block.end_s).contains(&trial.onset_s.max(0.0));
        Some(Place { block: blocks.iter().find(holds)?, trial: Some(trial) })
    };

    let places: Vec<Place> = trials.iter().filter_map(place).collect();
    match (places.len(), trials.len()) {
        (0, 0) => Err(Error::input("no_events", "none of its events matches `around.events`")),
        (0, _) => {
            Err(Error::input("no_events", "none of `around.events` is in one of the `blocks`"))
        }
        _ => Ok(places),
    }
}

/// The trials that have been given no window yet: the kinds of event at each onset.
#[derive(Default)]
pub struct Uncut(BTreeMap<u64, Vec<String>>);

impl Uncut {
    pub fn new(places: &[Place]) -> Self {
        let mut uncut = Self::default();
        for trial in places.iter().filter_map(|place| place.trial) {
            uncut.0.entry(trial.onset_s.to_bits()).or_default().push(trial.event.clone());
        }
        uncut
    }

    pub fn remove(&mut self, trial: &Trial) {
        self.0.remove(&trial.onset_s.to_bits());
    }

    /// What to say of the trials that are left, if any are.
    pub fn finding(&self) -> Option<Finding> {
        let (onset, events) = self.0.first_key_value()?;
        let message = format!(
            "{} of its events have no window, which would reach past the start, the end or a gap; \
             the first is `{}` at {:.3}s",
            self.0.values().map(Vec::len).sum::<usize>(),
            events[0],
            f64::from_bits(*onset),
        );
        Some(Finding::warning("event_at_edge", message))
    }
}
