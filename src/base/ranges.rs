//! Cutting a length into pieces.

use std::ops::Range;

/// Consecutive ranges of at most `step` that cover `0..length`.
pub fn pieces(length: usize, step: usize) -> impl Iterator<Item = Range<usize>> {
    let step = step.max(1);
    (0..length).step_by(step).map(move |start| start..(start + step).min(length))
}
