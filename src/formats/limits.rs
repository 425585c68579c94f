//! What a file may claim. All limits are far above real use, and are stated in `docs/inputs.md`.

use crate::base::error::{Error, Result};

pub const CHANNELS: usize = 4096;
/// From one sample an hour.
pub const RATE_HZ: std::ops::RangeInclusive<f64> = 2e-4..=1e7;
/// Over a hundred days.
pub const SECONDS: f64 = 1e7;
/// A header, sidecar, marker file, sheet or transcript.
pub const HEADER_BYTES: u64 = 64 << 20;
/// A file that is read whole, and what a compressed one unpacks to.
pub const WHOLE_BYTES: u64 = 4 << 30;
/// Of a sheet, with the empty ones between the others.
const CELLS: usize = 1 << 25;

pub fn cells(count: usize) -> Result<usize> {
    if count > CELLS {
        let message = format!("it has {count} cells, and at most {CELLS} are read");
        return Err(Error::input("too_large", message));
    }
    Ok(count)
}

pub fn require_bytes(what: &str, bytes: u64, limit: u64) -> Result<()> {
    if bytes > limit {
        return Err(Error::input("too_large", format!("{what} has more than {} MiB", limit >> 20)));
    }
    Ok(())
}

pub fn channels(count: usize) -> Result<usize> {
    match count {
        0 => Err(Error::input("empty", "it has no channels")),
        1..=CHANNELS => Ok(count),
        _ => Err(Error::input(
            "too_large",
            format!("it has {count} channels, and at most {CHANNELS} are read"),
        )),
    }
}

pub fn rate(rate_hz: f64) -> Result<f64> {
    if RATE_HZ.contains(&rate_hz) {
        Ok(rate_hz)
    } else {
        Err(Error::input("corrupt", format!("it states a rate of {rate_hz:e} Hz")))
    }
}
