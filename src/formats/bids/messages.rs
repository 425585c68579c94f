//! A tracker's messages in `physioevents.tsv.gz`, whose onsets are on the tracker's own clock.

use super::names::MESSAGES;
use crate::error::{Result, Within};
use crate::formats::binary::corrupt;
use crate::formats::{Input, limits, text, unpacked};
use crate::recording::{Event, Finding};

/// The tracker's own detections are no markers, and the `eye_events` stage makes its own.
const MOVEMENTS: [&str; 3] = ["fixation", "saccade", "blink"];

/// The messages beside the eye's file at `path`. `seconds` gives the time of one of its stamps.
pub fn read(input: &Input, path: &str, seconds: impl Fn(f64) -> f64, findings: &mut Vec<Finding>) -> Result<Vec<Event>> {
    let Some(table) = input.sidecars(path, MESSAGES).pop() else { return Ok(Vec::new()) };
    let metadata = input.metadata(path, "physioevents.json")?;
    let [Some(onset), duration, kind, message] =
        ["onset", "duration", "trial_type", "message"].map(|name| super::column(&metadata, name))
    else {
        findings.push(Finding::warning("left_out", format!("`{table}` is left out: no physioevents.json gives it an `onset`")));
        return Ok(Vec::new());
    };
    if metadata["OnsetSource"] != "timestamp" || !seconds(0.0).is_finite() {
        findings.push(Finding::warning("left_out", format!("`{table}` is left out: its `OnsetSource` is not `timestamp`")));
        return Ok(Vec::new());
    }
    let bytes =
        unpacked(std::sync::Arc::new(input.sidecar(table)?)).and_then(|file| file.whole("a sidecar", limits::HEADER_BYTES));
    let (content, mut events) = (text::read(&bytes.within(table)?, &[], findings), Vec::new());
    // A message may hold a lone quote, so each line is a row by itself.
    for (number, line) in (1..).zip(content.lines()) {
        let cells = Vec::from_iter(line.split('\t').map(str::trim));
        let cell = |column: Option<usize>| cells.get(column?).copied().filter(|cell| !text::is_blank(cell));
        let Some(stamp) = cell(Some(onset)).filter(|stamp| text::fold(stamp) != "onset") else { continue };
        let stamp =
            text::number(stamp).ok_or_else(|| corrupt(format!("line {number}: the onset is not a number"))).within(table)?;
        let description = cell(message).or(cell(kind).filter(|kind| !MOVEMENTS.contains(&text::fold(kind).as_str())));
        events.extend(description.map(|description| Event {
            onset_s: seconds(stamp),
            duration_s: cell(duration).and_then(text::number).unwrap_or(0.0),
            description:
                description.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')).unwrap_or(description).to_owned(),
        }));
    }
    Ok(events)
}

/// Adds those of `more` that `events` lacks: both eyes' files and `events.tsv` may each have the same marker.
pub fn merge(events: &mut Vec<Event>, more: Vec<Event>, tolerance_s: f64) {
    let order =
        |event: &Event, text: &str, time_s: f64| event.description.as_str().cmp(text).then(event.onset_s.total_cmp(&time_s));
    let mut known = Vec::from_iter(events.iter());
    known.sort_by(|a, b| order(a, &b.description, b.onset_s));
    let is_new = |event: &Event| {
        let next = known.partition_point(|own| order(own, &event.description, event.onset_s - tolerance_s).is_lt());
        known.get(next).is_none_or(|own| order(own, &event.description, event.onset_s + tolerance_s).is_gt())
    };
    let new = Vec::from_iter(more.into_iter().filter(is_new));
    events.extend(new);
}
