//! Raw FIF, as MNE and Neuromag write it: a sequence of big-endian tags, nested in blocks.

use chrono::DateTime;

use super::binary::{Fields, Number, corrupt};
use super::raster::{Breaks, Raster};
use super::signals::{Signals, add_triggers};
use super::{Input, limits};
use crate::base::error::{Error, Result};
use crate::recording::{Event, Finding, Recording, electrodes};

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

/// A tag's kind, type, size and the place of the next one.
const TAG_BYTES: u64 = 16;

struct ChannelInfo {
    name: String,
    kind: u32,
    gain: f64,
    unit: u32,
}

impl ChannelInfo {
    fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields { rest: bytes, big_endian: true };
        let _numbers = fields.take(8)?;
        let kind = fields.u32()?;
        let gain = floats(fields.take(8)?).iter().product();
        let _place = fields.take(52)?;
        let unit = fields.u32()?;
        let _exponent = fields.u32()?;
        let name = fields.take(16)?.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(Self { name: String::from_utf8_lossy(name).into_owned(), kind, gain, unit })
    }
}

/// Where some frames lie in the file.
struct Buffer {
    start: u64,
    bytes: u64,
    data_type: u32,
    /// How many buffers were skipped before it.
    skipped: f64,
}

fn names(bytes: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(bytes).split(':').map(|name| name.replace("{COLON}", ":")).collect()
}

fn floats(bytes: &[u8]) -> Vec<f64> {
    Number::F32.decode(bytes, 4, true, |value| value)
}

fn integer(bytes: &[u8]) -> Result<u32> {
    Fields { rest: bytes, big_endian: true }.u32()
}

/// What the tags say.
#[derive(Default)]
struct Contents {
    rate_hz: f64,
    mains_hz: Option<f64>,
    /// In seconds since 1970.
    date: Option<i64>,
    channels: Vec<ChannelInfo>,
    long_names: Vec<String>,
    bad: Vec<String>,
    first_sample: f64,
    buffers: Vec<Buffer>,
    /// The buffers skipped since the last one.
    skipped: f64,
    onsets_s: Vec<f64>,
    ends_s: Vec<f64>,
    descriptions: Vec<String>,
    findings: Vec<Finding>,
}

impl Contents {
    /// Notes a tag of the block `inside`. Its `bytes` are fetched only if it is of use.
    fn take(
        &mut self,
        inside: u32,
        kind: u32,
        bytes: impl FnOnce() -> Result<bytes::Bytes>,
    ) -> Result<()> {
        match (inside, kind) {
            (block::MEASUREMENT, tag::RATE) => {
                self.rate_hz = floats(&bytes()?).first().copied().unwrap_or(0.0)
            }
            (block::MEASUREMENT, tag::MAINS) => self.mains_hz = floats(&bytes()?).first().copied(),
            (block::MEASUREMENT, tag::DATE) => {
                self.date = Some(i64::from(integer(&bytes()?)? as i32))
            }
            (block::MEASUREMENT, tag::CHANNEL) => {
                self.channels.push(ChannelInfo::parse(&bytes()?)?)
            }
            (block::CHANNEL, tag::LONG_NAME) => {
                self.long_names.push(String::from_utf8_lossy(&bytes()?).into_owned())
            }
            (block::BAD_CHANNELS, tag::NAMES) => self.bad = names(&bytes()?),
            (block::ANNOTATIONS, tag::ONSETS) => self.onsets_s = floats(&bytes()?),
            (block::ANNOTATIONS, tag::ENDS) => self.ends_s = floats(&bytes()?),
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
        let mut contents = Self::default();
        let mut blocks = Vec::new();
        let mut at = 0;
        while at + TAG_BYTES <= file.size() {
            // With the tag come the four bytes that most small ones hold.
            let head = file.read_one(at..file.size().min(at + TAG_BYTES + 4))?;
            let mut fields = Fields { rest: &head, big_endian: true };
            let kind = fields.u32()?;
            let data_type = fields.u32()?;
            let size = u64::from(fields.u32()?);
            let next = fields.u32()? as i32;

            let start = at + TAG_BYTES;
            if at == 0 && kind != tag::FILE_ID {
                return Err(Error::input("unknown_format", "it is no FIF file"));
            }
            if start + size > file.size() {
                break;
            }

            let inside = blocks.last().copied().unwrap_or(0);
            let in_raw = block::RAW.contains(&inside);
            match kind {
                tag::BLOCK_START => blocks.push(fields.u32()?),
                tag::BLOCK_END => drop(blocks.pop()),
                tag::FIRST_SAMPLE if in_raw => {
                    contents.first_sample = f64::from(fields.u32()? as i32)
                }
                tag::SKIP if in_raw => contents.skipped += f64::from(fields.u32()?),
                tag::BUFFER if in_raw => {
                    let skipped = std::mem::take(&mut contents.skipped);
                    contents.buffers.push(Buffer { start, bytes: size, data_type, skipped });
                }
                _ => contents.take(inside, kind, || {
                    limits::require_bytes("a tag", size, limits::HEADER_BYTES)?;
                    file.read_one(start..start + size)
                })?,
            }

            if next < 0 {
                break;
            }
            // Only ever forwards, so that no file leads in a circle.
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

    /// Adds the channels, and returns their gains.
    fn add_channels(&self, signals: &mut Signals) -> Result<Vec<f64>> {
        let count = limits::channels(self.channels.len())?;

        let mut gains = Vec::new();
        for (at, channel) in self.channels.iter().enumerate() {
            let name =
                if self.long_names.len() == count { &self.long_names[at] } else { &channel.name };
            let unit = if channel.unit == VOLT && channel.kind != TRIGGER { "V" } else { "" };
            // MNE calls every channel EEG unless it is told otherwise.
            let is_eeg = channel.kind == EEG && !electrodes::is_auxiliary(name);
            let factor = signals.add(name, unit, self.rate_hz, Some(is_eeg))?;
            gains.push(channel.gain * factor);
        }
        Ok(gains)
    }

    /// The buffers' frames. A skip before the first moves `first_sample`, and a later one is a
    /// break.
    fn raster(
        &mut self,
        input: &Input,
        gains: Vec<f64>,
        findings: &mut Vec<Finding>,
    ) -> Result<(Raster, Breaks)> {
        let Some(&Buffer { data_type, .. }) = self.buffers.first() else {
            let message = "it has no raw data; epochs and averages are not read";
            return Err(Error::input("empty", message));
        };
        let number = match data_type {
            2 | 16 => Number::I16,
            3 => Number::I32,
            4 => Number::F32,
            5 => Number::F64,
            _ => return Err(corrupt("its samples are complex, or of an unknown kind")),
        };

        let mut raster = Raster::new(input.file.clone(), number, gains).laid_out(true, false);
        let mut breaks = Vec::new();
        let mut skipped_frames = 0.0;
        for buffer in &self.buffers {
            if buffer.data_type != data_type || !buffer.bytes.is_multiple_of(raster.frame_bytes()) {
                return Err(corrupt("a buffer does not fit its channels"));
            }

            let frames = buffer.bytes / raster.frame_bytes();
            if raster.frames() == 0 {
                self.first_sample += buffer.skipped * frames as f64;
            } else if buffer.skipped > 0.0 {
                skipped_frames += buffer.skipped * frames as f64;
                let time_s = (raster.frames() as f64 + skipped_frames) / self.rate_hz;
                breaks.push((raster.frames(), Some(time_s)));
            }
            raster.add(buffer.start, Some(frames), findings)?;
        }
        Ok((raster, breaks))
    }

    /// Neuromag has a channel for each trigger line too, and their sum in one that goes by a known
    /// name.
    fn trigger_channel(&self) -> Option<usize> {
        let is_trigger = |channel: &ChannelInfo| channel.kind == TRIGGER;
        let is_sum = |channel: &ChannelInfo| {
            is_trigger(channel) && ["STI101", "STI 014"].contains(&channel.name.as_str())
        };
        self.channels.iter().position(is_sum).or(self.channels.iter().position(is_trigger))
    }
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut contents = Contents::read(input.file.as_ref())?;
    let mut signals = Signals::default();
    signals.findings = std::mem::take(&mut contents.findings);
    let gains = contents.add_channels(&mut signals)?;
    let (raster, breaks) = contents.raster(input, gains, &mut signals.findings)?;
    let mut recording = signals.of_raster("fif", raster, breaks)?;

    let first_s = contents.first_sample / contents.rate_hz;
    let trigger = contents.trigger_channel();
    let spans = contents.onsets_s.iter().zip(&contents.ends_s);
    for ((onset_s, end_s), description) in spans.zip(contents.descriptions) {
        recording.events.push(Event {
            onset_s: onset_s - first_s,
            duration_s: end_s - onset_s,
            description,
        });
    }
    add_triggers(&mut recording, trigger.as_slice(), |_, code| code.to_string())?;

    recording.facts.bad = contents.bad;
    recording.facts.mains_hz = contents.mains_hz;
    let begun = contents.date.filter(|&seconds| seconds > 0).and_then(|seconds| {
        DateTime::from_timestamp_millis((1000 * seconds).saturating_add((first_s * 1e3) as i64))
    });
    Ok(recording.begun(begun.map(|begun| begun.naive_utc())))
}
