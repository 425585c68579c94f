//! The components of an event-related potential: a wave's mean and peak in named intervals.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::Seconds;
use crate::dsp::stats::Moments;

pub type Intervals = IndexMap<String, Interval>;

/// A span of time after an event, with both its ends.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Interval {
    /// Its start, counted from the event.
    pub from: Seconds,
    /// Its end, counted from the event.
    pub to: Seconds,
    /// Which sample is the peak.
    #[serde(default)]
    pub peak: Polarity,
}

/// Which value in an interval counts as its peak.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Polarity {
    /// The highest, as for a P300.
    Positive,
    /// The lowest, as for an N170.
    Negative,
    /// The furthest from zero.
    #[default]
    Largest,
}

pub(super) fn columns(intervals: &Intervals) -> Vec<String> {
    let of_one = |name| ["mean_uv", "peak_uv", "latency_s"].map(|end| format!("erp_{name}_{end}"));
    intervals.keys().flat_map(of_one).collect()
}

/// The time of a window's first sample from its event. Windows begin a whole number of samples
/// from there.
pub fn first_sample_s(from_s: f64, rate_hz: f64) -> f64 {
    (from_s * rate_hz).round() / rate_hz
}

impl Interval {
    /// The mean, the peak and its time; NaN if no sample lies in the interval.
    pub(super) fn measure(&self, wave: &[f32], start_s: f64, rate_hz: f64) -> [f32; 3] {
        let first = ((self.from.0 - start_s) * rate_hz - 1e-6).ceil() as usize;
        let end = ((self.to.0 - start_s) * rate_hz + 1.0 + 1e-6) as usize;
        let inside = wave.get(first..end.min(wave.len())).unwrap_or_default();

        let size = |at: &usize| match self.peak {
            Polarity::Positive => inside[*at],
            Polarity::Negative => -inside[*at],
            Polarity::Largest => inside[*at].abs(),
        };
        // Backwards, so that the earliest of equals wins.
        let Some(top) = (0..inside.len()).rev().max_by(|a, b| size(a).total_cmp(&size(b))) else {
            return [f32::NAN; 3];
        };

        let latency_s = start_s + (first + top) as f64 / rate_hz;
        [Moments::of(inside).mean() as f32, inside[top], latency_s as f32]
    }
}
