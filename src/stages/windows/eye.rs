//! Ties an eye tracker's clock to the EEG's, and keeps a record of how.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::{Pattern, Seconds};
use crate::dsp::clock::{self, Fit};
use crate::engine::work::note::Noted;
use crate::formats::text;
use crate::recording::Recording;

const DAY_S: f64 = 86_400.0;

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

impl Alignment {
    /// Before blinks have been compared with their artefact.
    pub(super) fn new(eye_recording_id: &str, align: &Align, clock: Fit) -> Self {
        Self {
            eye_recording_id: eye_recording_id.to_owned(),
            method: align.name().to_owned(),
            markers: clock.markers,
            offset_s: clock.offset_s,
            drift: clock.drift,
            residual_s: clock.residual_s,
            artefact_lag_s: None,
        }
    }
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

    /// `names` picks the events that are markers; its first group, if it has one, is a marker's
    /// name.
    pub fn fit(
        &self,
        eeg: &Recording,
        eye: &Recording,
        names: Option<&Pattern>,
    ) -> Result<Fit, String> {
        let offset_s = match self {
            Self::Markers => return clock::fit_markers(&markers(eeg, names), &markers(eye, names)),
            Self::Offset(offset) => offset.0,
            Self::Start => {
                start_offset_s(eeg, eye).ok_or("one of the files states no start time")?
            }
        };

        if offset_s >= end_s(eye) || -offset_s >= end_s(eeg) {
            return Err("the recordings would not overlap".to_owned());
        }
        Ok(Fit { offset_s, ..Fit::default() })
    }
}

/// The onset and the name of each event that is a marker.
fn markers(recording: &Recording, names: Option<&Pattern>) -> Vec<(f64, String)> {
    let name = |description: &str| {
        let Some(names) = names else { return Some(text::fold(description)) };
        let groups = names.0.captures(description)?;
        Some(text::fold(groups.get(1).map_or(&groups[0], |group| group.as_str())))
    };
    let events = recording.events.iter();
    events.filter_map(|event| Some((event.onset_s, name(&event.description)?))).collect()
}

/// How long before the EEG the eye recording began. The starts are times of day, so they are taken
/// to be within half a day of each other.
fn start_offset_s(eeg: &Recording, eye: &Recording) -> Option<f64> {
    let difference_s = (eeg.started? - eye.started?).as_seconds_f64();
    Some((difference_s + DAY_S / 2.0).rem_euclid(DAY_S) - DAY_S / 2.0)
}

fn end_s(recording: &Recording) -> f64 {
    recording.segments.last().map_or(0.0, |last| last.start_s + last.duration_s)
}
