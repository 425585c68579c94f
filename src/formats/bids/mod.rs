//! BIDS: what names say, which sidecars apply, and what those add to a recording.

pub mod eyetrack;
mod messages;
pub mod names;

use std::collections::{HashMap, HashSet};

use serde_json::{Map, Value};

use self::names::Name;
use super::binary::corrupt;
use super::signals::is_eeg;
use super::{Input, Voltage, joins, limits, sheet, text};
use crate::base::error::{Result, Within};
use crate::recording::{Event, Finding, Recording, electrodes};

/// The types that BIDS has for the other channels of an EEG recording.
const TYPES: &str =
    "audio ecg emg eog eyegaze gsr heog misc ppg pupil resp sysclock temp trig veog";

/// Those after `value` are not in the standard, and name an event that has no other name.
const EVENT_HEADINGS: [&str; 14] = [
    "onset",
    "duration",
    "trial_type",
    "value",
    "event_type",
    "event",
    "event_name",
    "type",
    "marker",
    "trigger",
    "code",
    "condition",
    "stim_type",
    "label",
];

impl Input<'_> {
    /// The companions with this ending that apply to the file at `path`, the most general first.
    fn sidecars(&self, path: &str, ending: &str) -> Vec<&String> {
        let own = Name::of(path);
        let mut found: Vec<&String> = self
            .companions
            .iter()
            .filter(|other| Name::of(other).ending == ending && Name::of(other).applies_to(&own))
            .collect();
        found.sort_by_key(|other| (other.matches('/').count(), Name::of(other).entities.len()));
        found
    }

    fn sidecar(&self, path: &str) -> Result<bytes::Bytes> {
        let file = self.folder.file(path).within(path)?;
        let file = file.ok_or_else(|| corrupt("it is gone")).within(path)?;
        file.whole("a sidecar", limits::HEADER_BYTES).within(path)
    }

    /// A nearer file's keys replace a farther one's.
    fn metadata(&self, path: &str, ending: &str) -> Result<Value> {
        let mut merged = Map::new();
        for path in self.sidecars(path, ending) {
            let keys: Map<String, Value> =
                serde_json::from_str(&text::decode(&self.sidecar(path)?))
                    .map_err(|error| corrupt(format!("it is not a JSON object: {error}")))
                    .within(path)?;
            merged.extend(keys);
        }
        Ok(merged.into())
    }

    /// The cells under these headings in the nearest table, which must have the first. Others are
    /// empty if absent.
    fn table<const N: usize>(
        &self,
        ending: &str,
        headings: [&str; N],
        findings: &mut Vec<Finding>,
    ) -> Result<Option<Vec<[String; N]>>> {
        let Some(path) = self.sidecars(self.path, ending).pop() else { return Ok(None) };
        let sheet =
            sheet::read(&self.sidecar(path)?, &headings[..1], &[]).map_err(corrupt).within(path)?;
        for finding in sheet.findings {
            findings.push(Finding { message: format!("{path}: {}", finding.message), ..finding });
        }

        let columns = headings.map(|wanted| {
            sheet.header.iter().position(|heading| text::fold(heading).replace(' ', "_") == wanted)
        });
        let mut rows = Vec::new();
        for (_, cells) in &sheet.rows {
            rows.push(columns.map(|column| column.map(|at| cells[at].clone()).unwrap_or_default()));
        }
        Ok(Some(rows))
    }

    /// `None` without an `events.tsv`. An event is named by its `trial_type`, or else its `value`.
    /// Where one type has several values, it is named `type/value`, as in MNE-BIDS.
    fn events(&self, findings: &mut Vec<Finding>) -> Result<Option<Vec<Event>>> {
        let Some(rows) = self.table("events.tsv", EVENT_HEADINGS, findings)? else {
            return Ok(None);
        };

        let mut values_of_kind: HashMap<&str, HashSet<&str>> = HashMap::new();
        for [_, _, kind, value, ..] in rows.iter().filter(|row| !text::is_blank(&row[3])) {
            values_of_kind.entry(kind).or_default().insert(value);
        }
        // EEGLAB's export calls any trigger STATUS.
        let needs_value = |kind: &str| values_of_kind[kind].len() > 1 || kind == "STATUS";

        let mut events = Vec::new();
        for [onset, duration, kind, value, others @ ..] in &rows {
            if text::is_blank(onset) {
                continue;
            }
            let Some(onset_s) = text::number(onset) else {
                return Err(corrupt("an onset in its events.tsv is not a number"));
            };

            let description = match [kind, value].map(|cell| !text::is_blank(cell)) {
                [true, true] if needs_value(kind) => format!("{kind}/{value}"),
                [true, _] => kind.clone(),
                [false, true] => value.clone(),
                [false, false] => {
                    let other = others.iter().find(|cell| !text::is_blank(cell));
                    let mut cells = other.into_iter().chain([&others[0], value, kind]);
                    cells.find(|cell| !cell.is_empty()).cloned().unwrap_or_default()
                }
            };
            let duration_s = text::number(duration).unwrap_or(0.0);
            events.push(Event { onset_s, duration_s, description });
        }

        if !events.is_empty() && events.iter().all(|event| event.description.is_empty()) {
            let message = "its events.tsv has no `trial_type` or `value`, so no event has a name";
            findings.push(Finding::warning("missing_column", message));
        }
        if events.len() < rows.len() {
            let untimed = rows.len() - events.len();
            let message =
                format!("{untimed} rows of its events.tsv have no onset, and are left out");
            findings.push(Finding::warning("left_out", message));
        }
        Ok(Some(events))
    }
}

/// Also one that is written as a string.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| text::number(value.as_str()?))
}

/// A column's position in a table without a header.
fn column(metadata: &Value, name: &str) -> Option<usize> {
    metadata["Columns"]
        .as_array()?
        .iter()
        .position(|column| column.as_str().is_some_and(|column| text::fold(column) == name))
}

/// Adds what its sidecars say to an EEG recording, and returns the unit that they give each
/// channel.
pub fn describe(recording: &mut Recording, input: &Input) -> Result<Vec<Option<Voltage>>> {
    add_metadata(recording, &input.metadata(input.path, "eeg.json")?);
    let units = describe_channels(recording, input)?;
    if let Some(mut events) = input.events(&mut recording.findings)?
        && !events.is_empty()
    {
        // Converters count a BrainVision file's samples and not its pauses, unless an onset says
        // otherwise.
        let recorded_s = recording.duration_s();
        let counts_samples = events.iter().all(|event| event.onset_s <= recorded_s);
        if recording.format == "brainvision" && counts_samples {
            joins::skip_pauses(&mut events, &recording.segments);
        }

        // A sidecar lists the experiment's events, and may leave the file's bad stretches out.
        let is_listed = |own: &Event| {
            let is_same = |other: &Event| (other.onset_s - own.onset_s).abs() < 0.01;
            events.iter().any(|other| other.is_bad() && is_same(other))
        };
        recording.events.retain(|own| own.is_bad() && !is_listed(own));
        recording.events.extend(events);
    }

    // Other recordings state their `StartTime` from this one's first sample.
    recording.started = Some(chrono::NaiveTime::MIN);
    Ok(units)
}

/// What `eeg.json` says.
fn add_metadata(recording: &mut Recording, metadata: &Value) {
    let device: Vec<&str> = ["Manufacturer", "ManufacturersModelName"]
        .into_iter()
        .filter_map(|key| metadata[key].as_str())
        .filter(|name| !text::is_blank(name))
        .collect();
    if !device.is_empty() {
        recording.facts.device = Some(device.join(" "));
    }
    if let Some(mains_hz) = number(&metadata["PowerLineFrequency"]) {
        recording.facts.mains_hz = Some(mains_hz);
    }

    if let Some(stated_hz) = number(&metadata["SamplingFrequency"])
        && recording.channels.iter().all(|channel| (channel.rate_hz / stated_hz - 1.0).abs() > 1e-3)
    {
        let message = format!("its sidecar states {stated_hz} Hz; it is read at its own rate");
        recording.findings.push(Finding::warning("rate_differs", message));
    }
}

/// Takes types and bad channels from `channels.tsv`, and returns its units.
fn describe_channels(recording: &mut Recording, input: &Input) -> Result<Vec<Option<Voltage>>> {
    let rows = input
        .table("channels.tsv", ["name", "type", "units", "status"], &mut recording.findings)?
        .unwrap_or_default();
    limits::channels(rows.len().max(1))?;

    let mut units = vec![None; recording.channels.len()];
    let mut absent = Vec::new();
    for [name, kind, unit, status] in rows {
        let names = recording.channels.iter().map(|channel| channel.name.as_str());
        let Ok(Some(at)) = electrodes::find(&name, names) else {
            absent.push(name);
            continue;
        };
        let channel = &mut recording.channels[at];

        // Converters call every channel EEG unless they are told otherwise, so the type only takes
        // channels away.
        if channel.primary && is_eeg(&kind) == Some(false) {
            channel.primary = false;
            if !TYPES.split(' ').any(|known| known == text::fold(&kind)) {
                let message = format!(
                    "its channels.tsv gives `{name}` the unknown type `{kind}`, \
                     so that one is not taken for EEG"
                );
                recording.findings.push(Finding::warning("left_out", message));
            }
        }
        if status.eq_ignore_ascii_case("bad") {
            recording.facts.bad.push(channel.name.clone());
        }
        units[at] = Voltage::parse(&unit);
    }

    if !absent.is_empty() {
        recording.findings.push(Finding::warning(
            "missing_channel",
            format!("its channels.tsv has signals that it lacks: {}", absent.join(", ")),
        ));
    }
    Ok(units)
}
