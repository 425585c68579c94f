//! The moments at which the vocal folds close, as Praat's "To PointProcess (cc)" defines them.
//!
//! Each voiced stretch gets a pulse at its largest swing near the middle. From there the next pulse
//! on either side is where the wave best repeats, about one period away.

use super::gaps::runs;
use crate::base::simd::{self, dispatch};

/// The next pulse lies between these numbers of periods away.
const REACH: [f64; 2] = [0.8, 1.25];
/// The correlation, and the share of the signal's peak, that a pulse needs inside a voiced stretch
/// and just beyond it.
const INSIDE: Match = Match { correlation: 0.3, peak: 0.01 };
const BEYOND: Match = Match { correlation: 0.7, peak: 0.023_333 };

#[derive(Clone, Copy)]
struct Match {
    correlation: f64,
    peak: f32,
}

/// A pitch contour. Places and periods are in samples.
pub struct Periods {
    pub first_centre: f64,
    pub step: f64,
    /// Cycles per sample in each frame; NaN where there is no voice.
    pub frequencies: Vec<f64>,
}

impl Periods {
    /// The period at a place whose nearest frame is voiced.
    fn at(&self, place: f64) -> Option<f64> {
        let voiced = |frame: f64| {
            let frequency = self.frequencies.get(usize::try_from(frame as i64).ok()?)?;
            frequency.is_finite().then_some(*frequency)
        };

        let frame = (place - self.first_centre) / self.step;
        let off = frame - frame.round();
        let near = voiced(frame.round())?;
        let far = voiced(frame.round() + off.signum()).unwrap_or(near);
        Some(1.0 / (near + off.abs() * (far - near)))
    }
}

/// How far the top of the parabola through three values lies from the middle one.
fn vertex([before, at, after]: [f64; 3]) -> f64 {
    let curvature = 2.0 * at - before - after;
    if curvature == 0.0 { 0.0 } else { 0.5 * (after - before) / curvature }
}

fn largest_swing(samples: &[f32]) -> f32 {
    samples.iter().fold(0.0, |peak, sample| sample.abs().max(peak))
}

/// The place of the largest swing within half a period of `middle`.
fn anchor(signal: &[f32], middle: f64, period: f64) -> f64 {
    let first = (middle - period / 2.0).floor() as usize;
    let last = ((middle + period / 2.0).ceil() as usize).min(signal.len() - 1);
    let by_swing = |a: &usize, b: &usize| signal[*a].abs().total_cmp(&signal[*b].abs());
    let top = (first..=last).max_by(by_swing).unwrap_or(last);

    if top == first || top == last {
        return top as f64;
    }
    top as f64 + vertex([top - 1, top, top + 1].map(|at| f64::from(signal[at])))
}

/// Where the period around `place` best repeats, later (`direction` 1) or earlier (-1).
fn repeat(signal: &[f32], place: f64, period: f64, direction: f64) -> Option<(f64, Match)> {
    let start = (place - period / 2.0).round() as i64;
    let end = (place + period / 2.0).round() as i64 + 1;
    let [near, far] = REACH.map(|periods| place + (direction * periods - 0.5) * period);
    let lags = near.min(far).floor() as i64 - start..=near.max(far).ceil() as i64 - start;

    // The period and its repeat, as far as both lie in the signal.
    let length = signal.len() as i64;
    let pair = |lag: i64| {
        let from = start.max(0).max(-lag);
        let to = end.min(length).min(length - lag);
        let piece = |lag: i64| &signal[(from + lag) as usize..(to + lag) as usize];
        if from < to { [piece(0), piece(lag)] } else { [&[][..]; 2] }
    };

    let mut correlations = vec![0.0];
    dispatch!(s => for lag in lags.clone() {
        let [own, other] = pair(lag);
        let energy = f64::from(simd::dot(s, own, own)) * f64::from(simd::dot(s, other, other));
        let product = f64::from(simd::dot(s, own, other));
        correlations.push(if energy > 0.0 { product / energy.sqrt() } else { 0.0 });
    });

    let tops = lags.zip(correlations.array_windows());
    let tops = tops.filter(|(_, [before, at, after])| at >= before && at >= after);
    let (lag, &around) = tops.max_by(|a, b| a.1[1].total_cmp(&b.1[1]))?;

    let shift = vertex(around);
    let correlation = around[1] + (around[2] - around[0]) * shift / 4.0;
    let found = Match { correlation, peak: largest_swing(pair(lag)[1]) };
    Some((place + lag as f64 + shift, found))
}

/// The places of the pulses, in order.
pub fn find(signal: &[f32], periods: &Periods) -> Vec<f64> {
    let loudest = largest_swing(signal);
    let edge = |frame: usize| periods.first_centre + (frame as f64 - 0.5) * periods.step;

    let mut pulses: Vec<f64> = Vec::new();
    for frames in runs(periods.frequencies.iter().map(|frequency| frequency.is_finite())) {
        let stretch = edge(frames.start)..edge(frames.end);
        let middle = (stretch.start + stretch.end) / 2.0;
        let Some(period) = periods.at(middle) else { continue };

        let earlier = pulses.len();
        let taken_to = pulses.last().copied().unwrap_or(f64::NEG_INFINITY);
        let first = anchor(signal, middle, period);
        pulses.push(first);

        for direction in [-1.0, 1.0] {
            let mut place = first;
            while let Some(period) = periods.at(place) {
                let found = repeat(signal, place, period, direction);
                place = found.map_or(place + direction * period, |(place, _)| place);

                let is_inside = stretch.contains(&place);
                let needed = if is_inside { INSIDE } else { BEYOND };
                let is_pulse = found.is_some_and(|(_, found)| {
                    found.correlation > needed.correlation && found.peak > needed.peak * loudest
                });
                // The stretch before may have reached into a short gap already.
                if is_pulse && place - taken_to > REACH[0] * period {
                    pulses.push(place);
                }
                if !is_inside {
                    break;
                }
            }
        }
        pulses[earlier..].sort_by(f64::total_cmp);
    }
    pulses
}
