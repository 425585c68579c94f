//! Pitch by autocorrelation, and the best path through each frame's candidates (Boersma 1993).
//! The thresholds and costs are those that Praat has by default.

use super::spectrum::{Transform, hann};
use super::stats::Moments;

/// The lowest and the highest pitch that is looked for.
pub const RANGE_HZ: [f32; 2] = [75.0, 600.0];
/// A frame holds this many periods of the lowest pitch.
const PERIODS_PER_FRAME: f64 = 3.0;
/// The most voiced candidates that a frame keeps.
const CANDIDATES: usize = 8;
/// A frame whose peak is below this share of the signal's is probably silent.
const SILENCE: f32 = 0.03;
/// The strength that a voiced candidate has to beat in a loud frame.
const VOICING: f32 = 0.45;
/// Favours the higher of two candidates, since a periodic signal also repeats after two periods.
const OCTAVE_COST: f32 = 0.01;
/// The cost of a change by one octave, and of one between voiced and unvoiced.
const JUMP_COST: f32 = 0.35;
const SWITCH_COST: f32 = 0.14;
/// The step between frames for which those two costs hold.
const COST_STEP_S: f64 = 0.01;

#[derive(Clone, Copy)]
pub struct Candidate {
    /// NaN for "unvoiced".
    pub pitch_hz: f32,
    strength: f32,
}

impl Candidate {
    /// The share of its frame's power that repeats after one period; NaN for "unvoiced".
    pub fn periodicity(&self) -> f32 {
        self.strength + OCTAVE_COST * (RANGE_HZ[1] / self.pitch_hz).log2()
    }
}

/// The pitch in Hz around each of some evenly spaced samples; NaN where there is no voice.
pub fn track(signal: &[f32], rate_hz: f64, centres: &[usize]) -> Vec<f32> {
    path(signal, rate_hz, centres).iter().map(|chosen| chosen.pitch_hz).collect()
}

/// The candidate that [`track`] chooses in each frame.
pub fn path(signal: &[f32], rate_hz: f64, centres: &[usize]) -> Vec<Candidate> {
    let length = ((PERIODS_PER_FRAME * rate_hz / f64::from(RANGE_HZ[0])) as usize).max(12);
    let lags = length / PERIODS_PER_FRAME as usize + 2;
    let window: Vec<f32> = (1..=length).map(|index| hann(index, length + 1)).collect();

    let mut transform = Transform::new((length * 3 / 2).next_power_of_two());
    transform.input[..length].copy_from_slice(&window);
    let of_window = autocorrelation(&mut transform, lags);
    let loudest = peak(signal, Moments::of(signal).mean() as f32).max(f32::MIN_POSITIVE);

    let mut frames = Vec::with_capacity(centres.len());
    for &centre in centres {
        let (frame, padding) = transform.input.split_at_mut(length);
        super::stft::cut(signal, centre, frame);
        padding.fill(0.0);

        let mean = Moments::of(frame).mean() as f32;
        for (sample, weight) in frame.iter_mut().zip(&window) {
            *sample = (*sample - mean) * weight;
        }
        let loudness = peak(&frame[length / 3..2 * length / 3], 0.0) / loudest;

        // Dividing by the window's own autocorrelation undoes its taper.
        let mut correlations = autocorrelation(&mut transform, lags);
        for (own, of_window) in correlations.iter_mut().zip(&of_window) {
            *own /= of_window;
        }
        frames.push(candidates(&correlations, loudness, rate_hz));
    }

    let step = centres.get(1).map_or(1, |second| (second - centres[0]).max(1));
    best_path(&frames, step as f64 / rate_hz)
}

/// The largest distance of a sample from `mean`.
fn peak(samples: &[f32], mean: f32) -> f32 {
    samples.iter().fold(0.0_f32, |peak, sample| peak.max((sample - mean).abs()))
}

/// The autocorrelation of the transform's input at the first `lags`, relative to that at 0.
/// The input is overwritten.
fn autocorrelation(transform: &mut Transform, lags: usize) -> Vec<f32> {
    let power: Vec<f32> = transform.run().iter().map(|bin| bin.norm_sqr()).collect();

    // The power is real and symmetric, so a second forward transform serves as the inverse.
    let length = transform.input.len();
    for (bin, slot) in transform.input.iter_mut().enumerate() {
        *slot = power[bin.min(length - bin)];
    }
    let sums = transform.run();
    sums[..lags].iter().map(|sum| sum.re / sums[0].re).collect()
}

/// The strongest peaks of one frame's autocorrelation, and last the unvoiced candidate.
/// `loudness` is the frame's peak over the whole signal's.
fn candidates(correlations: &[f32], loudness: f32, rate_hz: f64) -> Vec<Candidate> {
    let mut found = Vec::new();
    for (lag, &[before, at, after]) in (1..).zip(correlations.array_windows()) {
        let is_peak = at > VOICING / 2.0 && at > before && at >= after;
        if !is_peak {
            continue;
        }

        // The top of the parabola through the three values.
        let shift = (after - before) / (2.0 * (2.0 * at - before - after));
        let height = at + (after - before) * shift / 4.0;
        let pitch_hz = rate_hz as f32 / (lag as f32 + shift);
        if pitch_hz < RANGE_HZ[1] {
            let octaves_below_top = (RANGE_HZ[1] / pitch_hz).log2();
            let strength = height.min(height.recip()) - OCTAVE_COST * octaves_below_top;
            found.push(Candidate { pitch_hz, strength });
        }
    }
    found.sort_by(|a, b| b.strength.total_cmp(&a.strength));
    found.truncate(CANDIDATES);

    let quietness = (2.0 - loudness * (1.0 + VOICING) / SILENCE).max(0.0);
    found.push(Candidate { pitch_hz: f32::NAN, strength: VOICING + quietness });
    found
}

fn transition_cost(from_hz: f32, to_hz: f32) -> f32 {
    match (from_hz.is_nan(), to_hz.is_nan()) {
        (true, true) => 0.0,
        (false, false) => JUMP_COST * (from_hz / to_hz).log2().abs(),
        _ => SWITCH_COST,
    }
}

/// The position and value of the highest score; the last of equals.
fn highest(scores: impl Iterator<Item = f32>) -> (usize, f32) {
    scores.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
}

/// One pitch per frame, with the highest sum of strengths less the costs of change (Viterbi).
fn best_path(frames: &[Vec<Candidate>], step_s: f64) -> Vec<Candidate> {
    let cost_scale = (COST_STEP_S / step_s) as f32;

    // Every path starts at one made-up candidate, which costs nothing to leave.
    let mut previous: &[Candidate] = &[Candidate { pitch_hz: f32::NAN, strength: 0.0 }];
    let mut scores: Vec<f32> = vec![0.0];
    let mut links: Vec<Vec<usize>> = Vec::new();
    for frame in frames {
        let weight = if links.is_empty() { 0.0 } else { cost_scale };
        let best_arrival = |to: &Candidate| {
            highest(previous.iter().zip(&scores).map(|(from, score)| {
                score + to.strength - weight * transition_cost(from.pitch_hz, to.pitch_hz)
            }))
        };
        let (predecessors, reached) = frame.iter().map(best_arrival).unzip();
        links.push(predecessors);
        scores = reached;
        previous = frame;
    }

    let (mut chosen, _) = highest(scores.into_iter());
    let mut path = Vec::with_capacity(frames.len());
    for (frame, predecessors) in frames.iter().zip(&links).rev() {
        path.push(frame[chosen]);
        chosen = predecessors[chosen];
    }
    path.reverse();
    path
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::reference;

    #[test]
    fn a_gliding_voice_with_a_pause_is_tracked_as_by_praat() {
        let expected = reference("speech");
        let times_s = expected.floats("pitch_times");
        let centres: Vec<usize> =
            times_s.iter().map(|time_s| (time_s * 8000.0).round() as usize).collect();
        let found = track(&expected.floats("voice"), 8000.0, &centres);

        // Praat writes 0 for an unvoiced frame.
        let praat = expected.floats("pitch");
        assert!(praat.iter().filter(|&&hz| hz == 0.0).count() > 10);
        let agreeing = found.iter().zip(&praat).filter(|&(&found, &praat)| {
            if praat == 0.0 { found.is_nan() } else { (found / praat - 1.0).abs() < 0.01 }
        });
        assert!(agreeing.count() + 3 >= praat.len(), "{found:?}");
    }

    #[test]
    fn silence_has_no_pitch() {
        let found = track(&[0.0; 999], 8000.0, &[0, 500]);
        assert_eq!(format!("{found:?}"), "[NaN, NaN]");
    }
}
