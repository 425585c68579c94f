//! The header of an EDF or BDF file. The patient, recording and date fields are never read, and no
//! message quotes a field, since a damaged header may have a name anywhere.

use chrono::NaiveTime;

use crate::base::error::{Error, Result};
use crate::formats::{File, text};
use crate::recording::Finding;

/// The widths of a signal's fields: label, transducer, unit, physical minimum and maximum, digital
/// minimum and maximum, filters, samples per record, reserved.
pub const FIELD_WIDTHS: [usize; 10] = [16, 80, 8, 8, 8, 8, 8, 80, 8, 32];

#[derive(Debug, Clone)]
pub struct Signal {
    pub label: String,
    pub unit: String,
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
}

pub struct Header {
    pub format: &'static str,
    pub discontinuous: bool,
    pub started: Option<NaiveTime>,
    pub day: Option<chrono::NaiveDate>,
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
    let text = std::str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().map(|&byte| char::from(byte)).collect(), str::to_owned);
    text.trim_matches(|c: char| c.is_whitespace() || c == '\0').to_owned()
}

fn number(bytes: &[u8], what: &str) -> Result<f64> {
    let number = text::number(&field_text(bytes)).filter(|number| number.abs() < 1e15);
    number.ok_or_else(|| Error::input("corrupt", format!("the header's {what} is not a number")))
}

fn count(bytes: &[u8], what: &str) -> Result<usize> {
    match number(bytes, what)? {
        count if (0.0..1e8).contains(&count) && count.fract() == 0.0 => Ok(count as usize),
        _ => Err(Error::input("corrupt", format!("the header's {what} is not a count"))),
    }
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
        let version = &fixed[..fixed.len().min(8)];
        let width = match version {
            b"\xffBIOSEMI" => 3,
            _ if field_text(version) == "0" => 2,
            _ if version.starts_with(b"SR_RESEA") => {
                return Err(Error::input(
                    "unknown_format",
                    "this is an EyeLink EDF file, not EEG; convert it with edf2asc and read it as an `eye` source",
                ));
            }
            _ => {
                return Err(Error::input(
                    "unknown_format",
                    "not an EDF or BDF file: it does not begin like one",
                ));
            }
        };
        if fixed.len() < 256 {
            return Err(cut());
        }
        let signal_count = count(&fixed[252..256], "number of signals")?;
        let header_bytes = 256 * (signal_count as u64 + 1);
        if file.size() < header_bytes {
            return Err(cut());
        }
        if count(&fixed[184..192], "size").is_ok_and(|stated| stated as u64 != header_bytes) {
            return Err(Error::input(
                "corrupt",
                format!("the header's stated size does not fit its {signal_count} signals"),
            ));
        }
        let fields = file.read_one(256..header_bytes)?;
        let (mut signals, mut record_bytes) = (Vec::new(), 0);
        for index in 0..signal_count {
            let field = |at: usize| {
                &fields[FIELD_WIDTHS[..at].iter().sum::<usize>() * signal_count
                    + index * FIELD_WIDTHS[at]..][..FIELD_WIDTHS[at]]
            };
            let samples = count(field(8), &format!("sample count of signal {}", index + 1))?;
            let mut signal = Signal {
                label: field_text(field(0)),
                unit: field_text(field(2)),
                physical: [0.0; 2],
                digital: [0.0; 2],
                samples,
                offset: record_bytes,
            };
            if !signal.is_annotations() {
                let limit =
                    |at: usize| number(field(at), &format!("range of signal {}", index + 1));
                (signal.physical, signal.digital) =
                    ([limit(3)?, limit(4)?], [limit(5)?, limit(6)?]);
            }
            record_bytes += samples * width;
            signals.push(signal);
        }
        if record_bytes == 0 {
            return Err(Error::input("empty", "the header declares no samples"));
        }
        let record_s = number(&fixed[244..252], "record duration")?;
        let shortest = if signals.iter().all(Signal::is_annotations) { 0.0 } else { 1e-6 };
        if !(shortest..1e6).contains(&record_s) {
            return Err(Error::input(
                "corrupt",
                "the header's record duration is zero, negative or absurd",
            ));
        }
        let stated = number(&fixed[236..244], "number of records")?;
        let plus = fixed[193..196] == *b"DF+";
        Ok(Self {
            format: [["edf", "edf+"], ["bdf", "bdf+"]][width - 2][usize::from(plus)],
            discontinuous: plus && fixed[196] == b'D',
            started: NaiveTime::parse_from_str(
                &field_text(&fixed[176..184]).replace(':', "."),
                "%H.%M.%S",
            )
            .ok(),
            day: chrono::NaiveDate::parse_from_str(&field_text(&fixed[168..176]), "%d.%m.%y").ok(),
            width,
            records: whole_records(
                stated,
                ((file.size() - header_bytes) / record_bytes as u64) as usize,
                findings,
            )?,
            record_s,
            record_bytes,
            signals,
        })
    }

    pub fn record_start(&self, record: usize) -> u64 {
        (256 * (self.signals.len() + 1) + record * self.record_bytes) as u64
    }
}

fn whole_records(stated: f64, held: usize, findings: &mut Vec<Finding>) -> Result<usize> {
    if held == 0 {
        return Err(Error::input("truncated", "the file ends before its first whole record"));
    }
    if stated < 1.0 {
        let message = format!(
            "the header has no record count, so the recording was not closed; its {held} whole records are read"
        );
        findings.push(Finding::warning("truncated", message));
    } else if stated as usize > held {
        findings.push(Finding::warning(
            "truncated",
            format!(
                "the header states {stated} records, and the file holds {held}; these are read"
            ),
        ));
    } else if (stated as usize) < held {
        let message = format!(
            "the header states {stated} records, and the file has room for {held}; the stated ones are read"
        );
        findings.push(Finding::warning("trailing_data", message));
        return Ok(stated as usize);
    }
    Ok(held)
}
