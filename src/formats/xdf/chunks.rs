//! An XDF file's chunks, gathered into its streams.

use std::collections::BTreeMap;

use crate::base::error::{Error, Result};
use crate::formats::binary::{Fields, Number, corrupt};
use crate::formats::{limits, xml};
use crate::recording::Finding;

const HEADER: u16 = 2;
const SAMPLES: u16 = 3;
const CLOCK_OFFSET: u16 = 4;

#[derive(Default)]
pub struct Stream {
    pub name: String,
    pub kind: String,
    pub device: String,
    /// 0 if it is irregular.
    pub rate_hz: f64,
    /// `None` for text.
    pub number: Option<Number>,
    /// Each channel's label, unit and type, empty where they are not stated.
    pub channels: Vec<[String; 3]>,
    /// Each sample's time, on the stream's own clock until it is corrected.
    pub times: Vec<f64>,
    /// Frame after frame, or for text one entry per sample.
    pub bytes: Vec<u8>,
    pub texts: Vec<String>,
    /// When the recorder's clock was how far ahead.
    pub offsets: Vec<(f64, f64)>,
}

/// A number after a byte that says how wide it is.
fn length(fields: &mut Fields) -> Result<usize> {
    match fields.take(1)?[0] {
        1 => Ok(fields.take(1)?[0].into()),
        4 => Ok(fields.u32()? as usize),
        8 => Ok(fields.u64()? as usize),
        _ => Err(corrupt("a chunk has no valid length")),
    }
}

fn seconds(fields: &mut Fields) -> Result<f64> {
    let time_s = f64::from_bits(fields.u64()?);
    if time_s.abs() < 1e12 { Ok(time_s) } else { Err(corrupt("a time stamp is not a time")) }
}

impl Stream {
    fn new(header: &[u8]) -> Result<Self> {
        let content = String::from_utf8_lossy(header);
        let document = xml::parse(&content)?;
        let info = document.root_element();

        let count = limits::channels(xml::number(info, "channel_count")? as usize)?;
        let mut channels = Vec::new();
        if let Some(list) = xml::all(info, "channels").next() {
            for channel in xml::all(list, "channel") {
                channels.push(
                    ["label", "unit", "type"].map(|name| xml::field(channel, name).to_owned()),
                );
            }
        }
        channels.resize(count, Default::default());

        let number = match xml::field(info, "channel_format") {
            "string" => None,
            "int8" => Some(Number::I8),
            "int16" => Some(Number::I16),
            "int32" => Some(Number::I32),
            "int64" => Some(Number::I64),
            "float32" => Some(Number::F32),
            "double64" => Some(Number::F64),
            _ => return Err(corrupt("a stream has values of an unknown kind")),
        };
        let rate_hz = xml::number(info, "nominal_srate")?;
        let rate_hz = if rate_hz == 0.0 { 0.0 } else { limits::rate(rate_hz)? };

        let [name, kind] = ["name", "type"].map(|name| xml::field(info, name).to_owned());
        let device = xml::all(info, "acquisition")
            .next()
            .map(|own| format!("{} {}", xml::field(own, "manufacturer"), xml::field(own, "model")));
        Ok(Self {
            name,
            kind,
            device: device.unwrap_or_default().trim().to_owned(),
            rate_hz,
            number,
            channels,
            ..Self::default()
        })
    }

    /// Adds a chunk's samples. One without a stamp comes a step after the one before.
    fn add(&mut self, fields: &mut Fields) -> Result<()> {
        let step_s = if self.rate_hz > 0.0 { self.rate_hz.recip() } else { 0.0 };
        for _ in 0..length(fields)? {
            let has_stamp = fields.take(1)?[0] != 0;
            let time = if has_stamp {
                seconds(fields)?
            } else {
                self.times.last().unwrap_or(&0.0) + step_s
            };

            if let Some(number) = self.number {
                self.bytes.extend(fields.take(number.bytes() * self.channels.len())?);
            } else {
                let mut texts = Vec::new();
                for _ in &self.channels {
                    let length = length(fields)?;
                    texts.push(String::from_utf8_lossy(fields.take(length)?));
                }
                self.texts.push(texts.join(" "));
            }
            self.times.push(time);
        }
        Ok(())
    }
}

pub fn streams(bytes: &[u8], findings: &mut Vec<Finding>) -> Result<Vec<Stream>> {
    let rest = bytes
        .strip_prefix(b"XDF:")
        .ok_or_else(|| Error::input("unknown_format", "it is no XDF file"))?;
    let mut file = Fields { rest, big_endian: false };

    let mut streams = BTreeMap::new();
    while !file.rest.is_empty() {
        let Ok(rest) = length(&mut file).and_then(|length| file.take(length)) else {
            findings.push(Finding::warning(
                "truncated",
                format!("it is cut short or damaged {} bytes before its end", file.rest.len()),
            ));
            break;
        };

        let mut chunk = Fields { rest, big_endian: false };
        let unknown = || corrupt("a chunk is of a stream that has no header");
        match chunk.u16()? {
            HEADER => {
                let id = chunk.u32()?;
                streams.insert(id, Stream::new(chunk.rest)?);
            }
            SAMPLES => streams.get_mut(&chunk.u32()?).ok_or_else(unknown)?.add(&mut chunk)?,
            CLOCK_OFFSET => {
                let stream = streams.get_mut(&chunk.u32()?).ok_or_else(unknown)?;
                let time_s = seconds(&mut chunk)?;
                let offset_s = seconds(&mut chunk)?;
                stream.offsets.push((time_s, offset_s));
            }
            _ => {}
        }
        limits::channels(streams.len().max(1))?;
    }
    Ok(streams.into_values().collect())
}
