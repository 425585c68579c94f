//! An account of one recording's time: what is in a window, and why the rest is not.
//!
//! Steps enter spans in any order, and spans may overlap. The account that comes out has each
//! moment from the first sample to the last exactly once.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::recording::Segment;

/// What became of some time. Where several hold, the first in this order counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Pause,
    /// A window of speech joins the person's turns, and has nothing of the time between them.
    OutsideTurns,
    Window,
    Padding,
    Cropped,
    MarkedBad,
    Rejected,
    LostGaze,
    /// The recording that gives the windows their clock was not running.
    Unpaired,
    OutsideBlocks,
    OutsideEvents,
    Stride,
    /// What nothing else accounts for: the end of a segment or a block, too short for a window.
    Remainder,
}

impl Status {
    pub fn name(self) -> String {
        let name = serde_json::to_value(self).expect("a status is JSON");
        name.as_str().expect("a status is a word").to_owned()
    }
}

/// A status, and the time at which it ends. It begins where the one before it ends, or at 0.
pub type Stretch = (Status, f64);

pub struct Ledger {
    end_s: f64,
    /// A stretch that is shorter than a sample is rounding, and goes to its neighbour.
    pub sample_s: f64,
    entries: Vec<(Status, Range<f64>)>,
}

impl Ledger {
    pub fn new(segments: &[Segment], rate_hz: f64) -> Self {
        let span = |segment: &Segment| segment.start_s..segment.start_s + segment.duration_s;
        let end_s = segments.iter().map(|segment| span(segment).end).fold(0.0, f64::max);

        let mut ledger = Self { end_s, sample_s: 1.0 / rate_hz, entries: Vec::new() };
        ledger.enter_outside(Status::Pause, segments.iter().map(span).collect());
        ledger
    }

    pub fn enter(&mut self, status: Status, span_s: Range<f64>) {
        let span_s = span_s.start.max(0.0)..span_s.end.min(self.end_s);
        if !span_s.is_empty() {
            self.entries.push((status, span_s));
        }
    }

    /// Enters all time that is in none of these spans.
    pub fn enter_outside(&mut self, status: Status, mut spans_s: Vec<Range<f64>>) {
        spans_s.sort_by(|a, b| a.start.total_cmp(&b.start));

        let mut from_s = 0.0;
        for span_s in spans_s {
            self.enter(status, from_s..span_s.start);
            from_s = span_s.end.max(from_s);
        }
        self.enter(status, from_s..self.end_s);
    }

    /// Enters what became of a recording that goes with the one whose account is `main`. Of that
    /// one's windows, those at `used_s` have its data, and the others lack it for the reason
    /// `unused`. `own_time` leads from the main clock to its own.
    pub fn follow(
        &mut self,
        main: &[Stretch],
        used_s: &[Range<f64>],
        unused: Status,
        own_time: impl Fn(f64) -> f64,
    ) {
        let own = |span_s: &Range<f64>| own_time(span_s.start)..own_time(span_s.end);
        for span_s in used_s {
            self.enter(Status::Window, own(span_s));
        }

        let mut paired_s = Vec::new();
        for (status, span_s) in spans(main).filter(|(status, _)| *status != Status::Pause) {
            self.enter(if status == Status::Window { unused } else { status }, own(&span_s));
            paired_s.push(own(&span_s));
        }
        self.enter_outside(Status::Unpaired, paired_s);
    }

    pub fn account(&self) -> Vec<Stretch> {
        // Each edge changes the number of open spans of its status.
        let mut edges = vec![(0.0, Status::Remainder, 1), (self.end_s, Status::Remainder, 0)];
        for (status, span_s) in &self.entries {
            edges.extend([(span_s.start, *status, 1), (span_s.end, *status, -1)]);
        }
        edges.sort_by(|a, b| a.0.total_cmp(&b.0));

        let mut open: BTreeMap<Status, i32> = BTreeMap::new();
        let mut exact = Vec::new();
        for [(start_s, status, change), (end_s, ..)] in edges.array_windows() {
            *open.entry(*status).or_default() += change;
            let first = open.iter().find(|(_, count)| **count > 0);
            if let Some((&status, _)) = first.filter(|_| end_s > start_s) {
                extend(&mut exact, status, *end_s);
            }
        }

        let mut account: Vec<Stretch> = Vec::new();
        for (status, span_s) in spans(&exact) {
            let end_s = (span_s.end * 1e6).round() / 1e6;
            if span_s.end - span_s.start >= 0.999 * self.sample_s {
                extend(&mut account, status, end_s);
            } else if let Some(last) = account.last_mut() {
                last.1 = end_s;
            }
        }
        account
    }
}

fn extend(account: &mut Vec<Stretch>, status: Status, end_s: f64) {
    match account.last_mut() {
        Some(last) if last.0 == status => last.1 = end_s,
        _ => account.push((status, end_s)),
    }
}

/// Each stretch of an account with its start and end.
pub fn spans(account: &[Stretch]) -> impl Iterator<Item = (Status, Range<f64>)> {
    let starts_s = std::iter::once(0.0).chain(account.iter().map(|(_, end_s)| *end_s));
    account.iter().zip(starts_s).map(|(&(status, end_s), start_s)| (status, start_s..end_s))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::quick;

    const ENTERED: [Status; 4] =
        [Status::Window, Status::MarkedBad, Status::Rejected, Status::OutsideBlocks];

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn each_second_has_the_first_status_that_holds_for_it(
            entries in prop::collection::vec((0..4_usize, -5..45_i32, 0..12_i32), 0..12),
        ) {
            let segment = |start_s, duration_s| Segment { start_s, duration_s };
            let mut ledger = Ledger::new(&[segment(0.0, 15.0), segment(20.0, 20.0)], 100.0);
            for &(status, start, length) in &entries {
                ledger.enter(ENTERED[status], f64::from(start)..f64::from(start + length));
            }

            let mut seconds = Vec::new();
            for (status, span_s) in spans(&ledger.account()) {
                seconds.extend((span_s.start as i32..span_s.end as i32).map(|_| status));
            }

            let expected = (0..40).map(|second| {
                let holding = entries.iter().filter(|(_, start, length)| {
                    (*start..start + length).contains(&second)
                });
                let pause = (15..20).contains(&second).then_some(Status::Pause);
                let statuses = holding.map(|(status, ..)| ENTERED[*status]).chain(pause);
                statuses.min().unwrap_or(Status::Remainder)
            });
            prop_assert_eq!(seconds, expected.collect::<Vec<_>>());
        }
    }

    #[test]
    fn less_than_a_sample_between_windows_is_no_stretch() {
        let mut ledger = Ledger::new(&[Segment { start_s: 0.0, duration_s: 8.02 }], 100.0);
        ledger.enter(Status::Window, 0.001..4.0);
        ledger.enter(Status::Window, 4.004..8.0);
        assert_eq!(ledger.account(), [(Status::Window, 8.0), (Status::Remainder, 8.02)]);
    }
}
