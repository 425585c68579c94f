//! The MAT-file format of MATLAB 5 to 7: tagged elements, each of which may be compressed.

use bytes::Bytes;

use super::{Array, MAX_DEPTH, Record, Value};
use crate::base::error::{Error, Result};
use crate::formats::binary::{Fields, Number, corrupt};
use crate::formats::{limits, text};

// Types of elements.
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const UTF_8: u32 = 16;

// Classes of matrices, which are the lowest byte of their flags.
const CELLS: u32 = 1;
const STRUCTURES: u32 = 2;
const CHARACTERS: u32 = 4;
const NUMBERS: std::ops::RangeInclusive<u32> = 6..=15;
const COMPLEX_FLAG: u32 = 0x800;

struct Elements {
    rest: Bytes,
    big_endian: bool,
}

fn number(kind: u32) -> Result<Number> {
    Ok(match kind {
        1 => Number::I8,
        2 => Number::U8,
        3 => Number::I16,
        4 | 17 => Number::U16,
        5 => Number::I32,
        6 | 18 => Number::U32,
        7 => Number::F32,
        9 => Number::F64,
        12 => Number::I64,
        13 => Number::U64,
        _ => return Err(corrupt("an array has numbers of an unknown kind")),
    })
}

fn name(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

impl Elements {
    /// The next element's type and content.
    fn next(&mut self) -> Result<(u32, Bytes)> {
        let mut fields = Fields { rest: &self.rest, big_endian: self.big_endian };
        let first = fields.u32()?;
        let second = fields.u32()? as usize;
        // Up to four bytes share eight with their tag.
        let (kind, start, length) = if first >> 16 > 0 {
            (first & 0xffff, 4, (first >> 16).min(4) as usize)
        } else {
            (first, 8, second)
        };

        let end = start + length;
        if end > self.rest.len() {
            return Err(Error::input(
                "truncated",
                format!("a variable claims {length} bytes, and the file ends before them"),
            ));
        }

        let content = self.rest.slice(start..end);
        let padded = if kind == COMPRESSED { end } else { end.next_multiple_of(8) };
        self.rest = self.rest.slice(padded.min(self.rest.len())..);
        Ok((kind, content))
    }

    fn integers(&mut self) -> Result<Vec<usize>> {
        let (kind, bytes) = self.next()?;
        let number = number(kind)?;
        Ok(number.decode(&bytes, number.bytes(), self.big_endian, |value| value as usize))
    }

    /// The next matrix with its name, which is empty inside cells and structures.
    fn matrix(&mut self, depth: usize) -> Result<(String, Value)> {
        let (kind, rest) = self.next()?;
        if kind != MATRIX || rest.is_empty() || depth > MAX_DEPTH {
            return Ok((String::new(), Value::Other));
        }

        let mut inside = Self { rest, ..*self };
        let flags = inside.integers()?.first().copied().unwrap_or(0) as u32;
        let class = flags & 0xff;
        // Other classes are sparse arrays, objects and functions.
        let is_read = [CELLS, STRUCTURES, CHARACTERS].contains(&class) || NUMBERS.contains(&class);
        if !is_read || flags & COMPLEX_FLAG > 0 {
            return Ok((String::new(), Value::Other));
        }

        let dims = inside.integers()?;
        let own_name = name(&inside.next()?.1);
        let count = dims.iter().fold(1_usize, |count, &size| count.saturating_mul(size));
        let value = match class {
            CELLS => inside.cells(count, depth)?,
            STRUCTURES => inside.structures(count, depth)?,
            CHARACTERS => inside.characters(&dims)?,
            _ => inside.numbers(dims, count)?,
        };
        Ok((own_name, value))
    }

    fn cells(&mut self, count: usize, depth: usize) -> Result<Value> {
        let mut cells = Vec::new();
        for _ in 0..count {
            cells.push(self.matrix(depth + 1)?.1);
        }
        Ok(Value::cells(cells))
    }

    fn structures(&mut self, count: usize, depth: usize) -> Result<Value> {
        let name_bytes = self.integers()?.first().copied().unwrap_or(0).clamp(1, 256);
        let names: Vec<String> = self.next()?.1.chunks(name_bytes).map(name).collect();
        // Without fields they take no bytes, so nothing would limit their number.
        if names.is_empty() {
            return Ok(Value::Records(Vec::new()));
        }

        let mut records = Vec::new();
        for _ in 0..count {
            let mut record = Record::default();
            for name in &names {
                record.0.push((name.clone(), self.matrix(depth + 1)?.1));
            }
            records.push(record);
        }
        Ok(Value::Records(records))
    }

    fn characters(&mut self, dims: &[usize]) -> Result<Value> {
        let (kind, bytes) = self.next()?;
        let units = if kind == UTF_8 {
            String::from_utf8_lossy(&bytes).encode_utf16().collect()
        } else {
            let number = number(kind)?;
            number.decode(&bytes, number.bytes(), self.big_endian, |unit| unit as u16)
        };
        Ok(Value::characters(dims, &units))
    }

    fn numbers(&mut self, dims: Vec<usize>, count: usize) -> Result<Value> {
        let (kind, bytes) = self.next()?;
        let number = number(kind)?;
        if count.checked_mul(number.bytes()) != Some(bytes.len()) {
            let why = format!("an array claims {count} values, and has {} bytes", bytes.len());
            return Err(corrupt(why));
        }
        Ok(Value::Numbers(Array { dims, number, big_endian: self.big_endian, bytes }))
    }
}

pub(super) fn read(bytes: &Bytes) -> Result<Record> {
    let big_endian = &bytes[126..128] == b"MI";
    let mut file = Elements { rest: bytes.slice(128..), big_endian };

    let mut variables = Record::default();
    // All variables together unpack to no more than this.
    let mut room = limits::WHOLE_BYTES;
    while !file.rest.is_empty() {
        let mut rest = file.rest.clone();
        if let (COMPRESSED, packed) = file.next()? {
            rest = text::unpack(flate2::read::ZlibDecoder::new(&packed[..]), room)?;
            room -= rest.len() as u64;
        }
        variables.0.push(Elements { rest, big_endian }.matrix(0)?);
    }
    Ok(variables)
}
