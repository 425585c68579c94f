//! BrainVision: a header, which names a data file and a marker file.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::NaiveDateTime;

use super::binary::{Number, corrupt};
use super::raster::Raster;
use super::signals::{Signals, numbered};
use super::{File, Input, limits, text};
use crate::base::error::{Error, Result, Within};
use crate::recording::{Event, Finding, Recording};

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
        let (mut keys, mut section) =
            (Self { values: HashMap::new(), markers: None }, String::new());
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

    /// Numbers as text, turned into a file of 64-bit floats.
    fn decoded(&self, data: &dyn File, channels: usize, planar: bool) -> Result<Arc<dyn File>> {
        let content = text::decode(&data.whole("a data file of text", limits::WHOLE_BYTES)?);
        let ([lines, columns], mut bytes, mut width) = (
            ["SkipLines", "SkipColumns"].map(|key| self.number(key).unwrap_or(0.0) as usize),
            Vec::new(),
            None,
        );
        for (line, row) in
            (1..).zip(content.lines()).skip(lines).filter(|(_, row)| !row.trim().is_empty())
        {
            let values: Option<Vec<f64>> =
                row.split_whitespace().skip(columns).map(text::number).collect();
            let values = values.filter(|values| {
                values.len() == *width.get_or_insert(if planar { values.len() } else { channels })
            });
            bytes.extend(
                values
                    .ok_or_else(|| {
                        corrupt(format!("line {line} of its data is not a whole row of numbers"))
                    })?
                    .into_iter()
                    .flat_map(f64::to_le_bytes),
            );
        }
        Ok(Arc::new(bytes::Bytes::from(bytes)))
    }
}

fn fields(entry: &str) -> [String; 6] {
    let mut parts = entry.split(',').map(|part| part.replace("\\1", ","));
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut signals = Signals::default();
    let (header, mut gains) = (Keys::read(input.file.as_ref(), &mut signals.findings)?, Vec::new());
    if header.text("DataType").to_uppercase().contains("FREQUENCY") {
        return Err(Error::input("unknown_format", "it holds spectra, and no signals"));
    }
    let rate_hz = 1e6 / header.number("SamplingInterval")?;
    // The interval is rounded, so 300 Hz comes as 300.0003.
    let rate_hz =
        if (rate_hz - rate_hz.round()).abs() < 2e-6 * rate_hz { rate_hz.round() } else { rate_hz };
    for at in 0..limits::channels(header.number("NumberOfChannels")? as usize)? {
        let entry = header
            .values
            .get(&format!("ch{}", at + 1))
            .ok_or_else(|| corrupt(format!("its header has no `Ch{}`", at + 1)))?;
        let [label, _, resolution, unit, ..] = fields(entry);
        let resolution =
            if resolution.trim().is_empty() { Some(1.0) } else { text::number(&resolution) };
        let (label, unit) = (
            if label.is_empty() { numbered(at) } else { label },
            if unit.trim().is_empty() { "µV" } else { &unit },
        );
        gains.push(
            resolution
                .ok_or_else(|| corrupt(format!("the resolution of `{label}` is not a number")))?
                * signals.add(&label, unit, rate_hz, None)?,
        );
    }
    let missing = || {
        Error::input(
            "missing_file",
            format!("its data file `{}` is not beside it", header.text("DataFile")),
        )
    };
    let data =
        input.named(header.text("DataFile"), DATA, &mut signals.findings)?.ok_or_else(missing)?;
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
    let mut raster = Raster::new(data, number, gains)
        .laid_out(header.is("UseBigEndianOrder", "YES") && number != Number::F64, planar);
    let [offset, stated] = ["DataOffset", "DataPoints"]
        .map(|key| header.number(key).ok().filter(|&count| count > 0.0).map(|count| count as u64));
    raster.add(offset.unwrap_or(0), stated, &mut signals.findings)?;

    let markers = input.named(header.text("MarkerFile"), MARKERS, &mut signals.findings)?;
    let markers = markers
        .map(|file| Keys::read(file.as_ref(), &mut signals.findings))
        .transpose()
        .within("its marker file")?;
    match &markers {
        None => signals
            .findings
            .push(Finding::warning("missing_file", "it has no marker file, and so no events")),
        Some(Keys { markers: None, .. }) => signals.findings.push(Finding::warning(
            "left_out",
            "its marker file has no `[Marker Infos]`, and so it has no events",
        )),
        Some(_) => {}
    }
    let (mut events, mut breaks, mut first) = (Vec::new(), Vec::new(), None);
    for (count, [kind, description, position, size, _, date]) in
        (1..).zip(markers.and_then(|keys| keys.markers).iter().flatten().map(|entry| fields(entry)))
    {
        let frame = text::number(&position)
            .ok_or_else(|| corrupt(format!("its marker {count} has no position")))?
            .max(1.0)
            - 1.0;
        if text::fold(&kind) == "new segment" {
            let date = date
                .trim()
                .get(..20)
                .and_then(|date| NaiveDateTime::parse_from_str(date, "%Y%m%d%H%M%S%6f").ok());
            first = first.or(date.filter(|_| frame == 0.0));
            breaks.push((frame as usize, None));
        } else {
            let (onset_s, duration_s) = (
                frame / rate_hz,
                text::number(&size).filter(|&size| size > 1.0).unwrap_or(0.0) / rate_hz,
            );
            events.push(Event {
                onset_s,
                duration_s,
                description: format!("{kind}/{description}"),
            });
        }
    }
    Ok(Recording { events, ..signals.of_raster("brainvision", raster, breaks)? }.begun(first))
}
