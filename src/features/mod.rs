//! Features of one window. A value that is not finite is undefined.
//!
//! A new family is a file here, a variant of [`Family`], and a line in its `columns` and `formula`.

mod band_power;
pub mod coupling;
mod entropy;
pub mod eye_events;
pub mod eye_movements;
mod hjorth;
pub mod speech;

use std::ops::Range;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::dsp::spectrum::Welch;
use crate::recording::Modality;

/// The length of Welch's segments, unless the window is shorter.
const SEGMENT_S: f64 = 2.0;

/// Frequency bands by name: from the first number up to, and without, the second, in Hz.
pub type Bands = IndexMap<String, [f64; 2]>;

pub fn default_bands() -> Bands {
    let bands = [
        ("delta", [0.5, 4.0]),
        ("theta", [4.0, 8.0]),
        ("alpha", [8.0, 13.0]),
        ("beta", [13.0, 30.0]),
        ("gamma", [30.0, 45.0]),
    ];
    bands.into_iter().map(|(name, range)| (name.to_owned(), range)).collect()
}

/// A group of feature columns.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Family {
    /// `power_<band>`, in µV².
    BandPower,
    /// `relative_<band>`: the band's share of the power from the lowest band to the highest.
    #[serde(alias = "relative_band_power")]
    RelativePower,
    /// `de_<band>`: ½ ln(2πe · power).
    DifferentialEntropy,
    /// `hjorth_activity`, `hjorth_mobility` and `hjorth_complexity`, from differences per sample.
    Hjorth,
    /// `spectral_entropy`: the entropy of the spectrum over the bands' range, from 0 to 1.
    SpectralEntropy,
    /// `mi_<band>_<band>`: the mutual information of two bands' amplitude envelopes, in nats.
    MutualInformation,
    /// The list `pearson`: the channel's correlation with each channel in the list `pearson_channels`.
    #[serde(alias = "pearson")]
    Correlation,
    /// The 31 features of pupils, fixations, saccades and blinks, in rows whose channel is `eye`.
    EyeMovements,
    /// Pitch, loudness, spectral centroid, pauses and speech rate, in rows whose channel is `audio`.
    Speech,
}

/// One EEG channel of one window.
struct Channel<'a> {
    samples: &'a [f32],
    /// The power in each bin, over the range of the bands.
    spectrum: &'a [f32],
    band_powers: &'a [f32],
    /// Each band's envelope in levels, if a family needs them.
    levels: Vec<Vec<u8>>,
}

/// Appends a family's values, in the order of its columns.
type Formula = fn(&Channel, &mut Vec<f32>);

impl Family {
    /// `None` for a family that is not computed from one EEG channel at a time.
    fn formula(self) -> Option<Formula> {
        match self {
            Self::BandPower => Some(band_power::absolute),
            Self::RelativePower => Some(band_power::relative),
            Self::DifferentialEntropy => Some(entropy::of_bands),
            Self::Hjorth => Some(hjorth::parameters),
            Self::SpectralEntropy => Some(entropy::spectral),
            Self::MutualInformation => Some(coupling::mutual_information),
            Self::Correlation | Self::EyeMovements | Self::Speech => None,
        }
    }

    pub fn modality(self) -> Modality {
        match self {
            Self::EyeMovements => Modality::Eye,
            Self::Speech => Modality::Audio,
            _ => Modality::Eeg,
        }
    }

    /// The columns that hold one number each. Correlations are a list, and so have none.
    pub fn columns(self, bands: &Bands) -> Vec<String> {
        let per_band = |prefix: &str| bands.keys().map(|band| format!("{prefix}_{band}")).collect();
        let fixed = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        match self {
            Self::BandPower => per_band("power"),
            Self::RelativePower => per_band("relative"),
            Self::DifferentialEntropy => per_band("de"),
            Self::Hjorth => fixed(&["hjorth_activity", "hjorth_mobility", "hjorth_complexity"]),
            Self::SpectralEntropy => fixed(&["spectral_entropy"]),
            Self::MutualInformation => coupling::columns(bands),
            Self::Correlation => Vec::new(),
            Self::EyeMovements => fixed(&eye_movements::NAMES),
            Self::Speech => fixed(&speech::NAMES),
        }
    }
}

/// Computes the EEG families for channels of one rate and length.
pub struct Extractor {
    formulas: Vec<Formula>,
    welch: Welch,
    band_bins: Vec<Range<usize>>,
    /// From the lowest band's first bin to the highest's last.
    all_bins: Range<usize>,
    band_powers: Vec<f32>,
    envelopes: Option<coupling::Envelopes>,
}

impl Extractor {
    pub fn new(families: &[Family], bands: &Bands, rate_hz: f64, samples: usize) -> Self {
        let segment = ((SEGMENT_S * rate_hz).round() as usize).clamp(1, samples);
        let welch = Welch::new(rate_hz, segment, segment);

        let band_bins: Vec<Range<usize>> =
            bands.values().map(|&[low_hz, high_hz]| welch.bins(low_hz, high_hz)).collect();
        let first_bin = band_bins.iter().map(|bins| bins.start).min().unwrap_or(0);
        let end_bin = band_bins.iter().map(|bins| bins.end).max().unwrap_or(0);

        let needs_envelopes = families.contains(&Family::MutualInformation);
        Self {
            formulas: families.iter().filter_map(|family| family.formula()).collect(),
            welch,
            band_bins,
            all_bins: first_bin..end_bin,
            band_powers: vec![0.0; bands.len()],
            envelopes: needs_envelopes.then(|| coupling::Envelopes::new(bands, rate_hz, samples)),
        }
    }

    /// Appends one channel's values.
    pub fn extract(&mut self, samples: &[f32], out: &mut Vec<f32>) {
        let power = self.welch.power(samples);
        for (total, bins) in self.band_powers.iter_mut().zip(&self.band_bins) {
            *total = if bins.is_empty() { f32::NAN } else { power[bins.clone()].iter().sum() };
        }
        let levels = match &mut self.envelopes {
            Some(envelopes) => envelopes.levels(samples),
            None => Vec::new(),
        };

        let spectrum = &power[self.all_bins.clone()];
        let channel = Channel { samples, spectrum, band_powers: &self.band_powers, levels };
        for formula in &self.formulas {
            formula(&channel, out);
        }
    }
}
