//! A stretch of a binary file whose little-endian fields lie at fixed places.

use bytes::Bytes;

use super::binary::Number;
use super::{File, text};
use crate::base::error::{Error, Result};

/// It has all the bytes that were asked for, so any field within that length can be read.
pub struct Part(Bytes);

impl Part {
    /// `None` if the file ends too early.
    pub fn if_there(file: &dyn File, start: u64, length: usize) -> Result<Option<Self>> {
        let end = start.saturating_add(length as u64);
        if end > file.size() {
            return Ok(None);
        }

        let bytes = if length == 0 { Bytes::new() } else { file.read_one(start..end)? };
        Ok(Some(Self(bytes)))
    }

    pub fn read(file: &dyn File, start: u64, length: usize) -> Result<Self> {
        Self::if_there(file, start, length)?
            .ok_or_else(|| Error::input("truncated", "the file ends inside a header"))
    }

    pub fn bytes(&self, at: usize, length: usize) -> &[u8] {
        &self.0[at..at + length]
    }

    pub fn byte(&self, at: usize) -> u8 {
        self.0[at]
    }

    pub fn number(&self, kind: Number, at: usize) -> f64 {
        kind.decode(self.bytes(at, kind.bytes()), kind.bytes(), false, |value| value)[0]
    }

    /// A whole number; 0 for a negative one.
    pub fn count(&self, kind: Number, at: usize) -> u64 {
        self.number(kind, at) as u64
    }

    pub fn text(&self, at: usize, length: usize) -> String {
        text::decode(until_zero(self.bytes(at, length))).trim().to_owned()
    }
}

/// A field of text without what follows its end, which may be left over from other text.
pub fn until_zero(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}
