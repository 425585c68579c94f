//! Net Station's simple binary, `.raw`: big-endian frames, each with its channels and then the
//! state of each event.

use chrono::{NaiveDate, NaiveDateTime};

use crate::base::error::{Error, Result};
use crate::formats::binary::{Fields, Number};
use crate::formats::raster::Raster;
use crate::formats::signals::{Signals, add_triggers, numbered};
use crate::formats::{Input, limits};
use crate::recording::{Finding, Recording};

/// The header, up to the four letters of each event's code.
const FIXED_BYTES: usize = 36;

/// When the recording began; `None` if its fields are no date and time.
fn begun(fields: &mut Fields) -> Result<Option<NaiveDateTime>> {
    let mut parts = [0; 6];
    for part in &mut parts {
        *part = u32::from(fields.u16()?);
    }
    let [year, month, day, hour, minute, second] = parts;
    let millisecond = fields.u32()?;

    let date = NaiveDate::from_ymd_opt(year as i32, month, day);
    Ok(date.and_then(|date| date.and_hms_milli_opt(hour, minute, second, millisecond)))
}

pub fn read(input: &Input) -> Result<Recording> {
    let longest_header = (FIXED_BYTES + 4 * limits::CHANNELS) as u64;
    let head = input.file.read_one(0..input.file.size().min(longest_header))?;
    let mut fields = Fields { rest: &head, big_endian: true };
    let number = match fields.u32()? {
        2 => Number::I16,
        4 => Number::F32,
        6 => Number::F64,
        3 | 5 | 7 => {
            return Err(Error::input(
                "unknown_format",
                "it is segmented; export the continuous recording",
            ));
        }
        _ => return Err(Error::input("unknown_format", "it is not EGI's simple binary")),
    };
    let begun = begun(&mut fields)?;
    let rate_hz = f64::from(fields.u16()?);
    let count = limits::channels(fields.u16()?.into())?;
    let _board_gain = fields.u16()?;
    let bits = fields.u16()?;
    let range = fields.u16()?;
    let frames = fields.u32()?;
    let codes = usize::from(fields.u16()?);

    // The numbers are the converter's steps if both are stated, and else microvolts, as in MNE.
    let gain =
        if bits == 0 || range == 0 { 1.0 } else { f64::from(range) / 2_f64.powi(bits.into()) };
    let mut gains = vec![gain; count];
    let mut signals = Signals::default();
    if (bits == 0) != (range == 0) {
        let message = "its header has only one of the converter's bits and range, \
                       so its numbers are taken for microvolts";
        signals.findings.push(Finding::warning("assumed_unit", message));
    }

    for at in 0..count {
        signals.add(&numbered(at), "µV", rate_hz, Some(true))?;
    }
    for _ in 0..codes {
        let code = String::from_utf8_lossy(fields.take(4)?);
        gains.push(signals.add(&code, "", rate_hz, Some(false))?);
    }

    let mut raster = Raster::new(input.file.clone(), number, gains).laid_out(true, false);
    raster.add((FIXED_BYTES + 4 * codes) as u64, Some(frames.into()), &mut signals.findings)?;
    let mut recording = signals.of_raster("egi", raster, Vec::new())?;

    let triggers: Vec<usize> = (count..count + codes).collect();
    add_triggers(&mut recording, &triggers, |code, _| code.to_owned())?;
    Ok(recording.begun(begun))
}
