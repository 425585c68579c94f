//! Features of one window. A new family is a file here and a line in [`Family`] and its `parts`.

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

/// Appends a family's values, in the order of its columns. A value that is not finite is undefined.
type Compute = fn(&Channel, &mut Vec<f32>);

impl Family {
    /// Column names, where `*` stands for each band; and the formula, for an EEG family.
    fn parts(self) -> (&'static [&'static str], Option<Compute>) {
        match self {
            Self::BandPower => (&["power_*"], Some(band_power::absolute)),
            Self::RelativePower => (&["relative_*"], Some(band_power::relative)),
            Self::DifferentialEntropy => (&["de_*"], Some(entropy::of_bands)),
            Self::Hjorth => (
                &["hjorth_activity", "hjorth_mobility", "hjorth_complexity"],
                Some(hjorth::parameters),
            ),
            Self::SpectralEntropy => (&["spectral_entropy"], Some(entropy::spectral)),
            Self::MutualInformation => (&["mi_*_*"], Some(coupling::mutual_information)),
            Self::Correlation => (&[], Some(|_, _| {})),
            Self::EyeMovements => (&eye_movements::NAMES, None),
            Self::Speech => (&speech::NAMES, None),
        }
    }

    pub fn modality(self) -> Modality {
        match self {
            Self::EyeMovements => Modality::Eye,
            Self::Speech => Modality::Audio,
            _ => Modality::Eeg,
        }
    }

    pub fn columns(self, bands: &Bands) -> Vec<String> {
        let expand = |name: &&str| match name.strip_suffix('*') {
            Some("mi_*_") => {
                let pairs = |(at, first)| {
                    bands.keys().skip(at + 1).map(move |second| format!("mi_{first}_{second}"))
                };
                bands.keys().enumerate().flat_map(pairs).collect()
            }
            Some(prefix) => bands.keys().map(|band| format!("{prefix}{band}")).collect(),
            None => vec![(*name).to_owned()],
        };
        self.parts().0.iter().flat_map(expand).collect()
    }
}

/// Computes the EEG families for channels of one rate and length.
pub struct Extractor {
    formulas: Vec<Compute>,
    welch: Welch,
    bands: Vec<Range<usize>>,
    band_powers: Vec<f32>,
    envelopes: Option<coupling::Envelopes>,
}

impl Extractor {
    pub fn new(families: &[Family], bands: &Bands, rate_hz: f64, samples: usize) -> Self {
        let segment = ((2.0 * rate_hz).round() as usize).clamp(1, samples);
        let welch = Welch::new(rate_hz, segment, segment);
        Self {
            formulas: families.iter().filter_map(|family| family.parts().1).collect(),
            bands: bands.values().map(|&[low, high]| welch.bins(low, high)).collect(),
            band_powers: vec![0.0; bands.len()],
            envelopes: families
                .contains(&Family::MutualInformation)
                .then(|| coupling::Envelopes::new(bands, rate_hz, samples)),
            welch,
        }
    }

    /// Appends one channel's values.
    pub fn extract(&mut self, samples: &[f32], out: &mut Vec<f32>) {
        let power = self.welch.power(samples);
        for (total, bins) in self.band_powers.iter_mut().zip(&self.bands) {
            *total = if bins.is_empty() { f32::NAN } else { power[bins.clone()].iter().sum() };
        }
        let span = self
            .bands
            .iter()
            .cloned()
            .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
            .unwrap_or_default();
        let levels =
            self.envelopes.as_mut().map(|envelopes| envelopes.levels(samples)).unwrap_or_default();
        let channel =
            Channel { samples, spectrum: &power[span], band_powers: &self.band_powers, levels };
        for formula in &self.formulas {
            formula(&channel, out);
        }
    }
}
