//! The steps that a `windows` stage can take: their settings and checks, and the few that
//! work on a single window.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::settings::{Check, Seconds, require};
use crate::dsp::stats::Moments;
use crate::engine::cohort::Fault;
use crate::recording::electrodes;

/// A step on the EEG. Steps on a continuous segment come first, and steps on each window after
/// them.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EegStep {
    /// Keeps these electrodes, in this order and under these names, whatever the file's spelling.
    Pick(Vec<String>),
    /// Keeps the time from the first value up to the second, counted from the first sample. Either
    /// may be null, and a negative end counts back from the last sample.
    Crop([Option<Seconds>; 2]),
    /// MNE's default zero-phase FIR filter, in Hz. Either edge may be null.
    Bandpass([Option<f64>; 2]),
    /// MNE's default notch filter, at one frequency or several, in Hz. `mains` is the one that the
    /// file or its sidecar states.
    Notch(Vec<Frequency>),
    /// Replaces the channels with these faults by a spherical spline through the others, as MNE's
    /// `interpolate_bads` does.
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
    /// In each window, subtracts each channel's mean between two times from the window's start,
    /// or with `around` from its event. Either may be null.
    Baseline([Option<Seconds>; 2]),
    /// Drops each window in which a channel's peak-to-peak amplitude is above this, in µV.
    Reject(f64),
}

/// A number in Hz, or `mains`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Written", into = "Written")]
pub struct Frequency(pub Option<f64>);

impl Frequency {
    const MAINS: Self = Self(None);
}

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
            Written::Word(word) if word == "mains" => Ok(Self::MAINS),
            Written::Word(word) => match word.parse::<f64>() {
                Ok(hz) if hz.is_finite() => Ok(Self(Some(hz))),
                _ => Err("expected a number, or `mains`"),
            },
        }
    }
}

impl From<Frequency> for Written {
    fn from(frequency: Frequency) -> Self {
        match frequency.0 {
            Some(hz) => Self::Number(hz),
            None => Self::Word("mains".to_owned()),
        }
    }
}

/// What a mean and a variance are taken over.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// The whole recording.
    Recording,
    /// Each window by itself.
    Window,
}

/// A kind of component that `ica` removes.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Artefact {
    /// Blinks and eye movements.
    Ocular,
    /// Muscle activity.
    Muscular,
}

impl Artefact {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ocular => "ocular",
            Self::Muscular => "muscular",
        }
    }
}

/// FastICA on each recording, and removal of the components that look like artefacts.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Ica {
    /// The kinds of component to remove. Default: both.
    pub remove: Vec<Artefact>,
    /// The most components to fit. Weaker directions are left as they are.
    pub components: usize,
}

impl Default for Ica {
    fn default() -> Self {
        Self { remove: vec![Artefact::Ocular, Artefact::Muscular], components: 32 }
    }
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
    /// Scales the recording so that, apart from its pauses, its mean square is this many decibels
    /// from full scale, like -26.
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

impl EegStep {
    /// The step for a recording with this mains frequency.
    pub fn at_mains(&self, mains_hz: Option<f64>) -> Result<Self> {
        if !matches!(self, Self::Notch(frequencies) if frequencies.contains(&Frequency::MAINS)) {
            return Ok(self.clone());
        }

        if mains_hz.is_none() {
            let message = "it states no mains frequency; give `notch` a number";
            return Err(Error::input("unknown_mains", message));
        }
        Ok(Self::Notch(vec![Frequency(mains_hz)]))
    }

    pub fn is_filter(&self) -> bool {
        matches!(self, Self::Bandpass(_) | Self::Notch(_))
    }

    /// The high edge of a `bandpass`.
    pub fn low_pass_hz(&self) -> Option<f64> {
        match self {
            Self::Bandpass([_, high_hz]) => *high_hz,
            _ => None,
        }
    }

    pub fn is_per_window(&self) -> bool {
        matches!(self, Self::Normalize(Scope::Window) | Self::Baseline(_) | Self::Reject(_))
    }

    /// `length` is a window's.
    pub fn check(&self, length: Seconds) -> Check {
        match self {
            Self::Pick(names) => check_pick(names),
            Self::Crop([start, end]) => {
                // Where a negative end lies depends on the recording.
                let span = [*start, end.filter(|end| end.0 >= 0.0)];
                let message = "the start must be 0s or later, and before the end";
                require(is_ordered(span, f64::INFINITY), "crop", message)
            }
            Self::Ica(Ica { remove, components }) => {
                require(!remove.is_empty(), "ica.remove", "name at least one")?;
                require((2..=256).contains(components), "ica.components", "must be from 2 to 256")
            }
            Self::Bandpass([low_hz, high_hz]) => {
                check_bandpass(low_hz.unwrap_or(0.0), high_hz.unwrap_or(f64::INFINITY))
            }
            Self::Interpolate(faults) => {
                let message = "name at least one of `marked`, `flat`, `noisy` and `clipped`";
                require(!faults.is_empty(), "interpolate", message)
            }
            Self::Notch(frequencies) => check_notch(frequencies),
            Self::Resample(rate_hz) => check_rate(*rate_hz),
            Self::Reference(names) => {
                require(!names.is_empty(), "reference", "name electrodes, or `average`")
            }
            Self::Normalize(_) => Ok(()),
            Self::Baseline(span) => {
                let message = "the times must lie within the window, the first before the second";
                require(is_ordered(*span, length.0), "baseline", message)
            }
            Self::Reject(limit_uv) => {
                require(*limit_uv > 0.0, "reject", "the limit must be above 0 µV")
            }
        }
    }

    /// Takes a per-window step on one channel. Returns whether the window is kept.
    pub fn on_window(&self, samples: &mut [f32], rate_hz: f64) -> bool {
        match self {
            Self::Normalize(Scope::Window) => Moments::of(samples).standardise(samples),
            Self::Baseline(span) => subtract_baseline(samples, *span, rate_hz),
            Self::Reject(limit_uv) => return f64::from(peak_to_peak(samples)) <= *limit_uv,
            _ => {}
        }
        true
    }
}

/// Subtracts the mean over `span`, which is widened to one sample if it has none.
fn subtract_baseline(samples: &mut [f32], [start, end]: [Option<Seconds>; 2], rate_hz: f64) {
    let sample_at = |time: Seconds| ((time.0 * rate_hz).round() as usize).min(samples.len());
    let start = start.map_or(0, sample_at).min(samples.len() - 1);
    let end = end.map_or(samples.len(), sample_at).max(start + 1);

    let mean = Moments::of(&samples[start..end]).mean() as f32;
    for sample in samples {
        *sample -= mean;
    }
}

fn peak_to_peak(samples: &[f32]) -> f32 {
    let mut low = f32::MAX;
    let mut high = f32::MIN;
    for &sample in samples {
        low = low.min(sample);
        high = high.max(sample);
    }
    high - low
}

/// Whether a span lies from 0 to `last_s`, and starts before it ends.
fn is_ordered([start, end]: [Option<Seconds>; 2], last_s: f64) -> bool {
    let start_s = start.map_or(0.0, |start| start.0);
    let end_s = end.map_or(last_s, |end| end.0);
    0.0 <= start_s && start_s < end_s && end_s <= last_s
}

fn check_rate(rate_hz: f64) -> Check {
    require((1.0..=1e5).contains(&rate_hz), "resample", "the rate must be from 1 to 100,000 Hz")
}

fn check_pick(names: &[String]) -> Check {
    require(!names.is_empty(), "pick", "name at least one electrode")?;

    // `C3-A1` and `C3-A2` are two signals, though one electrode.
    let identity =
        |name: &String| if name.contains('-') { name.clone() } else { electrodes::canonical(name) };
    let identities: Vec<String> = names.iter().map(identity).collect();
    for (at, name) in names.iter().enumerate() {
        let repeated = identities[..at].contains(&identities[at]);
        require(!repeated, format!("pick.{at}"), format!("`{name}` is picked twice"))?;
    }
    Ok(())
}

fn check_bandpass(low_hz: f64, high_hz: f64) -> Check {
    let has_edge = low_hz > 0.0 || high_hz.is_finite();
    let message = "give a low edge, a high edge or both, the low one below the high one";
    require(0.0 <= low_hz && low_hz < high_hz && has_edge, "bandpass", message)
}

fn check_notch(frequencies: &[Frequency]) -> Check {
    if frequencies.contains(&Frequency::MAINS) {
        return require(frequencies.len() == 1, "notch", "`mains` stands alone");
    }

    let stops_hz: Vec<f64> = frequencies.iter().filter_map(|frequency| frequency.0).collect();
    let apart = |a_hz: f64, b_hz: f64| (a_hz - b_hz).abs() > 1.0 + (a_hz + b_hz) / 400.0;
    let is_valid = |(at, &hz): (usize, &f64)| {
        hz >= 1.0 && stops_hz[..at].iter().all(|&earlier_hz| apart(earlier_hz, hz))
    };
    let message = "give frequencies from 1 Hz up, whose stop bands do not overlap";
    require(!stops_hz.is_empty() && stops_hz.iter().enumerate().all(is_valid), "notch", message)
}

impl EyeStep {
    pub fn check(&self) -> Check {
        match self {
            Self::Fill(longest) => require(longest.0 > 0.0, "fill", "must be longer than 0s"),
            Self::Resample(rate_hz) => check_rate(*rate_hz),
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
