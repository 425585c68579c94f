//! The header of a GDF file of version 1 or 2. The patient's fields, the birthday among them, are
//! never read.

use chrono::{DateTime, NaiveDateTime};

use crate::base::error::{Error, Result};
use crate::formats::binary::{Number, corrupt};
use crate::formats::part::Part;
use crate::formats::{File, limits, text};

/// The fixed part of the header, and what it has for each signal.
const BLOCK_BYTES: usize = 256;

pub struct Signal {
    pub label: String,
    pub unit: String,
    /// Whether its unit is known to be no voltage.
    pub is_other: bool,
    /// The minimum and the maximum, in `unit` and as stored.
    pub physical: [f64; 2],
    pub digital: [f64; 2],
    /// Per record.
    pub samples: usize,
    /// `None` for a kind that is not read.
    pub number: Option<Number>,
}

pub struct Header {
    pub version: f64,
    pub bytes: u64,
    pub begun: Option<NaiveDateTime>,
    /// `None` if the recording was not closed.
    pub records: Option<u64>,
    pub record_s: f64,
    pub signals: Vec<Signal>,
    /// What the event types from 1 on stand for.
    pub event_names: Vec<String>,
}

/// A time as GDF 2 stores it: in 2⁻³² days since the year 0, or 0 if it is not known.
pub fn time(stamp: f64) -> Option<NaiveDateTime> {
    const DAYS_TO_1970: f64 = 719_529.0;
    let milliseconds = (stamp / 2_f64.powi(32) - DAYS_TO_1970) * 86_400_000.0;
    let time = DateTime::from_timestamp_millis(milliseconds.round() as i64)?;
    (milliseconds > 0.0).then_some(time.naive_utc())
}

impl Header {
    pub fn read(file: &dyn File) -> Result<Self> {
        let version = version(file)?;
        let fixed = Part::read(file, 0, BLOCK_BYTES)?;
        // The drafts of version 2 have numbers from 1.90 on.
        let is_first = version < 1.9;

        let count = limits::channels(fixed.count(Number::U16, 252) as usize)?;
        let bytes = if is_first {
            fixed.count(Number::I64, 184)
        } else {
            fixed.count(Number::U16, 184) * BLOCK_BYTES as u64
        };
        let tags_start = BLOCK_BYTES * (count + 1);
        if !(tags_start as u64..=limits::HEADER_BYTES).contains(&bytes) {
            return Err(corrupt(format!(
                "the header's stated size does not fit its {count} signals"
            )));
        }
        let whole = Part::read(file, 0, bytes as usize)?;

        let record_s = if version < 2.21 {
            fixed.number(Number::U32, 244) / fixed.number(Number::U32, 248)
        } else {
            fixed.number(Number::F64, 244)
        };
        if !(1e-7..1e6).contains(&record_s) {
            return Err(corrupt("the header's record duration is zero, negative or absurd"));
        }

        let begun = if is_first {
            NaiveDateTime::parse_from_str(&fixed.text(168, 14), "%Y%m%d%H%M%S").ok()
        } else {
            time(fixed.number(Number::U64, 168))
        };
        let tags = whole.bytes(tags_start, bytes as usize - tags_start);
        Ok(Self {
            version,
            bytes,
            begun,
            records: Some(fixed.count(Number::I64, 236)).filter(|&records| records > 0),
            record_s,
            signals: (0..count).map(|index| signal(&whole, index, count, is_first)).collect(),
            event_names: if version < 2.1 { Vec::new() } else { event_names(tags) },
        })
    }
}

fn version(file: &dyn File) -> Result<f64> {
    let head = file.read_one(0..file.size().min(8))?;
    let digits = head.strip_prefix(b"GDF").and_then(|rest| std::str::from_utf8(rest).ok());
    match digits.and_then(text::number) {
        Some(version) if version < 3.0 => Ok(version),
        Some(_) => Err(Error::input("unknown_format", "only versions 1 and 2 of GDF are read")),
        None => Err(Error::input("unknown_format", "not a GDF file: it does not begin like one")),
    }
}

/// The header lists one field for all `count` signals, and then the next.
fn signal(header: &Part, index: usize, count: usize, is_first: bool) -> Signal {
    let place = |before: usize, width: usize| BLOCK_BYTES + before * count + index * width;
    let number = |kind: Number, before| header.number(kind, place(before, kind.bytes()));
    let digital = if is_first { Number::I64 } else { Number::F64 };

    let unit_bytes = if is_first { 8 } else { 6 };
    let written = header.text(place(96, unit_bytes), unit_bytes);
    let code = if is_first { 0 } else { number(Number::U16, 102) as u16 };
    // The codes are those of ISO 11073: a unit, and in the lowest five bits its prefix.
    let (unit, is_other) = match code {
        4256 => ("V".to_owned(), false),
        4274 => ("mV".to_owned(), false),
        4275 => ("µV".to_owned(), false),
        4276 => ("nV".to_owned(), false),
        // Unknown, and without a dimension.
        0 | 512 => (written, false),
        _ => (written, code & !31 != 4256),
    };

    Signal {
        label: header.text(place(0, 16), 16),
        unit,
        is_other,
        physical: [104, 112].map(|before| number(Number::F64, before)),
        digital: [120, 128].map(|before| number(digital, before)),
        samples: number(Number::U32, 216) as usize,
        number: kind(number(Number::U32, 220) as u32),
    }
}

fn kind(code: u32) -> Option<Number> {
    Some(match code {
        1 => Number::I8,
        2 => Number::U8,
        3 => Number::I16,
        4 => Number::U16,
        5 => Number::I32,
        6 => Number::U32,
        7 => Number::I64,
        8 => Number::U64,
        16 => Number::F32,
        17 => Number::F64,
        279 => Number::I24,
        _ => return None,
    })
}

/// The end of the header has entries of a tag, a length and a value. Only the first tag is read;
/// others name the technician and the clinic.
fn event_names(mut tags: &[u8]) -> Vec<String> {
    while let [tag @ 1..=255, low, middle, high, rest @ ..] = tags {
        let length = u32::from_le_bytes([*low, *middle, *high, 0]) as usize;
        let Some((value, later)) = rest.split_at_checked(length) else { break };
        if *tag == 1 {
            // The first is that of type 0, and empty.
            let names = value.split(|&byte| byte == 0).skip(1).take(255);
            return names.take_while(|name| !name.is_empty()).map(text::decode).collect();
        }
        tags = later;
    }
    Vec::new()
}
