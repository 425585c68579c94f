//! Plain numbers, and headers that are read field by field.

use crate::base::error::{Error, Result};

/// How one number is stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Number {
    I8,
    U8,
    I16,
    U16,
    I24,
    /// In the three lower bytes of four.
    PaddedI24,
    I32,
    U32,
    I64,
    U64,
    F32,
    F64,
    /// G.711's two companded bytes, as 16-bit integers.
    MuLaw,
    ALaw,
}

impl Number {
    pub fn bytes(self) -> usize {
        match self {
            Self::I8 | Self::U8 | Self::MuLaw | Self::ALaw => 1,
            Self::I16 | Self::U16 => 2,
            Self::I24 => 3,
            Self::PaddedI24 | Self::I32 | Self::U32 | Self::F32 => 4,
            Self::I64 | Self::U64 | Self::F64 => 8,
        }
    }

    /// The numbers at every `step` bytes, each passed through `scale`.
    pub fn decode<T>(
        self,
        bytes: &[u8],
        step: usize,
        big_endian: bool,
        scale: impl Fn(f64) -> T,
    ) -> Vec<T> {
        macro_rules! each {
            ($value:expr) => {
                every(bytes, step, big_endian, |bytes| scale($value(bytes)))
            };
        }

        match self {
            Self::I8 => each!(|bytes| f64::from(i8::from_le_bytes(bytes))),
            Self::U8 => each!(|bytes| f64::from(u8::from_le_bytes(bytes))),
            Self::I16 => each!(|bytes| f64::from(i16::from_le_bytes(bytes))),
            Self::U16 => each!(|bytes| f64::from(u16::from_le_bytes(bytes))),
            Self::I24 => {
                each!(|[a, b, c]: [u8; 3]| f64::from(i32::from_le_bytes([0, a, b, c]) >> 8))
            }
            Self::PaddedI24 => each!(|bytes| f64::from(i32::from_le_bytes(bytes) << 8)),
            Self::I32 => each!(|bytes| f64::from(i32::from_le_bytes(bytes))),
            Self::U32 => each!(|bytes| f64::from(u32::from_le_bytes(bytes))),
            Self::I64 => each!(|bytes| i64::from_le_bytes(bytes) as f64),
            Self::U64 => each!(|bytes| u64::from_le_bytes(bytes) as f64),
            Self::F32 => each!(|bytes| f64::from(f32::from_le_bytes(bytes))),
            Self::F64 => each!(f64::from_le_bytes),
            Self::MuLaw | Self::ALaw => each!(|[byte]: [u8; 1]| f64::from(self.expand(byte))),
        }
    }

    /// The 16-bit value of a G.711 byte: a sign, three bits of exponent and four of mantissa.
    fn expand(self, byte: u8) -> i32 {
        let code = byte ^ if self == Self::MuLaw { 0x7f } else { 0x55 };
        let exponent = code >> 4 & 7;
        let mantissa = i32::from(code & 15);

        let size = match (self, exponent) {
            (Self::MuLaw, _) => ((8 * mantissa + 132) << exponent) - 132,
            (_, 0) => 16 * mantissa + 8,
            _ => (16 * mantissa + 264) << (exponent - 1),
        };
        if code & 0x80 > 0 { size } else { -size }
    }
}

/// The `value` of `N` bytes at every `step`. It is given them in little-endian order.
fn every<const N: usize, T>(
    bytes: &[u8],
    step: usize,
    big_endian: bool,
    value: impl Fn([u8; N]) -> T,
) -> Vec<T> {
    let decode = |mut number: [u8; N]| {
        if big_endian {
            number.reverse();
        }
        value(number)
    };
    bytes.chunks(step).filter_map(|chunk| chunk.first_chunk().copied()).map(decode).collect()
}

/// A sample; missing unless it is finite.
pub fn finite(value: f64) -> f32 {
    if (value as f32).is_finite() { value as f32 } else { f32::NAN }
}

pub fn corrupt(why: impl std::fmt::Display) -> Error {
    Error::input("corrupt", why)
}

/// Reads fields in order.
pub struct Fields<'a> {
    pub rest: &'a [u8],
    pub big_endian: bool,
}

macro_rules! fields {
    ($($type:ident)*) => {$(
        pub fn $type(&mut self) -> Result<$type> {
            let bytes = self.take(size_of::<$type>())?.try_into().expect("so many were taken");
            let from = if self.big_endian { $type::from_be_bytes } else { $type::from_le_bytes };
            Ok(from(bytes))
        }
    )*};
}

impl<'a> Fields<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest
            .split_off(..count)
            .ok_or_else(|| Error::input("truncated", "the file ends inside a header"))
    }

    fields!(u16 u32 u64);
}
