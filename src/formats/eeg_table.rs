//! EEG as delimited text: DSI-24 and OpenBCI exports, and any table with a column per channel.

use std::sync::{Arc, LazyLock};

use regex::Regex;

use super::binary::Number;
use super::grid::{self, Grid};
use super::raster::{Breaks, Raster};
use super::signals::{Signals, add_triggers, numbered};
use super::{Input, Voltage, limits, text};
use crate::base::error::{Error, Result};
use crate::dsp::stats::median;
use crate::recording::{Event, Finding, Recording, Severity};

/// The headings of time, of markers, of counters, and of what else is no EEG; and a heading with its unit.
static HEADINGS: LazyLock<[Regex; 5]> = LazyLock::new(|| {
    [
        r"(?i)^(t|time|times|time ?_?stamps?|seconds)([ _]?(s|sec|ms|us))?$",
        r"(?i)^(trigger|markers?|marker channel|events?|stim|comments?|annotations?)$",
        r"(?i)^(sample[ _]?index|sample|samples|index|counter|unnamed: 0|)$",
        r"(?i)^(time|adc|accel|analog|digital|not used|other|battery|label|class|subject)",
        r"^(.*?) *[(\[（](.*)[)\]）]$",
    ]
    .map(|pattern| Regex::new(pattern).expect("the pattern is valid"))
});

fn format(head: &str) -> Option<&'static str> {
    let head = head.to_lowercase();
    [("sample_frequency_(hz)", "dsi"), ("%openbci", "openbci")]
        .into_iter()
        .find(|(mark, _)| head.contains(mark))
        .map(|(_, format)| format)
}

pub fn recognises(head: &[u8]) -> bool {
    format(&text::decode(head)).is_some()
}

/// The value of a line like `# Sample_Frequency_(Hz) =,300,,` or `%Sample Rate = 250 Hz`, whose key has one of these.
fn stated<'a>(preamble: &'a str, keys: &[&str]) -> Option<&'a str> {
    let lines = preamble.lines().filter_map(|line| line.split_once(['=', ':']));
    let (_, value) = lines.into_iter().find(|(key, _)| {
        keys.iter().any(|wanted| text::fold(&key.replace('_', " ")).contains(wanted))
    })?;
    Some(value.trim_matches([' ', '\t', ',', ';', '|', '"']))
}

/// The rate that time stamps give, and the rows after their pauses. EEG has 20 to 20,000 Hz, so only one unit fits.
fn timing(times: &[f64]) -> Option<(f64, Breaks)> {
    let steps = || times.array_windows().map(|[before, after]| after - before);
    let limit = 4.0 * median(steps().filter(|&step| step > 0.0));
    let (total, count) = steps()
        .filter(|step| (0.0..=limit).contains(step))
        .fold((0.0, 0.0), |(total, count), step| (total + step, count + 1.0));
    let per_second = [1.0, 1e3, 1e6, 1e9]
        .into_iter()
        .find(|per_second| (19.0..19e3).contains(&(per_second * count / total)))?;
    let pauses =
        (1..).zip(steps()).filter(|(_, step)| !(0.0..=limit).contains(step) && !step.is_nan());
    let rate_hz = per_second * count / total;
    // Stamps are rounded, and that may add up to a step over the whole.
    let whole = (rate_hz - rate_hz.round()).abs() < rate_hz * (1e-4 + 1.0 / count);
    Some((
        if whole { rate_hz.round() } else { rate_hz },
        pauses.map(|(row, _)| (row, Some((times[row] - times[0]) / per_second))).collect(),
    ))
}

/// Each column's label and unit.
fn columns(grid: &Grid, format: &str) -> Vec<(String, String)> {
    let split = |(at, heading): (usize, String)| match HEADINGS[4].captures(&heading) {
        Some(parts) if HEADINGS[0].is_match(&parts[1]) || Voltage::parse(&parts[2]).is_some() => {
            (parts[1].to_owned(), parts[2].to_owned())
        }
        _ => (
            heading.clone(),
            grid.units
                .get(at)
                .map_or("", |unit| unit.trim_matches(['(', ')', '[', ']']))
                .to_owned(),
        ),
    };
    // Older OpenBCI files have no header: an index, the channels, three accelerations and the time.
    let older = |count: usize| {
        (0..grid.first.len()).map(move |at| {
            if at == 0 {
                "index".to_owned()
            } else if at <= count {
                format!("EXG Channel {}", at - 1)
            } else {
                format!("other {at}")
            }
        })
    };
    let headings = match (&grid.headings[..], format) {
        ([], "openbci") => older(
            stated(grid.preamble, &["number of channels"]).and_then(text::number).unwrap_or(8.0)
                as usize,
        )
        .collect(),
        ([], _) => (0..grid.first.len()).map(numbered).collect(),
        (headings, _) => headings.to_vec(),
    };
    headings
        .iter()
        .map(|heading| Vec::from_iter(heading.split_whitespace()).join(" "))
        .enumerate()
        .map(split)
        .collect()
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut signals = Signals::default();
    let content = text::read_file(input.file.as_ref(), &mut signals.findings)?;
    let grid = Grid::find(&content)?;
    let format = format(grid.preamble).unwrap_or("eeg_table");
    let (columns, [is_time, is_marker, is_counter, is_other, _]) =
        (columns(&grid, format), &*HEADINGS);
    let matching = |pattern: &Regex| {
        Vec::from_iter((0..columns.len()).filter(|&at| pattern.is_match(&columns[at].0)))
    };
    let numeric = grid.numeric();
    let (markers, time) =
        (matching(is_marker), matching(is_time).into_iter().find(|&at| numeric[at]));
    // A marker column that is mostly blank is read as text.
    let is_signal = |at: usize| {
        numeric[at]
            && (!markers.contains(&at)
                || grid.first.get(at).is_some_and(|cell| text::number(cell).is_some()))
    };
    let unread = (0..columns.len()).filter(|&at| {
        !numeric[at]
            && !markers.contains(&at)
            && !is_other.is_match(&columns[at].0)
            && format != "openbci"
    });
    let unread = Vec::from_iter(unread.map(|at| columns[at].0.as_str())).join(", ");
    signals.findings.extend((!unread.is_empty()).then(|| {
        Finding::warning(
            "left_out",
            format!("these columns begin without any number, and are left out: {unread}"),
        )
    }));
    let read: Vec<usize> =
        (0..columns.len()).filter(|&at| is_signal(at) && Some(at) != time).collect();
    let needed = read.iter().chain(&time).max().map_or(0, |last| last + 1);
    limits::channels(read.len())?;

    let (mut values, mut times, mut notes, mut wrapped) =
        (Vec::<f32>::new(), Vec::new(), Vec::<(usize, String)>::new(), false);
    grid.each(needed, &mut signals.findings, |line, cells| {
        let row = values.len() / read.len();
        for &at in &read {
            let value = grid::value(&cells[at], line, at)?;
            // Some recorders print a negative 32-bit number as an unsigned one.
            let negative = grid.headings.is_empty()
                && format != "openbci"
                && value.fract() == 0.0
                && (2_f64.powi(31)..2_f64.powi(32)).contains(&value);
            wrapped |= negative;
            values.push(if negative { value - 2_f64.powi(32) } else { value } as f32);
        }
        times.extend(time.map(|at| grid::value(&cells[at], line, at)).transpose()?);
        let texts = markers
            .iter()
            .filter(|at| !read.contains(at))
            .filter_map(|&at| cells.get(at))
            .filter(|cell| !text::is_blank(cell));
        notes.extend(texts.map(|cell| (row, cell.to_string())));
        Ok(())
    })?;
    signals.findings.extend(wrapped.then(|| {
        Finding::new(
            Severity::Info,
            "unsigned_numbers",
            "numbers from 2³¹ up are read as the negative ones that they stand for",
        )
    }));

    // OpenBCI stamps a sample when its packet arrives.
    let (measured_hz, breaks) = timing(&times).filter(|_| format != "openbci").unzip();
    let stated_hz = stated(
        grid.preamble,
        &["sample frequency", "sample rate", "sampling rate", "sampling frequency"],
    );
    let stated_hz =
        stated_hz.and_then(|value| text::number(value.to_lowercase().trim_end_matches("hz")));
    let rate_hz = input.hints.rate(
        stated_hz.or(measured_hz.filter(|_| input.hints.rate_hz.is_none())),
        &mut signals.findings,
    )?;
    let common_unit = if format == "openbci" {
        "µV"
    } else {
        stated(grid.preamble, &["data unit"]).unwrap_or_default()
    };
    let mut gains = Vec::new();
    for (label, unit) in read.iter().map(|&at| &columns[at]) {
        let other = [is_marker, is_counter, is_other].iter().any(|pattern| pattern.is_match(label));
        let eeg = if format == "openbci" {
            Some(text::fold(label).starts_with("exg"))
        } else {
            other.then_some(false)
        };
        gains.push(signals.add(
            label,
            if unit.is_empty() && eeg != Some(false) { common_unit } else { unit },
            rate_hz,
            eeg,
        )?);
    }
    if format == "openbci" {
        // The index counts up, and returns to zero.
        let indices = || values.iter().step_by(read.len());
        let jumps = indices()
            .zip(indices().skip(1))
            .filter(|&(before, after)| ![before + 1.0, *before, 0.0].contains(after))
            .count();
        signals.findings.extend((jumps > 0).then(|| {
            Finding::warning(
                "lost_samples",
                format!("its sample index jumps {jumps} times; the samples are read end to end"),
            )
        }));
    }
    let bytes = Vec::from_iter(values.into_iter().flat_map(f32::to_le_bytes));
    let (mut raster, breaks) = (
        Raster::new(Arc::new(bytes::Bytes::from(bytes)), Number::F32, gains),
        breaks.unwrap_or_default(),
    );
    raster.add(0, None, &mut signals.findings)?;
    let mut recording = signals.of_raster(format, raster, breaks.clone())?;
    if recording.channels.iter().all(|channel| !channel.primary) {
        return Err(Error::input("missing_channel", "none of its columns is EEG"));
    }
    add_triggers(
        &mut recording,
        &Vec::from_iter((0..read.len()).filter(|&at| markers.contains(&read[at]))),
        |_, code| code.to_string(),
    )?;
    for (row, description) in notes {
        let segment = breaks.partition_point(|(first, _)| *first <= row);
        let first = segment.checked_sub(1).map_or(0, |before| breaks[before].0);
        recording.events.push(Event {
            onset_s: recording.segments[segment].start_s + (row - first) as f64 / rate_hz,
            duration_s: 0.0,
            description,
        });
    }
    recording.facts.mains_hz = stated(grid.preamble, &["mains frequency"]).and_then(text::number);
    Ok(recording)
}
