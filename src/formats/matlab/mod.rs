//! MATLAB files, of version 5 or 7.3: an EEGLAB dataset, a FieldTrip structure or an array.

mod array;
mod eeglab;
mod version_5;
mod version_7_3;

use std::sync::Arc;

use bytes::Bytes;

pub use self::eeglab::DATA;
use super::binary::Number;
use super::raster::Raster;
use super::{Input, limits};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, Recording};

/// What lies deeper in structures and cells is not read. EEGLAB needs three levels.
const MAX_DEPTH: usize = 4;

/// Numbers, with the first dimension running fastest. The bytes are exactly as many as `dims` call
/// for.
struct Array {
    dims: Vec<usize>,
    number: Number,
    big_endian: bool,
    bytes: Bytes,
}

/// The variables of a file, or the fields of one structure.
#[derive(Default)]
struct Record(Vec<(String, Value)>);

enum Value {
    Numbers(Array),
    /// A text for each row of characters, or each text among cells.
    Texts(Vec<String>),
    /// Cells that are not all texts.
    Cells(Vec<Value>),
    Records(Vec<Record>),
    Other,
}

impl Array {
    fn count(&self) -> usize {
        self.bytes.len() / self.number.bytes()
    }

    /// All its numbers in their stored order, each passed through `convert`.
    fn decoded<T>(&self, convert: impl Fn(f64) -> T) -> Vec<T> {
        self.number.decode(&self.bytes, self.number.bytes(), self.big_endian, convert)
    }

    fn raster(&self, gains: Vec<f64>, planar: bool) -> Result<Raster> {
        let mut raster = Raster::new(Arc::new(self.bytes.clone()), self.number, gains)
            .laid_out(self.big_endian, planar);
        raster.add(0, None, &mut Vec::new())?;
        Ok(raster)
    }
}

impl Value {
    /// A matrix of UTF-16 units, which is stored column after column.
    fn characters(dims: &[usize], units: &[u16]) -> Self {
        let rows = dims.first().copied().unwrap_or(1).clamp(1, units.len().max(1));
        let row = |row: usize| {
            let own: Vec<u16> = units.iter().skip(row).step_by(rows).copied().collect();
            String::from_utf16_lossy(&own).trim_matches([' ', '\0']).to_owned()
        };
        Self::Texts((0..rows).map(row).collect())
    }

    fn cells(cells: Vec<Self>) -> Self {
        match cells.iter().map(Self::text).collect() {
            Some(texts) => Self::Texts(texts),
            None => Self::Cells(cells),
        }
    }

    /// The value of an array of one finite number.
    fn number(&self) -> Option<f64> {
        let Self::Numbers(array) = self else { return None };
        if array.count() != 1 {
            return None;
        }

        let value = array.decoded(|value| value)[0];
        value.is_finite().then_some(value)
    }

    fn text(&self) -> Option<String> {
        if let Self::Texts(texts) = self {
            texts.first().cloned()
        } else {
            self.number().map(|number| number.to_string())
        }
    }
}

impl Record {
    fn get(&self, name: &str) -> &Value {
        self.0.iter().find(|(own, _)| own == name).map_or(&Value::Other, |(_, value)| value)
    }

    fn records(&self, name: &str) -> &[Self] {
        if let Value::Records(records) = self.get(name) { records } else { &[] }
    }
}

/// The EEGLAB datasets of a file, each with its name. EEGLAB saves one's fields as variables, or in
/// a structure, and a workspace has several of those in `ALLEEG`.
fn datasets(variables: &Record) -> Vec<(String, &Record)> {
    let mut found = vec![(String::new(), variables)];
    for (name, value) in &variables.0 {
        let Value::Records(records) = value else { continue };
        for (number, record) in (1..).zip(records) {
            let name = if records.len() == 1 { name.clone() } else { format!("{name}({number})") };
            found.push((name, record));
        }
    }

    let has = |record: &Record, name| record.get(name).number().is_some();
    found.retain(|(_, record)| has(record, "srate") && has(record, "nbchan"));
    found
}

/// The finding that the datasets after the first are not read, if one has other samples.
fn unread(datasets: &[(String, &Record)]) -> Option<Finding> {
    let ((name, first), others) = datasets.split_first()?;
    let (other, _) =
        others.iter().find(|(_, other)| match [first.get("data"), other.get("data")] {
            [Value::Numbers(first), Value::Numbers(other)] => first.bytes != other.bytes,
            [_, Value::Numbers(_)] => true,
            [first, other] => other.text().is_some_and(|name| Some(name) != first.text()),
        })?;

    let name = if name.is_empty() { "data" } else { name };
    let message = format!(
        "it holds several datasets, and only `{name}` is read; \
         the source's `variable` chooses another, such as `{other}`"
    );
    Some(Finding::warning("several_recordings", message))
}

pub fn read(input: &Input) -> Result<Recording> {
    let bytes = input.file.whole("a MATLAB file", limits::WHOLE_BYTES)?;
    // The header ends with the version and a mark of the byte order.
    let variables = match bytes.get(124..128) {
        Some(b"\x00\x01IM" | b"\x01\x00MI") => version_5::read(&bytes)?,
        _ if hdf5_pure::is_hdf5_bytes(&bytes) => version_7_3::read(bytes.into())?,
        _ => {
            return Err(Error::input(
                "unknown_format",
                "it is no MATLAB file of version 5 or later",
            ));
        }
    };

    let mut datasets = datasets(&variables);
    if let Some(wanted) = &input.hints.variable {
        datasets.retain(|(name, _)| name == wanted);
    }
    let Some((_, dataset)) = datasets.first() else { return array::read(&variables, input.hints) };

    let mut recording = eeglab::read(dataset, input)?;
    recording.findings.extend(unread(&datasets));
    Ok(recording)
}
