//! BrainVision: a header, which names a data file and a marker file.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::NaiveDateTime;

use super::binary::{Number, corrupt};
use super::raster::{Breaks, Raster};
use super::signals::{Signals, add_unlisted_triggers, numbered};
use super::{File, Input, joins, limits, text};
use crate::base::error::{Error, Result, Within};
use crate::recording::{Event, Finding, Recording};

/// The extensions of a data file, and of a marker file.
pub const DATA: &[&str] = &["eeg", "dat", "seg", "bin", "txt"];
pub const MARKERS: &[&str] = &["vmrk"];

/// The keys of a header or a marker file, in lower case, up to its free comment.
struct Keys {
    values: HashMap<String, String>,
    /// `None` without a section for them.
    markers: Option<Vec<String>>,
}

impl Keys {
    fn read(file: &dyn File, findings: &mut Vec<Finding>) -> Result<Self> {
        let content = text::read(&file.whole("a header", limits::HEADER_BYTES)?, &[], findings);

        let mut keys = Self { values: HashMap::new(), markers: None };
        let mut section = String::new();
        for line in content.lines().map(str::trim).filter(|line| !line.starts_with(';')) {
            match line.split_once('=').map(|(key, value)| (key, text::unquoted(value))) {
                _ if line.starts_with('[') => {
                    section = text::fold(line);
                    if section == "[marker infos]" {
                        keys.markers.get_or_insert_default();
                    }
                }
                Some((_, value)) if section == "[marker infos]" => {
                    keys.markers.get_or_insert_default().push(value.to_owned())
                }
                Some((key, value)) if section.ends_with(" infos]") && !section.contains("user") => {
                    keys.values.insert(text::fold(key), value.trim().to_owned());
                }
                _ if section == "[comment]" => break,
                _ => {}
            }
        }
        Ok(keys)
    }

    fn text(&self, key: &str) -> &str {
        self.values.get(&key.to_lowercase()).map_or("", String::as_str)
    }

    fn is(&self, key: &str, value: &str) -> bool {
        self.text(key).eq_ignore_ascii_case(value)
    }

    fn number(&self, key: &str) -> Result<f64> {
        text::number(self.text(key))
            .ok_or_else(|| corrupt(format!("its header has no number for `{key}`")))
    }

    /// Numbers as text, turned into a file of 64-bit floats. A row is a frame, or if `planar` a
    /// channel.
    fn decoded(&self, data: &dyn File, channels: usize, planar: bool) -> Result<Arc<dyn File>> {
        let content = text::decode(&data.whole("a data file of text", limits::WHOLE_BYTES)?);
        let skipped_lines = self.number("SkipLines").unwrap_or(0.0) as usize;
        let skipped_columns = self.number("SkipColumns").unwrap_or(0.0) as usize;

        let mut bytes = Vec::new();
        let mut width = if planar { None } else { Some(channels) };
        for (line, row) in (1..).zip(content.lines()).skip(skipped_lines) {
            if row.trim().is_empty() {
                continue;
            }

            let broken =
                || corrupt(format!("line {line} of its data is not a whole row of numbers"));
            let cells = row.split_whitespace().skip(skipped_columns);
            let values: Vec<f64> =
                cells.map(text::number).collect::<Option<_>>().ok_or_else(broken)?;
            if values.len() != *width.get_or_insert(values.len()) {
                return Err(broken());
            }
            bytes.extend(values.into_iter().flat_map(f64::to_le_bytes));
        }
        Ok(Arc::new(bytes::Bytes::from(bytes)))
    }
}

/// The fields of a channel or a marker, empty where absent. `\1` stands for a comma.
fn fields(entry: &str) -> [String; 6] {
    let mut parts = entry.split(',').map(|part| part.replace("\\1", ","));
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut signals = Signals::default();
    let header = Keys::read(input.file.as_ref(), &mut signals.findings)?;
    if header.text("DataType").to_uppercase().contains("FREQUENCY") {
        return Err(Error::input("unknown_format", "it holds spectra, and no signals"));
    }

    let rate_hz = rate_hz(&header)?;
    let gains = add_channels(&header, rate_hz, &mut signals)?;
    let raster = open_data(input, &header, gains, &mut signals.findings)?;
    let entries = marker_entries(input, &header, &mut signals.findings)?;
    let markers = Markers::parse(&entries, rate_hz)?;
    let breaks = markers.breaks(rate_hz, raster.frames(), &mut signals.findings);

    let mut recording = signals.of_raster("brainvision", raster, breaks)?.begun(markers.begun());
    recording.events = markers.events;
    joins::skip_pauses(&mut recording.events, &recording.segments);
    add_unlisted_triggers(&mut recording)?;
    Ok(recording)
}

fn rate_hz(header: &Keys) -> Result<f64> {
    let rate_hz = 1e6 / header.number("SamplingInterval")?;
    // The interval is rounded, so 300 Hz comes as 300.0003.
    let is_whole = (rate_hz - rate_hz.round()).abs() < 2e-6 * rate_hz;
    Ok(if is_whole { rate_hz.round() } else { rate_hz })
}

/// Adds the header's channels, and returns their gains.
fn add_channels(header: &Keys, rate_hz: f64, signals: &mut Signals) -> Result<Vec<f64>> {
    let count = limits::channels(header.number("NumberOfChannels")? as usize)?;

    let mut gains = Vec::new();
    for at in 0..count {
        let Some(entry) = header.values.get(&format!("ch{}", at + 1)) else {
            return Err(corrupt(format!("its header has no `Ch{}`", at + 1)));
        };
        let [label, _, resolution, unit, ..] = fields(entry);
        let label = if label.is_empty() { numbered(at) } else { label };
        let unit = if unit.trim().is_empty() { "µV" } else { &unit };

        let resolution =
            if resolution.trim().is_empty() { Some(1.0) } else { text::number(&resolution) };
        let Some(resolution) = resolution else {
            return Err(corrupt(format!("the resolution of `{label}` is not a number")));
        };
        gains.push(resolution * signals.add(&label, unit, rate_hz, None)?);
    }
    Ok(gains)
}

fn open_data(
    input: &Input,
    header: &Keys,
    gains: Vec<f64>,
    findings: &mut Vec<Finding>,
) -> Result<Raster> {
    let name = header.text("DataFile");
    let Some(data) = input.named(name, DATA, findings)? else {
        let message = format!("its data file `{name}` is not beside it");
        return Err(Error::input("missing_file", message));
    };

    let planar = header.is("DataOrientation", "VECTORIZED");
    let (data, number) = match header.text("BinaryFormat").to_uppercase().as_str() {
        _ if header.is("DataFormat", "ASCII") => {
            (header.decoded(data.as_ref(), gains.len(), planar)?, Number::F64)
        }
        "INT_16" | "" => (data, Number::I16),
        "UINT_16" => (data, Number::U16),
        "INT_32" => (data, Number::I32),
        "IEEE_FLOAT_32" => (data, Number::F32),
        other => return Err(corrupt(format!("its numbers are of the unknown kind `{other}`"))),
    };
    // The keys of `[Binary Infos]` say nothing about text.
    let is_binary = !header.is("DataFormat", "ASCII");
    let big_endian = is_binary && header.is("UseBigEndianOrder", "YES");
    let count =
        |key| header.number(key).ok().filter(|&count| count > 0.0).map(|count| count as u64);
    let offset = count("DataOffset").filter(|_| is_binary).unwrap_or(0);

    let mut raster = Raster::new(data, number, gains).laid_out(big_endian, planar);
    raster.add(offset, count("DataPoints"), findings)?;
    Ok(raster)
}

/// The entries of the marker file. Without one there are none, and a finding says so.
fn marker_entries(
    input: &Input,
    header: &Keys,
    findings: &mut Vec<Finding>,
) -> Result<Vec<String>> {
    let Some(file) = input.named(header.text("MarkerFile"), MARKERS, findings)? else {
        findings.push(Finding::warning("missing_file", "it has no marker file, and so no events"));
        return Ok(Vec::new());
    };

    let keys = Keys::read(file.as_ref(), findings).within("its marker file")?;
    if keys.markers.is_none() {
        let message = "its marker file has no `[Marker Infos]`, and so it has no events";
        findings.push(Finding::warning("left_out", message));
    }
    Ok(keys.markers.unwrap_or_default())
}

#[derive(Default)]
struct Markers {
    events: Vec<Event>,
    /// The frame and the date of each `New Segment`.
    segments: Vec<(usize, Option<NaiveDateTime>)>,
}

impl Markers {
    fn parse(entries: &[String], rate_hz: f64) -> Result<Self> {
        let mut markers = Self::default();
        for (number, entry) in (1..).zip(entries) {
            let [kind, description, position, size, _, date] = fields(entry);
            let Some(position) = text::number(&position) else {
                return Err(corrupt(format!("its marker {number} has no position")));
            };
            // Positions count from 1.
            let frame = position.max(1.0) - 1.0;

            if text::fold(&kind) == "new segment" {
                let parse = |date| NaiveDateTime::parse_from_str(date, "%Y%m%d%H%M%S%6f").ok();
                markers.segments.push((frame as usize, date.trim().get(..20).and_then(parse)));
            } else {
                let frames = text::number(&size).filter(|&size| size > 1.0).unwrap_or(0.0);
                markers.events.push(Event {
                    onset_s: frame / rate_hz,
                    duration_s: frames / rate_hz,
                    description: format!("{kind}/{description}"),
                });
            }
        }
        markers.segments.sort_by_key(|(frame, _)| *frame);
        Ok(markers)
    }

    /// The date of the first frame.
    fn begun(&self) -> Option<NaiveDateTime> {
        self.segments.iter().take_while(|(frame, _)| *frame == 0).find_map(|(_, date)| *date)
    }

    /// Where later segments begin, and when. A date counts if it leaves room for the samples before
    /// it, and is within a day of the first.
    fn breaks(&self, rate_hz: f64, frames: usize, findings: &mut Vec<Finding>) -> Breaks {
        let begun = self.begun();
        let mut breaks = Breaks::new();
        for &(frame, date) in self.segments.iter().filter(|(at, _)| (1..frames).contains(at)) {
            let time_s = date.zip(begun).map(|(date, begun)| (date - begun).as_seconds_f64());
            let fits = |time_s: &f64| (-1.0..86_400.0).contains(&(time_s - frame as f64 / rate_hz));
            breaks.push((frame, time_s.filter(fits)));
        }

        let undated = breaks.iter().filter(|(_, time_s)| time_s.is_none()).count();
        if undated > 0 {
            findings.push(joins::unknown_pauses(undated));
        }
        breaks
    }
}
