//! A tracker's messages in `physioevents.tsv.gz`, whose onsets are on the tracker's own clock.

use std::borrow::Cow;

use super::names::MESSAGES;
use crate::base::error::{Result, Within};
use crate::formats::binary::corrupt;
use crate::formats::{Input, grid, limits, text, unpacked};
use crate::recording::{Event, Finding};

/// The tracker's own detections are no markers, and the `eye_events` stage makes its own.
const MOVEMENTS: [&str; 3] = ["fixation", "saccade", "blink"];

/// The messages beside the eye's file at `path`. `seconds` gives the time of one of its stamps.
pub fn read(
    input: &Input,
    path: &str,
    seconds: impl Fn(f64) -> f64,
    findings: &mut Vec<Finding>,
) -> Result<Vec<Event>> {
    let Some(table) = input.sidecars(path, MESSAGES).pop() else { return Ok(Vec::new()) };
    let metadata = input.metadata(path, "physioevents.json")?;

    let [Some(onset), duration, kind, message] =
        ["onset", "duration", "trial_type", "message"].map(|name| super::column(&metadata, name))
    else {
        findings.push(Finding::warning(
            "left_out",
            format!("`{table}` is left out: no physioevents.json gives it an `onset`"),
        ));
        return Ok(Vec::new());
    };
    if metadata["OnsetSource"].as_str().is_none_or(|source| text::fold(source) != "timestamp")
        || !seconds(0.0).is_finite()
    {
        findings.push(Finding::warning(
            "left_out",
            format!("`{table}` is left out: its `OnsetSource` is not `timestamp`"),
        ));
        return Ok(Vec::new());
    }

    let bytes = unpacked(std::sync::Arc::new(input.sidecar(table)?))
        .and_then(|file| file.whole("a sidecar", limits::HEADER_BYTES));
    let content = text::read(&bytes.within(table)?, &[], findings);

    // Each line is a row by itself, so that a lone quote in one message swallows no other.
    let rows = (1..).zip(content.lines().map(|line| grid::cells(line, grid::separator(line))));
    let is_title = |cells: &[Cow<str>]| match cells.get(onset) {
        Some(cell) if text::number(cell).is_some() => false,
        cell => {
            cell.is_some_and(|cell| text::fold(cell) == "onset")
                || cells.iter().filter(|cell| !cell.is_empty()).count() < 2
        }
    };

    let mut events = Vec::new();
    for (number, cells) in rows.skip_while(|(_, cells)| is_title(cells)) {
        let cell = |column: Option<usize>| {
            cells.get(column?).map(Cow::as_ref).filter(|cell| !text::is_blank(cell))
        };
        let Some(stamp) = cell(Some(onset)) else { continue };
        let stamp = text::number(stamp)
            .ok_or_else(|| corrupt(format!("line {number}: the onset is not a number")))
            .within(table)?;

        let description = cell(message)
            .or(cell(kind).filter(|kind| !MOVEMENTS.contains(&text::fold(kind).as_str())));
        if let Some(description) = description {
            events.push(Event {
                onset_s: seconds(stamp),
                duration_s: cell(duration).and_then(text::number).unwrap_or(0.0),
                description: description.to_owned(),
            });
        }
    }
    Ok(events)
}

/// Adds those of `more` that `events` lacks: both eyes' files and `events.tsv` may each have the
/// same marker.
pub fn merge(events: &mut Vec<Event>, more: Vec<Event>, tolerance_s: f64) {
    let order = |event: &Event, text: &str, time_s: f64| {
        event.description.as_str().cmp(text).then(event.onset_s.total_cmp(&time_s))
    };
    let mut known: Vec<&Event> = events.iter().collect();
    known.sort_by(|a, b| order(a, &b.description, b.onset_s));

    let is_new = |event: &Event| {
        let next = known.partition_point(|own| {
            order(own, &event.description, event.onset_s - tolerance_s).is_lt()
        });
        known
            .get(next)
            .is_none_or(|own| order(own, &event.description, event.onset_s + tolerance_s).is_gt())
    };
    let new: Vec<Event> = more.into_iter().filter(is_new).collect();
    events.extend(new);
}
