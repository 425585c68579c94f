//! Eye data on the EEG's clock.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::steps::EyeStep;
use crate::base::error::Result;
use crate::base::settings::{Pattern, Seconds};
use crate::dsp::clock::{self, Fit};
use crate::dsp::gaps::{bridge, interpolate};
use crate::dsp::stats::Moments;
use crate::engine::work::note::Noted;
use crate::formats::text;
use crate::recording::eye::Screen;
use crate::recording::{Finding, Recording, Segment, electrodes};

/// The rate at which blinks are compared with their artefact.
const ARTEFACT_HZ: f64 = 50.0;
const MAX_LAG_S: f64 = 3.0;
/// Below this correlation, blinks do not show in the EEG.
const MIN_CORRELATION: f64 = 0.3;
/// The artefact peaks within about this of a blink's middle.
const LAG_TOLERANCE_S: f64 = 0.15;

/// How the tracker's clock is tied to the EEG's.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Align {
    /// Fits offset and drift to the events that both recordings have.
    Markers,
    /// Uses the times of day at which the two files say they began.
    Start,
    /// The eye recording began this long before the EEG.
    Offset(Seconds),
}

/// How a pair was aligned.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Alignment {
    pub eye_recording_id: String,
    pub method: String,
    pub markers: usize,
    pub offset_s: f64,
    pub drift: f64,
    pub residual_s: f64,
    pub artefact_lag_s: Option<f64>,
}

impl Noted for Alignment {
    const KEY: &str = "alignment";
}

impl Align {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Markers => "markers",
            Self::Start => "start",
            Self::Offset(_) => "offset",
        }
    }

    /// `names` picks the events that are markers; its first group, if it has one, is a marker's name.
    pub fn fit(
        &self,
        eeg: &Recording,
        eye: &Recording,
        names: Option<&Pattern>,
    ) -> Result<Fit, String> {
        let markers = |recording: &Recording| {
            let name = |description: &str| match names {
                Some(names) => names.0.captures(description).map(|groups| {
                    text::fold(groups.get(1).map_or(&groups[0], |group| group.as_str()))
                }),
                None => Some(text::fold(description)),
            };
            recording
                .events
                .iter()
                .filter_map(|event| Some((event.onset_s, name(&event.description)?)))
                .collect::<Vec<_>>()
        };
        let offset_s = match self {
            Self::Markers => return clock::fit_markers(&markers(eeg), &markers(eye)),
            Self::Offset(offset) => offset.0,
            Self::Start => {
                let (eeg_start, eye_start) =
                    eeg.started.zip(eye.started).ok_or("one of the files states no start time")?;
                ((eeg_start - eye_start).as_seconds_f64() + 43_200.0).rem_euclid(86_400.0)
                    - 43_200.0
            }
        };
        let span_s = |recording: &Recording| {
            recording.segments.last().map_or(0.0, |last| last.start_s + last.duration_s)
        };
        if offset_s >= span_s(eye) || -offset_s >= span_s(eeg) {
            return Err("the recordings would not overlap".to_owned());
        }
        Ok(Fit { offset_s, ..Fit::default() })
    }
}

/// An eye recording after its steps, in memory.
pub struct Track {
    /// Each segment, its four channels, and for each sample 1 if an eye was seen, else NaN.
    segments: Vec<(Segment, Vec<Vec<f32>>, Vec<f32>)>,
    native_hz: f64,
    pub rate_hz: f64,
    min_valid: f32,
    /// From the windows' clock to the tracker's.
    pub clock: Fit,
}

impl Track {
    pub fn new(
        recording: &Recording,
        steps: &[EyeStep],
        screen: Screen,
        clock: Fit,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let (native_hz, unit, screen) = (
            recording.channels[0].rate_hz,
            &recording.channels[2].unit,
            screen.or(recording.screen),
        );
        if !screen.is_known(unit) {
            findings.push(Finding::warning(
                "assumed_screen",
                "gaze is turned into degrees for a default screen; state yours in the source's `screen`",
            ));
        }
        let mut track = Self {
            segments: Vec::new(),
            native_hz,
            rate_hz: native_hz.round(),
            min_valid: 0.0,
            clock,
        };
        for (index, &segment) in recording.segments.iter().enumerate() {
            let mut channels =
                recording.samples.read(index, &[0, 1, 2, 3], 0..segment.samples(native_hz))?;
            (0..2).for_each(|axis| screen.to_degrees(unit, axis, &mut channels[2 + axis]));
            let seen = (0..channels[0].len())
                .map(|at| {
                    if channels.iter().all(|channel| channel[at].is_nan()) { f32::NAN } else { 1.0 }
                })
                .collect();
            track.segments.push((segment, channels, seen));
        }
        for step in steps {
            match *step {
                EyeStep::Resample(rate_hz) => track.rate_hz = rate_hz,
                EyeStep::MinValid(share) => track.min_valid = share,
                EyeStep::Fill(longest) => {
                    let channels = track.segments.iter_mut().flat_map(|(_, channels, _)| channels);
                    channels.for_each(|samples| {
                        bridge(samples, (longest.0 * native_hz).round() as usize)
                    });
                }
                EyeStep::Normalize(_) => (0..2).for_each(|pupil| {
                    let mut moments = Moments::default();
                    track
                        .segments
                        .iter()
                        .for_each(|(_, channels, _)| moments.add(&channels[pupil]));
                    track
                        .segments
                        .iter_mut()
                        .for_each(|(_, channels, _)| moments.standardise(&mut channels[pupil]));
                }),
            }
        }
        Ok(track)
    }

    /// The segment that a time on the windows' clock falls in or follows, and its position there.
    fn locate(&self, time_s: f64) -> (usize, f64) {
        let time_s = self.clock.map(time_s);
        let index = self
            .segments
            .partition_point(|(segment, ..)| segment.start_s <= time_s + 0.5 / self.native_hz)
            .saturating_sub(1);
        let position = (time_s - self.segments[index].0.start_s) * self.native_hz;
        (
            index,
            if (position - position.round()).abs() < 1e-6 { position.round() } else { position },
        )
    }

    /// A window's share of valid samples, and its channels end to end if that share is enough.
    pub fn window(&self, start_s: f64, length_s: f64) -> (f32, Option<Vec<f32>>) {
        let count = (length_s * self.rate_hz).round() as usize;
        let places: Vec<(usize, f64)> =
            (0..count).map(|at| self.locate(start_s + at as f64 / self.rate_hz)).collect();
        let valid = places
            .iter()
            .filter(|&&(segment, position)| interpolate(&self.segments[segment].2, position) == 1.0)
            .count() as f32
            / count as f32;
        let channel = |channel: usize| {
            places.iter().map(move |&(segment, position)| {
                interpolate(&self.segments[segment].1[channel], position)
            })
        };
        (
            valid,
            (valid > 0.0 && valid >= self.min_valid).then(|| (0..4).flat_map(channel).collect()),
        )
    }
}

/// Frontal EEG at a low rate, gathered while windows are cut, to check the alignment against.
#[derive(Default)]
pub struct Artefacts {
    /// Pairs of a time and a value, for consecutive times within each block.
    samples: Vec<(f64, f32)>,
}

impl Artefacts {
    pub fn add(&mut self, names: &[String], signals: &[Vec<f32>], start_s: f64, rate_hz: f64) {
        let Some(frontal) = ["FP1", "FP2", "FPZ", "AF7", "AF8"]
            .iter()
            .find_map(|site| names.iter().position(|name| electrodes::canonical(name) == *site))
        else {
            return;
        };
        let samples = &signals[frontal];
        let (level, step) = (Moments::of(samples).mean() as f32, rate_hz / ARTEFACT_HZ);
        for at in 0..(samples.len() as f64 / step) as usize {
            let time_s = start_s + at as f64 / ARTEFACT_HZ;
            if self.samples.last().is_none_or(|(last, _)| *last < time_s) {
                self.samples.push((time_s, samples[(at as f64 * step) as usize] - level));
            }
        }
    }

    /// How far the aligned blinks trail their artefact, if they show. Warns if that is too far.
    pub fn lag_s(&self, track: &Track, findings: &mut Vec<Finding>) -> Option<f64> {
        let closed = |&(time_s, _): &(f64, f32)| {
            let (segment, position) = track.locate(time_s);
            track.segments[segment]
                .2
                .get(position.round() as usize)
                .filter(|_| position >= 0.0)
                .map_or(f32::NAN, |seen| f32::from(u8::from(seen.is_nan())))
        };
        let (eeg, blinks): (Vec<f32>, Vec<f32>) =
            self.samples.iter().map(|sample| (sample.1, closed(sample))).unzip();
        let (shift, correlation) = clock::lag(&eeg, &blinks, (MAX_LAG_S * ARTEFACT_HZ) as usize);
        let lag_s = (correlation.abs() >= MIN_CORRELATION).then_some(shift as f64 / ARTEFACT_HZ)?;
        if lag_s.abs() > LAG_TOLERANCE_S {
            let message = format!(
                "after alignment, blinks in the eye data are {lag_s:+.2} s from their artefact in frontal EEG; check `align`"
            );
            findings.push(Finding::warning("alignment_disagrees", message));
        }
        Some(lag_s)
    }
}
