//! The MAT-file format of MATLAB 5 to 7: tagged elements, each of which may be compressed.

use bytes::Bytes;

use super::{Array, MAX_DEPTH, Record, Value};
use crate::base::error::{Error, Result};
use crate::formats::binary::{Fields, Number, corrupt};
use crate::formats::{limits, text};

const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const UTF_8: u32 = 16;
const COMPLEX: u32 = 0x800;

struct Elements {
    rest: Bytes,
    big_endian: bool,
}

fn number(kind: u32) -> Result<Number> {
    use Number::*;
    let kinds = [
        (1, I8),
        (2, U8),
        (3, I16),
        (4, U16),
        (5, I32),
        (6, U32),
        (7, F32),
        (9, F64),
        (12, I64),
        (13, U64),
        (17, U16),
        (18, U32),
    ];
    kinds
        .into_iter()
        .find(|(own, _)| *own == kind)
        .map(|(_, number)| number)
        .ok_or_else(|| corrupt("an array has numbers of an unknown kind"))
}

fn name(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

impl Elements {
    /// The next element's type and content.
    fn next(&mut self) -> Result<(u32, Bytes)> {
        let mut fields = Fields { rest: &self.rest, big_endian: self.big_endian };
        let (first, second) = (fields.u32()?, fields.u32()? as usize);
        // Up to four bytes share eight with their tag.
        let (kind, start, length) = if first >> 16 > 0 {
            (first & 0xffff, 4, (first >> 16).min(4) as usize)
        } else {
            (first, 8, second)
        };
        if start + length > self.rest.len() {
            return Err(Error::input(
                "truncated",
                format!("a variable claims {length} bytes, and the file ends before them"),
            ));
        }
        let (content, end) = (
            self.rest.slice(start..start + length),
            if kind == COMPRESSED { start + length } else { (start + length).next_multiple_of(8) },
        );
        self.rest = self.rest.slice(end.min(self.rest.len())..);
        Ok((kind, content))
    }

    fn integers(&mut self) -> Result<Vec<usize>> {
        let (kind, bytes) = self.next()?;
        Ok(number(kind)?
            .decode(&bytes, number(kind)?.bytes(), self.big_endian, |value| value as usize))
    }

    fn matrix(&mut self, depth: usize) -> Result<(String, Value)> {
        let (kind, rest) = self.next()?;
        if kind != MATRIX || rest.is_empty() || depth > MAX_DEPTH {
            return Ok((String::new(), Value::Other));
        }
        let mut inside = Self { rest, ..*self };
        let flags = inside.integers()?.first().copied().unwrap_or(0) as u32;
        // Sparse arrays, objects and functions.
        if !matches!(flags & 0xff, 1 | 2 | 4 | 6..=15) || flags & COMPLEX > 0 {
            return Ok((String::new(), Value::Other));
        }
        let (dims, own_name) = (inside.integers()?, name(&inside.next()?.1));
        let count = dims.iter().fold(1_usize, |count, &size| count.saturating_mul(size));
        let value = match flags & 0xff {
            1 => Value::cells(
                (0..count).map(|_| Ok(inside.matrix(depth + 1)?.1)).collect::<Result<_>>()?,
            ),
            2 => {
                let width = inside.integers()?.first().copied().unwrap_or(0).clamp(1, 256);
                let names: Vec<String> = inside.next()?.1.chunks(width).map(name).collect();
                let mut record = |_| {
                    names
                        .iter()
                        .map(|name| Ok((name.clone(), inside.matrix(depth + 1)?.1)))
                        .collect::<Result<_>>()
                        .map(Record)
                };
                Value::Records(
                    (0..if names.is_empty() { 0 } else { count })
                        .map(&mut record)
                        .collect::<Result<_>>()?,
                )
            }
            4 => match inside.next()? {
                (UTF_8, bytes) => Value::characters(
                    &dims,
                    &Vec::from_iter(String::from_utf8_lossy(&bytes).encode_utf16()),
                ),
                (kind, bytes) => Value::characters(
                    &dims,
                    &number(kind)?
                        .decode(&bytes, number(kind)?.bytes(), self.big_endian, |unit| unit as u16),
                ),
            },
            _ => {
                let (kind, bytes) = inside.next()?;
                if count.checked_mul(number(kind)?.bytes()) != Some(bytes.len()) {
                    return Err(corrupt(format!(
                        "an array claims {count} values, and has {} bytes",
                        bytes.len()
                    )));
                }
                Value::Numbers(Array {
                    dims,
                    number: number(kind)?,
                    big_endian: self.big_endian,
                    bytes,
                })
            }
        };
        Ok((own_name, value))
    }
}

pub(super) fn read(bytes: &Bytes) -> Result<Record> {
    let (big_endian, mut variables, mut room) =
        (&bytes[126..128] == b"MI", Record::default(), limits::WHOLE_BYTES);
    let mut file = Elements { rest: bytes.slice(128..), big_endian };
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
