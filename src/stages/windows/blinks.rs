//! A check of the alignment: a blink that the tracker saw should coincide with its artefact in
//! frontal EEG. The check warns, and never moves a window.

use super::track::Track;
use crate::dsp::clock;
use crate::dsp::stats::Moments;
use crate::recording::{Finding, electrodes};

/// The electrodes that show blinks. The first one that a recording has is used.
const FRONTAL: [&str; 5] = ["FP1", "FP2", "FPZ", "AF7", "AF8"];
/// The rate at which blinks are compared with their artefact.
const ARTEFACT_HZ: f64 = 50.0;
const MAX_LAG_S: f64 = 3.0;
/// Below this correlation, blinks do not show in the EEG.
const MIN_CORRELATION: f64 = 0.3;
/// The artefact peaks within about this of a blink's middle.
const LAG_TOLERANCE_S: f64 = 0.15;

/// Frontal EEG at a low rate, gathered while windows are cut.
#[derive(Default)]
pub struct FrontalEeg {
    /// Rising, and evenly spaced within each piece that was added.
    times_s: Vec<f64>,
    values: Vec<f32>,
}

impl FrontalEeg {
    /// Adds a piece of EEG, apart from what overlaps the pieces before it.
    pub fn add(&mut self, names: &[String], signals: &[Vec<f32>], start_s: f64, rate_hz: f64) {
        let lane_of = |site| names.iter().position(|name| electrodes::canonical(name) == site);
        let Some(lane) = FRONTAL.into_iter().find_map(lane_of) else { return };

        let samples = &signals[lane];
        let level = Moments::of(samples).mean() as f32;
        let step = rate_hz / ARTEFACT_HZ;
        for at in 0..(samples.len() as f64 / step) as usize {
            let time_s = start_s + at as f64 / ARTEFACT_HZ;
            if self.times_s.last().is_none_or(|&last_s| last_s < time_s) {
                self.times_s.push(time_s);
                self.values.push(samples[(at as f64 * step) as usize] - level);
            }
        }
    }

    /// How far the aligned blinks trail their artefact, if they show. Warns if that is too far.
    pub fn blink_lag_s(&self, track: &Track, findings: &mut Vec<Finding>) -> Option<f64> {
        let closed = |&time_s: &f64| track.is_lost_at(time_s).map_or(f32::NAN, f32::from);
        let blinks: Vec<f32> = self.times_s.iter().map(closed).collect();

        let reach = (MAX_LAG_S * ARTEFACT_HZ) as usize;
        let (shift, correlation) = clock::lag(&self.values, &blinks, reach);
        let lag_s = (correlation.abs() >= MIN_CORRELATION).then_some(shift as f64 / ARTEFACT_HZ)?;

        if lag_s.abs() > LAG_TOLERANCE_S {
            let message = format!(
                "after alignment, blinks in the eye data are {lag_s:+.2} s from their artefact in \
                 frontal EEG; check `align`"
            );
            findings.push(Finding::warning("alignment_disagrees", message));
        }
        Some(lag_s)
    }
}
