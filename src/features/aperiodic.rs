//! The power law under a spectrum, and the power of each band above it.

use std::ops::Range;

use super::Bands;
use crate::dsp::spectral_model::SpectralModel;

const NAMES: [&str; 4] =
    ["aperiodic_exponent", "aperiodic_offset", "aperiodic_r_squared", "aperiodic_error"];

/// A channel's spectrum with the model of some of its bins.
pub(super) struct Fit<'a> {
    pub model: SpectralModel,
    pub bin_hz: f64,
    power: &'a [f32],
    bins: Range<usize>,
}

impl<'a> Fit<'a> {
    /// `power` has every bin from 0 Hz. `None` if the range reaches beyond it, or holds too few.
    pub fn new(power: &'a [f32], bin_hz: f64, [low_hz, high_hz]: [f64; 2]) -> Option<Self> {
        let first = (low_hz / bin_hz - 1e-9).ceil().max(1.0) as usize;
        let bins = first..(high_hz / bin_hz + 1e-9) as usize + 1;

        let density = power.get(bins.clone())?.iter().map(|&power| f64::from(power) / bin_hz);
        let density: Vec<f64> = density.collect();
        let hz: Vec<f64> = bins.clone().map(|bin| bin as f64 * bin_hz).collect();
        Some(Self { model: SpectralModel::fit(&hz, &density)?, bin_hz, power, bins })
    }

    /// The power above the power law, in the part of a band that was fitted.
    fn periodic_power(&self, band: &Range<usize>) -> f64 {
        let excess = |bin: usize| {
            let expected = self.model.aperiodic(bin as f64 * self.bin_hz) * self.bin_hz;
            f64::from(self.power[bin]) - expected
        };
        let fitted = band.start.max(self.bins.start)..band.end.min(self.bins.end);
        if fitted.is_empty() { f64::NAN } else { fitted.map(excess).sum() }
    }
}

pub(super) fn columns(bands: &Bands) -> Vec<String> {
    let per_band = bands.keys().map(|band| format!("periodic_{band}"));
    NAMES.into_iter().map(str::to_owned).chain(per_band).collect()
}

pub(super) fn parameters(fit: &Fit, band_bins: &[Range<usize>], out: &mut Vec<f32>) {
    let SpectralModel { exponent, offset, r_squared, error, .. } = fit.model;
    out.extend([exponent, offset, r_squared, error].map(|value| value as f32));
    out.extend(band_bins.iter().map(|band| fit.periodic_power(band) as f32));
}
