//! Line charts, laid out for the template. Points that cannot be drawn, like NaN, are left out.

use serde::Serialize;

/// Of the plotting area, in the units of `parts.html`.
const WIDTH: f64 = 260.0;
const HEIGHT: f64 = 200.0;
/// The palette of `style.css` has this many.
const COLOURS: usize = 8;

/// A class of `style.css`.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Style {
    #[serde(rename = "")]
    Plain,
    Thin,
    Dotted,
    /// Without a line between them.
    Points,
    Band,
    Guide,
    /// Not drawn; its points only stretch the axes.
    Unseen,
}

#[derive(Serialize)]
pub struct Series {
    /// Empty for a line that the legend leaves out.
    pub name: String,
    /// A position in the palette.
    pub colour: usize,
    pub style: Style,
    pub points: Vec<[f64; 2]>,
}

#[derive(Serialize)]
pub struct Chart {
    title: String,
    labels: [&'static str; 2],
    /// For each axis, each tick's place and text.
    ticks: [Vec<(f64, String)>; 2],
    /// With their points as places in the plotting area.
    lines: Vec<Series>,
}

impl Chart {
    pub fn new(title: &str, labels: [&'static str; 2], lines: Vec<Series>) -> Self {
        Self::with_steps(title, labels, lines, 0.0)
    }

    /// With whole numbers along the bottom.
    pub fn counting(title: &str, labels: [&'static str; 2], lines: Vec<Series>) -> Self {
        Self::with_steps(title, labels, lines, 1.0)
    }

    fn with_steps(
        title: &str,
        labels: [&'static str; 2],
        mut lines: Vec<Series>,
        min_x_step: f64,
    ) -> Self {
        for line in &mut lines {
            line.points.retain(|point| point.iter().all(|value| value.abs() < 1e12));
        }

        let points = || lines.iter().flat_map(|line| &line.points);
        let x_ticks = round_ticks(points().map(|[x, _]| *x), min_x_step);
        let y_ticks = round_ticks(points().map(|[_, y]| *y), 0.0);
        let x_axis = Axis { ticks: x_ticks, length: WIDTH, flipped: false };
        let y_axis = Axis { ticks: y_ticks, length: HEIGHT, flipped: true };

        for line in &mut lines {
            line.colour %= COLOURS;
            for [x, y] in &mut line.points {
                *x = x_axis.place(*x);
                *y = y_axis.place(*y);
            }
            // Points that would be drawn on each other only lengthen the page.
            line.points.dedup_by(|[x, y], [kept_x, kept_y]| {
                (*x - *kept_x).abs() < 0.5 && (*y - *kept_y).abs() < 0.5
            });
        }
        Self { title: title.to_owned(), labels, ticks: [x_axis.marks(), y_axis.marks()], lines }
    }
}

struct Axis {
    ticks: Vec<f64>,
    length: f64,
    /// SVG counts from the top.
    flipped: bool,
}

impl Axis {
    /// A value's place along the axis, to one decimal.
    fn place(&self, value: f64) -> f64 {
        let first = self.ticks[0];
        let last = self.ticks[self.ticks.len() - 1];
        let share = (value - first) / (last - first);
        let share = if self.flipped { 1.0 - share } else { share };
        (10.0 * self.length * share).round() / 10.0
    }

    fn marks(&self) -> Vec<(f64, String)> {
        // Adding zero turns -0 into 0.
        let text = |tick: f64| ((tick * 1e6).round() / 1e6 + 0.0).to_string();
        self.ticks.iter().map(|&tick| (self.place(tick), text(tick))).collect()
    }
}

/// At least two round numbers that span the values.
fn round_ticks(values: impl Iterator<Item = f64>, min_step: f64) -> Vec<f64> {
    let (low, high) = span(values);
    let power = 10_f64.powf(((high - low) / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| (high - low) / step <= 6.0)
        .unwrap_or(10.0 * power)
        .max(min_step);

    // A value that is on a tick but for rounding needs no further tick.
    let first = (low / step + 1e-9).floor() as i64;
    let last = (high / step - 1e-9).ceil() as i64;
    (first..=last.max(first + 1)).map(|at| at as f64 * step).collect()
}

/// The lowest and highest value, or some range around them if they do not differ.
fn span(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let mut low = f64::INFINITY;
    let mut high = f64::NEG_INFINITY;
    for value in values {
        low = low.min(value);
        high = high.max(value);
    }

    if low < high {
        (low, high)
    } else if low == high {
        (low - 1.0, low + 1.0)
    } else {
        (0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn epochs_have_no_fractions() {
        assert_eq!(round_ticks([1.0, 3.0].into_iter(), 1.0), [1.0, 2.0, 3.0]);
        assert_eq!(round_ticks([1.0, 3.0].into_iter(), 0.0), [1.0, 1.5, 2.0, 2.5, 3.0]);
    }
}
