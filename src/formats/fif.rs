//! Raw FIF, as MNE and Neuromag write it: a sequence of big-endian tags, nested in blocks.

use chrono::DateTime;

use super::binary::{Fields, Number, corrupt};
use super::raster::Raster;
use super::signals::{Signals, add_triggers};
use super::{Input, limits};
use crate::base::error::{Error, Result};
use crate::recording::{Event, Finding, Recording};

mod tag {
    pub const FILE_ID: u32 = 100;
    pub const BLOCK_START: u32 = 104;
    pub const BLOCK_END: u32 = 105;
    pub const REFERENCE_ROLE: u32 = 115;
    pub const RATE: u32 = 201;
    pub const CHANNEL: u32 = 203;
    pub const DATE: u32 = 204;
    pub const COMMENT: u32 = 206;
    pub const FIRST_SAMPLE: u32 = 208;
    pub const MAINS: u32 = 235;
    pub const LONG_NAME: u32 = 258;
    pub const BUFFER: u32 = 300;
    pub const SKIP: u32 = 301;
    pub const NAMES: u32 = 3507;
    pub const ONSETS: u32 = 3568;
    pub const ENDS: u32 = 3569;
}

mod block {
    pub const MEASUREMENT: u32 = 101;
    pub const RAW: [u32; 3] = [102, 112, 119];
    pub const CHANNEL: u32 = 113;
    pub const REFERENCE: u32 = 118;
    pub const BAD_CHANNELS: u32 = 359;
    pub const ANNOTATIONS: u32 = 3810;
}

const EEG: u32 = 2;
const TRIGGER: u32 = 3;
const VOLT: u32 = 107;
const NEXT_FILE: u32 = 2;

struct Described {
    name: String,
    kind: u32,
    gain: f64,
    unit: u32,
}

#[derive(Default)]
struct Contents {
    rate_hz: f64,
    mains_hz: Option<f64>,
    date: Option<i64>,
    channels: Vec<Described>,
    long_names: Vec<String>,
    bad: Vec<String>,
    first_sample: f64,
    /// Each buffer's start, bytes and type, and how many buffers were skipped before it.
    buffers: Vec<(u64, u64, u32, f64)>,
    skipped: f64,
    times: [Vec<f64>; 2],
    descriptions: Vec<String>,
    findings: Vec<Finding>,
}

impl Contents {
    fn take(
        &mut self,
        inside: u32,
        kind: u32,
        bytes: impl FnOnce() -> Result<bytes::Bytes>,
    ) -> Result<()> {
        let names = |bytes: &[u8]| {
            String::from_utf8_lossy(bytes)
                .split(':')
                .map(|name| name.replace("{COLON}", ":"))
                .collect()
        };
        let floats = |bytes: &[u8]| Number::F32.decode(bytes, 4, true, |value| value);
        let integer = |bytes: &[u8]| Fields { rest: bytes, big_endian: true }.u32();
        match (inside, kind) {
            (block::MEASUREMENT, tag::RATE) => {
                self.rate_hz = floats(&bytes()?).first().copied().unwrap_or(0.0)
            }
            (block::MEASUREMENT, tag::MAINS) => self.mains_hz = floats(&bytes()?).first().copied(),
            (block::MEASUREMENT, tag::DATE) => {
                self.date = Some(i64::from(integer(&bytes()?)? as i32))
            }
            (block::MEASUREMENT, tag::CHANNEL) => {
                let bytes = bytes()?;
                let mut fields = Fields { rest: &bytes, big_endian: true };
                let (_numbers, kind, gain) =
                    (fields.take(8)?, fields.u32()?, floats(fields.take(8)?).iter().product());
                let (_place, unit, _exponent) = (fields.take(52)?, fields.u32()?, fields.u32()?);
                let name = String::from_utf8_lossy(
                    fields.take(16)?.split(|&byte| byte == 0).next().unwrap_or_default(),
                )
                .into_owned();
                self.channels.push(Described { name, kind, gain, unit });
            }
            (block::CHANNEL, tag::LONG_NAME) => {
                self.long_names.push(String::from_utf8_lossy(&bytes()?).into_owned())
            }
            (block::BAD_CHANNELS, tag::NAMES) => self.bad = names(&bytes()?),
            (block::ANNOTATIONS, tag::ONSETS | tag::ENDS) => {
                self.times[(kind - tag::ONSETS) as usize] = floats(&bytes()?)
            }
            (block::ANNOTATIONS, tag::COMMENT) => self.descriptions = names(&bytes()?),
            (block::REFERENCE, tag::REFERENCE_ROLE) if integer(&bytes()?)? == NEXT_FILE => {
                self.findings.push(Finding::warning(
                    "split_file",
                    "it goes on in another file, which is a recording of its own",
                ));
            }
            _ => {}
        }
        Ok(())
    }

    fn read(file: &dyn super::File) -> Result<Self> {
        let (mut contents, mut blocks, mut at) = (Self::default(), Vec::new(), 0);
        while at + 16 <= file.size() {
            // With the tag come the four bytes that most small ones hold.
            let head = file.read_one(at..file.size().min(at + 20))?;
            let mut fields = Fields { rest: &head, big_endian: true };
            let (kind, number, size, next) =
                (fields.u32()?, fields.u32()?, u64::from(fields.u32()?), fields.u32()? as i32);
            let (start, inside) = (at + 16, blocks.last().copied().unwrap_or(0));
            match kind {
                _ if at == 0 && kind != tag::FILE_ID => {
                    return Err(Error::input("unknown_format", "it is no FIF file"));
                }
                _ if start + size > file.size() => break,
                tag::BLOCK_START => blocks.push(fields.u32()?),
                tag::BLOCK_END => drop(blocks.pop()),
                tag::FIRST_SAMPLE if block::RAW.contains(&inside) => {
                    contents.first_sample = f64::from(fields.u32()? as i32)
                }
                tag::SKIP if block::RAW.contains(&inside) => {
                    contents.skipped += f64::from(fields.u32()?)
                }
                tag::BUFFER if block::RAW.contains(&inside) => contents.buffers.push((
                    start,
                    size,
                    number,
                    std::mem::take(&mut contents.skipped),
                )),
                _ => contents.take(inside, kind, || {
                    limits::require_bytes("a tag", size, limits::HEADER_BYTES)
                        .and_then(|()| file.read_one(start..start + size))
                })?,
            }
            if next < 0 {
                break;
            }
            at = (start + size).max(next as u64);
        }
        if blocks.iter().any(|open| block::RAW.contains(open)) {
            contents.findings.push(Finding::warning(
                "truncated",
                format!("it ends after {} whole buffers", contents.buffers.len()),
            ));
        }
        Ok(contents)
    }
}

pub fn read(input: &Input) -> Result<Recording> {
    let (mut contents, mut signals, mut gains) =
        (Contents::read(input.file.as_ref())?, Signals::default(), Vec::new());
    let (rate_hz, count) = (contents.rate_hz, limits::channels(contents.channels.len())?);
    signals.findings = std::mem::take(&mut contents.findings);
    for (at, channel) in contents.channels.iter().enumerate() {
        let name = contents
            .long_names
            .get(at)
            .filter(|_| contents.long_names.len() == count)
            .unwrap_or(&channel.name);
        let unit = if channel.unit == VOLT && channel.kind != TRIGGER { "V" } else { "" };
        gains.push(channel.gain * signals.add(name, unit, rate_hz, Some(channel.kind == EEG))?);
    }
    let kind = contents
        .buffers
        .first()
        .ok_or_else(|| {
            Error::input("empty", "it has no raw data; epochs and averages are not read")
        })?
        .2;
    let number = match kind {
        2 | 16 => Number::I16,
        3 => Number::I32,
        4 => Number::F32,
        5 => Number::F64,
        _ => return Err(corrupt("its samples are complex, or of an unknown kind")),
    };
    let (mut raster, mut breaks, mut skipped_frames) =
        (Raster::new(input.file.clone(), number, gains).laid_out(true, false), Vec::new(), 0.0);
    for &(start, size, own_kind, skipped) in &contents.buffers {
        if own_kind != kind || !size.is_multiple_of(raster.frame_bytes()) {
            return Err(corrupt("a buffer does not fit its channels"));
        }
        let frames = size / raster.frame_bytes();
        if raster.frames() == 0 {
            contents.first_sample += skipped * frames as f64;
        } else if skipped > 0.0 {
            skipped_frames += skipped * frames as f64;
            breaks
                .push((raster.frames(), Some((raster.frames() as f64 + skipped_frames) / rate_hz)));
        }
        raster.add(start, Some(frames), &mut signals.findings)?;
    }
    let (mut recording, first_s) =
        (signals.of_raster("fif", raster, breaks)?, contents.first_sample / rate_hz);
    let annotations = contents.times[0].iter().zip(&contents.times[1]).zip(contents.descriptions);
    recording.events.extend(annotations.map(|((onset_s, end_s), description)| Event {
        onset_s: onset_s - first_s,
        duration_s: end_s - onset_s,
        description,
    }));
    // Neuromag has a channel for each line too, and their sum in one of these.
    let triggers = || (0..count).filter(|&at| contents.channels[at].kind == TRIGGER);
    let sum =
        triggers().find(|&at| ["STI101", "STI 014"].contains(&contents.channels[at].name.as_str()));
    add_triggers(&mut recording, sum.or(triggers().next()).as_slice(), |_, code| code.to_string())?;
    (recording.facts.bad, recording.facts.mains_hz) = (contents.bad, contents.mains_hz);
    let begun = contents.date.filter(|&seconds| seconds > 0).and_then(|seconds| {
        DateTime::from_timestamp_millis((1000 * seconds).saturating_add((first_s * 1e3) as i64))
    });
    Ok(recording.begun(begun.map(|begun| begun.naive_utc())))
}
