//! Net Station's simple binary, `.raw`: big-endian frames, each with its channels and then the state of each event.

use chrono::NaiveDate;

use crate::base::error::{Error, Result};
use crate::formats::binary::{Fields, Number};
use crate::formats::raster::Raster;
use crate::formats::signals::{Signals, add_triggers, numbered};
use crate::formats::{Input, limits};
use crate::recording::Recording;

const FIXED_BYTES: usize = 36;

pub fn read(input: &Input) -> Result<Recording> {
    let head = input
        .file
        .read_one(0..input.file.size().min((FIXED_BYTES + 4 * limits::CHANNELS) as u64))?;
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
    let mut clock = [0; 6];
    clock.iter_mut().try_for_each(|part| fields.u16().map(|value| *part = u32::from(value)))?;
    let (milliseconds, rate_hz, count, _gain) = (
        fields.u32()?,
        f64::from(fields.u16()?),
        limits::channels(fields.u16()?.into())?,
        fields.u16()?,
    );
    let (bits, range, frames, codes) =
        (fields.u16()?, fields.u16()?, fields.u32()?, usize::from(fields.u16()?));
    // With both at zero the numbers are microvolts, and else the converter's steps.
    let gain =
        if bits == 0 || range == 0 { 1.0 } else { f64::from(range) / 2_f64.powi(bits.into()) };
    let (mut signals, mut gains) = (Signals::default(), vec![gain; count]);
    (0..count)
        .try_for_each(|at| signals.add(&numbered(at), "µV", rate_hz, Some(true)).map(drop))?;
    for _ in 0..codes {
        gains.push(signals.add(
            &String::from_utf8_lossy(fields.take(4)?),
            "",
            rate_hz,
            Some(false),
        )?);
    }
    let mut raster = Raster::new(input.file.clone(), number, gains).laid_out(true, false);
    raster.add((FIXED_BYTES + 4 * codes) as u64, Some(frames.into()), &mut signals.findings)?;
    let mut recording = signals.of_raster("egi", raster, Vec::new())?;
    add_triggers(&mut recording, &Vec::from_iter(count..count + codes), |code, _| code.to_owned())?;
    let day = NaiveDate::from_ymd_opt(clock[0] as i32, clock[1], clock[2]);
    Ok(recording.begun(
        day.and_then(|day| day.and_hms_milli_opt(clock[3], clock[4], clock[5], milliseconds)),
    ))
}
