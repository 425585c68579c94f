//! The rate and the pauses that a table's time column gives.

use chrono::{DateTime, NaiveDateTime, NaiveTime};

use crate::formats::raster::Breaks;
use crate::formats::stamps::{Clock, PER_SECOND};
use crate::recording::Finding;

/// The seconds of a date with a time, or of a time of day, from a zero of their own.
pub fn clock_seconds(cell: &str) -> Option<f64> {
    let cell = cell.replace(',', ".").replace('T', " ");
    let when = DateTime::parse_from_rfc3339(&cell)
        .map(|when| when.naive_utc())
        .or_else(|_| NaiveDateTime::parse_from_str(&cell, "%Y-%m-%d %H:%M:%S%.f"));
    if let Ok(when) = when {
        return Some((when.and_utc() - DateTime::UNIX_EPOCH).as_seconds_f64());
    }

    let time = NaiveTime::parse_from_str(&cell, "%H:%M:%S%.f").ok()?;
    Some((time - NaiveTime::MIN).as_seconds_f64())
}

pub struct Timing<'a> {
    stamps: &'a [f64],
    clock: Clock,
    per_second: f64,
}

impl<'a> Timing<'a> {
    /// EEG has 20 to 20,000 Hz, so only one unit fits, unless the stamps are known to be
    /// `in_seconds`.
    pub fn new(stamps: &'a [f64], in_seconds: bool, known_hz: Option<f64>) -> Option<Self> {
        let clock = Clock::measure(stamps, known_hz)?;
        let fits = |per_second: &f64| (19.0..19e3).contains(&(per_second / clock.step));
        let per_second = if in_seconds { 1.0 } else { PER_SECOND.into_iter().find(fits)? };
        Some(Self { stamps, clock, per_second })
    }

    pub fn rate_hz(&self) -> f64 {
        let rate_hz = self.per_second / self.clock.step;
        // Stamps are rounded, and that may add up to a step over the whole.
        let tolerance_hz = rate_hz * (1e-4 + 1.0 / self.clock.steps as f64);
        if (rate_hz - rate_hz.round()).abs() < tolerance_hz { rate_hz.round() } else { rate_hz }
    }

    /// The rows after jumps of at least `shortest_s`, with their times.
    pub fn breaks(&self, shortest_s: f64) -> Breaks {
        let seconds =
            |from: usize, to: usize| (self.stamps[to] - self.stamps[from]) / self.per_second;
        let pauses = self.clock.pauses.iter();
        let long = pauses.filter(|&&row| seconds(row - 1, row).abs() >= shortest_s);
        long.map(|&row| (row, Some(seconds(0, row)))).collect()
    }

    /// Says where the stamps do not bear out a reading at `rate_hz`.
    pub fn report(&self, rate_hz: f64, findings: &mut Vec<Finding>) {
        let measured_hz = self.rate_hz();
        if (measured_hz / rate_hz - 1.0).abs() > 0.02 {
            let message =
                format!("it is read at {rate_hz} Hz, and its time stamps give {measured_hz:.2} Hz");
            findings.push(Finding::warning("rate_differs", message));
        }

        if self.clock.skips > 0 {
            let message = format!(
                "its time stamps skip a few samples {} times; the samples are read end to end",
                self.clock.skips
            );
            findings.push(Finding::warning("lost_samples", message));
        }

        // Pauses this close together leave little for windows, and may be the stamps' fault.
        let pauses = self.clock.pauses.len();
        if pauses >= 8 && (self.stamps.len() as f64) < 2.0 * rate_hz * pauses as f64 {
            let message = format!("its time stamps jump {pauses} times, and each begins a segment");
            findings.push(Finding::warning("uneven_stamps", message));
        }
    }
}
