//! How steady a voice is: jitter, shimmer and harmonics to noise, as in Praat's voice report.

use std::f64::consts::PI;

use crate::dsp::pitch;
use crate::dsp::pulses::{self, Periods};
use crate::dsp::stats::Moments;

pub const NAMES: [&str; 3] = ["jitter", "shimmer", "hnr_db"];

const STEP_S: f64 = 0.01;
/// The length of a frame of the pitch tracker.
const FRAME_S: f64 = 0.04;
/// What counts as a period, and by what factor neighbours may differ in length and in amplitude.
const PERIOD_S: [f64; 2] = [0.0001, 0.02];
const PERIOD_FACTOR: f64 = 1.3;
const AMPLITUDE_FACTOR: f64 = 1.6;
/// A pulse's amplitude is taken over this share of the period on each side.
const PULSE_SHARE: f64 = 0.2;

/// NaN without values.
fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let mut moments = Moments::default();
    values.for_each(|value| moments.add_one(value as f32));
    moments.mean()
}

fn are_alike(a: f64, b: f64, factor: f64) -> bool {
    a.max(b) <= factor * a.min(b)
}

/// A sound with its pulses. Places and lengths are in samples.
struct Cycles<'a> {
    samples: &'a [f32],
    rate_hz: f64,
    pulses: Vec<f64>,
}

impl Cycles<'_> {
    fn is_period(&self, length: f64) -> bool {
        (PERIOD_S[0]..=PERIOD_S[1]).contains(&(length / self.rate_hz))
    }

    /// The pulses that lie between two like periods, each with those.
    fn steady(&self) -> impl Iterator<Item = (f64, [f64; 2])> {
        let pulses = self.pulses.array_windows().map(|[a, b, c]| (*b, [b - a, c - b]));
        pulses.filter(|&(_, [before, after])| {
            self.is_period(before)
                && self.is_period(after)
                && are_alike(before, after, PERIOD_FACTOR)
        })
    }

    /// The mean difference of neighbouring periods, over the mean period.
    fn jitter(&self) -> f64 {
        let lengths: Vec<f64> = self.pulses.array_windows().map(|[a, b]| b - a).collect();
        let is_usual = |&at: &usize| {
            let neighbours = [at.wrapping_sub(1), at + 1].map(|other| lengths.get(other));
            let is_like = |other: Option<&f64>| {
                other.is_none_or(|&other| are_alike(lengths[at], other, PERIOD_FACTOR))
            };
            self.is_period(lengths[at]) && neighbours.into_iter().any(is_like)
        };

        let period = mean((0..lengths.len()).filter(is_usual).map(|at| lengths[at]));
        mean(self.steady().map(|(_, [before, after])| (before - after).abs())) / period
    }

    /// The root mean square around a pulse, under a Hann window.
    fn amplitude(&self, pulse: f64, periods: [f64; 2]) -> f64 {
        let [before, after] = periods.map(|period| PULSE_SHARE * period);
        let first = (pulse - before).ceil() as usize;
        let end = ((pulse + after + 1.0) as usize).min(self.samples.len());

        let mut squares = 0.0;
        let mut weights = 0.0;
        for at in first..end {
            let off = at as f64 - pulse;
            let weight = 0.5 + 0.5 * (PI * off / if off < 0.0 { before } else { after }).cos();
            squares += (weight * f64::from(self.samples[at])).powi(2);
            weights += weight * weight;
        }
        (squares / weights).sqrt()
    }

    /// The mean difference of neighbouring amplitudes, over the mean amplitude.
    fn shimmer(&self) -> f64 {
        let measured =
            self.steady().map(|(pulse, periods)| (pulse, self.amplitude(pulse, periods)));
        let measured: Vec<(f64, f64)> =
            measured.filter(|(_, amplitude)| *amplitude > 0.0).collect();

        let changes = measured.array_windows().filter_map(|&[(from, a), (to, b)]| {
            let are_neighbours = self.is_period(to - from) && are_alike(a, b, AMPLITUDE_FACTOR);
            are_neighbours.then_some((a - b).abs())
        });
        mean(changes) / mean(measured.iter().map(|(_, amplitude)| *amplitude))
    }
}

/// The values of [`NAMES`]; NaN without a voice.
pub fn extract(samples: &[f32], rate_hz: f64) -> [f32; NAMES.len()] {
    // As many whole frames as fit, in the middle of the sound.
    let step = (STEP_S * rate_hz).round().max(1.0);
    let frames = ((samples.len() as f64 - FRAME_S * rate_hz) / step + 1.0) as usize;
    let first_centre = ((samples.len() as f64 - (frames as f64 - 1.0) * step) / 2.0).floor();
    let centre = |frame: usize| (first_centre + frame as f64 * step) as usize;

    let centres: Vec<usize> = (0..frames).map(centre).collect();
    let path = pitch::path(samples, rate_hz, &centres);
    let frequencies = path.iter().map(|frame| f64::from(frame.pitch_hz) / rate_hz).collect();
    // A frame of even length has its middle half a sample before its centre.
    let periods = Periods { first_centre: first_centre - 0.5, step, frequencies };
    let cycles = Cycles { samples, rate_hz, pulses: pulses::find(samples, &periods) };

    let ratios_db = path.iter().map(|frame| {
        let periodic = f64::from(frame.periodicity()).clamp(1e-6, 1.0 - 1e-6);
        10.0 * (periodic / (1.0 - periodic)).log10()
    });
    [cycles.jitter(), cycles.shimmer(), mean(ratios_db)].map(|value| value as f32)
}
