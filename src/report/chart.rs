//! Line charts, laid out for the template.

use serde::Serialize;

/// Of the plotting area, in the units of `parts.html`.
const SIZE: [f64; 2] = [260.0, 200.0];

pub struct Series {
    /// Empty for a line that the legend leaves out.
    pub name: String,
    /// A position in the palette, and a class of `style.css`.
    pub colour: usize,
    pub style: &'static str,
    pub points: Vec<[f64; 2]>,
}

#[derive(Serialize)]
struct Line {
    name: String,
    colour: usize,
    style: &'static str,
    points: Vec<[f64; 2]>,
}

#[derive(Serialize)]
pub struct Chart {
    title: String,
    labels: [&'static str; 2],
    /// For each axis, each tick's place and text.
    ticks: [Vec<(f64, String)>; 2],
    lines: Vec<Line>,
}

/// Round numbers that span the values.
fn ticks(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let (low, high) = values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
        (low.min(value), high.max(value))
    });
    let (low, high) = if low < high {
        (low, high)
    } else if low == high {
        (low - 1.0, low + 1.0)
    } else {
        (0.0, 1.0)
    };
    let power = 10_f64.powf(((high - low) / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| (high - low) / step <= 6.0)
        .unwrap_or(10.0 * power);
    let [first, last] = [(low / step + 1e-9).floor() as i64, (high / step - 1e-9).ceil() as i64];
    (first..=last.max(first + 1)).map(|at| at as f64 * step).collect()
}

impl Chart {
    pub fn new(title: impl ToString, labels: [&'static str; 2], mut series: Vec<Series>) -> Self {
        series.iter_mut().for_each(|own| {
            own.points.retain(|point| point.iter().all(|value| value.abs() < 1e12))
        });
        let ticks = [0, 1]
            .map(|axis| ticks(series.iter().flat_map(|own| &own.points).map(|point| point[axis])));
        let place = |axis: usize, value: f64| {
            let share =
                (value - ticks[axis][0]) / (ticks[axis][ticks[axis].len() - 1] - ticks[axis][0]);
            (10.0 * SIZE[axis] * if axis == 0 { share } else { 1.0 - share }).round() / 10.0
        };
        let line = |Series { name, colour, style, points }| {
            let mut points =
                Vec::from_iter(points.into_iter().map(|[x, y]| [place(0, x), place(1, y)]));
            points.dedup_by(|next, kept| (0..2).all(|axis| (next[axis] - kept[axis]).abs() < 0.5));
            Line { name, colour: colour % 8, style, points }
        };
        let marks = |axis: usize| {
            ticks[axis]
                .iter()
                .map(|&tick| (place(axis, tick), ((tick * 1e6).round() / 1e6 + 0.0).to_string()))
                .collect()
        };
        Self {
            title: title.to_string(),
            labels,
            ticks: [0, 1].map(marks),
            lines: series.into_iter().map(line).collect(),
        }
    }
}
