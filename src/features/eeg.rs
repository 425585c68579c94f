//! The EEG families, of one window or of a pool of them.
//!
//! A family reads the pool's mean spectrum or mean wave, or else is the mean of its values in each
//! window. Where windows are pooled, those in which a channel is flat are left out for it.

use std::ops::Range;

use super::aperiodic::{self, Fit};
use super::asymmetry::{self, Side};
use super::means::Means;
use super::reason::{Reason, Reasons};
use super::{Family, Measures, alpha_peak, band_power, complexity, coupling, entropy, erp, hjorth};
use crate::dsp::spectrum::Welch;
use crate::dsp::stats::Moments;
use crate::recording::{Modality, Signal, electrodes};

/// The length of Welch's segments, unless the window is shorter.
const SEGMENT_S: f64 = 2.0;
/// Far below any amplifier's noise, and above what rounding leaves of a filtered constant.
const FLAT_SD_UV: f64 = 0.01;

/// Tells in which windows a channel has no signal.
pub struct Flatness(Vec<bool>);

impl Flatness {
    /// `recorded_flat` names the channels that were flat in the file. Filters and references have
    /// since filled those with something else.
    pub fn new(channels: &[String], recorded_flat: &[String]) -> Self {
        let is_named = |channel: &String| {
            let found = |flat: &String| electrodes::find(flat, channels.iter().map(String::as_str));
            recorded_flat
                .iter()
                .filter_map(|flat| found(flat).ok()?)
                .any(|at| channels[at] == *channel)
        };
        Self(channels.iter().map(is_named).collect())
    }

    pub fn holds(&self, channel: usize, samples: &[f32]) -> bool {
        self.0[channel] || Moments::of(samples).sd() < FLAT_SD_UV
    }
}

/// What is kept of one channel's windows.
#[derive(Clone, Default)]
struct Pool {
    /// Those in which it is not flat.
    windows: usize,
    /// Sums, of the power in each bin and of the samples.
    power: Vec<f32>,
    wave: Vec<f32>,
    /// One for each family; empty for those that are not computed window by window.
    means: Vec<Means>,
}

fn add_to(sums: &mut Vec<f32>, values: &[f32]) {
    if sums.is_empty() {
        return sums.extend_from_slice(values);
    }
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += value;
    }
}

impl Pool {
    fn mean(&self, sums: &[f32]) -> Vec<f32> {
        let count = self.windows.max(1) as f32;
        sums.iter().map(|sum| sum / count).collect()
    }
}

/// Computes the EEG families for windows of one recording.
pub struct Extractor<'a> {
    measures: &'a Measures,
    /// The EEG's, each with its number of columns.
    families: Vec<(Family, usize)>,
    rate_hz: f64,
    bin_hz: f64,
    welch: Option<Welch>,
    band_bins: Vec<Range<usize>>,
    /// From the lowest band's first bin to the highest's last.
    all_bins: Range<usize>,
    envelopes: Option<coupling::Envelopes>,
    flatness: Option<Flatness>,
    sides: Vec<Side>,
    pools: Vec<Pool>,
}

impl<'a> Extractor<'a> {
    /// For windows with the channels, rate and length of `like`.
    pub fn new(measures: &'a Measures, like: &Signal, recorded_flat: &[String]) -> Self {
        let Signal { channels, rate_hz, .. } = like;
        let segment = ((SEGMENT_S * rate_hz).round() as usize).clamp(1, like.samples());
        let welch = Welch::new(*rate_hz, segment, segment);

        let band_bins: Vec<Range<usize>> =
            measures.bands.values().map(|&[low_hz, high_hz]| welch.bins(low_hz, high_hz)).collect();
        let first_bin = band_bins.iter().map(|bins| bins.start).min().unwrap_or(0);
        let end_bin = band_bins.iter().map(|bins| bins.end).max().unwrap_or(0);

        let has = |family: Family| measures.families.contains(&family);
        let envelopes = || coupling::Envelopes::new(&measures.bands, *rate_hz, like.samples());
        let sides = || asymmetry::sides(channels, &measures.partners);
        let families = measures.widths(Modality::Eeg);
        let pool = Pool { means: vec![Means::default(); families.len()], ..Pool::default() };
        Self {
            measures,
            rate_hz: *rate_hz,
            bin_hz: rate_hz / segment as f64,
            welch: families.iter().any(|(family, _)| family.reads_spectrum()).then_some(welch),
            families,
            band_bins,
            all_bins: first_bin..end_bin,
            envelopes: has(Family::MutualInformation).then(envelopes),
            flatness: measures.gives_reasons().then(|| Flatness::new(channels, recorded_flat)),
            sides: has(Family::Asymmetry).then(sides).unwrap_or_default(),
            pools: vec![pool; channels.len()],
        }
    }

    pub fn add(&mut self, eeg: &Signal) {
        let mut values = Vec::new();
        for (channel, (samples, pool)) in eeg.rows().zip(&mut self.pools).enumerate() {
            let is_flat = self.flatness.as_ref().is_some_and(|flat| flat.holds(channel, samples));
            if is_flat && self.measures.is_pooled() {
                continue;
            }

            pool.windows += usize::from(!is_flat);
            if let Some(welch) = &mut self.welch {
                add_to(&mut pool.power, welch.power(samples));
            }
            for ((family, _), means) in self.families.iter().zip(&mut pool.means) {
                values.clear();
                match (family, &mut self.envelopes) {
                    (Family::Hjorth, _) => hjorth::parameters(samples, &mut values),
                    (Family::Complexity, _) => complexity::measures(samples, &mut values),
                    (Family::MutualInformation, Some(envelopes)) => {
                        coupling::mutual_information(&envelopes.levels(samples), &mut values);
                    }
                    (Family::Erp, _) => add_to(&mut pool.wave, samples),
                    _ => {}
                }
                means.add(&values);
            }
        }
    }

    /// Empties the pool.
    pub fn clear(&mut self) {
        for pool in &mut self.pools {
            pool.windows = 0;
            pool.power.clear();
            pool.wave.clear();
            pool.means.iter_mut().for_each(Means::clear);
        }
    }

    /// How many windows a channel's values rest on.
    pub fn windows(&self, channel: usize) -> usize {
        self.pools[channel].windows
    }

    /// A channel's mean over the windows; empty if it has no values.
    pub fn wave(&self, channel: usize) -> Vec<f32> {
        let pool = &self.pools[channel];
        if self.lack(channel).is_some() { Vec::new() } else { pool.mean(&pool.wave) }
    }

    /// Why a channel has no values.
    fn lack(&self, channel: usize) -> Option<Reason> {
        match self.windows(channel) {
            0 => Some(Reason::FlatChannel),
            windows => self.measures.are_too_few(windows).then_some(Reason::TooFewWindows),
        }
    }

    fn band_powers(&self, power: &[f32]) -> Vec<f32> {
        let total = |bins: &Range<usize>| match power.get(bins.clone()) {
            Some([]) | None => f32::NAN,
            Some(inside) => inside.iter().sum(),
        };
        self.band_bins.iter().map(total).collect()
    }

    /// Appends a channel's values, and returns why any are undefined.
    pub fn extract(&self, channel: usize, out: &mut Vec<f32>) -> Reasons {
        let pool = &self.pools[channel];
        let lack = self.lack(channel);
        let power = pool.mean(&pool.power);
        let band_powers = self.band_powers(&power);
        let spectrum = power.get(self.all_bins.clone()).unwrap_or_default();

        let needs_fit =
            lack.is_none() && self.families.iter().any(|(family, _)| family.is_fitted());
        let fit = needs_fit.then(|| Fit::new(&power, self.bin_hz, self.measures.fit_range_hz));
        let fit = fit.flatten();

        let mut reasons = Reasons::from_iter(lack);
        for (&(family, width), means) in self.families.iter().zip(&pool.means) {
            let start = out.len();
            let mut reason = lack.or(Some(Reason::Undefined));
            match (family, &fit) {
                _ if lack.is_some() && (family.is_marker() || self.measures.is_pooled()) => {}
                (Family::BandPower, _) => out.extend_from_slice(&band_powers),
                (Family::RelativePower, _) => band_power::relative(&band_powers, spectrum, out),
                (Family::DifferentialEntropy, _) => entropy::of_bands(&band_powers, out),
                (Family::SpectralEntropy, _) => entropy::spectral(spectrum, out),
                (Family::Aperiodic | Family::AlphaPeak, None) => reason = Some(Reason::NoFit),
                (Family::Aperiodic, Some(fit)) => aperiodic::parameters(fit, &self.band_bins, out),
                (Family::AlphaPeak, Some(fit)) => {
                    out.extend(alpha_peak::highest(fit));
                    reason = Some(Reason::NoAlphaPeak);
                }
                (Family::Asymmetry, _) => reason = self.asymmetry(channel, &band_powers, out),
                (Family::Erp, _) => self.components(channel, out),
                _ => out.extend(means.values()),
            }

            out.resize(start + width, f32::NAN);
            reasons.extend(reason.filter(|_| out[start..].iter().any(|value| !value.is_finite())));
        }
        reasons
    }

    /// Returns what to say if a value is missing.
    fn asymmetry(&self, channel: usize, band_powers: &[f32], out: &mut Vec<f32>) -> Option<Reason> {
        match self.sides[channel] {
            Side::Other => None,
            Side::Alone => Some(Reason::NoPartner),
            Side::Right(left) if self.lack(left).is_some() => Some(Reason::UnusablePartner),
            Side::Right(left) => {
                let left = &self.pools[left];
                asymmetry::of_bands(band_powers, &self.band_powers(&left.mean(&left.power)), out);
                Some(Reason::Undefined)
            }
        }
    }

    fn components(&self, channel: usize, out: &mut Vec<f32>) {
        let wave = self.wave(channel);
        let start_s = erp::first_sample_s(self.measures.event_from_s.unwrap_or(0.0), self.rate_hz);
        for interval in self.measures.intervals.values() {
            out.extend(interval.measure(&wave, start_s, self.rate_hz));
        }
    }
}
