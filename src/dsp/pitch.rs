//! Pitch by autocorrelation, and the best path through each frame's candidates (Boersma 1993).
//! The thresholds and costs are those that Praat has by default.

use std::f64::consts::TAU;

use super::spectrum::Transform;
use super::stats::Moments;

pub const RANGE_HZ: [f32; 2] = [75.0, 600.0];
const PERIODS_PER_FRAME: f64 = 3.0;
const CANDIDATES: usize = 8;
const SILENCE: f32 = 0.03;
const VOICING: f32 = 0.45;
const OCTAVE_COST: f32 = 0.01;
/// These two are per 10 ms.
const JUMP_COST: f32 = 0.35;
const SWITCH_COST: f32 = 0.14;

/// A frequency, which is NaN for "unvoiced", and its strength.
type Candidate = (f32, f32);

/// Replaces the transform's input by its autocorrelation at the first `lags`, relative to that at 0.
fn autocorrelation(transform: &mut Transform, lags: usize) -> Vec<f32> {
    let power: Vec<f32> = transform.run().iter().map(|bin| bin.norm_sqr()).collect();
    let length = transform.input.len();
    transform
        .input
        .iter_mut()
        .enumerate()
        .for_each(|(bin, slot)| *slot = power[bin.min(length - bin)]);
    let sums = transform.run();
    sums[..lags].iter().map(|sum| sum.re / sums[0].re).collect()
}

fn best_path(frames: &[Vec<Candidate>], step_s: f64) -> Vec<f32> {
    let cost = |a: f32, b: f32| match (a.is_nan(), b.is_nan()) {
        (true, true) => 0.0,
        (false, false) => JUMP_COST * (a / b).log2().abs(),
        _ => SWITCH_COST,
    };
    let (factor, mut scores, mut before, mut links) =
        ((0.01 / step_s) as f32, vec![0.0], &[(f32::NAN, 0.0)][..], Vec::new());
    let best = |scores: &mut dyn Iterator<Item = f32>| {
        scores.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    };
    for frame in frames {
        let weight = if links.is_empty() { 0.0 } else { factor };
        let arrive = |&(hz, strength): &Candidate| {
            best(
                &mut before
                    .iter()
                    .zip(&scores)
                    .map(|(from, score)| score + strength - weight * cost(from.0, hz)),
            )
        };
        let (from, reached): (Vec<usize>, Vec<f32>) = frame.iter().map(arrive).unzip();
        (scores, before) = (reached, frame);
        links.push(from);
    }
    let mut at = best(&mut scores.into_iter()).0;
    let mut path: Vec<f32> = frames
        .iter()
        .zip(&links)
        .rev()
        .map(|(frame, from)| {
            let own = at;
            at = from[own];
            frame[own].0
        })
        .collect();
    path.reverse();
    path
}

/// The pitch in Hz around each of some evenly spaced samples; NaN where there is no voice.
pub fn track(signal: &[f32], rate_hz: f64, centres: &[usize]) -> Vec<f32> {
    let length = ((PERIODS_PER_FRAME * rate_hz / f64::from(RANGE_HZ[0])) as usize).max(12);
    let window: Vec<f32> = (1..=length)
        .map(|n| (0.5 - 0.5 * (TAU * n as f64 / (length + 1) as f64).cos()) as f32)
        .collect();
    let (lags, mut transform) = (
        length / PERIODS_PER_FRAME as usize + 2,
        Transform::new((length * 3 / 2).next_power_of_two()),
    );
    transform.input[..length].copy_from_slice(&window);
    let (of_window, mean) =
        (autocorrelation(&mut transform, lags), Moments::of(signal).mean() as f32);
    let peak = |samples: &[f32], mean: f32| {
        samples.iter().fold(0.0_f32, |peak, sample| peak.max((sample - mean).abs()))
    };
    let loudest = peak(signal, mean).max(f32::MIN_POSITIVE);
    let candidates = |&centre: &usize| {
        let (frame, padding) = transform.input.split_at_mut(length);
        super::stft::cut(signal, centre, frame);
        padding.fill(0.0);
        let mean = Moments::of(frame).mean() as f32;
        frame
            .iter_mut()
            .zip(&window)
            .for_each(|(sample, weight)| *sample = (*sample - mean) * weight);
        let loudness = peak(&frame[length / 3..2 * length / 3], 0.0) / loudest;
        let ratios: Vec<f32> = autocorrelation(&mut transform, lags)
            .iter()
            .zip(&of_window)
            .map(|(own, of_window)| own / of_window)
            .collect();
        let mut found: Vec<Candidate> = Vec::new();
        for (lag, &[before, at, after]) in (1..)
            .zip(ratios.array_windows())
            .filter(|(_, [before, at, after])| *at > VOICING / 2.0 && at > before && at >= after)
        {
            let shift = (after - before) / (2.0 * (2.0 * at - before - after));
            let (hz, height) =
                (rate_hz as f32 / (lag as f32 + shift), at + (after - before) * shift / 4.0);
            found.extend((hz < RANGE_HZ[1]).then(|| {
                (hz, height.min(height.recip()) - OCTAVE_COST * (RANGE_HZ[1] / hz).log2())
            }));
        }
        found.sort_by(|a, b| b.1.total_cmp(&a.1));
        found.truncate(CANDIDATES);
        found.push((f32::NAN, VOICING + (2.0 - loudness * (1.0 + VOICING) / SILENCE).max(0.0)));
        found
    };
    let frames: Vec<Vec<Candidate>> = centres.iter().map(candidates).collect();
    best_path(
        &frames,
        centres.get(1).map_or(1, |second| (second - centres[0]).max(1)) as f64 / rate_hz,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::reference;

    #[test]
    fn a_gliding_voice_with_a_pause_is_tracked_as_by_praat() {
        let expected = reference("speech");
        let centres: Vec<usize> = expected
            .floats("pitch_times")
            .iter()
            .map(|time_s| (time_s * 8000.0).round() as usize)
            .collect();
        let (found, praat) =
            (track(&expected.floats("voice"), 8000.0, &centres), expected.floats("pitch"));
        let agree = found.iter().zip(&praat).filter(|(found, praat)| {
            if **praat == 0.0 { found.is_nan() } else { (*found / *praat - 1.0).abs() < 0.01 }
        });
        assert!(
            agree.count() + 3 >= praat.len() && praat.iter().filter(|&&hz| hz == 0.0).count() > 10,
            "{found:?}"
        );
        assert!(track(&[0.0; 999], 8000.0, &[0, 500]).iter().all(|hz| hz.is_nan()));
    }
}
