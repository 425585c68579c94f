//! The header of an EDF or BDF file. The patient and recording fields are never read, and no
//! message quotes a field, since a damaged header may have a name anywhere.

use chrono::{NaiveDate, NaiveTime};

use crate::base::error::{Error, Result};
use crate::formats::binary::corrupt;
use crate::formats::{File, text};
use crate::recording::Finding;

/// What the header has for each signal. It lists one field for all signals, and then the next.
#[derive(Clone, Copy)]
pub enum Field {
    Label,
    Transducer,
    Unit,
    PhysicalMin,
    PhysicalMax,
    DigitalMin,
    DigitalMax,
    Filters,
    Samples,
    Reserved,
}

/// The fields in their order, with their widths.
pub const FIELDS: [(Field, usize); 10] = [
    (Field::Label, 16),
    (Field::Transducer, 80),
    (Field::Unit, 8),
    (Field::PhysicalMin, 8),
    (Field::PhysicalMax, 8),
    (Field::DigitalMin, 8),
    (Field::DigitalMax, 8),
    (Field::Filters, 80),
    (Field::Samples, 8),
    (Field::Reserved, 32),
];

#[derive(Debug, Clone)]
pub struct Signal {
    pub label: String,
    pub unit: String,
    /// The minimum and the maximum, in `unit` and as stored.
    pub physical: [f64; 2],
    pub digital: [f64; 2],
    /// Per record.
    pub samples: usize,
    /// Bytes from the start of a record.
    pub offset: usize,
}

impl Signal {
    pub fn is_annotations(&self) -> bool {
        ["EDF Annotations", "BDF Annotations"]
            .iter()
            .any(|label| self.label.eq_ignore_ascii_case(label))
    }

    /// With an empty range, it has no gain.
    pub fn is_dummy(&self) -> bool {
        self.digital[0] == self.digital[1] || self.physical[0] == self.physical[1]
    }
}

pub struct Header {
    pub format: &'static str,
    pub discontinuous: bool,
    pub started: Option<NaiveTime>,
    pub day: Option<NaiveDate>,
    /// Bytes per sample.
    pub width: usize,
    /// The whole records that are read.
    pub records: usize,
    pub record_s: f64,
    pub record_bytes: usize,
    pub signals: Vec<Signal>,
}

/// UTF-8 where the bytes allow it, else Latin-1.
pub fn field_text(bytes: &[u8]) -> String {
    let text = match std::str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => bytes.iter().map(|&byte| char::from(byte)).collect(),
    };
    text.trim_matches(|c: char| c.is_whitespace() || c == '\0').to_owned()
}

fn number(bytes: &[u8], what: &str) -> Result<f64> {
    let number = text::number(&field_text(bytes)).filter(|number| number.abs() < 1e15);
    number.ok_or_else(|| corrupt(format!("the header's {what} is not a number")))
}

fn count(bytes: &[u8], what: &str) -> Result<usize> {
    match number(bytes, what)? {
        count if (0.0..1e8).contains(&count) && count.fract() == 0.0 => Ok(count as usize),
        _ => Err(corrupt(format!("the header's {what} is not a count"))),
    }
}

/// The bytes per sample, which the first field tells. Some programs write a date there, so a header
/// whose stated size fits its signals counts too.
fn sample_width(fixed: &[u8]) -> Result<usize> {
    let version = &fixed[..fixed.len().min(8)];
    if version == b"\xffBIOSEMI" {
        return Ok(3);
    }
    if field_text(version) == "0" {
        return Ok(2);
    }

    if fixed.len() == 256
        && let Ok(signals) = count(&fixed[252..256], "number of signals")
        && count(&fixed[184..192], "size").is_ok_and(|size| size == 256 * (signals + 1))
    {
        let reserved = &fixed[192..];
        let is_bdf =
            version[0] == 0xff || reserved.starts_with(b"24BIT") || reserved.starts_with(b"BDF");
        return Ok(if is_bdf { 3 } else { 2 });
    }

    let why = if version.starts_with(b"SR_RESEA") {
        "this is an EyeLink EDF file, not EEG; \
         convert it with edf2asc and read it as an `eye` source"
    } else {
        "not an EDF or BDF file: it does not begin like one"
    };
    Err(Error::input("unknown_format", why))
}

/// `fields` is the header after its fixed part.
fn signals(fields: &[u8], signal_count: usize, width: usize) -> Result<Vec<Signal>> {
    let mut signals = Vec::new();
    let mut offset = 0;
    for index in 0..signal_count {
        let field = |field: Field| {
            let before: usize = FIELDS[..field as usize].iter().map(|(_, bytes)| bytes).sum();
            let (_, bytes) = FIELDS[field as usize];
            &fields[before * signal_count + index * bytes..][..bytes]
        };
        let limit = |which| number(field(which), &format!("range of signal {}", index + 1));

        let mut signal = Signal {
            label: field_text(field(Field::Label)),
            unit: field_text(field(Field::Unit)),
            physical: [0.0; 2],
            digital: [0.0; 2],
            samples: count(
                field(Field::Samples),
                &format!("sample count of signal {}", index + 1),
            )?,
            offset,
        };
        if !signal.is_annotations() {
            signal.physical = [limit(Field::PhysicalMin)?, limit(Field::PhysicalMax)?];
            signal.digital = [limit(Field::DigitalMin)?, limit(Field::DigitalMax)?];
        }

        offset += signal.samples * width;
        signals.push(signal);
    }
    Ok(signals)
}

impl Header {
    pub fn read(file: &dyn File, findings: &mut Vec<Finding>) -> Result<Self> {
        let cut = || {
            Error::input(
                "truncated",
                format!("the file ends inside its header, after {} bytes", file.size()),
            )
        };
        let fixed = file.read_one(0..file.size().min(256))?;
        let width = sample_width(&fixed)?;
        if fixed.len() < 256 {
            return Err(cut());
        }

        let signal_count = count(&fixed[252..256], "number of signals")?;
        let header_bytes = 256 * (signal_count as u64 + 1);
        if file.size() < header_bytes {
            return Err(cut());
        }
        if count(&fixed[184..192], "size").is_ok_and(|stated| stated as u64 != header_bytes) {
            let message =
                format!("the header's stated size does not fit its {signal_count} signals");
            return Err(corrupt(message));
        }

        let signals = signals(&file.read_one(256..header_bytes)?, signal_count, width)?;
        let record_bytes: usize = signals.iter().map(|signal| signal.samples * width).sum();
        if record_bytes == 0 {
            return Err(Error::input("empty", "the header declares no samples"));
        }

        let record_s = number(&fixed[244..252], "record duration")?;
        let shortest = if signals.iter().all(Signal::is_annotations) { 0.0 } else { 1e-6 };
        if !(shortest..1e6).contains(&record_s) {
            return Err(corrupt("the header's record duration is zero, negative or absurd"));
        }

        let stated = number(&fixed[236..244], "number of records")?;
        let held = ((file.size() - header_bytes) / record_bytes as u64) as usize;
        let records = whole_records(stated, held, findings)?;

        // The reserved field begins with `EDF+C`, `BDF+D` or the like.
        let is_plus = fixed[193..196] == *b"DF+";
        let format = match (width, is_plus) {
            (2, false) => "edf",
            (2, true) => "edf+",
            (_, false) => "bdf",
            (_, true) => "bdf+",
        };
        let time = field_text(&fixed[176..184]).replace(':', ".");
        Ok(Self {
            format,
            discontinuous: is_plus && fixed[196] == b'D',
            started: NaiveTime::parse_from_str(&time, "%H.%M.%S").ok(),
            day: NaiveDate::parse_from_str(&field_text(&fixed[168..176]), "%d.%m.%y").ok(),
            width,
            records,
            record_s,
            record_bytes,
            signals,
        })
    }

    pub fn record_start(&self, record: usize) -> u64 {
        (256 * (self.signals.len() + 1) + record * self.record_bytes) as u64
    }
}

/// How many records are read. It is a finding if the header states another number than the file
/// holds.
fn whole_records(stated: f64, held: usize, findings: &mut Vec<Finding>) -> Result<usize> {
    if held == 0 {
        return Err(Error::input("truncated", "the file ends before its first whole record"));
    }

    if stated < 1.0 {
        let message = format!(
            "the header has no record count, so the recording was not closed; \
             its {held} whole records are read"
        );
        findings.push(Finding::warning("truncated", message));
    } else if stated as usize > held {
        let message = format!(
            "the header states {stated} records, and the file holds {held}; these are read"
        );
        findings.push(Finding::warning("truncated", message));
    } else if (stated as usize) < held {
        let message = format!(
            "the header states {stated} records, and the file has room for {held}; \
             the stated ones are read"
        );
        findings.push(Finding::warning("trailing_data", message));
        return Ok(stated as usize);
    }
    Ok(held)
}
