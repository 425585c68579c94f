//! BIDS eye tracking: a table without a header for each eye, and its columns in a sidecar.

use std::collections::BTreeMap;

use serde_json::Value;

use super::names::{Name, PHYSIO};
use super::{column, messages, number};
use crate::base::error::{Error, Result, Within};
use crate::formats::binary::corrupt;
use crate::formats::eye_samples::{Eye, Sample, Track, usual_step};
use crate::formats::grid::{self, Grid};
use crate::formats::{Input, limits, text, unpacked};
use crate::recording::eye::{GazeUnit, Screen};
use crate::recording::{Finding, Recording};

struct Row {
    /// In the device's unit.
    stamp: f64,
    gaze: [f64; 2],
    pupil: f64,
}

/// One eye's file.
fn rows(
    input: &Input,
    path: &str,
    metadata: &Value,
    findings: &mut Vec<Finding>,
) -> Result<Vec<Row>> {
    let file = input.folder.file(path)?.ok_or_else(|| corrupt("it is gone"))?;
    let content = text::read_file(unpacked(file)?.as_ref(), findings)?;

    let columns = ["timestamp", "x_coordinate", "y_coordinate", "pupil_size"]
        .map(|name| column(metadata, name));
    if columns[1..3].contains(&None) {
        return Err(Error::input(
            "missing_column",
            "no physio.json gives it the `Columns` `x_coordinate` and `y_coordinate`",
        ));
    }
    let needed = columns.into_iter().flatten().max().unwrap_or(0) + 1;

    let mut rows = Vec::new();
    Grid::find(&content)?.each(needed, findings, |line, cells| {
        let [stamp, x, y, pupil] = columns.map(|column| match column {
            Some(at) => grid::value(&cells[at], line, at),
            None => Ok(f64::NAN),
        });
        rows.push(Row { stamp: stamp?, gaze: [x?, y?], pupil: pupil? });
        Ok(())
    })?;
    Ok(rows)
}

/// The display of a `StimulusPresentation`, whose lengths are in metres.
fn screen(presentation: &Value) -> Screen {
    let size = |key: &str, factor: f64| {
        let width = factor * number(&presentation[key][0])?;
        let height = factor * number(&presentation[key][1])?;
        (width > 0.0 && height > 0.0).then_some([width, height])
    };
    let distance = &presentation["ScreenDistance"];
    let distance_m = number(distance).or_else(|| number(&distance[2]));

    Screen {
        size_px: size("ScreenResolution", 1.0),
        size_mm: size("ScreenSize", 1e3),
        distance_mm: distance_m.filter(|&metres| metres > 0.0).map(|metres| 1e3 * metres),
    }
}

/// Where on the screen a file's positions count from.
struct Origin {
    /// Of the screen's width and height, from its top left corner.
    shares: [f64; 2],
    size: [f64; 2],
}

impl Origin {
    fn new(presentation: &Value, screen: Screen, unit: GazeUnit) -> Result<Self> {
        // BIDS names the vertical side first.
        let shares = [1, 0].map(|at| match presentation["ScreenOrigin"][at].as_str() {
            _ if unit == GazeUnit::Deg => 0.0,
            Some("center") => 0.5,
            Some("right" | "bottom") => 1.0,
            _ => 0.0,
        });

        let size = if unit == GazeUnit::Px { screen.size_px } else { screen.size_mm };
        match size {
            Some(size) => Ok(Self { shares, size }),
            None if shares == [0.0; 2] => Ok(Self { shares, size: [0.0; 2] }),
            None => {
                Err(corrupt("its events.json gives a `ScreenOrigin`, and not the screen's size"))
            }
        }
    }

    /// A position as it counts from the top left corner.
    fn place(&self, gaze: [f64; 2]) -> [f64; 2] {
        [0, 1].map(|axis| {
            let share = self.shares[axis];
            share * self.size[axis] + if share == 1.0 { -gaze[axis] } else { gaze[axis] }
        })
    }
}

/// The unit of gaze, and what turns the file's positions into it.
fn gaze_unit(metadata: &Value) -> Result<(GazeUnit, f64)> {
    let unit = text::fold(metadata["x_coordinate"]["Units"].as_str().unwrap_or_default());
    match unit.as_str() {
        "pixel" | "pixels" | "px" => Ok((GazeUnit::Px, 1.0)),
        "deg" | "degree" | "degrees" | "°" => Ok((GazeUnit::Deg, 1.0)),
        "rad" => Ok((GazeUnit::Deg, 1_f64.to_degrees())),
        "mm" => Ok((GazeUnit::Mm, 1.0)),
        "m" => Ok((GazeUnit::Mm, 1e3)),
        _ => Err(Error::input(
            "unknown_unit",
            format!("its physio.json gives `x_coordinate` the unknown `Units` `{unit}`"),
        )),
    }
}

fn start_s(metadata: &Value, findings: &mut Vec<Finding>) -> f64 {
    if let Some(start_s) = number(&metadata["StartTime"]) {
        return start_s;
    }

    let message = "no physio.json gives its `StartTime`, which is taken as 0";
    findings.push(Finding::warning("assumed_start", message));
    0.0
}

/// Both eyes meet in slots, which count samples from the time that `StartTime` refers to.
pub fn read(input: &Input) -> Result<Recording> {
    let metadata = input.metadata(input.path, "physio.json")?;
    let Some(rate_hz) = number(&metadata["SamplingFrequency"]) else {
        return Err(corrupt("no physio.json gives its `SamplingFrequency`"));
    };
    let rate_hz = limits::rate(rate_hz)?;
    let (gaze_unit, factor) = gaze_unit(&metadata)?;

    let presentation = &input.metadata(input.path, "events.json")?["StimulusPresentation"];
    let screen = screen(presentation);
    let origin = Origin::new(presentation, screen, gaze_unit)?;

    let mut findings = Vec::new();
    let mut events = input.events(&mut findings)?.unwrap_or_default();
    let mut slots = BTreeMap::<i64, [Eye; 2]>::new();
    let others = input.companions.iter().filter(|other| Name::of(other).ending == PHYSIO);
    for path in [input.path].into_iter().chain(others.map(String::as_str)) {
        let own = input.metadata(path, "physio.json")?;
        let eye_name = Name::of(path).get("recording").unwrap_or_default();
        let rows = rows(input, path, &own, &mut findings).within(eye_name)?;
        let is_right = own["RecordedEye"].as_str().is_some_and(|eye| text::fold(eye) == "right");

        // The stamps' unit is the device's, so only their steps count.
        let step = usual_step(rows.iter().map(|row| row.stamp));
        let mut slot = (start_s(&own, &mut findings) * rate_hz).round() - 1.0;
        let mut previous = f64::NAN;
        let mut stamps = Vec::new();
        for &Row { stamp, gaze, pupil } in &rows {
            let steps = ((stamp - previous) / step).round();
            slot += if steps > 1.0 { steps } else { 1.0 };
            previous = stamp;

            let gaze = origin.place(gaze.map(|position| factor * position));
            let eyes = slots.entry(slot as i64).or_insert([Eye::LOST; 2]);
            eyes[usize::from(is_right)] = Eye { pupil, gaze };
            if stamp.is_finite() {
                stamps.push((stamp, slot));
            }
        }

        let seconds = |stamp: f64| {
            let before = stamps.partition_point(|(own, _)| *own <= stamp).saturating_sub(1);
            match stamps.get(before) {
                Some((own, slot)) => (slot + (stamp - own) / step) / rate_hz,
                None => f64::NAN,
            }
        };
        let own_events = messages::read(input, path, seconds, &mut findings)?;
        messages::merge(&mut events, own_events, rate_hz.recip());
    }

    let samples = slots.into_iter().map(|(slot, eyes)| Sample::new(slot as f64 / rate_hz, eyes));
    let track = Track {
        format: "bids_physio",
        rate_hz,
        pupil_unit: "as recorded",
        gaze_unit,
        blocks: Track::blocks(samples.collect()),
        events,
        findings,
        clock_zero: Some(chrono::NaiveTime::MIN),
        screen,
    };
    track.into_recording()
}
