//! Fixations, saccades and blinks, by a velocity threshold that adapts to the tracker's noise.

use std::ops::Range;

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
const BLINK_S: std::ops::RangeInclusive<f64> = 0.05..=0.5;

/// Ranges of samples.
pub struct EyeEvents<'a> {
    gaze: [&'a [f32]; 2],
    pub fixations: Vec<Range<usize>>,
    pub saccades: Vec<Range<usize>>,
    pub blinks: Vec<Range<usize>>,
}

/// Degrees per second; NaN near the ends and near lost samples.
fn speed(gaze: [&[f32]; 2], half: usize, rate_hz: f64) -> Vec<f64> {
    let scale = rate_hz / (1..=half).map(|step| 2.0 * (step * step) as f64).sum::<f64>();
    let slope = |axis: &[f32], at: usize| {
        (1..=half)
            .map(|step| step as f64 * f64::from(axis[at + step] - axis[at - step]))
            .sum::<f64>()
    };
    let inside = half..gaze[0].len().saturating_sub(half);
    let speed = |at| {
        if inside.contains(&at) {
            (slope(gaze[0], at).powi(2) + slope(gaze[1], at).powi(2)).sqrt() * scale
        } else {
            f64::NAN
        }
    };
    (0..gaze[0].len()).map(speed).collect()
}

impl<'a> EyeEvents<'a> {
    /// `eye` has the four eye channels, with gaze in degrees.
    pub fn detect(eye: &'a Signal) -> Self {
        let rows: Vec<&[f32]> = eye.rows().collect();
        let (gaze, length) = ([rows[2], rows[3]], eye.samples());
        let seconds = |samples: usize| samples as f64 / eye.rate_hz;
        let half = ((SMOOTHING_S * eye.rate_hz).round() as usize).max(1);
        let speed = speed(gaze, half, eye.rate_hz);
        let peak_threshold = PEAK_FLOOR_DEG_S.max(PEAK_FACTOR * median(speed.iter().copied()));
        let margin = half + (BLINK_MARGIN_S * eye.rate_hz).round() as usize;

        let mut saccades: Vec<Range<usize>> = Vec::new();
        let mut last_peak = 0.0;
        for run in runs(speed.iter().map(|&speed| speed > ONSET_SHARE * peak_threshold)) {
            let peak = speed[run.clone()].iter().copied().fold(0.0, f64::max);
            let near_loss = gaze[0]
                [run.start.saturating_sub(margin)..(run.end + margin).min(length)]
                .iter()
                .any(|x| x.is_nan());
            let wobble = saccades
                .last()
                .is_some_and(|last| seconds(run.start - last.end) < WOBBLE_S && peak < last_peak);
            if peak >= peak_threshold
                && seconds(run.len()) >= MIN_SACCADE_S
                && !near_loss
                && !wobble
            {
                last_peak = peak;
                saccades.push(run);
            }
        }

        let mut still: Vec<bool> = gaze[0].iter().map(|x| !x.is_nan()).collect();
        for saccade in &saccades {
            still[saccade.clone()].fill(false);
        }
        let mut fixations = runs(still);
        fixations.retain(|run| seconds(run.len()) >= MIN_FIXATION_S);
        let mut blinks = runs((0..length).map(|at| rows.iter().all(|row| row[at].is_nan())));
        blinks.retain(|run| BLINK_S.contains(&seconds(run.len())));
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
