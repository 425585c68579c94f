//! The steps that a `windows` stage can take.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::artefacts::Ica;
use crate::base::settings::{Check, Seconds, require};
use crate::dsp::stats::Moments;
use crate::engine::cohort::Fault;
use crate::recording::electrodes;

/// A step on the EEG. Steps on a continuous segment come first, and steps on each window after them.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EegStep {
    /// Keeps these electrodes, in this order and under these names, whatever the file's spelling.
    Pick(Vec<String>),
    /// Keeps the time from the first value up to the second, counted from the first sample. Either may be null, and a
    /// negative end counts back from the last sample.
    Crop([Option<Seconds>; 2]),
    /// MNE's default zero-phase FIR filter, in Hz. Either edge may be null.
    Bandpass([Option<f64>; 2]),
    /// MNE's default notch filter, at one frequency or several, in Hz. `mains` is the one that the file or its sidecar states.
    Notch(Vec<Frequency>),
    /// Replaces the channels with these faults by a spherical spline through the others, as MNE's `interpolate_bads` does.
    Interpolate(Vec<Fault>),
    /// SciPy's `resample_poly` to this rate, in Hz.
    Resample(f64),
    /// Subtracts the mean of these electrodes, or with `average` of all.
    #[serde(alias = "rereference")]
    Reference(Vec<String>),
    /// Removes ocular and muscular components. The table `<stage>_ica` lists them.
    Ica(Ica),
    /// Gives each channel zero mean and unit variance, over the `recording` or in each `window`.
    #[serde(alias = "normalise")]
    Normalize(Scope),
    /// In each window, subtracts each channel's mean between two times from the window's start. Either may be null.
    Baseline([Option<Seconds>; 2]),
    /// Drops each window in which a channel's peak-to-peak amplitude is above this, in µV.
    Reject(f64),
}

/// A number in Hz, or `mains`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Written", into = "Written")]
pub struct Frequency(pub Option<f64>);

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
enum Written {
    Number(f64),
    Word(String),
}

impl TryFrom<Written> for Frequency {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        match written {
            Written::Number(hz) => Ok(Self(Some(hz))),
            Written::Word(word) if word == "mains" => Ok(Self(None)),
            Written::Word(word) => word
                .parse()
                .ok()
                .filter(|hz: &f64| hz.is_finite())
                .map(|hz| Self(Some(hz)))
                .ok_or("expected a number, or `mains`"),
        }
    }
}

impl From<Frequency> for Written {
    fn from(frequency: Frequency) -> Self {
        frequency.0.map_or_else(|| Self::Word("mains".to_owned()), Self::Number)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Recording,
    Window,
}

/// A step on the eye data. Gaze is always turned into degrees from the screen's centre.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EyeStep {
    /// Draws a line across each gap of at most this length. Without it, missing samples stay NaN.
    Fill(Seconds),
    /// Interpolates linearly at this rate, in Hz. Default: the tracker's, rounded.
    Resample(f64),
    /// Gives each pupil zero mean and unit variance over the `recording`.
    #[serde(alias = "normalise")]
    Normalize(Scope),
    /// A window with a smaller share of valid samples has no eye data.
    MinValid(f32),
}

/// A step on the sound, which is first mixed down to one channel.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AudioStep {
    /// SciPy's `resample_poly` to this rate, in Hz.
    Resample(f64),
    /// Scales the recording so that, apart from its pauses, its mean square is this many decibels from full scale, like -26.
    Loudness(f32),
}

impl AudioStep {
    pub fn check(&self) -> Check {
        match self {
            Self::Resample(rate_hz) => require(
                (1e3..=192e3).contains(rate_hz),
                "resample",
                "the rate must be from 1,000 to 192,000 Hz",
            ),
            Self::Loudness(level_db) => {
                require((-80.0..=0.0).contains(level_db), "loudness", "must be from -80 to 0 dB")
            }
        }
    }
}

fn rate_in_range(rate_hz: f64) -> Check {
    require((1.0..=1e5).contains(&rate_hz), "resample", "the rate must be from 1 to 100,000 Hz")
}

impl EegStep {
    /// The step for a recording with this mains frequency.
    pub fn at_mains(&self, mains_hz: Option<f64>) -> crate::base::error::Result<Self> {
        match self {
            Self::Notch(frequencies) if frequencies.contains(&Frequency(None)) => {
                mains_hz.map(|_| Self::Notch(vec![Frequency(mains_hz)])).ok_or_else(|| {
                    crate::base::error::Error::input(
                        "unknown_mains",
                        "it states no mains frequency; give `notch` a number",
                    )
                })
            }
            other => Ok(other.clone()),
        }
    }

    pub fn is_per_window(&self) -> bool {
        matches!(self, Self::Normalize(Scope::Window) | Self::Baseline(_) | Self::Reject(_))
    }

    pub fn check(&self, length: Seconds) -> Check {
        let ordered = |[start, end]: &[Option<Seconds>; 2], last: f64| {
            let (start, end) = (start.map_or(0.0, |start| start.0), end.map_or(last, |end| end.0));
            0.0 <= start && start < end && end <= last
        };
        match self {
            Self::Pick(names) => {
                // `C3-A1` and `C3-A2` are two signals, though one electrode.
                let identity = |name: &String| {
                    if name.contains('-') { name.clone() } else { electrodes::canonical(name) }
                };
                let twice = (1..names.len()).find(|&at| {
                    names[..at].iter().any(|name| identity(name) == identity(&names[at]))
                });
                require(!names.is_empty(), "pick", "name at least one electrode")?;
                twice.map_or(Ok(()), |at| {
                    require(false, format!("pick.{at}"), format!("`{}` is picked twice", names[at]))
                })
            }
            Self::Crop([start, end]) => {
                let span = [*start, end.filter(|end| end.0 >= 0.0)];
                require(
                    ordered(&span, f64::INFINITY),
                    "crop",
                    "the start must be 0s or later, and before the end",
                )
            }
            Self::Ica(ica) => require(!ica.remove.is_empty(), "ica.remove", "name at least one")
                .and(require(
                    (2..=256).contains(&ica.components),
                    "ica.components",
                    "must be from 2 to 256",
                )),
            Self::Bandpass([low, high]) => {
                let (low, high) = (low.unwrap_or(0.0), high.unwrap_or(f64::INFINITY));
                require(
                    0.0 <= low && low < high && (low > 0.0 || high.is_finite()),
                    "bandpass",
                    "give a low edge, a high edge or both, the low one below the high one",
                )
            }
            Self::Interpolate(faults) => require(
                !faults.is_empty(),
                "interpolate",
                "name at least one of `marked`, `flat`, `noisy` and `clipped`",
            ),
            Self::Notch(frequencies) if frequencies.contains(&Frequency(None)) => {
                require(frequencies.len() == 1, "notch", "`mains` stands alone")
            }
            Self::Notch(frequencies) => {
                let frequencies =
                    Vec::from_iter(frequencies.iter().filter_map(|frequency| frequency.0));
                let apart = |at: usize| {
                    frequencies[..at].iter().all(|other| {
                        (other - frequencies[at]).abs() > 1.0 + (other + frequencies[at]) / 400.0
                    })
                };
                require(
                    !frequencies.is_empty()
                        && (0..frequencies.len()).all(|at| frequencies[at] >= 1.0 && apart(at)),
                    "notch",
                    "give frequencies from 1 Hz up, whose stop bands do not overlap",
                )
            }
            Self::Resample(rate_hz) => rate_in_range(*rate_hz),
            Self::Reference(names) => {
                require(!names.is_empty(), "reference", "name electrodes, or `average`")
            }
            Self::Normalize(_) => Ok(()),
            Self::Baseline(span) => require(
                ordered(span, length.0),
                "baseline",
                "the times must lie within the window, the first before the second",
            ),
            Self::Reject(limit) => require(*limit > 0.0, "reject", "the limit must be above 0 µV"),
        }
    }

    /// Takes a per-window step on one channel. Returns whether the window is kept.
    pub fn on_window(&self, samples: &mut [f32], rate_hz: f64) -> bool {
        match self {
            Self::Normalize(Scope::Window) => Moments::of(samples).standardise(samples),
            Self::Baseline([start, end]) => {
                let index =
                    |time: Seconds| ((time.0 * rate_hz).round() as usize).min(samples.len());
                let start = start.map_or(0, index).min(samples.len() - 1);
                let mean =
                    Moments::of(&samples[start..end.map_or(samples.len(), index).max(start + 1)])
                        .mean() as f32;
                samples.iter_mut().for_each(|sample| *sample -= mean);
            }
            Self::Reject(limit) => {
                let (low, high) =
                    samples.iter().fold((f32::MAX, f32::MIN), |(low, high), &sample| {
                        (low.min(sample), high.max(sample))
                    });
                return f64::from(high - low) <= *limit;
            }
            _ => {}
        }
        true
    }
}

impl EyeStep {
    pub fn check(&self) -> Check {
        match self {
            Self::Fill(longest) => require(longest.0 > 0.0, "fill", "must be longer than 0s"),
            Self::Resample(rate_hz) => rate_in_range(*rate_hz),
            Self::Normalize(scope) => require(
                *scope == Scope::Recording,
                "normalize",
                "pupils are normalised over the `recording`",
            ),
            Self::MinValid(share) => {
                require((0.0..=1.0).contains(share), "min_valid", "must be a share from 0 to 1")
            }
        }
    }
}
