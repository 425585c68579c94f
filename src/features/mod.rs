//! Features of one window, or of a pool of windows. A value that is not finite is undefined.
//!
//! A new family is a file here, a variant of [`Family`] with its columns, and a line where its
//! modality is computed: in `eeg.rs`, or in `behaviour.rs` for the eyes and the voice.

pub mod alpha_peak;
mod aperiodic;
pub mod asymmetry;
mod band_power;
pub mod behaviour;
mod complexity;
pub mod connectivity;
pub mod coupling;
pub mod dwell;
pub mod eeg;
mod entropy;
pub mod erp;
pub mod eye_events;
pub mod eye_movements;
mod hjorth;
mod means;
mod mfcc;
pub mod reason;
pub mod speech;
#[cfg(test)]
mod tests;
mod voice_quality;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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
    /// `alpha_peak_hz`, `alpha_peak_height` and `alpha_peak_width_hz`: the highest peak above the
    /// aperiodic fit from 7 to 14 Hz.
    AlphaPeak,
    /// `aperiodic_exponent`, `aperiodic_offset`, the fit's `aperiodic_r_squared` and
    /// `aperiodic_error`, and `periodic_<band>`: the power above the fit, in µV².
    Aperiodic,
    /// `asymmetry_<band>`: ln of the power on the right less ln of that on the left, in the right
    /// electrode's row.
    Asymmetry,
    /// `higuchi_dimension`, `lempel_ziv`, `sample_entropy`, `permutation_entropy` and
    /// `dfa_exponent`.
    Complexity,
    /// Coherence, PLV and wPLI, in the table `<stage>_connectivity`. It needs `over: recording`.
    Connectivity,
    /// `erp_<interval>_mean_uv`, `_peak_uv` and `_latency_s`, of windows that are cut `around`
    /// events.
    Erp,
    /// `jitter`, `shimmer` and `hnr_db`, in rows whose channel is `audio`.
    VoiceQuality,
    /// `mfcc_<n>_mean` and `mfcc_<n>_sd`, from 0 to 12, in rows whose channel is `audio`.
    Mfcc,
    /// `dwell_<area>_s`, `_share`, `_first_s` and `_entries`, in rows whose channel is `eye`.
    Dwell,
}

impl Family {
    pub fn modality(self) -> Modality {
        match self {
            Self::EyeMovements | Self::Dwell => Modality::Eye,
            Self::Speech | Self::VoiceQuality | Self::Mfcc => Modality::Audio,
            _ => Modality::Eeg,
        }
    }

    /// Whether it has no value for a flat channel, and its rows say why a value is missing.
    pub fn is_marker(self) -> bool {
        use Family::*;
        self.is_fitted()
            || matches!(
                self,
                Asymmetry | Complexity | Connectivity | Erp | VoiceQuality | Mfcc | Dwell
            )
    }

    /// Whether it reads the model of the spectrum.
    pub fn is_fitted(self) -> bool {
        matches!(self, Self::AlphaPeak | Self::Aperiodic)
    }

    fn reads_spectrum(self) -> bool {
        use Family::*;
        self.is_fitted()
            || matches!(
                self,
                BandPower | RelativePower | DifferentialEntropy | SpectralEntropy | Asymmetry
            )
    }

    /// The columns of one number each that follow from the bands. [`Measures::columns`] adds those
    /// that are named after intervals and areas.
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
            Self::EyeMovements => fixed(&eye_movements::NAMES),
            Self::Speech => fixed(&speech::NAMES),
            Self::AlphaPeak => fixed(&alpha_peak::NAMES),
            Self::Aperiodic => aperiodic::columns(bands),
            Self::Asymmetry => per_band("asymmetry"),
            Self::Complexity => fixed(&complexity::NAMES),
            Self::VoiceQuality => fixed(&voice_quality::NAMES),
            Self::Mfcc => mfcc::columns(),
            Self::Correlation | Self::Connectivity | Self::Erp | Self::Dwell => Vec::new(),
        }
    }
}

/// What to compute.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Measures {
    pub families: Vec<Family>,
    pub bands: Bands,
    pub fit_range_hz: [f64; 2],
    pub partners: asymmetry::Partners,
    pub intervals: erp::Intervals,
    pub areas: dwell::Areas,
    /// The fewest windows that a pool may have; `None` where each window stands alone.
    pub min_windows: Option<usize>,
    /// Where windows are cut at events, the time from an event to its window's start.
    pub event_from_s: Option<f64>,
}

impl Measures {
    pub fn is_pooled(&self) -> bool {
        self.min_windows.is_some()
    }

    pub fn are_too_few(&self, windows: usize) -> bool {
        self.min_windows.is_some_and(|fewest| windows < fewest)
    }

    /// Whether rows have a `null_reason`. Released tables of the other families have none.
    pub fn gives_reasons(&self) -> bool {
        self.is_pooled() || self.families.iter().any(|family| family.is_marker())
    }

    /// Whether rows have the mean wave that their `erp` columns are measured on.
    pub fn keeps_waves(&self) -> bool {
        self.is_pooled() && self.families.contains(&Family::Erp)
    }

    fn columns_of(&self, family: Family) -> Vec<String> {
        match family {
            Family::Erp => erp::columns(&self.intervals),
            Family::Dwell => dwell::columns(&self.areas),
            _ => family.columns(&self.bands),
        }
    }

    /// One modality's families, each with its number of columns.
    fn widths(&self, modality: Modality) -> Vec<(Family, usize)> {
        let own = self.families.iter().filter(|family| family.modality() == modality);
        own.map(|&family| (family, self.columns_of(family).len())).collect()
    }

    /// The columns of one modality that hold one number each.
    pub fn columns(&self, modality: Modality) -> Vec<String> {
        let own = self.families.iter().filter(|family| family.modality() == modality);
        own.flat_map(|&family| self.columns_of(family)).collect()
    }
}
