//! A power spectrum as a power law and Gaussian peaks above it (Donoghue et al. 2020).
//!
//! In log10 of the density, the model is `offset - exponent · log10(f) + Σ peaks`. The steps are
//! specparam's: a line through the spectrum's floor, peaks picked greedily and fitted together,
//! and the line again without them.

use nalgebra::{DMatrix, DVector};

use super::stats::{line, quantile};

const MAX_PEAKS: usize = 6;
/// A peak rises this far in log10 power, and by this many standard deviations of what is left.
const MIN_HEIGHT: f64 = 0.1;
const MIN_DEVIATIONS: f64 = 2.0;
/// The limits of a peak's standard deviation.
const SPREAD_HZ: [f64; 2] = [0.5, 6.0];
/// In a peak's standard deviations: how far the fit may move it, and how near two guesses may be.
const DRIFT: f64 = 3.0;
const OVERLAP: f64 = 0.75;
/// A Gaussian's full width at half its height, in standard deviations.
const HALF_HEIGHT_WIDTH: f64 = 2.354_820_045;
/// The share of the bins, counted from the lowest above the first line, that make the floor.
const FLOOR_SHARE: f64 = 0.000_25;
const MIN_BINS: usize = 8;
const MAX_STEPS: usize = 200;
/// The fit ends when a step takes less than this share off the squared error.
const TOLERANCE: f64 = 1e-6;

#[derive(Debug, Clone, Copy)]
pub struct Peak {
    pub centre_hz: f64,
    pub height: f64,
    /// The standard deviation.
    pub spread_hz: f64,
}

impl Peak {
    fn at(&self, hz: f64) -> f64 {
        self.height * (-0.5 * ((hz - self.centre_hz) / self.spread_hz).powi(2)).exp()
    }
}

pub struct SpectralModel {
    pub offset: f64,
    pub exponent: f64,
    pub peaks: Vec<Peak>,
    /// The squared correlation of the model with the spectrum, and their mean absolute difference.
    pub r_squared: f64,
    pub error: f64,
}

impl SpectralModel {
    /// `hz` rises evenly from above 0. `None` if there are too few bins, or one has no power.
    pub fn fit(hz: &[f64], density: &[f64]) -> Option<Self> {
        let level: Vec<f64> = density.iter().map(|density| density.log10()).collect();
        if hz.len() < MIN_BINS || !level.iter().all(|level| level.is_finite()) {
            return None;
        }

        let log_hz: Vec<f64> = hz.iter().map(|hz| hz.log10()).collect();
        let flattened = above(floor(&log_hz, &level)?, &log_hz, &level);
        let peaks = refine(&guess_peaks(hz, &flattened), hz, &flattened);

        let without_peaks = less_peaks(&peaks, hz, &level);
        let [offset, slope] = line(&log_hz, &without_peaks);
        let errors = above([offset, slope], &log_hz, &without_peaks);
        let modelled: Vec<f64> = level.iter().zip(&errors).map(|(own, off)| own - off).collect();

        Some(Self {
            offset,
            exponent: -slope,
            peaks,
            // The two slopes of regression multiply to the squared correlation.
            r_squared: line(&level, &modelled)[1] * line(&modelled, &level)[1],
            error: errors.iter().map(|error| error.abs()).sum::<f64>() / hz.len() as f64,
        })
    }

    /// The density of the power law alone.
    pub fn aperiodic(&self, hz: f64) -> f64 {
        10_f64.powf(self.offset - self.exponent * hz.log10())
    }

    /// How far all peaks together lift the model above the power law, in log10 power.
    pub fn lift(&self, hz: f64) -> f64 {
        self.peaks.iter().map(|peak| peak.at(hz)).sum()
    }
}

fn above([offset, slope]: [f64; 2], log_hz: &[f64], level: &[f64]) -> Vec<f64> {
    log_hz.iter().zip(level).map(|(log_hz, level)| level - offset - slope * log_hz).collect()
}

fn less_peaks(peaks: &[Peak], hz: &[f64], level: &[f64]) -> Vec<f64> {
    let lift = |hz: f64| peaks.iter().map(|peak| peak.at(hz)).sum::<f64>();
    hz.iter().zip(level).map(|(&hz, level)| level - lift(hz)).collect()
}

/// The line through the bins that lie below a first line through all.
fn floor(log_hz: &[f64], level: &[f64]) -> Option<[f64; 2]> {
    let excess = above(line(log_hz, level), log_hz, level);
    let limit = quantile(excess.iter().map(|excess| excess.max(0.0)), FLOOR_SHARE);

    let low = (0..level.len()).filter(|&bin| excess[bin] <= limit);
    let (log_hz, level): (Vec<f64>, Vec<f64>) = low.map(|bin| (log_hz[bin], level[bin])).unzip();
    (level.len() >= 2).then(|| line(&log_hz, &level))
}

fn deviation(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt()
}

/// The peak at the bin `top`, as wide as its narrower side, which a neighbour has not widened.
fn peak_at(top: usize, hz: &[f64], rest: &[f64]) -> Peak {
    let is_low = |bin: &usize| rest[*bin] <= rest[top] / 2.0;
    let sides = [(1..top).rev().find(is_low), (top + 1..rest.len()).find(is_low)];
    let half_width_hz = sides.into_iter().flatten().map(|bin| (hz[bin] - hz[top]).abs());

    let spread_hz = 2.0 * half_width_hz.fold(f64::INFINITY, f64::min) / HALF_HEIGHT_WIDTH;
    // As in specparam 2, a guess beyond either limit starts at the lower one.
    let is_allowed = (SPREAD_HZ[0]..=SPREAD_HZ[1]).contains(&spread_hz);
    let spread_hz = if is_allowed { spread_hz } else { SPREAD_HZ[0] };
    Peak { centre_hz: hz[top], height: rest[top], spread_hz }
}

/// Takes off the highest peak until none is left. Those at an edge or under another are dropped.
fn guess_peaks(hz: &[f64], flattened: &[f64]) -> Vec<Peak> {
    let mut rest = flattened.to_vec();
    let mut peaks = Vec::new();
    while peaks.len() < MAX_PEAKS {
        let top = (0..rest.len()).fold(0, |top, bin| if rest[bin] > rest[top] { bin } else { top });
        if rest[top] <= MIN_HEIGHT.max(MIN_DEVIATIONS * deviation(&rest)) {
            break;
        }

        let peak = peak_at(top, hz, &rest);
        rest = less_peaks(&[peak], hz, &rest);
        peaks.push(peak);
    }

    let edges_hz = [hz[0], hz[hz.len() - 1]];
    peaks.retain(|peak| edges_hz.iter().all(|hz| (peak.centre_hz - hz).abs() > peak.spread_hz));
    peaks.sort_by(|a, b| a.centre_hz.total_cmp(&b.centre_hz));

    let mut kept = vec![true; peaks.len()];
    for (at, [low, high]) in peaks.array_windows().enumerate() {
        if high.centre_hz - low.centre_hz < OVERLAP * (low.spread_hz + high.spread_hz) {
            kept[at + usize::from(high.height < low.height)] = false;
        }
    }
    peaks.into_iter().zip(kept).filter_map(|(peak, kept)| kept.then_some(peak)).collect()
}

/// Three parameters make a peak, in the order of its fields.
fn as_peaks(parameters: &[f64]) -> Vec<Peak> {
    let peak = |&[centre_hz, height, spread_hz]: &[f64; 3]| Peak { centre_hz, height, spread_hz };
    parameters.as_chunks().0.iter().map(peak).collect()
}

/// The derivative of the model at each bin by each parameter.
fn jacobian(peaks: &[Peak], hz: &[f64]) -> DMatrix<f64> {
    let mut slopes = DMatrix::zeros(hz.len(), 3 * peaks.len());
    for (at, peak) in peaks.iter().enumerate() {
        for (bin, hz) in hz.iter().enumerate() {
            let distance = (hz - peak.centre_hz) / peak.spread_hz;
            let shape = (-0.5 * distance * distance).exp();
            let by_centre = peak.height * shape * distance / peak.spread_hz;

            slopes[(bin, 3 * at)] = by_centre;
            slopes[(bin, 3 * at + 1)] = shape;
            slopes[(bin, 3 * at + 2)] = by_centre * distance;
        }
    }
    slopes
}

/// Least squares within bounds, by Levenberg and Marquardt's method. As in Coleman and Li's, a
/// parameter is damped the more, the nearer it is to the bound that it heads for.
fn refine(guesses: &[Peak], hz: &[f64], flattened: &[f64]) -> Vec<Peak> {
    let mut parameters = Vec::new();
    let mut bounds = Vec::new();
    for &Peak { centre_hz, height, spread_hz } in guesses {
        let lowest_hz = (centre_hz - DRIFT * spread_hz).max(hz[0]);
        let highest_hz = (centre_hz + DRIFT * spread_hz).min(hz[hz.len() - 1]);
        parameters.extend([centre_hz, height, spread_hz]);
        bounds.extend([[lowest_hz, highest_hz], [0.0, f64::INFINITY], SPREAD_HZ]);
    }

    let errors_of =
        |parameters: &[f64]| DVector::from(less_peaks(&as_peaks(parameters), hz, flattened));
    let mut errors = errors_of(&parameters);
    let mut damping = 0.01;
    for _ in 0..MAX_STEPS {
        let slopes = jacobian(&as_peaks(&parameters), hz);
        let descent = slopes.tr_mul(&errors);
        let mut curvature = slopes.tr_mul(&slopes);
        for (at, [low, high]) in bounds.iter().enumerate() {
            let room = if descent[at] > 0.0 { high - parameters[at] } else { parameters[at] - low };
            curvature[(at, at)] += descent[at].abs() / room.max(1e-12) + damping;
        }

        let Some(factors) = curvature.cholesky() else { break };
        let step = factors.solve(&descent);
        let moved = |at: usize| (parameters[at] + step[at]).clamp(bounds[at][0], bounds[at][1]);
        let tried: Vec<f64> = (0..parameters.len()).map(moved).collect();
        let tried_errors = errors_of(&tried);

        let gain = 1.0 - tried_errors.norm_squared() / errors.norm_squared();
        if gain > 0.0 {
            parameters = tried;
            errors = tried_errors;
            damping /= 3.0;
        } else {
            damping *= 8.0;
        }
        if gain.abs() < TOLERANCE {
            break;
        }
    }
    as_peaks(&parameters)
}
