//! WAV files of integers, floats or G.711 bytes. They are read in pieces, and also as RIFX and
//! RF64, neither of which the decoder crate does.

use std::sync::Arc;

use bytes::Bytes;

use super::Sound;
use crate::base::error::{Error, Result};
use crate::formats::File;
use crate::formats::binary::{Fields, Number, corrupt};
use crate::formats::raster::Raster;

const INTEGERS: u16 = 1;
const FLOATS: u16 = 3;
const A_LAW: u16 = 6;
const MU_LAW: u16 = 7;
const EXTENSIBLE: u16 = 0xfffe;
const MAX_CHUNKS: usize = 1000;

/// What the `fmt ` chunk says.
#[derive(Clone, Copy)]
struct Layout {
    rate_hz: u32,
    channels: usize,
    number: Number,
}

/// `None` unless the numbers are plain.
fn layout(mut fields: Fields) -> Result<Option<Layout>> {
    let mut encoding = fields.u16()?;
    let channels = fields.u16()?;
    let rate_hz = fields.u32()?;
    let _bytes_per_s = fields.u32()?;
    let frame_bytes = fields.u16()?;
    let bits = fields.u16().ok().filter(|_| encoding != EXTENSIBLE);
    if encoding == EXTENSIBLE {
        fields.take(8)?;
        encoding = fields.u32()? as u16;
    }

    if channels == 0 || frame_bytes % channels != 0 {
        return Err(corrupt(format!("it states {channels} channels in {frame_bytes} bytes")));
    }
    let number = match (encoding, frame_bytes / channels) {
        (INTEGERS, 4) if bits == Some(24) => Number::PaddedI24,
        (INTEGERS, 1) => Number::U8,
        (INTEGERS, 2) => Number::I16,
        (INTEGERS, 3) => Number::I24,
        (INTEGERS, 4) => Number::I32,
        (A_LAW, 1) => Number::ALaw,
        (MU_LAW, 1) => Number::MuLaw,
        (FLOATS, 4) => Number::F32,
        (FLOATS, 8) => Number::F64,
        _ => return Ok(None),
    };
    Ok(Some(Layout { rate_hz, channels: channels.into(), number }))
}

/// Fewer than `count` at the end of the file.
fn bytes_at(file: &dyn File, start: u64, count: u64) -> Result<Bytes> {
    file.read_one(start.min(file.size())..(start + count).min(file.size()))
}

/// The samples of a `data` chunk, whose content is at `start`.
fn sound(
    file: &Arc<dyn File>,
    layout: Layout,
    big_endian: bool,
    start: u64,
    stated_bytes: Option<u64>,
) -> Result<Sound> {
    let Layout { rate_hz, channels, mut number } = layout;
    if number == Number::PaddedI24 {
        // The format pads 24 bits with a lowest byte of zero, and ALSA's recorder with a highest
        // one.
        let bytes = bytes_at(file.as_ref(), start, 1 << 20)?;
        if big_endian || bytes.iter().step_by(4).all(|&lowest| lowest == 0) {
            number = Number::I32;
        }
    }

    let gain = match number {
        Number::F32 | Number::F64 => 1.0,
        Number::ALaw | Number::MuLaw => 0.5_f64.powi(15),
        _ => 0.5_f64.powi(8 * number.bytes() as i32 - 1),
    };
    let mut samples =
        Raster::new(file.clone(), number, vec![gain; channels]).laid_out(big_endian, false);
    samples.zero = if number == Number::U8 { 128.0 } else { 0.0 };

    let frame_bytes = samples.frame_bytes();
    let held_bytes = file.size() - start;
    let frames = stated_bytes.unwrap_or(held_bytes).min(held_bytes) / frame_bytes;
    samples.add(start, Some(frames), &mut Vec::new())?;
    Ok(Sound {
        format: "wav",
        rate_hz,
        channels,
        frames: frames as usize,
        stated_frames: stated_bytes.map(|bytes| bytes / frame_bytes),
        samples: Box::new(samples),
    })
}

/// `None` for any other kind of file.
pub(super) fn read(file: &Arc<dyn File>) -> Result<Option<Sound>> {
    let magic = bytes_at(file.as_ref(), 0, 12)?;
    if !magic.ends_with(b"WAVE")
        || ![b"RIFF", b"RIFX", b"RF64"].iter().any(|known| magic.starts_with(*known))
    {
        return Ok(None);
    }
    let big_endian = magic.starts_with(b"RIFX");

    let mut start = 12;
    let mut known_layout = None;
    let mut long_size = None;
    for _ in 0..MAX_CHUNKS {
        let chunk = bytes_at(file.as_ref(), start, 48)?;
        let mut fields = Fields { rest: &chunk, big_endian };
        let name = fields.take(4)?;
        let size = fields.u32()?;
        start += 8;

        match (name, known_layout) {
            (b"ds64", _) => {
                let _file_size = fields.u64()?;
                long_size = Some(fields.u64()?);
            }
            (b"fmt ", _) => match layout(fields)? {
                None => return Ok(None),
                plain => known_layout = plain,
            },
            (b"data", Some(layout)) => {
                // A recorder that was stopped, or that wrote to a pipe, leaves the size at 0 or at
                // its largest.
                let stated_bytes = match size {
                    0 => None,
                    u32::MAX => long_size,
                    _ => Some(u64::from(size)),
                };
                return sound(file, layout, big_endian, start, stated_bytes).map(Some);
            }
            _ => {}
        }
        start += u64::from(size).next_multiple_of(2);
    }
    Err(Error::input("corrupt", "it has no format followed by samples"))
}

/// One channel of 16 bits.
pub fn to_bytes(samples: &[f32], rate_hz: u32) -> Vec<u8> {
    let size = 2 * samples.len() as u32;
    // The chunk's size; one channel of integers; the rates of frames and bytes; 16 bits in 2 bytes.
    let format = [16, 1 << 16 | u32::from(INTEGERS), rate_hz, 2 * rate_hz, 16 << 16 | 2]
        .map(u32::to_le_bytes);
    let mut bytes = [
        b"RIFF",
        &(36 + size).to_le_bytes(),
        &b"WAVEfmt "[..],
        format.as_flattened(),
        b"data",
        &size.to_le_bytes(),
    ]
    .concat();

    bytes.extend(
        samples.iter().flat_map(|sample| ((sample * 32_768.0).round() as i16).to_le_bytes()),
    );
    bytes
}
