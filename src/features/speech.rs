//! How someone speaks: pitch, loudness, brightness, pauses and pace.
//!
//! "Quiet" is judged against the loud frames of the same samples, so above a floor the pauses do
//! not depend on the microphone's gain.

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

/// From one frame to the next.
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

fn decibels(mean_square: f32) -> f32 {
    10.0 * mean_square.max(1e-12).log10()
}

/// From the power spectrum of a frame of `length` samples.
fn loudness_db(power: &[f32], length: usize) -> f32 {
    // Half the spectrum is there, and the Hann window keeps three eighths of the power.
    decibels(power.iter().sum::<f32>() * 16.0 / 3.0 / (length * length) as f32)
}

fn centroid_hz(power: &[f32], bin_hz: f32) -> f32 {
    let mut moment = 0.0;
    let mut total = 0.0;
    for (bin, power) in power.iter().enumerate() {
        let magnitude = power.sqrt();
        moment += bin as f32 * magnitude;
        total += magnitude;
    }
    bin_hz * moment / total
}

impl Contours {
    /// One frame around each of some evenly spaced samples.
    pub fn at(samples: &[f32], rate_hz: f64, centres: &[usize]) -> Self {
        let length = ((FRAME_S * rate_hz / 2.0) as usize).max(2) * 2;
        let bin_hz = (rate_hz / length as f64) as f32;
        let mut stft = Stft::new(length);
        let power = stft.power(samples, centres.iter().copied());

        let frames = power.chunks_exact(stft.bins());
        Self {
            pitch_hz: pitch::track(samples, rate_hz, centres),
            loudness_db: frames.clone().map(|frame| loudness_db(frame, length)).collect(),
            centroid_hz: frames.map(|frame| centroid_hz(frame, bin_hz)).collect(),
        }
    }

    /// The moments of a contour over the frames that are louder than `quiet_db`.
    fn while_active(&self, contour: &[f32], quiet_db: f32) -> Moments {
        let active: Vec<f32> = contour
            .iter()
            .zip(&self.loudness_db)
            .filter(|&(_, &level_db)| level_db > quiet_db)
            .map(|(&value, _)| value)
            .collect();
        Moments::of(&active)
    }

    /// The length of each pause, if all frames together last `duration_s`.
    fn pauses_s(&self, quiet_db: f32, duration_s: f64) -> Vec<f32> {
        let frames = self.loudness_db.len() as f64;
        runs(self.loudness_db.iter().map(|&level_db| level_db <= quiet_db))
            .into_iter()
            .map(|run| run.len() as f64 / frames * duration_s)
            .filter(|&length_s| length_s >= SHORTEST_PAUSE_S)
            .map(|length_s| length_s as f32)
            .collect()
    }

    /// The voiced peaks of loudness, after de Jong and Wempe 2009.
    fn syllables(&self, quiet_db: f32) -> usize {
        let mut count = 0;
        let mut valley_db = f32::NEG_INFINITY;
        // The loudest frame so far of a rise that has not yet fallen again.
        let mut peak: Option<usize> = None;

        // Silence after the end closes the last syllable.
        for (at, &level_db) in self.loudness_db.iter().chain(&[f32::NEG_INFINITY]).enumerate() {
            match peak {
                Some(top) if level_db > self.loudness_db[top] => peak = Some(at),
                Some(top) if level_db <= self.loudness_db[top] - DIP_DB => {
                    if self.loudness_db[top] > quiet_db && self.pitch_hz[top].is_finite() {
                        count += 1;
                    }
                    peak = None;
                    valley_db = level_db;
                }
                None if level_db >= valley_db + DIP_DB && level_db.is_finite() => peak = Some(at),
                _ => valley_db = valley_db.min(level_db),
            }
        }
        count
    }
}

/// The level below which a frame is quiet.
fn quiet_below(levels_db: &[f32]) -> f32 {
    let loud_db = quantile(levels_db.iter().map(|&level_db| level_db.into()), 0.98) as f32;
    (loud_db - QUIET_DB).max(FLOOR_DB)
}

/// The mean square in decibels of the stretches that are not quiet; NaN if all are.
pub fn active_level_db(samples: &[f32], rate_hz: f64) -> f32 {
    let length = ((FRAME_S * rate_hz) as usize).max(2);
    let levels_db: Vec<f32> = samples
        .chunks(length)
        .map(|frame| decibels(Moments::of(frame).variance() as f32))
        .collect();

    let quiet_db = quiet_below(&levels_db);
    let mean_squares: Vec<f32> = levels_db
        .into_iter()
        .filter(|&level_db| level_db > quiet_db)
        .map(|level_db| 10_f32.powf(level_db / 10.0))
        .collect();
    10.0 * (Moments::of(&mean_squares).mean() as f32).log10()
}

/// The values of [`NAMES`]; NaN where undefined.
pub fn extract(samples: &[f32], rate_hz: f64) -> [f32; NAMES.len()] {
    let duration_s = samples.len() as f64 / rate_hz;
    let hop = ((STEP_S * rate_hz).round() as usize).max(1);
    let centres: Vec<usize> = stft::centres(samples.len(), hop).collect();
    let contours = Contours::at(samples, rate_hz, &centres);

    let semitones: Vec<f32> = contours.pitch_hz.iter().map(|hz| 12.0 * hz.log2()).collect();
    let voiced = Moments::of(&semitones);

    let quiet_db = quiet_below(&contours.loudness_db);
    let loudness = contours.while_active(&contours.loudness_db, quiet_db);
    let centroid = contours.while_active(&contours.centroid_hz, quiet_db);
    let pauses_s = contours.pauses_s(quiet_db, duration_s);
    let paused_s = pauses_s.iter().fold(0.0, |sum, &length_s| sum + f64::from(length_s));

    [
        median(contours.pitch_hz.iter().map(|&hz| hz.into())),
        voiced.sd(),
        voiced.count as f64 / centres.len() as f64,
        loudness.mean(),
        loudness.sd(),
        centroid.mean(),
        paused_s / duration_s,
        pauses_s.len() as f64 / duration_s,
        Moments::of(&pauses_s).mean(),
        contours.syllables(quiet_db) as f64 / duration_s,
    ]
    .map(|value| value as f32)
}

#[cfg(test)]
mod tests {
    use std::f32::consts::{PI, TAU};

    use super::*;
    use crate::testing::assert_within;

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

        assert_within(&[pitch], &[200.0], 1.0);
        assert!(spread < 0.2);
        assert_within(&[voiced], &[0.75], 0.06);
        assert!((200.0..260.0).contains(&centroid));

        assert_within(&[pause_share], &[0.25], 0.01);
        assert_within(&[pause], &[1.0], 0.04);
        assert_eq!([pause_rate, pace], [0.25, 3.0]);

        // The mean square of the syllables is 0.01 / π.
        assert_within(&[loudness], &[-25.6], 0.6);
        assert_within(&[active_level_db(&samples, 8000.0)], &[-24.97], 0.1);
    }

    #[test]
    fn silence_has_no_pitch_and_no_level() {
        assert!(extract(&[0.0; 8000], 8000.0)[0].is_nan());
        assert!(active_level_db(&[0.0; 8000], 8000.0).is_nan());
    }
}
