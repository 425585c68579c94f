//! Scalp maps: values at electrodes, spread over the head by spherical splines and drawn as cells.
//! The head is seen from above with the nose up, and the ears' level is at the unit circle.

use std::collections::BTreeMap;
use std::f32::consts::FRAC_PI_2;

use serde::Serialize;

use crate::dsp::spline;
use crate::recording::positions::Position;

/// A map has this many cells across, and this many shades each side of its middle.
const CELLS: usize = 44;
const SHADES: f32 = 8.0;
const MIN_ELECTRODES: usize = 4;

/// What the colours span.
#[derive(Clone, Copy)]
pub enum Scale {
    LowestToHighest,
    /// White at zero, for a difference.
    Symmetric,
    /// White at zero, and full at this distance from it.
    UpTo(f32),
}

impl Scale {
    fn range(self, values: &[f32]) -> [f32; 2] {
        let low = values.iter().copied().fold(f32::MAX, f32::min);
        let high = values.iter().copied().fold(f32::MIN, f32::max);
        match self {
            Self::LowestToHighest => [low, high],
            Self::UpTo(largest) => [-largest, largest],
            Self::Symmetric => {
                let largest = high.max(-low);
                [-largest, largest]
            }
        }
    }
}

#[derive(Serialize)]
pub struct Map {
    band: String,
    /// The values at the two ends of the colours.
    range: [f32; 2],
    /// Each shade's colour, and its cells as an SVG path.
    areas: Vec<(String, String)>,
    electrodes: Vec<[f32; 2]>,
    /// The electrodes that are singled out.
    rings: Vec<[f32; 2]>,
}

impl Map {
    /// `None` if too few electrodes have a finite value.
    pub fn new(band: &str, values: Vec<(Position, f32)>, scale: Scale) -> Option<Self> {
        let (positions, values): (Vec<Position>, Vec<f32>) =
            values.into_iter().filter(|(_, value)| value.is_finite()).unzip();
        if positions.len() < MIN_ELECTRODES {
            return None;
        }

        let cells: Vec<Position> = (0..CELLS * CELLS).map(cell_position).collect();
        let [low, high] = scale.range(&values);
        let mut shades = Vec::new();
        for weights in spline::weights(&positions, &cells)? {
            let value: f32 = weights.iter().zip(&values).map(|(weight, at)| weight * at).sum();
            let share = ((2.0 * value - low - high) / (high - low)).clamp(-1.0, 1.0);
            shades.push((SHADES * share).round() as i32);
        }

        Some(Self {
            band: band.to_owned(),
            range: [low, high],
            areas: areas(&shades),
            electrodes: positions.into_iter().map(flattened).collect(),
            rings: Vec::new(),
        })
    }

    pub fn with_rings(self, around: Vec<Position>) -> Self {
        Self { rings: around.into_iter().map(flattened).collect(), ..self }
    }
}

/// An electrode's place on the map.
fn flattened([right, front, up]: Position) -> [f32; 2] {
    let factor = up.clamp(-1.0, 1.0).acos() / FRAC_PI_2 / right.hypot(front).max(1e-6);
    [right * factor, -front * factor]
}

/// The point of the head at a cell's centre. Cells outside the circle get the ears' level.
fn cell_position(cell: usize) -> Position {
    let [x, y] = [cell % CELLS, cell / CELLS].map(|at| (2 * at + 1) as f32 / CELLS as f32 - 1.0);
    let radius = x.hypot(y);
    let (outward, up) = (radius.min(1.0) * FRAC_PI_2).sin_cos();
    [x / radius * outward, -y / radius * outward, up]
}

/// Each shade's colour and path, in which neighbours of a row are one rectangle.
fn areas(shades: &[i32]) -> Vec<(String, String)> {
    let mut paths: BTreeMap<i32, String> = BTreeMap::new();
    for (y, row) in shades.chunks(CELLS).enumerate() {
        let mut x = 0;
        for run in row.chunk_by(|a, b| a == b) {
            let width = run.len();
            *paths.entry(run[0]).or_default() += &format!("M{x} {y}h{width}v1h-{width}z");
            x += width;
        }
    }
    paths.into_iter().map(|(shade, path)| (colour(shade as f32 / SHADES), path)).collect()
}

/// From blue at -1 through white to red at 1.
fn colour(share: f32) -> String {
    let end = if share < 0.0 { [33.0, 102.0, 172.0] } else { [178.0, 24.0, 43.0] };
    let [red, green, blue] = end.map(|end: f32| (247.0 + (end - 247.0) * share.abs()) as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}
