//! Neuroscan's continuous file, `.cnt`: a header, an entry for each electrode, the samples, and a
//! table of events. The fields about the patient are never read.

mod events;
mod width;

use chrono::{NaiveDate, NaiveTime};

use self::events::Table;
use super::binary::{Number, corrupt};
use super::part::Part;
use super::records::{Records, Run, Scale};
use super::signals::{Signals, numbered};
use super::{File, Input, joins, limits, pauses};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, Recording};

const HEADER_BYTES: usize = 900;
const ELECTRODE_BYTES: usize = 75;

/// What the header says about where things are. Little of it can be relied on alone.
struct Layout {
    channels: usize,
    rate_hz: f64,
    /// The byte at which the samples begin.
    start: u64,
    /// The byte at which they end and the events begin; `None` if that is not in the file.
    table: Option<u64>,
    stated_frames: u64,
    /// How many bytes of one channel lie together; `None` if they come frame after frame.
    block_bytes: Option<u64>,
    /// The byte at which a further header begins, or 0.
    trailer: u64,
}

impl Layout {
    fn of(header: &Part, file_bytes: u64) -> Result<Self> {
        let channels = header.count(Number::U16, 370) as usize;
        let start = (HEADER_BYTES + ELECTRODE_BYTES * channels) as u64;

        // Only the lower 32 bits of the table's place are here.
        let lower = header.count(Number::U32, 886);
        let table = file_bytes.checked_sub(lower).map(|rest| lower + (rest >> 32 << 32));
        let table = table.filter(|&table| table > start);
        if table.is_none() && header.bytes(0, 7) != b"Version" {
            return Err(Error::input("unknown_format", "it is not Neuroscan's CNT"));
        }

        Ok(Self {
            channels: limits::channels(channels)?,
            rate_hz: limits::rate(header.number(Number::U16, 376))?,
            start,
            table,
            stated_frames: header.count(Number::U32, 864),
            block_bytes: Some(header.count(Number::I32, 894)).filter(|&bytes| bytes > 1),
            trailer: header.count(Number::U32, 12),
        })
    }

    fn frame_bytes(&self, number: Number) -> u64 {
        (self.channels * number.bytes()) as u64
    }

    fn samples_per_record(&self, number: Number) -> Result<u64> {
        let width = number.bytes() as u64;
        match self.block_bytes {
            None => Ok(1),
            Some(bytes) if bytes.is_multiple_of(width) => Ok(bytes / width),
            Some(_) => Err(corrupt("its blocks are no whole number of samples")),
        }
    }
}

pub fn read(input: &Input) -> Result<Recording> {
    let file = input.file.as_ref();
    refuse_ant(file)?;
    let header = Part::read(file, 0, HEADER_BYTES)?;
    let layout = Layout::of(&header, file.size())?;
    let electrodes = Part::read(file, HEADER_BYTES as u64, ELECTRODE_BYTES * layout.channels)?;

    let mut signals = Signals::default();
    let number = width::find(file, &layout, &mut signals.findings)?;
    let per_record = layout.samples_per_record(number)?;

    let mut records = Records::new(input.file.clone());
    let mut bad = Vec::new();
    for channel in 0..layout.channels {
        let at = channel * ELECTRODE_BYTES;
        let label = Some(electrodes.text(at, 10)).filter(|label| !label.is_empty());
        signals.add(&label.unwrap_or_else(|| numbered(channel)), "µV", layout.rate_hz, None)?;
        records.add_channel(number, per_record as usize, scale(&electrodes, at));
        if electrodes.byte(at + 14) != 0 {
            bad.push(signals.channels[channel].name.clone());
        }
    }

    let table = Table::read(file, &layout, number, &mut signals.findings)?;
    let count = count_records(&layout, &records, per_record, &table, &mut signals.findings);
    let run = Run { start: layout.start, records: count };
    let record_s = per_record as f64 / layout.rate_hz;

    let mut recording = records.into_recording("neuroscan", signals, vec![run], record_s)?;
    recording.events = table.events(layout.rate_hz, recording.duration_s());
    recording.facts.bad = bad;
    recording.facts.day = day(&header.text(225, 10));
    recording.started = NaiveTime::parse_from_str(&header.text(235, 12), "%H:%M:%S").ok();

    let mut recording = joins::divide(recording, table.pauses_s(layout.rate_hz));
    pauses::restore(&mut recording, []);
    Ok(recording)
}

/// ANT Neuro gives the same extension to a compressed format of its own.
fn refuse_ant(file: &dyn File) -> Result<()> {
    let head = file.read_one(0..file.size().min(16))?;
    let is_riff = head.starts_with(b"RIFF") || head.starts_with(b"RF64");
    let is_ant = is_riff && head.windows(4).any(|kind| kind == b"CNT ");
    if !is_ant && !head.starts_with(b"EEP V") {
        return Ok(());
    }

    let message = "it is ANT Neuro's CNT, and only Neuroscan's is read; export it from eego as \
                   BrainVision or EDF, or convert it with MNE and antio: \
                   `mne.io.read_raw_ant(\"a.cnt\").save(\"a_raw.fif\")`";
    Err(Error::input("unknown_format", message))
}

/// To microvolts, for the electrode whose entry begins at `at`.
fn scale(electrodes: &Part, at: usize) -> Scale {
    let baseline = electrodes.number(Number::I16, at + 47);
    let sensitivity = electrodes.number(Number::F32, at + 59);
    let calibration = electrodes.number(Number::F32, at + 71);

    let gain = sensitivity * calibration / 204.8;
    Scale { gain, offset: -baseline * gain }
}

/// The records up to the event table. Some files are padded before it, and others state nonsense
/// for their length, so a stated length counts if it has most of the samples and all events.
fn count_records(
    layout: &Layout,
    records: &Records,
    per_record: u64,
    table: &Table,
    findings: &mut Vec<Finding>,
) -> u64 {
    let Some(end) = layout.table else {
        let held = records.held(layout.start);
        let message = format!(
            "it was cut short or not closed; its {} whole samples are read, and it has no events",
            held * per_record
        );
        findings.push(Finding::warning("truncated", message));
        return held;
    };

    let bytes = end - layout.start;
    let held = bytes / records.record_bytes();
    let stated = layout.stated_frames.div_ceil(per_record);
    if stated < held && 2 * stated > held && table.last_frame() <= layout.stated_frames {
        let message = format!(
            "the header states {} samples, and the file has room for {}; the stated ones are read",
            stated * per_record,
            held * per_record
        );
        findings.push(Finding::warning("trailing_data", message));
        return stated;
    }

    if !bytes.is_multiple_of(records.record_bytes()) {
        let message = format!("the data ends after {} samples, of more", held * per_record);
        findings.push(Finding::warning("truncated", message));
    }
    held
}

/// The month comes first, unless it cannot.
fn day(text: &str) -> Option<NaiveDate> {
    let layouts = ["%m/%d/%y", "%m/%d/%Y", "%d/%m/%y", "%d/%m/%Y"];
    layouts.iter().find_map(|layout| NaiveDate::parse_from_str(text, layout).ok())
}
