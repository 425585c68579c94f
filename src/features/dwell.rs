//! Where someone looks: the fixations in named areas of the screen.
//!
//! A fixation belongs to every area that holds its mean position. Time before a window's event is
//! not counted.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::eye_events::EyeEvents;
use crate::dsp::stats::Moments;
use crate::recording::Signal;
use crate::recording::eye::{GazeUnit, Screen};

pub type Areas = IndexMap<String, Area>;

const ENDINGS: [&str; 4] = ["s", "share", "first_s", "entries"];

/// A rectangle on the screen, without its right and lower edges.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Area {
    /// Its left and right edge.
    pub x: [f64; 2],
    /// Its upper and lower edge.
    pub y: [f64; 2],
    /// The unit of the edges. Pixels need the source's `screen.size_px`.
    #[serde(default = "pixels")]
    pub unit: GazeUnit,
}

fn pixels() -> GazeUnit {
    GazeUnit::Px
}

impl Area {
    /// Its edges in x and in y, as the windows have gaze.
    fn in_degrees(&self, screen: Screen) -> [[f32; 2]; 2] {
        let mut edges = [self.x, self.y].map(|edges| edges.map(|edge| edge as f32));
        for (axis, edges) in edges.iter_mut().enumerate() {
            screen.to_degrees(self.unit.name(), axis, edges);
        }
        edges
    }
}

struct Fixation {
    onset_s: f64,
    duration_s: f64,
    place_deg: [f32; 2],
}

pub(super) fn columns(areas: &Areas) -> Vec<String> {
    areas.keys().flat_map(|name| ENDINGS.map(|end| format!("dwell_{name}_{end}"))).collect()
}

/// Those that end after `event_s`, on a clock that begins there.
fn fixations(eye: &Signal, event_s: f64) -> Vec<Fixation> {
    let channels: Vec<&[f32]> = eye.rows().collect();
    let time_s = |sample: usize| (sample as f64 / eye.rate_hz - event_s).max(0.0);

    let mut fixations = Vec::new();
    for samples in EyeEvents::detect(eye).fixations {
        let onset_s = time_s(samples.start);
        let duration_s = time_s(samples.end) - onset_s;
        let mean = |axis: &[f32]| Moments::of(&axis[samples.clone()]).mean() as f32;
        if duration_s > 0.0 {
            let place_deg = [channels[2], channels[3]].map(mean);
            fixations.push(Fixation { onset_s, duration_s, place_deg });
        }
    }
    fixations
}

/// The values of [`columns`]; NaN without any fixation. `event_s` counts from the window's start.
pub fn extract(eye: &Signal, areas: &Areas, screen: Screen, event_s: f64) -> Vec<f32> {
    let fixations = fixations(eye, event_s);
    if fixations.is_empty() {
        return vec![f32::NAN; ENDINGS.len() * areas.len()];
    }

    let total_s: f64 = fixations.iter().map(|fixation| fixation.duration_s).sum();
    let mut values = Vec::new();
    for edges in areas.values().map(|area| area.in_degrees(screen)) {
        let is_inside = |fixation: &Fixation| {
            edges.iter().zip(fixation.place_deg).all(|(&[from, to], at)| (from..to).contains(&at))
        };
        let inside: Vec<&Fixation> = fixations.iter().filter(|own| is_inside(own)).collect();
        let visits = fixations.chunk_by(|a, b| is_inside(a) == is_inside(b));

        let dwell_s = inside.iter().fold(0.0, |sum, fixation| sum + fixation.duration_s);
        let first_s = inside.first().map_or(f64::NAN, |fixation| fixation.onset_s);
        let entries = visits.filter(|visit| is_inside(&visit[0])).count() as f64;
        values.extend([dwell_s, dwell_s / total_s, first_s, entries].map(|value| value as f32));
    }
    values
}
