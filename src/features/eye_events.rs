//! Fixations, saccades and blinks, by a velocity threshold that adapts to the tracker's noise.
//!
//! A fixation is a long enough run of tracked gaze without a saccade. A blink is a short loss of
//! all four channels; a longer loss is no event at all.

use std::ops::{Range, RangeInclusive};

use crate::dsp::gaps::runs;
use crate::dsp::stats::median;
use crate::recording::Signal;

/// Speed is the slope of a line through the samples this far on each side.
const SMOOTHING_S: f64 = 0.004;
/// A saccade peaks above this many times the median speed, and above the floor.
const PEAK_FACTOR: f64 = 6.0;
const PEAK_FLOOR_DEG_S: f64 = 40.0;
/// It lasts while the speed is above this share of that threshold.
const ONSET_SHARE: f64 = 0.55;
const MIN_SACCADE_S: f64 = 0.008;
/// A moving lid drags the gaze estimate, so nothing this near to lost samples is a saccade.
const BLINK_MARGIN_S: f64 = 0.01;
/// A slower movement this soon after a saccade is its wobble.
const WOBBLE_S: f64 = 0.04;
const MIN_FIXATION_S: f64 = 0.06;
const BLINK_S: RangeInclusive<f64> = 0.05..=0.5;

/// Ranges of samples.
pub struct EyeEvents<'a> {
    gaze: [&'a [f32]; 2],
    pub fixations: Vec<Range<usize>>,
    pub saccades: Vec<Range<usize>>,
    pub blinks: Vec<Range<usize>>,
}

/// Degrees per second, from `half` samples on each side; NaN near the ends and near lost samples.
fn speeds([x, y]: [&[f32]; 2], half: usize, rate_hz: f64) -> Vec<f64> {
    // The least-squares slope is Σ k (x[n + k] - x[n - k]) / Σ 2k².
    let scale = rate_hz / (1..=half).map(|step| 2.0 * (step * step) as f64).sum::<f64>();
    let slope = |axis: &[f32], at: usize| {
        (1..=half)
            .map(|step| step as f64 * f64::from(axis[at + step] - axis[at - step]))
            .sum::<f64>()
    };

    let mut speeds = vec![f64::NAN; x.len()];
    for (at, speed) in speeds.iter_mut().enumerate().take(x.len().saturating_sub(half)).skip(half) {
        *speed = (slope(x, at).powi(2) + slope(y, at).powi(2)).sqrt() * scale;
    }
    speeds
}

fn find_saccades(gaze: [&[f32]; 2], rate_hz: f64) -> Vec<Range<usize>> {
    let seconds = |samples: usize| samples as f64 / rate_hz;
    let half = ((SMOOTHING_S * rate_hz).round() as usize).max(1);
    let margin = half + (BLINK_MARGIN_S * rate_hz).round() as usize;
    let speeds = speeds(gaze, half, rate_hz);
    let peak_threshold = PEAK_FLOOR_DEG_S.max(PEAK_FACTOR * median(speeds.iter().copied()));

    let mut saccades: Vec<Range<usize>> = Vec::new();
    let mut last_peak = 0.0;
    for run in runs(speeds.iter().map(|&speed| speed > ONSET_SHARE * peak_threshold)) {
        let peak = speeds[run.clone()].iter().copied().fold(0.0, f64::max);
        let is_large = peak >= peak_threshold && seconds(run.len()) >= MIN_SACCADE_S;

        let around = run.start.saturating_sub(margin)..(run.end + margin).min(speeds.len());
        let is_near_loss = gaze[0][around].iter().any(|x| x.is_nan());
        let is_wobble = saccades
            .last()
            .is_some_and(|last| seconds(run.start - last.end) < WOBBLE_S && peak < last_peak);

        if is_large && !is_near_loss && !is_wobble {
            last_peak = peak;
            saccades.push(run);
        }
    }
    saccades
}

impl<'a> EyeEvents<'a> {
    /// `eye` has the four eye channels, with gaze in degrees.
    pub fn detect(eye: &'a Signal) -> Self {
        let rows: Vec<&[f32]> = eye.rows().collect();
        let gaze = [rows[2], rows[3]];
        let duration_s = |run: &Range<usize>| run.len() as f64 / eye.rate_hz;
        let saccades = find_saccades(gaze, eye.rate_hz);

        let mut still: Vec<bool> = gaze[0].iter().map(|x| !x.is_nan()).collect();
        for saccade in &saccades {
            still[saccade.clone()].fill(false);
        }
        let mut fixations = runs(still);
        fixations.retain(|run| duration_s(run) >= MIN_FIXATION_S);

        let mut blinks = runs((0..eye.samples()).map(|at| rows.iter().all(|row| row[at].is_nan())));
        blinks.retain(|run| BLINK_S.contains(&duration_s(run)));

        Self { gaze, fixations, saccades, blinks }
    }

    /// The angle from just before `samples` to just after them.
    pub fn amplitude_deg(&self, samples: &Range<usize>) -> f32 {
        let [x, y] = self.gaze.map(|axis| {
            axis[samples.end.min(axis.len() - 1)] - axis[samples.start.saturating_sub(1)]
        });
        x.hypot(y)
    }

    /// The extent of the gaze during `samples`, in x and y.
    pub fn dispersion_deg(&self, samples: &Range<usize>) -> [f32; 2] {
        self.gaze.map(|axis| {
            let values = axis[samples.clone()].iter().copied();
            values.clone().fold(f32::NAN, f32::max) - values.fold(f32::NAN, f32::min)
        })
    }
}
