//! WAV files of integers, floats or G.711 bytes. They are read in pieces, and also as RIFX and RF64, neither
//! of which the decoder crate does.

use std::sync::Arc;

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

/// The rate, the channels and their numbers, if those are plain.
fn format(mut fields: Fields) -> Result<Option<(u32, usize, Number)>> {
    let (mut encoding, channels, rate_hz, _, frame_bytes) =
        (fields.u16()?, fields.u16()?, fields.u32()?, fields.u32()?, fields.u16()?);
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
        (INTEGERS, width @ 1..=4) => {
            [Number::U8, Number::I16, Number::I24, Number::I32][usize::from(width) - 1]
        }
        (A_LAW, 1) => Number::ALaw,
        (MU_LAW, 1) => Number::MuLaw,
        (FLOATS, 4) => Number::F32,
        (FLOATS, 8) => Number::F64,
        _ => return Ok(None),
    };
    Ok(Some((rate_hz, channels.into(), number)))
}

/// `None` for any other kind of file.
pub(super) fn read(file: &Arc<dyn File>) -> Result<Option<Sound>> {
    let bytes_at = |start: u64, count: u64| {
        file.read_one(start.min(file.size())..(start + count).min(file.size()))
    };
    let magic = bytes_at(0, 12)?;
    if !magic.ends_with(b"WAVE")
        || ![b"RIFF", b"RIFX", b"RF64"].iter().any(|known| magic.starts_with(*known))
    {
        return Ok(None);
    }
    let (big_endian, mut start, mut layout, mut long_size) =
        (magic.starts_with(b"RIFX"), 12, None, None);
    for _ in 0..MAX_CHUNKS {
        let chunk = bytes_at(start, 48)?;
        let mut fields = Fields { rest: &chunk, big_endian };
        let (name, size) = (fields.take(4)?, fields.u32()?);
        start += 8;
        match (name, layout) {
            (b"ds64", _) => long_size = Some(fields.u64().and_then(|_| fields.u64())?),
            (b"fmt ", _) => match format(fields)? {
                None => return Ok(None),
                plain => layout = plain,
            },
            (b"data", Some((rate_hz, channels, number))) => {
                // The format pads 24 bits with a lowest byte of zero, and ALSA's recorder with a highest one.
                let as_specified = || {
                    bytes_at(start, 1 << 20).map(|bytes| {
                        big_endian || bytes.iter().step_by(4).all(|&lowest| lowest == 0)
                    })
                };
                let number = if number == Number::PaddedI24 && as_specified()? {
                    Number::I32
                } else {
                    number
                };
                // A recorder that was stopped, or that wrote to a pipe, leaves the size at 0 or at its largest.
                let stated = if size == u32::MAX {
                    long_size
                } else {
                    Some(u64::from(size)).filter(|&size| size > 0)
                };
                let (frame, held) = ((channels * number.bytes()) as u64, file.size() - start);
                let gain = match number {
                    Number::F32 | Number::F64 => 1.0,
                    Number::ALaw | Number::MuLaw => 0.5_f64.powi(15),
                    _ => 0.5_f64.powi(8 * number.bytes() as i32 - 1),
                };
                let mut samples = Raster::new(file.clone(), number, vec![gain; channels])
                    .laid_out(big_endian, false);
                samples.zero = if number == Number::U8 { 128.0 } else { 0.0 };
                let frames = (stated.map_or(held, |stated| stated.min(held)) / frame) as usize;
                samples.add(start, Some(frames as u64), &mut Vec::new())?;
                return Ok(Some(Sound {
                    format: "wav",
                    rate_hz,
                    channels,
                    frames,
                    stated_frames: stated.map(|size| size / frame),
                    samples: Box::new(samples),
                }));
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
