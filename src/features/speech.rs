//! How someone speaks: pitch, loudness, brightness, pauses and pace.

use crate::dsp::gaps::runs;
use crate::dsp::pitch;
use crate::dsp::stats::{Moments, median, quantile};
use crate::dsp::stft::{self, Stft};

pub const NAMES: [&str; 10] = [
    "pitch_hz",
    "pitch_sd_semitones",
    "voiced_share",
    "loudness_db",
    "loudness_sd_db",
    "spectral_centroid_hz",
    "pause_share",
    "pause_rate_hz",
    "pause_mean_s",
    "speech_rate_hz",
];
const STEP_S: f64 = 0.01;
/// Loudness and centroid are measured over this long.
const FRAME_S: f64 = 0.04;
/// A frame this far below the loud ones is quiet, and so is one below the floor.
const QUIET_DB: f32 = 25.0;
const FLOOR_DB: f32 = -90.0;
const SHORTEST_PAUSE_S: f64 = 0.2;
/// A syllable's nucleus rises and falls by this much.
const DIP_DB: f32 = 2.0;

/// A value for each frame.
pub struct Contours {
    /// NaN where there is no voice.
    pub pitch_hz: Vec<f32>,
    /// The mean square, relative to full scale.
    pub loudness_db: Vec<f32>,
    /// The mean frequency, weighted by magnitude; NaN in silence.
    pub centroid_hz: Vec<f32>,
}

impl Contours {
    pub fn at(samples: &[f32], rate_hz: f64, centres: &[usize]) -> Self {
        let length = ((FRAME_S * rate_hz / 2.0) as usize).max(2) * 2;
        let mut stft = Stft::new(length);
        let (power, bin_hz) =
            (stft.power(samples, centres.iter().copied()), (rate_hz / length as f64) as f32);
        // Half the spectrum is there, and the Hann window keeps three eighths of the power.
        let loudness = |frame: &[f32]| {
            10.0 * (frame.iter().sum::<f32>() * 16.0 / 3.0 / (length * length) as f32)
                .max(1e-12)
                .log10()
        };
        let centroid = |frame: &[f32]| {
            let (moment, total) =
                frame.iter().enumerate().fold((0.0, 0.0), |(moment, total), (bin, power)| {
                    (moment + bin as f32 * power.sqrt(), total + power.sqrt())
                });
            bin_hz * moment / total
        };
        let frames = || power.chunks_exact(stft.bins());
        Self {
            pitch_hz: pitch::track(samples, rate_hz, centres),
            loudness_db: frames().map(loudness).collect(),
            centroid_hz: frames().map(centroid).collect(),
        }
    }

    /// The voiced peaks of loudness, after de Jong and Wempe 2009.
    fn syllables(&self, threshold_db: f32) -> usize {
        let (mut count, mut valley, mut peak) = (0, f32::NEG_INFINITY, None::<usize>);
        for (at, &level) in self.loudness_db.iter().chain(&[f32::NEG_INFINITY]).enumerate() {
            match peak.map(|peak| (peak, self.loudness_db[peak])) {
                Some((_, height)) if level > height => peak = Some(at),
                Some((top, height)) if level <= height - DIP_DB => {
                    count += usize::from(height > threshold_db && self.pitch_hz[top].is_finite());
                    (peak, valley) = (None, level);
                }
                None if level >= valley + DIP_DB && level.is_finite() => peak = Some(at),
                _ => valley = valley.min(level),
            }
        }
        count
    }
}

/// The level below which a frame is quiet.
fn quiet_below(levels_db: &[f32]) -> f32 {
    (quantile(levels_db.iter().map(|&level| level.into()), 0.98) as f32 - QUIET_DB).max(FLOOR_DB)
}

/// The mean square in decibels of the stretches that are not quiet; NaN if all are.
pub fn active_level_db(samples: &[f32], rate_hz: f64) -> f32 {
    let levels: Vec<f32> = samples
        .chunks(((FRAME_S * rate_hz) as usize).max(2))
        .map(|frame| 10.0 * (Moments::of(frame).variance() as f32).max(1e-12).log10())
        .collect();
    let threshold = quiet_below(&levels);
    let active: Vec<f32> = levels
        .into_iter()
        .filter(|&level| level > threshold)
        .map(|level| 10_f32.powf(level / 10.0))
        .collect();
    10.0 * (Moments::of(&active).mean() as f32).log10()
}

/// The values of [`NAMES`]; NaN where undefined.
pub fn extract(samples: &[f32], rate_hz: f64) -> [f32; NAMES.len()] {
    let centres: Vec<usize> =
        stft::centres(samples.len(), ((STEP_S * rate_hz).round() as usize).max(1)).collect();
    let (contours, duration_s) =
        (Contours::at(samples, rate_hz, &centres), samples.len() as f64 / rate_hz);
    let (threshold, frames) = (quiet_below(&contours.loudness_db), centres.len() as f64);
    let active = |values: &[f32]| {
        Moments::of(&Vec::from_iter(
            values
                .iter()
                .zip(&contours.loudness_db)
                .filter(|(_, level)| **level > threshold)
                .map(|(value, _)| *value),
        ))
    };
    let quiet = runs(contours.loudness_db.iter().map(|&level| level <= threshold));
    let pauses: Vec<f32> = quiet
        .into_iter()
        .map(|run| run.len() as f64 / frames * duration_s)
        .filter(|&length| length >= SHORTEST_PAUSE_S)
        .map(|length| length as f32)
        .collect();
    let semitones =
        Moments::of(&Vec::from_iter(contours.pitch_hz.iter().map(|hz| 12.0 * hz.log2())));
    [
        median(contours.pitch_hz.iter().map(|&hz| hz.into())),
        semitones.sd(),
        semitones.count as f64 / frames,
        active(&contours.loudness_db).mean(),
        active(&contours.loudness_db).sd(),
        active(&contours.centroid_hz).mean(),
        pauses.iter().fold(0.0, |sum, &length| sum + f64::from(length)) / duration_s,
        pauses.len() as f64 / duration_s,
        Moments::of(&pauses).mean(),
        contours.syllables(threshold) as f64 / duration_s,
    ]
    .map(|value| value as f32)
}

#[cfg(test)]
mod tests {
    use std::f32::consts::{PI, TAU};

    use super::*;

    #[test]
    fn planted_syllables_and_a_pause_are_measured() {
        // Syllables of 250 ms at 200 Hz, with a pause of a second after the eighth.
        let sample = |time_s: f32| {
            if (2.0..3.0).contains(&time_s) {
                0.0
            } else {
                0.1 * (4.0 * PI * time_s).sin().abs().sqrt() * (TAU * 200.0 * time_s).sin()
            }
        };
        let samples: Vec<f32> = (0..32_000).map(|at| sample(at as f32 / 8000.0)).collect();
        let [pitch, spread, voiced, loudness, _, centroid, pause_share, pause_rate, pause, pace] =
            extract(&samples, 8000.0);
        assert!(
            (pitch - 200.0).abs() < 1.0
                && spread < 0.2
                && (voiced - 0.75).abs() < 0.06
                && (200.0..260.0).contains(&centroid)
        );
        assert!(
            (pause_share - 0.25).abs() < 0.01
                && (pause - 1.0).abs() < 0.04
                && [pause_rate, pace] == [0.25, 3.0]
        );
        // The mean square of the syllables is 0.01 / π.
        assert!(
            (loudness + 25.6).abs() < 0.6
                && (active_level_db(&samples, 8000.0) + 24.97).abs() < 0.1,
            "{loudness}"
        );
        assert!(
            extract(&[0.0; 8000], 8000.0)[0].is_nan()
                && active_level_db(&[0.0; 8000], 8000.0).is_nan()
        );
    }
}
