//! BIDS eye tracking: a table without a header for each eye, and its columns in a sidecar.

use std::collections::BTreeMap;

use serde_json::Value;

use super::names::{Name, PHYSIO};
use super::{column, messages, number};
use crate::base::error::{Error, Result, Within};
use crate::dsp::stats::median;
use crate::formats::binary::corrupt;
use crate::formats::eye_samples::{Eye, Sample, Track, Zero, usual_step};
use crate::formats::grid::{self, Grid};
use crate::formats::stamps::{self, PER_SECOND};
use crate::formats::{Input, limits, text, unpacked};
use crate::recording::eye::{GazeUnit, Screen};
use crate::recording::{Finding, Recording, Severity};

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
    Grid::find(&content)?.each(needed, findings, |row| {
        let grid::Row::Cells(line, cells) = row else {
            // Without stamps, only a row's place tells its time.
            if columns[0].is_none() {
                rows.push(Row { stamp: f64::NAN, gaze: [f64::NAN; 2], pupil: f64::NAN });
            }
            return Ok(());
        };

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

    fn zero(&self, unit: GazeUnit) -> Zero {
        if self.shares == [0.5; 2] { Zero::Centre } else { unit.into() }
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

/// The step from sample to sample. The stamps' unit is the device's, so it is measured.
fn stamp_step(stamps: &[f64], rate_hz: f64, findings: &mut Vec<Finding>) -> f64 {
    let measured = usual_step(stamps.iter().copied());
    // A step of one may count the samples.
    if stamps::misfit(measured, rate_hz) > 0.1 && measured.is_finite() && measured != 1.0 {
        let message = format!(
            "its time stamps do not fit the {rate_hz} Hz of its physio.json; it is read as stated"
        );
        findings.push(Finding::warning("rate_differs", message));
    }

    // Stamps that are coarser than the samples give the step only roughly.
    let is_coarse = stamps.array_windows().any(|[before, after]| before == after);
    let mut exact = PER_SECOND.into_iter().map(|per_second| per_second / rate_hz);
    exact.find(|step| is_coarse && (step / measured - 1.0).abs() < 0.05).unwrap_or(measured)
}

/// Each row's slot from `first` on. Rows follow each other, unless their stamps leave a gap.
fn slots(stamps: &[f64], step: f64, first: f64) -> Vec<f64> {
    let tick = median(stamps.array_windows().map(|[a, b]| b - a).filter(|&tick| tick > 0.0));

    let mut slots = Vec::new();
    let mut slot = first - 1.0;
    // The last stamp, and the slot of the first row that had it.
    let mut previous = f64::NAN;
    let mut previous_slot = slot;
    for &stamp in stamps {
        slot += 1.0;
        if stamp - previous >= 1.5 * tick.max(step) {
            slot = slot.max(previous_slot + ((stamp - previous) / step).round());
        }
        if stamp != previous {
            previous = stamp;
            previous_slot = slot;
        }
        slots.push(slot);
    }
    slots
}

/// The files to read, each with its side: 0 for left, 1 for right. A file of no stated side takes
/// one that is free, and a cyclopean one counts only if there is no other.
fn sides<'a>(input: &'a Input, findings: &mut Vec<Finding>) -> Result<Vec<(&'a str, usize)>> {
    let others = input.companions.iter().filter(|other| Name::of(other).ending == PHYSIO);
    let mut files = Vec::new();
    for path in [input.path].into_iter().chain(others.map(String::as_str)) {
        let metadata = input.metadata(path, "physio.json")?;
        files.push((path, text::fold(metadata["RecordedEye"].as_str().unwrap_or_default())));
    }
    files.sort_by_key(|(_, eye)| (eye == "cyclopean", eye != "left" && eye != "right"));

    let mut sides: Vec<(&str, usize)> = Vec::new();
    for (path, eye) in files {
        let name = Name::of(path).get("recording").unwrap_or_default();
        if eye == "cyclopean" && !sides.is_empty() {
            let message =
                format!("the cyclopean `{name}` is left out, since single eyes are there");
            findings.push(Finding::new(Severity::Info, "left_out", message));
            continue;
        }

        let possible = match eye.as_str() {
            "left" => 0..1,
            "right" => 1..2,
            _ => 0..2,
        };
        match possible.into_iter().find(|side| sides.iter().all(|(_, taken)| taken != side)) {
            Some(side) => sides.push((path, side)),
            None => {
                let message = format!("`{name}` is left out, since another file has its eye");
                findings.push(Finding::warning("left_out", message));
            }
        }
    }
    Ok(sides)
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
    let mut eyes_in_slot = BTreeMap::<i64, [Eye; 2]>::new();
    for (path, side) in sides(input, &mut findings)? {
        let own = input.metadata(path, "physio.json")?;
        let eye_name = Name::of(path).get("recording").unwrap_or_default();
        let rows = rows(input, path, &own, &mut findings).within(eye_name)?;
        if number(&own["SamplingFrequency"]).is_some_and(|own_hz| own_hz != rate_hz) {
            return Err(corrupt("its eyes differ in their `SamplingFrequency`"));
        }

        let mut times: Vec<f64> = rows.iter().map(|row| row.stamp).collect();
        let rough_step = usual_step(times.iter().copied());
        stamps::catch_up(&mut times, rough_step);
        let step = stamp_step(&times, rate_hz, &mut findings);
        let slots = slots(&times, step, (start_s(&own, &mut findings) * rate_hz).round());

        for (&Row { gaze, pupil, .. }, &slot) in rows.iter().zip(&slots) {
            // The codes for lost gaze are known only before it is moved and scaled.
            let eye = Eye { pupil, gaze }.cleaned(origin.zero(gaze_unit));
            let gaze = origin.place(eye.gaze.map(|position| factor * position));
            eyes_in_slot.entry(slot as i64).or_insert([Eye::LOST; 2])[side] = Eye { gaze, ..eye };
        }

        let mut stamps: Vec<(f64, f64)> = times.into_iter().zip(slots).collect();
        stamps.retain(|(stamp, _)| stamp.is_finite());
        stamps.dedup_by_key(|(stamp, _)| *stamp);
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

    let samples = eyes_in_slot
        .into_iter()
        .map(|(slot, eyes)| Sample::new(slot as f64 / rate_hz, eyes, Zero::Centre));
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
