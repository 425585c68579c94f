//! MFF: a folder with signals in blocks, and XML on its sensors, epochs and events.

use std::ops::Range;
use std::sync::Arc;

use chrono::DateTime;

use crate::base::error::{Error, Result, Within};
use crate::formats::binary::{Fields, Number, corrupt};
use crate::formats::raster::{Breaks, Raster};
use crate::formats::signals::{Signals, numbered};
use crate::formats::{File, Input, limits, text, xml};
use crate::recording::{Event, Finding, Recording, Samples};

/// The file that stands for the folder.
pub const SIGNAL: &str = "signal1.bin";

struct Signal {
    raster: Raster,
    rate_hz: f64,
    /// Each block's first frame.
    firsts: Vec<usize>,
}

/// A block has one channel after another, and a header unless it is like the block before.
fn signal(file: Arc<dyn File>, findings: &mut Vec<Finding>) -> Result<Signal> {
    let (mut at, mut frames, mut found) = (0, 0, None::<Signal>);
    while at < file.size() {
        let head = file.read_one(at..file.size().min(at + 20 + 4 * limits::CHANNELS as u64))?;
        let mut fields = Fields { rest: &head, big_endian: false };
        if fields.u32()? == 0 {
            at += 4;
        } else {
            let (header, bytes, count) =
                (fields.u32()?, fields.u32()?, limits::channels(fields.u32()? as usize)?);
            let kind = fields.take(4 * count).and_then(|_offsets| fields.u32())?;
            let new = || Signal {
                raster: Raster::new(file.clone(), Number::F32, vec![1.0; count])
                    .laid_out(false, true),
                rate_hz: f64::from(kind >> 8),
                firsts: Vec::new(),
            };
            let known = found.get_or_insert_with(new);
            if kind & 0xff != 32
                || (known.raster.gains.len(), known.rate_hz) != (count, f64::from(kind >> 8))
                || (header as usize) < 16 + 8 * count
            {
                return Err(corrupt(
                    "its blocks are not all of 32-bit floats, with the same channels and rate",
                ));
            }
            (at, frames) = (at + u64::from(header), u64::from(bytes) / known.raster.frame_bytes());
        }
        let signal = found
            .as_mut()
            .filter(|_| frames > 0)
            .ok_or_else(|| corrupt("a block of its signal has no header or no samples"))?;
        if at + frames * signal.raster.frame_bytes() > file.size() && !signal.firsts.is_empty() {
            findings.push(Finding::warning(
                "truncated",
                format!(
                    "its signal ends inside block {}, which is left out",
                    signal.firsts.len() + 1
                ),
            ));
            break;
        }
        signal.firsts.push(signal.raster.frames());
        signal.raster.add(at, Some(frames), findings)?;
        at += frames * signal.raster.frame_bytes();
    }
    found.ok_or_else(|| Error::input("empty", "it holds no samples"))
}

/// The EEG's channels, and then the other sensors'.
struct Both(Box<dyn Samples>, usize, Raster);

impl Samples for Both {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let read = |alike: &[usize]| match alike[0] < self.1 {
            true => self.0.read(segment, alike, range.clone()),
            false => self.2.read(
                segment,
                &Vec::from_iter(alike.iter().map(|channel| channel - self.1)),
                range.clone(),
            ),
        };
        Ok(channels
            .chunk_by(|&a, &b| (a < self.1) == (b < self.1))
            .map(read)
            .collect::<Result<Vec<_>>>()?
            .concat())
    }
}

/// What `visit` makes of one of the folder's XML files; nothing if it is not there.
fn from_xml<T: Default>(
    input: &Input,
    name: &str,
    visit: impl FnOnce(roxmltree::Node) -> Result<T>,
) -> Result<T> {
    let Some(file) = input.beside(name)? else { return Ok(T::default()) };
    let content = text::decode(&file.whole(name, limits::HEADER_BYTES)?);
    xml::parse(&content).and_then(|document| visit(document.root_element())).within(name)
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut signals = Signals::default();
    let Signal { mut raster, rate_hz, firsts } = signal(input.file.clone(), &mut signals.findings)?;
    from_xml(input, "info1.xml", |info| {
        let gains = xml::all(info, "calibration")
            .filter(|own| xml::field(*own, "type") == "GCAL")
            .take(1)
            .flat_map(|own| xml::all(own, "ch"));
        gains.into_iter().try_for_each(|channel| {
            let at = channel
                .attribute("n")
                .and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
            let (gain, value) = at
                .and_then(|at| raster.gains.get_mut(at))
                .zip(channel.text().and_then(text::number))
                .ok_or_else(|| corrupt("a gain is not a channel's, or no number"))?;
            *gain = value;
            Ok(())
        })
    })?;
    let time = |stamp: &str| DateTime::parse_from_rfc3339(stamp).ok();
    let (begun, device, in_nanoseconds) = from_xml(input, "info.xml", |info| {
        Ok((
            time(xml::field(info, "recordTime")),
            xml::field(info, "ampType").to_owned(),
            xml::field(info, "mffVersion") == "0",
        ))
    })?;
    let (per_second, count) = (if in_nanoseconds { 1e9 } else { 1e6 }, raster.gains.len());
    let sensors =
        |name: &str| {
            from_xml(input, name, |layout| {
                Ok(Vec::from_iter(xml::all(layout, "sensor").map(|sensor| {
                    ["name", "unit"].map(|field| xml::field(sensor, field).to_owned())
                })))
            })
        };
    let names = sensors("sensorLayout.xml")?;
    for at in 0..count {
        let name = names
            .get(at)
            .map(|[name, _]| name.clone())
            .filter(|name| !name.is_empty() && name != "None");
        signals.add(&name.unwrap_or_else(|| numbered(at)), "µV", rate_hz, Some(true))?;
    }
    let breaks: Breaks = from_xml(input, "epochs.xml", |epochs| {
        let epoch = |epoch| {
            let first = firsts.get((xml::number(epoch, "firstBlock")? as usize).saturating_sub(1));
            Ok((
                first.copied().unwrap_or(usize::MAX),
                Some(xml::number(epoch, "beginTime")? / per_second),
            ))
        };
        xml::all(epochs, "epoch").map(epoch).collect()
    })?;
    let first_s = breaks.first().and_then(|(_, time_s)| *time_s).unwrap_or(0.0);
    let breaks: Vec<_> = breaks
        .into_iter()
        .map(|(frame, time_s)| (frame, time_s.map(|time_s| time_s - first_s)))
        .collect();

    let mut others = input
        .beside("signal2.bin")?
        .map(|file| signal(file, &mut Vec::new()))
        .transpose()
        .within("signal2.bin")?;
    if others
        .take_if(|others| (others.rate_hz, others.raster.frames()) != (rate_hz, raster.frames()))
        .is_some()
    {
        signals.findings.push(Finding::warning(
            "left_out",
            "its second signal has another rate or length than its EEG, and is left out",
        ));
    }
    if let Some(Signal { raster, .. }) = &mut others {
        let described =
            sensors("pnsSet.xml")?.into_iter().chain(std::iter::repeat(Default::default()));
        raster.gains.iter_mut().zip(described).try_for_each(|(gain, [name, unit])| {
            signals.add(&name, &unit, rate_hz, Some(false)).map(|factor| *gain = factor)
        })?;
        raster.divide(rate_hz, breaks.clone());
    }
    let mut recording = signals.of_raster("mff", raster, breaks)?;
    if let Some(others) = others {
        recording.samples = Box::new(Both(recording.samples, count, others.raster));
    }
    for name in input
        .companions
        .iter()
        .filter_map(|path| path.rsplit('/').next())
        .filter(|name| name.starts_with("Events") && name.ends_with(".xml"))
    {
        let event = |event: roxmltree::Node| {
            let (onset, begun) = time(xml::field(event, "beginTime"))
                .zip(begun)
                .ok_or_else(|| corrupt("an event or the recording has no time"))?;
            let duration_s = xml::number(event, "duration")
                .ok()
                .map(|ticks| ticks / per_second)
                .filter(|&duration_s| duration_s * rate_hz > 1.0);
            Ok(Event {
                onset_s: (onset - begun).as_seconds_f64() - first_s,
                duration_s: duration_s.unwrap_or(0.0),
                description: xml::field(event, "code").to_owned(),
            })
        };
        recording.events.extend(from_xml(input, name, |track| {
            xml::all(track, "event").map(event).collect::<Result<Vec<_>>>()
        })?);
    }
    recording.facts.device = Some(device).filter(|device| !device.is_empty());
    Ok(recording.begun(begun.and_then(|begun| {
        begun
            .naive_local()
            .checked_add_signed(chrono::Duration::try_milliseconds((first_s * 1e3) as i64)?)
    })))
}
