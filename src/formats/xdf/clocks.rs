//! XDF's time stamps on the recorder's clock, and without their jitter. The thresholds are
//! pyxdf's, but for that of a short pause.

use std::ops::Range;

use crate::formats::stamps::Clock;

/// Residuals beyond this count by their size, and not by their square.
const HUBER_S: f64 = 1e-4;
/// An offset that jumps by more than this marks a restart of the stream's computer.
const RESET_S: f64 = 1.0;
/// Stamps that jump by this much, and do not catch up, have lost samples between them.
const SHORT_PAUSE_S: f64 = 0.25;

/// `value` at `time`, with a slope.
#[derive(Clone, Copy)]
pub struct Line {
    time: f64,
    value: f64,
    pub slope: f64,
}

impl Line {
    pub fn at(&self, time: f64) -> f64 {
        self.value + self.slope * (time - self.time)
    }

    /// Weighted least squares. Points that give no slope give a level line.
    fn fit(
        points: impl Iterator<Item = (f64, f64)> + Clone,
        weight: impl Fn(f64, f64) -> f64,
    ) -> Self {
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            points.clone().map(|(x, y)| weight(x, y) * term(x, y)).sum::<f64>()
        };
        let total = sum(&|_, _| 1.0);
        let time = sum(&|x, _| x) / total;
        let value = sum(&|_, y| y) / total;
        let slope = sum(&|x, y| (x - time) * (y - value)) / sum(&|x, _| (x - time).powi(2));
        Self { time, value, slope: if slope.is_finite() { slope } else { 0.0 } }
    }

    /// Huber's regression, by least squares that are weighted anew from the last line's residuals.
    fn robust(points: &[(f64, f64)]) -> Self {
        let mut line = Self::fit(points.iter().copied(), |_, _| 1.0);
        for _ in 0..50 {
            let weight = move |x, y: f64| HUBER_S / (y - line.at(x)).abs().max(HUBER_S);
            line = Self::fit(points.iter().copied(), weight);
        }
        line
    }
}

/// Adds the measured offsets, as a line for each stretch between resets.
pub fn correct(mut times: &mut [f64], offsets: &[(f64, f64)]) {
    let mut stretches =
        offsets.chunk_by(|a, b| a.0 <= b.0 && (b.1 - a.1).abs() <= RESET_S).peekable();
    while let Some(own) = stretches.next() {
        let line = Line::robust(own);

        // A stretch ends at the first stamp that is no farther from the next one's start than from
        // its own end.
        let last = own[own.len() - 1].0;
        let end = stretches.peek().and_then(|next| {
            times.iter().position(|time| (time - next[0].0).abs() <= (time - last).abs())
        });

        let (covered, rest) = times.split_at_mut(end.unwrap_or(times.len()));
        for time in covered {
            *time += line.at(*time);
        }
        times = rest;
    }
}

/// Samples without a pause.
pub struct Run {
    pub samples: Range<usize>,
    /// From a sample's position in the run to its time.
    pub line: Line,
}

impl Run {
    pub fn start_s(&self) -> f64 {
        self.line.at(0.0)
    }
}

/// Divides the samples where their stamps are over a second and over 500 steps apart, and at
/// shorter pauses that the stamps after them bear out.
pub fn runs(times: &[f64], rate_hz: f64) -> Vec<Run> {
    let pause_s = (500.0 / rate_hz).max(1.0);
    let lasting =
        Clock::measure(times, Some(rate_hz)).map(|clock| clock.pauses).unwrap_or_default();
    let begins_run = |&at: &usize| {
        let step_s = (times[at] - times[at - 1]).abs();
        step_s > pause_s || step_s > SHORT_PAUSE_S && lasting.binary_search(&at).is_ok()
    };

    let mut runs = Vec::new();
    let mut start = 0;
    for end in (1..times.len()).filter(begins_run).chain([times.len()]) {
        let own = &times[start..end];
        let mut line = Line::fit((0..).map(f64::from).zip(own.iter().copied()), |_, _| 1.0);
        if line.slope <= 0.0 {
            line.slope = rate_hz.recip();
        }
        runs.push(Run { samples: start..end, line });
        start = end;
    }
    runs
}
