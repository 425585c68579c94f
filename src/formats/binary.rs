//! Samples that lie in a file as plain numbers, and headers that are read field by field.

use std::ops::Range;
use std::sync::Arc;

use super::File;
use crate::error::{Error, Result};
use crate::recording::Samples;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Number {
    U8,
    I16,
    I24,
    I32,
    F32,
    F64,
}

impl Number {
    pub fn bytes(self) -> usize {
        match self {
            Self::U8 => 1,
            Self::I16 => 2,
            Self::I24 => 3,
            Self::I32 | Self::F32 => 4,
            Self::F64 => 8,
        }
    }

    /// The numbers at every `step` bytes, each passed through `scale`.
    pub fn decode(self, bytes: &[u8], step: usize, big_endian: bool, scale: impl Fn(f64) -> f32) -> Vec<f32> {
        fn each<const N: usize>(bytes: &[u8], step: usize, reverse: bool, value: impl Fn([u8; N]) -> f32) -> Vec<f32> {
            let number = |mut number: [u8; N]| {
                if reverse {
                    number.reverse();
                }
                value(number)
            };
            bytes.chunks(step).filter_map(|chunk| chunk.first_chunk().copied()).map(number).collect()
        }
        match self {
            Self::U8 => each(bytes, step, big_endian, |[byte]| scale(byte.into())),
            Self::I16 => each(bytes, step, big_endian, |bytes| scale(i16::from_le_bytes(bytes).into())),
            Self::I24 => each(bytes, step, big_endian, |[a, b, c]| scale((i32::from_le_bytes([0, a, b, c]) >> 8).into())),
            Self::I32 => each(bytes, step, big_endian, |bytes| scale(i32::from_le_bytes(bytes).into())),
            Self::F32 => each(bytes, step, big_endian, |bytes| scale(f32::from_le_bytes(bytes).into())),
            Self::F64 => each(bytes, step, big_endian, |bytes| scale(f64::from_le_bytes(bytes))),
        }
    }
}

/// Channels of one rate, sample after sample.
pub struct Interleaved {
    pub file: Arc<dyn File>,
    pub number: Number,
    pub big_endian: bool,
    /// Where each segment begins in the file.
    pub starts: Vec<u64>,
    /// What each channel's numbers are multiplied by, after `zero` is taken from them.
    pub gains: Vec<f64>,
    pub zero: f64,
}

impl Samples for Interleaved {
    fn read(&self, segment: usize, channels: &[usize], range: Range<usize>) -> Result<Vec<Vec<f32>>> {
        let frame = self.number.bytes() * self.gains.len();
        let [start, end] = [range.start, range.end].map(|sample| self.starts[segment] + (sample * frame) as u64);
        let bytes = self.file.read_one(start..end)?;
        let decode = |&channel: &usize| {
            let own = bytes.get(channel * self.number.bytes()..).unwrap_or_default();
            self.number.decode(own, frame, self.big_endian, |value| finite((value - self.zero) * self.gains[channel]))
        };
        Ok(channels.iter().map(decode).collect())
    }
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
            Ok(if self.big_endian { $type::from_be_bytes(bytes) } else { $type::from_le_bytes(bytes) })
        }
    )*};
}

impl<'a> Fields<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).ok_or_else(|| Error::input("truncated", "the file ends inside a header"))
    }

    fields!(u16 u32 u64);
}
