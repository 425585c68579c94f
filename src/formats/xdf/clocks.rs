//! XDF's time stamps on the recorder's clock, and without their jitter. The thresholds are pyxdf's.

use std::ops::Range;

/// Residuals beyond this count by their size, and not by their square.
const HUBER_S: f64 = 1e-4;
/// An offset that jumps by more than this marks a restart of the stream's computer.
const RESET_S: f64 = 1.0;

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

    fn fit(
        points: impl Iterator<Item = (f64, f64)> + Clone,
        weight: impl Fn(f64, f64) -> f64,
    ) -> Self {
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            points.clone().map(|(x, y)| weight(x, y) * term(x, y)).sum::<f64>()
        };
        let (time, value) = (sum(&|x, _| x) / sum(&|_, _| 1.0), sum(&|_, y| y) / sum(&|_, _| 1.0));
        let slope = sum(&|x, y| (x - time) * (y - value)) / sum(&|x, _| (x - time).powi(2));
        Self { time, value, slope: if slope.is_finite() { slope } else { 0.0 } }
    }

    fn robust(points: &[(f64, f64)]) -> Self {
        let refit = |line: Self, _| {
            Self::fit(points.iter().copied(), |x, y| HUBER_S / (y - line.at(x)).abs().max(HUBER_S))
        };
        (0..50).fold(Self::fit(points.iter().copied(), |_, _| 1.0), refit)
    }
}

/// Adds the measured offsets, as a line for each stretch between resets.
pub fn correct(mut times: &mut [f64], offsets: &[(f64, f64)]) {
    let mut stretches =
        offsets.chunk_by(|a, b| a.0 <= b.0 && (b.1 - a.1).abs() <= RESET_S).peekable();
    while let Some(own) = stretches.next() {
        let (line, last) = (Line::robust(own), own[own.len() - 1].0);
        let end = stretches.peek().and_then(|next| {
            times.iter().position(|time| (time - next[0].0).abs() <= (time - last).abs())
        });
        times
            .split_off_mut(..end.unwrap_or(times.len()))
            .into_iter()
            .flatten()
            .for_each(|time| *time += line.at(*time));
    }
}

/// The runs of samples without a pause, each with the line from a sample's position in it to its time.
pub fn runs(times: &[f64], rate_hz: f64) -> Vec<(Range<usize>, Line)> {
    let (pause_s, mut end) = ((500.0 / rate_hz).max(1.0), 0);
    let run = |own: &[f64]| {
        let line = Line::fit((0..).map(f64::from).zip(own.iter().copied()), |_, _| 1.0);
        end += own.len();
        (
            end - own.len()..end,
            if line.slope > 0.0 { line } else { Line { slope: rate_hz.recip(), ..line } },
        )
    };
    times.chunk_by(|a, b| (b - a).abs() <= pause_s).map(run).collect()
}
