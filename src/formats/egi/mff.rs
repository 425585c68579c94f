//! MFF: a folder with signals in blocks, and XML on its sensors, epochs and events.

use std::ops::Range;
use std::sync::Arc;

use chrono::{DateTime, FixedOffset, NaiveDateTime};
use roxmltree::Node;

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
    let mut at = 0;
    let mut frames = 0;
    let mut found: Option<Signal> = None;
    while at < file.size() {
        let head = file.read_one(at..file.size().min(at + 20 + 4 * limits::CHANNELS as u64))?;
        let mut fields = Fields { rest: &head, big_endian: false };
        let has_header = fields.u32()? != 0;
        if has_header {
            let header_bytes = fields.u32()?;
            let data_bytes = fields.u32()?;
            let count = limits::channels(fields.u32()? as usize)?;
            let _offsets = fields.take(4 * count)?;
            // The first channel's rate, and in the lowest byte its bits.
            let kind = fields.u32()?;
            let rate_hz = f64::from(kind >> 8);

            let known = found.get_or_insert_with(|| {
                let raster = Raster::new(file.clone(), Number::F32, vec![1.0; count]);
                Signal { raster: raster.laid_out(false, true), rate_hz, firsts: Vec::new() }
            });
            let is_alike = known.raster.gains.len() == count && known.rate_hz == rate_hz;
            if kind & 0xff != 32 || !is_alike || (header_bytes as usize) < 16 + 8 * count {
                return Err(corrupt(
                    "its blocks are not all of 32-bit floats, with the same channels and rate",
                ));
            }
            at += u64::from(header_bytes);
            frames = u64::from(data_bytes) / known.raster.frame_bytes();
        } else {
            at += 4;
        }

        let Some(signal) = found.as_mut().filter(|_| frames > 0) else {
            return Err(corrupt("a block of its signal has no header or no samples"));
        };
        let end = at + frames * signal.raster.frame_bytes();
        if end > file.size() && !signal.firsts.is_empty() {
            let block = signal.firsts.len() + 1;
            let message = format!("its signal ends inside block {block}, which is left out");
            findings.push(Finding::warning("truncated", message));
            break;
        }

        signal.firsts.push(signal.raster.frames());
        signal.raster.add(at, Some(frames), findings)?;
        at = end;
    }
    found.ok_or_else(|| Error::input("empty", "it holds no samples"))
}

/// The EEG's channels, and then the other sensors'.
struct Both {
    eeg: Box<dyn Samples>,
    eeg_channels: usize,
    others: Raster,
}

impl Samples for Both {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let is_eeg = |channel: usize| channel < self.eeg_channels;

        let mut signals = Vec::new();
        for alike in channels.chunk_by(|&a, &b| is_eeg(a) == is_eeg(b)) {
            if is_eeg(alike[0]) {
                signals.extend(self.eeg.read(segment, alike, range.clone())?);
            } else {
                let own: Vec<usize> =
                    alike.iter().map(|channel| channel - self.eeg_channels).collect();
                signals.extend(self.others.read(segment, &own, range.clone())?);
            }
        }
        Ok(signals)
    }
}

/// What `visit` makes of one of the folder's XML files; nothing if it is not there.
fn from_xml<T: Default>(
    input: &Input,
    name: &str,
    visit: impl FnOnce(Node) -> Result<T>,
) -> Result<T> {
    let Some(file) = input.beside(name)? else { return Ok(T::default()) };
    let content = text::decode(&file.whole(name, limits::HEADER_BYTES)?);
    xml::parse(&content).and_then(|document| visit(document.root_element())).within(name)
}

fn time(node: Node, name: &str) -> Option<DateTime<FixedOffset>> {
    DateTime::parse_from_rfc3339(xml::field(node, name)).ok()
}

/// What `info.xml` says.
#[derive(Default)]
struct Info {
    begun: Option<DateTime<FixedOffset>>,
    device: String,
    in_nanoseconds: bool,
}

impl Info {
    fn parse(info: Node) -> Result<Self> {
        // Old files count nanoseconds, and write their time with nine decimals.
        let fraction = xml::field(info, "recordTime").split('.').nth(1).unwrap_or_default();
        let decimals = fraction.bytes().take_while(u8::is_ascii_digit).count();
        Ok(Self {
            begun: time(info, "recordTime"),
            device: xml::field(info, "ampType").to_owned(),
            in_nanoseconds: xml::field(info, "mffVersion") == "0" || decimals == 9,
        })
    }

    /// The epochs' lengths tell the unit better than the header does, if they fit the samples in
    /// either.
    fn check_unit(&mut self, epochs: Node, recorded_s: f64) {
        let length = |epoch| {
            Some(xml::number(epoch, "endTime").ok()? - xml::number(epoch, "beginTime").ok()?)
        };
        let per_second = xml::all(epochs, "epoch").filter_map(length).sum::<f64>() / recorded_s;
        if (0.5e6..2e6).contains(&per_second) {
            self.in_nanoseconds = false;
        } else if (0.5e9..2e9).contains(&per_second) {
            self.in_nanoseconds = true;
        }
    }

    fn seconds(&self, ticks: f64) -> f64 {
        ticks / if self.in_nanoseconds { 1e9 } else { 1e6 }
    }

    /// The local time at so many seconds into the recording.
    fn local_time(&self, time_s: f64) -> Option<NaiveDateTime> {
        let later = chrono::Duration::try_milliseconds((time_s * 1e3) as i64)?;
        self.begun?.naive_local().checked_add_signed(later)
    }

    /// The events of one track, with onsets from `first_s` on.
    fn events(&self, track: Node, first_s: f64, rate_hz: f64) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        for event in xml::all(track, "event") {
            let Some((onset, begun)) = time(event, "beginTime").zip(self.begun) else {
                return Err(corrupt("an event or the recording has no time"));
            };
            let duration_s = self.seconds(xml::number(event, "duration").unwrap_or(0.0));
            events.push(Event {
                onset_s: (onset - begun).as_seconds_f64() - first_s,
                duration_s: if duration_s * rate_hz > 1.0 { duration_s } else { 0.0 },
                description: xml::field(event, "code").to_owned(),
            });
        }
        Ok(events)
    }
}

/// Sets the gains that the first `GCAL` calibration has.
fn calibrate(info: Node, gains: &mut [f64]) -> Result<()> {
    let calibration = xml::all(info, "calibration").find(|own| xml::field(*own, "type") == "GCAL");
    let Some(calibration) = calibration else { return Ok(()) };

    for channel in xml::all(calibration, "ch") {
        let at = channel.attribute("n").and_then(|n| n.parse::<usize>().ok()?.checked_sub(1));
        match (at.and_then(|at| gains.get_mut(at)), channel.text().and_then(text::number)) {
            (Some(gain), Some(value)) => *gain = value,
            _ => return Err(corrupt("a gain is not a channel's, or no number")),
        }
    }
    Ok(())
}

/// Each sensor's name and unit.
fn sensors(layout: Node) -> Result<Vec<[String; 2]>> {
    let describe = |sensor| ["name", "unit"].map(|field| xml::field(sensor, field).to_owned());
    Ok(xml::all(layout, "sensor").map(describe).collect())
}

/// Each epoch's first frame and its time. One whose block is not there begins beyond all frames.
fn epochs(epochs: Node, firsts: &[usize], info: &Info) -> Result<Vec<(usize, f64)>> {
    let mut starts = Vec::new();
    for epoch in xml::all(epochs, "epoch") {
        let block = (xml::number(epoch, "firstBlock")? as usize).saturating_sub(1);
        let frame = firsts.get(block).copied().unwrap_or(usize::MAX);
        starts.push((frame, info.seconds(xml::number(epoch, "beginTime")?)));
    }
    Ok(starts)
}

/// Adds the channels of the second signal, if there is one that fits the EEG.
fn other_sensors(input: &Input, eeg: &Signal, signals: &mut Signals) -> Result<Option<Raster>> {
    let Some(file) = input.beside("signal2.bin")? else { return Ok(None) };
    let Signal { mut raster, rate_hz, .. } = signal(file, &mut Vec::new()).within("signal2.bin")?;
    if rate_hz != eeg.rate_hz || raster.frames() != eeg.raster.frames() {
        let message = "its second signal has another rate or length than its EEG, and is left out";
        signals.findings.push(Finding::warning("left_out", message));
        return Ok(None);
    }

    let mut described = from_xml(input, "pnsSet.xml", sensors)?.into_iter();
    for gain in &mut raster.gains {
        let [name, unit] = described.next().unwrap_or_default();
        *gain = signals.add(&name, &unit, rate_hz, Some(false))?;
    }
    Ok(Some(raster))
}

pub fn read(input: &Input) -> Result<Recording> {
    let mut signals = Signals::default();
    let mut eeg = signal(input.file.clone(), &mut signals.findings)?;
    from_xml(input, "info1.xml", |info| calibrate(info, &mut eeg.raster.gains))?;
    let mut info = from_xml(input, "info.xml", Info::parse)?;

    let rate_hz = eeg.rate_hz;
    let eeg_channels = eeg.raster.gains.len();
    let names = from_xml(input, "sensorLayout.xml", sensors)?;
    for at in 0..eeg_channels {
        let name = match names.get(at) {
            Some([name, _]) if !name.is_empty() && name != "None" => name.clone(),
            _ => numbered(at),
        };
        signals.add(&name, "µV", rate_hz, Some(true))?;
    }

    let starts = from_xml(input, "epochs.xml", |root| {
        info.check_unit(root, eeg.raster.frames() as f64 / rate_hz);
        epochs(root, &eeg.firsts, &info)
    })?;
    let first_s = starts.first().map_or(0.0, |&(_, time_s)| time_s);
    let breaks: Breaks =
        starts.into_iter().map(|(frame, time_s)| (frame, Some(time_s - first_s))).collect();

    let others = other_sensors(input, &eeg, &mut signals)?;
    let mut recording = signals.of_raster("mff", eeg.raster, breaks.clone())?;
    if let Some(mut others) = others {
        others.divide(rate_hz, breaks);
        recording.samples = Box::new(Both { eeg: recording.samples, eeg_channels, others });
    }

    for name in input.companions.iter().filter_map(|path| path.rsplit('/').next()) {
        if name.starts_with("Events") && name.ends_with(".xml") {
            let events = from_xml(input, name, |track| info.events(track, first_s, rate_hz))?;
            recording.events.extend(events);
        }
    }

    let begun = info.local_time(first_s);
    recording.facts.device = Some(info.device).filter(|device| !device.is_empty());
    Ok(recording.begun(begun))
}
