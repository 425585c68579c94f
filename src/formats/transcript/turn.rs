//! A stretch of speech as a transcript has it, and the times that transcripts write.

use regex::Regex;

use crate::formats::text;
use crate::recording::{Finding, words};

/// The pace that words are given when nothing tells their time.
const WORDS_PER_S: f64 = 2.5;

/// Times are in seconds.
#[derive(Default)]
pub struct Turn {
    pub start: Option<f64>,
    pub end: Option<f64>,
    /// With its line ends, since a line may begin with its speaker.
    pub text: String,
    pub speaker: Option<String>,
}

impl Turn {
    pub fn word_count(&self) -> f64 {
        words::split(&self.text).count() as f64
    }

    /// How long its words take at an ordinary pace.
    pub fn usual_duration_s(&self) -> f64 {
        self.word_count() / WORDS_PER_S
    }
}

pub fn pattern(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

/// The seconds of a stamp like `01:02:03,500` or `3.5`, which settings may follow.
pub fn seconds(stamp: &str) -> Option<f64> {
    let mut total = 0.0;
    for part in stamp.split_whitespace().next()?.split(':') {
        total = 60.0 * total + text::number(part)?;
    }
    Some(total)
}

/// Gives every turn both times. One without a start follows the turn before it, and one without an
/// end lasts until the next begins.
pub fn fill_times(turns: &mut [Turn]) {
    let mut last_end = 0.0_f64;
    for at in 0..turns.len() {
        let next_start = turns.get(at + 1).and_then(|next| next.start);
        let turn = &mut turns[at];

        let latest = turn.end.or(next_start).unwrap_or(f64::INFINITY);
        let start = *turn.start.get_or_insert(last_end.min(latest));
        if turn.end.is_none() {
            let next_start = next_start.filter(|&next_start| next_start > start);
            turn.end = next_start.or(Some(start + turn.usual_duration_s()));
        }
        last_end = turn.end.unwrap_or(start);
    }
}

/// The finding that this many turns lack a time that their format has, if any do.
pub fn missing_times(count: usize) -> Option<Finding> {
    let message = format!("{count} turns lack a time, which is taken from the turns around them");
    (count > 0).then(|| Finding::warning("missing_time", message))
}
