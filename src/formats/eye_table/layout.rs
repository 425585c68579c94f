//! Which column of an eye tracker's export holds what.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result, suggest};
use crate::formats::{text, validity};
use crate::recording::eye::GazeUnit;

fn time() -> String {
    "time".to_owned()
}

/// The headings of an eye table that is no Tobii export, or the channels of an XDF stream. The
/// time's unit follows from its steps.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ColumnMap {
    /// Time stamps, in seconds, milliseconds, microseconds or nanoseconds. XDF has its own.
    /// Default: `time`.
    #[serde(default = "time")]
    pub time: String,
    /// The left pupil's size.
    pub pupil_left: Option<String>,
    /// The right pupil's size.
    pub pupil_right: Option<String>,
    /// The horizontal gaze position.
    pub gaze_x: String,
    /// The vertical gaze position.
    pub gaze_y: String,
    /// The unit of `gaze_x` and `gaze_y`.
    pub gaze_unit: GazeUnit,
    /// Markers: every row with text here is an event.
    pub event: Option<String>,
    /// The tracker's verdict on each sample: a flag like 1 and 0 or `true` and `false`, or a
    /// confidence from 0 to 1. A sample under 0.6 is missing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid: Option<String>,
}

/// Positions of columns. Pairs are left and right.
#[derive(Default)]
pub struct Layout {
    pub format: &'static str,
    pub time: usize,
    pub pupil: [Option<usize>; 2],
    pub validity: [Option<usize>; 2],
    /// A verdict on both eyes: the one that the source names, or else one that it may have missed.
    pub valid: Option<usize>,
    pub unused_valid: Option<usize>,
    /// Each eye's x and y. One column for both holds `(x, y)`.
    pub gaze: [Option<[usize; 2]>; 2],
    pub gaze_unit: Option<GazeUnit>,
    /// An event's name and its value.
    pub event: [Option<usize>; 2],
    pub sensor: Option<usize>,
    pub resolution: Option<[usize; 2]>,
    pub start_time: Option<usize>,
    /// The name of the recording, and of who was recorded.
    pub recording: Option<usize>,
    pub person: Option<usize>,
}

/// A known export. In a heading, `{eye}` is `left` or `right`, `{e}` their first letter, and
/// `{axis}` is `x` or `y`. The first heading of a list that the file has is used.
struct Export {
    format: &'static str,
    time: &'static [&'static str],
    pupil: &'static [&'static str],
    validity: &'static str,
    gaze: &'static [(&'static str, GazeUnit)],
}

const EXPORTS: &[Export] = &[
    Export {
        format: "tobii_pro_lab",
        time: &["recording timestamp"],
        pupil: &["pupil diameter {eye}"],
        validity: "validity {eye}",
        gaze: &[
            ("gaze point {axis}", GazeUnit::Px),
            ("gaze point {eye} {axis}", GazeUnit::Px),
            ("gaze point {axis} (dacsmm)", GazeUnit::Mm),
            ("gaze point {eye} {axis} (dacsmm)", GazeUnit::Mm),
            ("gaze point {axis} (mcsnorm)", GazeUnit::Norm),
            ("gaze point {eye} {axis} (mcsnorm)", GazeUnit::Norm),
        ],
    },
    Export {
        format: "tobii_sdk",
        time: &["device_time_stamp", "device_ts", "system_time_stamp", "system_ts"],
        pupil: &["{eye}_pupil_diameter", "{eye}_pupil"],
        validity: "",
        gaze: &[
            ("{eye}_gaze_point_on_display_area_{axis}", GazeUnit::Norm),
            ("{eye}_gaze_point_on_display_area", GazeUnit::Norm),
            ("{eye}_{axis}", GazeUnit::Norm),
        ],
    },
    Export {
        format: "tobii_analytics_sdk",
        time: &["time"],
        pupil: &["{e}pupildm"],
        validity: "{e}validity",
        gaze: &[("{e}gazepos2d{axis}", GazeUnit::Norm)],
    },
];

impl Layout {
    /// The layout that a row of headings has, if it is one.
    pub fn recognise(headings: &[&str], map: Option<&ColumnMap>) -> Result<Option<Self>> {
        let layout = match map {
            Some(map) => Self::mapped(headings, map)?,
            None => Self::of_export(headings),
        };

        let is_recording =
            |heading: &&str| text::fold(heading).replace('_', " ") == "recording name";
        Ok(layout.map(|layout| Self {
            recording: headings.iter().position(is_recording),
            person: headings.iter().position(|heading| text::heads_people(heading)),
            ..layout
        }))
    }

    fn of_export(headings: &[&str]) -> Option<Self> {
        // Pro Lab may append a unit, in square brackets, or put it in place of the round ones.
        let bare = |heading: &&str| {
            let heading = text::fold(heading);
            let (name, unit) = heading.split_once(" [").unwrap_or((&heading, ""));
            match unit.replace(' ', "").trim_end_matches(']') {
                unit @ ("dacsmm" | "mcsnorm") if !name.contains('(') => format!("{name} ({unit})"),
                _ => name.to_owned(),
            }
        };
        let headings: Vec<String> = headings.iter().map(bare).collect();
        EXPORTS.iter().find_map(|export| Self::known(&headings, export))
    }

    fn known(headings: &[String], export: &Export) -> Option<Self> {
        let named =
            |name: &str| headings.iter().position(|heading| !name.is_empty() && heading == name);
        let of_eye = |pattern: &str, eye: &str| {
            named(&pattern.replace("{eye}", eye).replace("{e}", &eye[..1]))
        };
        let both = |patterns: &[&str]| {
            ["left", "right"].map(|eye| patterns.iter().find_map(|pattern| of_eye(pattern, eye)))
        };
        let gaze = |pattern: &str| {
            let [x, y] = ["x", "y"].map(|axis| both(&[&pattern.replace("{axis}", axis)]));
            [0, 1].map(|eye| Some([x[eye]?, y[eye]?]))
        };

        let time = export.time.iter().find_map(|name| named(name))?;
        let pupil = both(export.pupil);
        let found = export
            .gaze
            .iter()
            .map(|&(pattern, unit)| (gaze(pattern), unit))
            .find(|(gaze, _)| *gaze != [None; 2]);
        if found.is_none() && pupil == [None; 2] {
            return None;
        }

        Some(Self {
            format: export.format,
            time,
            pupil,
            validity: both(&[export.validity]),
            gaze: found.map_or([None; 2], |(gaze, _)| gaze),
            gaze_unit: found.map(|(_, unit)| unit),
            event: [named("event"), named("event value")],
            sensor: named("sensor"),
            resolution: named("recording resolution width")
                .zip(named("recording resolution height"))
                .map(Into::into),
            start_time: named("recording start time"),
            ..Self::default()
        })
    }

    fn mapped(headings: &[&str], map: &ColumnMap) -> Result<Option<Self>> {
        let position = |name: &String| {
            headings.iter().position(|heading| text::fold(heading) == text::fold(name))
        };
        let Some(time) = position(&map.time) else { return Ok(None) };

        let required = |name: &String| {
            position(name).ok_or_else(|| {
                Error::input(
                    "missing_column",
                    format!("no column is headed `{name}`{}", suggest(name, headings)),
                )
            })
        };
        let optional = |name: &Option<String>| name.as_ref().map(required).transpose();
        let likely_valid = headings.iter().position(|heading| validity::is_heading(heading));
        Ok(Some(Self {
            format: "eye_table",
            time,
            valid: optional(&map.valid)?,
            unused_valid: likely_valid.filter(|_| map.valid.is_none()),
            pupil: [optional(&map.pupil_left)?, optional(&map.pupil_right)?],
            gaze: [Some([required(&map.gaze_x)?, required(&map.gaze_y)?]); 2],
            gaze_unit: Some(map.gaze_unit),
            event: [optional(&map.event)?, None],
            ..Self::default()
        }))
    }

    /// The columns to read, in order.
    pub fn columns(&self) -> Vec<usize> {
        let pairs = self.gaze.iter().chain([&self.resolution]).flatten().flatten().copied();
        let others = [
            [self.sensor, self.start_time],
            [self.recording, self.person],
            [self.valid, self.unused_valid],
        ];
        let singles =
            [self.pupil, self.validity, self.event].into_iter().chain(others).flatten().flatten();
        let sorted: BTreeSet<usize> = pairs.chain(singles).chain([self.time]).collect();
        sorted.into_iter().collect()
    }
}
