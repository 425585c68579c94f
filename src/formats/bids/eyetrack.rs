//! BIDS eye tracking: a table without a header for each eye, and its columns in a sidecar.

use std::collections::BTreeMap;

use serde_json::Value;

use super::names::{Name, PHYSIO};
use super::{column, messages, number};
use crate::base::error::{Error, Result, Within};
use crate::formats::binary::corrupt;
use crate::formats::eye_samples::{Eye, Sample, Track, usual_step};
use crate::formats::grid::{self, Grid};
use crate::formats::{Input, limits, text};
use crate::recording::eye::{GazeUnit, Screen};
use crate::recording::{Finding, Recording};

/// One file's rows: the time stamp, x, y and the pupil.
fn rows(
    input: &Input,
    path: &str,
    metadata: &Value,
    findings: &mut Vec<Finding>,
) -> Result<Vec<[f64; 4]>> {
    let file =
        super::super::unpacked(input.folder.file(path)?.ok_or_else(|| corrupt("it is gone"))?)?;
    let (content, mut rows) = (text::read_file(file.as_ref(), findings)?, Vec::new());
    let columns = ["timestamp", "x_coordinate", "y_coordinate", "pupil_size"]
        .map(|name| column(metadata, name));
    if columns[1..3].contains(&None) {
        return Err(Error::input(
            "missing_column",
            "no physio.json gives it the `Columns` `x_coordinate` and `y_coordinate`",
        ));
    }
    Grid::find(&content)?.each(
        columns.into_iter().flatten().max().unwrap_or(0) + 1,
        findings,
        |line, cells| {
            let [time, x, y, pupil] = columns
                .map(|column| column.map_or(Ok(f64::NAN), |at| grid::value(&cells[at], line, at)));
            rows.push([time?, x?, y?, pupil?]);
            Ok(())
        },
    )?;
    Ok(rows)
}

/// The display, and what moves a position so that it counts from the top left corner.
fn screen(
    presentation: &Value,
    unit: GazeUnit,
) -> Result<(Screen, impl Fn([f64; 2]) -> [f64; 2] + use<>)> {
    let pair = |key: &str, factor: f64| {
        Some([factor * number(&presentation[key][0])?, factor * number(&presentation[key][1])?])
            .filter(|pair| pair.iter().all(|&size| size > 0.0))
    };
    let distance = number(&presentation["ScreenDistance"])
        .or_else(|| number(&presentation["ScreenDistance"][2]));
    let screen = Screen {
        size_px: pair("ScreenResolution", 1.0),
        size_mm: pair("ScreenSize", 1e3),
        distance_mm: distance.filter(|&metres| metres > 0.0).map(|metres| 1e3 * metres),
    };
    let origin = [1, 0].map(|at| presentation["ScreenOrigin"][at].as_str().unwrap_or_default());
    let shares = origin.map(|side| match side {
        _ if unit == GazeUnit::Deg => 0.0,
        "center" => 0.5,
        "right" | "bottom" => 1.0,
        _ => 0.0,
    });
    let size = if unit == GazeUnit::Px { screen.size_px } else { screen.size_mm }
        .or((shares == [0.0; 2]).then_some([0.0; 2]));
    let size = size.ok_or_else(|| {
        corrupt("its events.json gives a `ScreenOrigin`, and not the screen's size")
    })?;
    Ok((screen, move |gaze: [f64; 2]| {
        [0, 1].map(|axis| {
            shares[axis] * size[axis] + if shares[axis] == 1.0 { -gaze[axis] } else { gaze[axis] }
        })
    }))
}

pub fn read(input: &Input) -> Result<Recording> {
    let metadata = input.metadata(input.path, "physio.json")?;
    let rate_hz = limits::rate(
        number(&metadata["SamplingFrequency"])
            .ok_or_else(|| corrupt("no physio.json gives its `SamplingFrequency`"))?,
    )?;
    let (gaze_unit, factor) =
        match text::fold(metadata["x_coordinate"]["Units"].as_str().unwrap_or_default()).as_str() {
            "pixel" | "pixels" | "px" => (GazeUnit::Px, 1.0),
            "deg" | "degree" | "degrees" | "°" => (GazeUnit::Deg, 1.0),
            "rad" => (GazeUnit::Deg, 1_f64.to_degrees()),
            "mm" => (GazeUnit::Mm, 1.0),
            "m" => (GazeUnit::Mm, 1e3),
            other => {
                return Err(Error::input(
                    "unknown_unit",
                    format!("its physio.json gives `x_coordinate` the unknown `Units` `{other}`"),
                ));
            }
        };
    let (screen, placed) =
        screen(&input.metadata(input.path, "events.json")?["StimulusPresentation"], gaze_unit)?;
    let (mut slots, mut findings) = (BTreeMap::<i64, [Eye; 2]>::new(), Vec::new());
    let mut events = input.events(&mut findings)?.unwrap_or_default();
    let others = input
        .companions
        .iter()
        .map(String::as_str)
        .filter(|other| Name::of(other).ending == PHYSIO);
    for path in [input.path].into_iter().chain(others) {
        let own = input.metadata(path, "physio.json")?;
        let (rows, side) = (
            rows(input, path, &own, &mut findings)
                .within(Name::of(path).get("recording").unwrap_or_default())?,
            usize::from(own["RecordedEye"].as_str().is_some_and(|eye| text::fold(eye) == "right")),
        );
        let start_s = number(&own["StartTime"]).unwrap_or_else(|| {
            findings.push(Finding::warning(
                "assumed_start",
                "no physio.json gives its `StartTime`, which is taken as 0",
            ));
            0.0
        });
        // The stamps' unit is the device's, so only their steps count.
        let (step, start) = (usual_step(rows.iter().map(|row| row[0])), start_s * rate_hz);
        let (mut slot, mut stamps) = (start.round() - 1.0, Vec::new());
        for (at, [time, x, y, pupil]) in rows.iter().enumerate() {
            slot += at
                .checked_sub(1)
                .map(|before| ((time - rows[before][0]) / step).round())
                .filter(|&steps| steps > 1.0)
                .unwrap_or(1.0);
            slots.entry(slot as i64).or_insert([Eye::LOST; 2])[side] =
                Eye { pupil: *pupil, gaze: placed([factor * x, factor * y]) };
            stamps.extend(time.is_finite().then_some((*time, slot)));
        }
        let seconds = |stamp: f64| {
            let before =
                stamps.get(stamps.partition_point(|(time, _)| *time <= stamp).saturating_sub(1));
            before.map_or(f64::NAN, |(time, slot)| (slot + (stamp - time) / step) / rate_hz)
        };
        messages::merge(
            &mut events,
            messages::read(input, path, seconds, &mut findings)?,
            rate_hz.recip(),
        );
    }
    let blocks = Track::blocks(
        slots.into_iter().map(|(slot, eyes)| Sample::new(slot as f64 / rate_hz, eyes)).collect(),
    );
    let clock_zero = Some(chrono::NaiveTime::MIN);
    Track {
        format: "bids_physio",
        rate_hz,
        pupil_unit: "as recorded",
        gaze_unit,
        blocks,
        events,
        findings,
        clock_zero,
        screen,
    }
    .into_recording()
}
