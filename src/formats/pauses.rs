//! Puts the pauses back between segments that were read end to end. Segments never overlap, and
//! events keep their place among the samples.

use super::joins;
use crate::recording::Recording;

/// What a clock may be off by, since some give only whole seconds.
const CLOCK_S: f64 = 1.0;
const DAY_S: f64 = 86_400.0;

/// Moves each segment after the first to its stated start, in seconds since the first one's. A
/// start counts if it leaves room for the samples before it, and makes a pause of less than a day.
pub fn restore(recording: &mut Recording, later_starts_s: impl IntoIterator<Item = Option<f64>>) {
    let mut later_starts_s = later_starts_s.into_iter();
    let mut paused_s = 0.0;
    let mut unknown = 0;
    for segment in recording.segments.iter_mut().skip(1) {
        let earliest_s = segment.start_s + paused_s;
        match later_starts_s.next().flatten().map(|start_s| start_s - earliest_s) {
            Some(pause_s) if (-CLOCK_S..DAY_S).contains(&pause_s) => paused_s += pause_s.max(0.0),
            _ => unknown += 1,
        }
        segment.start_s += paused_s;
    }

    joins::skip_pauses(&mut recording.events, &recording.segments);
    if unknown > 0 {
        recording.findings.push(joins::unknown_pauses(unknown));
    }
}
