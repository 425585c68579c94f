//! XDF, Lab Streaming Layer's format: one of its streams as EEG or eye data, and its marker streams
//! as events.

mod chunks;
mod clocks;

use std::sync::Arc;

use chrono::{Duration, NaiveTime};

use self::chunks::Stream;
use self::clocks::Run;
use super::binary::Number;
use super::eye_samples::{Eye, Sample, Track, restamp, usual_step};
use super::raster::Raster;
use super::signals::{Signals, add_named_triggers, is_eeg, is_trigger, numbered};
use super::{Input, limits, text, validity};
use crate::base::error::{Error, Result, suggest};
use crate::recording::{Event, Finding, Recording};

struct Opened {
    stream: Stream,
    /// On the recorder's clock, as the stream's times are.
    events: Vec<Event>,
    findings: Vec<Finding>,
}

/// Text, a stream whose type says so, or one channel of codes at no regular rate.
fn is_marker(stream: &Stream) -> bool {
    stream.number.is_none()
        || is_trigger(&stream.kind)
        || stream.rate_hz == 0.0 && stream.channels.len() == 1
}

/// Whether a stream has a sample at each step of its rate. Many marker streams only state one.
fn is_sampled(stream: &Stream) -> bool {
    let [first, .., last] = stream.times[..] else { return false };
    let count = stream.times.len() as f64;
    stream.rate_hz >= 10.0 && count > 50.0 && 2.0 * count > (last - first) * stream.rate_hz
}

/// Each sample of a marker stream, with its channels' values as one text. Of numbers that are
/// sampled all the time, each change to codes that are not all zero.
fn events(stream: Stream) -> Vec<Event> {
    let event = |onset_s, description| Event { onset_s, duration_s: 0.0, description };
    let Some(number) = stream.number else {
        let texts = stream.times.into_iter().zip(stream.texts);
        return texts.map(|(onset_s, text)| event(onset_s, text)).collect();
    };

    let is_sampled = is_sampled(&stream);
    let values = number.decode(&stream.bytes, number.bytes(), false, |code| code);
    let mut events = Vec::new();
    let mut previous: &[f64] = &[];
    for (&onset_s, codes) in stream.times.iter().zip(values.chunks(stream.channels.len())) {
        if !is_sampled || codes != previous && codes.iter().any(|code| code.abs() > 0.0) {
            let texts: Vec<String> = codes.iter().map(f64::to_string).collect();
            events.push(event(onset_s, texts.join(" ")));
        }
        previous = codes;
    }
    events
}

/// The stream that is `wanted`, or else the only one of these types, or else the only one.
fn choose(mut signals: Vec<Stream>, wanted: Option<&str>, kinds: &[&str]) -> Result<Stream> {
    if signals.is_empty() {
        return Err(Error::input("empty", "none of its streams has a signal"));
    }
    let names: Vec<String> = signals.iter().map(|stream| stream.name.clone()).collect();

    let is_of_kind = |stream: &Stream| kinds.contains(&text::fold(&stream.kind).as_str());
    match wanted {
        Some(name) => signals.retain(|stream| text::fold(&stream.name) == text::fold(name)),
        None if signals.iter().any(is_of_kind) => signals.retain(is_of_kind),
        None => {}
    }
    if signals.len() == 1 {
        return Ok(signals.remove(0));
    }

    let why = match wanted {
        Some(name) => format!("not exactly one of its streams is `{name}`{}", suggest(name, names)),
        None => format!("it has the streams `{}`; set the source's `stream`", names.join("`, `")),
    };
    Err(Error::input("unknown_stream", why))
}

fn open(input: &Input, kinds: &[&str]) -> Result<Opened> {
    let mut findings = Vec::new();
    let mut streams =
        chunks::streams(&input.file.whole("an XDF file", limits::WHOLE_BYTES)?, &mut findings)?;
    for stream in &mut streams {
        clocks::correct(&mut stream.times, &stream.offsets);
    }

    streams.retain(|stream| !stream.times.is_empty());
    let (markers, signals): (Vec<_>, _) = streams.into_iter().partition(is_marker);
    let stream = choose(signals, input.hints.stream.as_deref(), kinds)?;
    Ok(Opened { stream, events: markers.into_iter().flat_map(events).collect(), findings })
}

fn labels(stream: &Stream) -> Vec<String> {
    let mut labels = Vec::new();
    for (at, [label, ..]) in stream.channels.iter().enumerate() {
        labels.push(if label.is_empty() { numbered(at) } else { label.clone() });
    }
    labels
}

/// Reports if the longest run's stamps are more than 1 % off the stated rate.
fn compare_rate(runs: &[Run], rate_hz: f64, findings: &mut Vec<Finding>) {
    if let Some(longest) = runs.iter().max_by_key(|run| run.samples.len())
        && (longest.line.slope * rate_hz - 1.0).abs() > 0.01
    {
        let message = format!(
            "it states {rate_hz} Hz, and its time stamps give {:.2} Hz; it is read as stated",
            longest.line.slope.recip()
        );
        findings.push(Finding::warning("rate_differs", message));
    }
}

/// Samples count at the stated rate, and an event keeps its place among them.
pub fn read_eeg(input: &Input) -> Result<Recording> {
    let Opened { stream, mut events, findings } = open(input, &["eeg"])?;
    let mut signals = Signals::default();
    signals.findings = findings;

    let own_hz = Some(stream.rate_hz).filter(|&rate_hz| rate_hz > 0.0);
    let rate_hz = input.hints.rate(own_hz, &mut signals.findings)?;
    let mut gains = Vec::new();
    let mut triggers = Vec::new();
    for (label, [_, unit, kind]) in labels(&stream).iter().zip(&stream.channels) {
        if is_trigger(label) || is_trigger(kind) {
            triggers.push(gains.len());
        }
        // The type only takes channels away.
        gains.push(signals.add(label, unit, rate_hz, is_eeg(kind).filter(|eeg| !eeg))?);
    }

    let runs = clocks::runs(&stream.times, rate_hz);
    compare_rate(&runs, rate_hz, &mut signals.findings);
    let first_s = runs[0].start_s();
    let breaks =
        runs.iter().map(|run| (run.samples.start, Some(run.start_s() - first_s))).collect();

    let file = Arc::new(bytes::Bytes::from(stream.bytes));
    let mut raster = Raster::new(file, stream.number.unwrap_or(Number::F32), gains);
    raster.add(0, None, &mut signals.findings)?;
    let mut recording = signals.of_raster("xdf", raster, breaks)?;

    for event in &mut events {
        let at = runs.partition_point(|run| run.start_s() <= event.onset_s).saturating_sub(1);
        let Run { samples, line } = &runs[at];
        let position =
            ((event.onset_s - line.at(0.0)) / line.slope).clamp(0.0, samples.len() as f64);
        // An event outside the run keeps its distance from the run's edge.
        event.onset_s =
            recording.segments[at].start_s + position / rate_hz + event.onset_s - line.at(position);
    }

    recording.events = events;
    add_named_triggers(&mut recording, &triggers)?;

    recording.started =
        Some(NaiveTime::MIN + Duration::microseconds((first_s % 86_400.0 * 1e6) as i64));
    recording.facts.device = Some(stream.device).filter(|device| !device.is_empty());
    Ok(recording)
}

/// The source's `columns` name the stream's channels.
pub fn read_eye(input: &Input) -> Result<Recording> {
    let Opened { stream, events, mut findings } =
        open(input, &["gaze", "eye", "eyetracking", "eye tracking"])?;
    let labels = labels(&stream);
    let Some((map, number)) = input.hints.columns.as_ref().zip(stream.number) else {
        let why =
            format!("name its channels in the source's `columns`; it has {}", labels.join(", "));
        return Err(Error::input("missing_column", why));
    };

    let column = |name: Option<&String>| {
        let Some(name) = name else { return Ok(vec![f64::NAN; stream.times.len()]) };
        let Some(at) = labels.iter().position(|label| text::fold(label) == text::fold(name)) else {
            let why = format!("its stream has no `{name}`{}", suggest(name, &labels));
            return Err(Error::input("missing_column", why));
        };
        let frame_bytes = labels.len() * number.bytes();
        Ok(number.decode(&stream.bytes[at * number.bytes()..], frame_bytes, false, |value| value))
    };
    let left = column(map.pupil_left.as_ref())?;
    let right = column(map.pupil_right.as_ref())?;
    let x = column(Some(&map.gaze_x))?;
    let y = column(Some(&map.gaze_y))?;

    let mut lost = vec![false; stream.times.len()];
    if let Some(name) = &map.valid {
        lost = validity::lost(name, &column(Some(name))?)?;
    } else if let Some(name) = labels.iter().find(|label| validity::is_heading(label)) {
        findings.extend(validity::unused(name, &column(Some(name))?));
    }

    let mut samples = Vec::new();
    for (at, &time_s) in stream.times.iter().enumerate() {
        let seen = Eye::sharing([x[at], y[at]], [left[at], right[at]]);
        let eyes = if lost[at] { [Eye::LOST; 2] } else { seen };
        samples.push(Sample::new(time_s, eyes, map.gaze_unit.into()));
    }
    samples.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    restamp(&mut samples, &mut findings);

    let rate_hz = if stream.rate_hz > 0.0 {
        stream.rate_hz
    } else {
        usual_step(samples.iter().map(|sample| sample.time_s)).recip()
    };
    let track = Track {
        format: "xdf",
        rate_hz: limits::rate(rate_hz)?,
        pupil_unit: "as recorded",
        gaze_unit: map.gaze_unit,
        blocks: Track::blocks(samples),
        events,
        findings,
        clock_zero: Some(NaiveTime::MIN),
        screen: Default::default(),
    };
    track.into_recording()
}
