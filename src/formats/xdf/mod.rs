//! XDF, Lab Streaming Layer's format: one of its streams as EEG or eye data, and its marker streams as events.

mod chunks;
mod clocks;

use std::sync::Arc;

use chrono::{Duration, NaiveTime};

use self::chunks::Stream;
use super::eye_samples::{Eye, Sample, Track, usual_step};
use super::raster::Raster;
use super::signals::{Signals, is_eeg, numbered};
use super::{Input, limits, text};
use crate::base::error::{Error, Result, suggest};
use crate::recording::{Event, Finding, Recording};

struct Opened {
    stream: Stream,
    /// On the recorder's clock, as the stream's times are.
    events: Vec<Event>,
    findings: Vec<Finding>,
}

/// Takes the stream that the source names, or else the only one of these types, or else the only signal.
fn open(input: &Input, kinds: &[&str]) -> Result<Opened> {
    let (mut findings, mut events) = (Vec::new(), Vec::new());
    let mut streams =
        chunks::streams(&input.file.whole("an XDF file", limits::WHOLE_BYTES)?, &mut findings)?;
    streams.iter_mut().for_each(|stream| clocks::correct(&mut stream.times, &stream.offsets));
    let is_marker = |stream: &Stream| {
        stream.number.is_none() || stream.rate_hz == 0.0 && stream.channels.len() == 1
    };
    let (markers, mut signals): (Vec<_>, Vec<_>) =
        streams.into_iter().filter(|stream| !stream.times.is_empty()).partition(is_marker);
    for Stream { times, texts, bytes, number, .. } in markers {
        let texts = number.map_or(texts, |number| {
            number.decode(&bytes, number.bytes(), false, |code| code.to_string())
        });
        events.extend(times.into_iter().zip(texts).map(|(onset_s, description)| Event {
            onset_s,
            duration_s: 0.0,
            description,
        }));
    }
    let (names, typed) =
        (Vec::from_iter(signals.iter().map(|stream| stream.name.clone())), |stream: &Stream| {
            kinds.contains(&text::fold(&stream.kind).as_str())
        });
    match &input.hints.stream {
        Some(name) => signals.retain(|stream| text::fold(&stream.name) == text::fold(name)),
        None if signals.iter().any(typed) => signals.retain(typed),
        None => {}
    }
    let why = match (signals.pop().filter(|_| signals.is_empty()), &input.hints.stream) {
        (Some(stream), _) => return Ok(Opened { stream, events, findings }),
        _ if names.is_empty() => {
            return Err(Error::input("empty", "none of its streams has a signal"));
        }
        (None, Some(name)) => {
            format!("not exactly one of its streams is `{name}`{}", suggest(name, names))
        }
        (None, None) => {
            format!("it has the streams `{}`; set the source's `stream`", names.join("`, `"))
        }
    };
    Err(Error::input("unknown_stream", why))
}

/// Samples count at the stated rate, and an event keeps its place among them.
pub fn read_eeg(input: &Input) -> Result<Recording> {
    let (Opened { stream, mut events, findings }, mut signals, mut gains) =
        (open(input, &["eeg"])?, Signals::default(), Vec::new());
    signals.findings = findings;
    let rate_hz = input
        .hints
        .rate(Some(stream.rate_hz).filter(|&rate_hz| rate_hz > 0.0), &mut signals.findings)?;
    for (at, [label, unit, kind]) in stream.channels.iter().enumerate() {
        let label = if label.is_empty() { numbered(at) } else { label.clone() };
        gains.push(signals.add(&label, unit, rate_hz, is_eeg(kind).filter(|eeg| !eeg))?);
    }
    let runs = clocks::runs(&stream.times, rate_hz);
    let (first_s, (_, longest)) =
        (runs[0].1.at(0.0), runs.iter().max_by_key(|(range, _)| range.len()).unwrap_or(&runs[0]));
    if (longest.slope * rate_hz - 1.0).abs() > 0.01 {
        let message = format!(
            "it states {rate_hz} Hz, and its time stamps give {:.2} Hz; it is read as stated",
            longest.slope.recip()
        );
        signals.findings.push(Finding::warning("rate_differs", message));
    }
    let mut raster = Raster::new(
        Arc::new(bytes::Bytes::from(stream.bytes)),
        stream.number.unwrap_or(super::binary::Number::F32),
        gains,
    );
    raster.add(0, None, &mut signals.findings)?;
    let recording = signals.of_raster(
        "xdf",
        raster,
        runs.iter().map(|(range, line)| (range.start, Some(line.at(0.0) - first_s))).collect(),
    )?;
    for event in &mut events {
        let at = runs.partition_point(|(_, line)| line.at(0.0) <= event.onset_s).saturating_sub(1);
        let ((range, line), start_s) = (&runs[at], recording.segments[at].start_s);
        let inside = ((event.onset_s - line.at(0.0)) / line.slope).clamp(0.0, range.len() as f64);
        event.onset_s = start_s + inside / rate_hz + event.onset_s - line.at(inside);
    }
    let started = Some(NaiveTime::MIN + Duration::microseconds((first_s % 86_400.0 * 1e6) as i64));
    let mut recording = Recording { events, started, ..recording };
    recording.facts.device = Some(stream.device).filter(|device| !device.is_empty());
    Ok(recording)
}

/// The source's `columns` name the stream's channels.
pub fn read_eye(input: &Input) -> Result<Recording> {
    let Opened { stream, events, findings } =
        open(input, &["gaze", "eye", "eyetracking", "eye tracking"])?;
    let labels =
        Vec::from_iter(
            stream.channels.iter().enumerate().map(|(at, [label, ..])| {
                if label.is_empty() { numbered(at) } else { label.clone() }
            }),
        );
    let unnamed = || {
        Error::input(
            "missing_column",
            format!("name its channels in the source's `columns`; it has {}", labels.join(", ")),
        )
    };
    let (map, number) = input.hints.columns.as_ref().zip(stream.number).ok_or_else(unnamed)?;
    let column = |name: Option<&String>| {
        let Some(name) = name else { return Ok(vec![f64::NAN; stream.times.len()]) };
        let at = labels.iter().position(|label| text::fold(label) == text::fold(name));
        let at = at.ok_or_else(|| {
            Error::input(
                "missing_column",
                format!("its stream has no `{name}`{}", suggest(name, &labels)),
            )
        })?;
        Ok::<_, Error>(number.decode(
            &stream.bytes[at * number.bytes()..],
            labels.len() * number.bytes(),
            false,
            |value| value,
        ))
    };
    let (pupils, x, y) = (
        [column(map.pupil_left.as_ref())?, column(map.pupil_right.as_ref())?],
        column(Some(&map.gaze_x))?,
        column(Some(&map.gaze_y))?,
    );
    let sample = |(at, &time_s): (usize, &f64)| {
        Sample::new(
            time_s,
            [0, 1].map(|side| Eye { pupil: pupils[side][at], gaze: [x[at], y[at]] }),
        )
    };
    let mut samples: Vec<Sample> = stream.times.iter().enumerate().map(sample).collect();
    samples.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    let rate_hz = limits::rate(if stream.rate_hz > 0.0 {
        stream.rate_hz
    } else {
        usual_step(samples.iter().map(|sample| sample.time_s)).recip()
    })?;
    let (blocks, clock_zero) = (Track::blocks(samples), Some(NaiveTime::MIN));
    Track {
        format: "xdf",
        rate_hz,
        pupil_unit: "as recorded",
        gaze_unit: map.gaze_unit,
        blocks,
        events,
        findings,
        clock_zero,
        screen: Default::default(),
    }
    .into_recording()
}
