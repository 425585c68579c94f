//! Nihon Kohden: the samples in `.EEG`, the electrodes' names in `.21E`, and events in `.LOG`. The
//! patient's file, `.PNT`, is never opened.

mod blocks;
mod electrodes;
mod log;

use self::blocks::Block;
use self::electrodes::Electrodes;
use super::binary::Number;
use super::records::{Records, Scale};
use super::signals::{Signals, add_named_triggers};
use super::{File, Input, pauses};
use crate::base::error::{Error, Result, Within};
use crate::recording::{Finding, Recording};

/// The extensions of the file of names, and of the log.
pub const NAMES: &str = "21e";
const LOG: &str = "log";
pub const COMPANIONS: &[&str] = &[NAMES, LOG];

/// How the name of the device begins, with which each of its files begins.
const DEVICES: [&str; 3] = ["EEG-", "QI-403A", "DAE-2100"];

fn is_own(file: &dyn File) -> Result<bool> {
    let head = file.read_one(0..file.size().min(16))?;
    Ok(DEVICES.iter().any(|device| head.starts_with(device.as_bytes())))
}

pub fn read(input: &Input) -> Result<Recording> {
    if !is_own(input.file.as_ref())? {
        let message = "it is not Nihon Kohden's; BrainVision's `.eeg` is read through its `.vhdr`, \
                       and of Neuroscan's files only the continuous `.cnt` is read";
        return Err(Error::input("unknown_format", message));
    }

    let mut signals = Signals::default();
    let blocks = blocks::read(input.file.as_ref(), &mut signals.findings)?;
    let Block { codes, rate_hz, begun, .. } = &blocks[0];
    let electrodes = Electrodes::read(input.own(&[NAMES])?.as_deref(), &mut signals.findings)?;

    let mut records = Records::new(input.file.clone());
    for &code in codes {
        let (label, eeg) = electrodes.describe(code);
        signals.add(&label, "µV", *rate_hz, eeg)?;
        records.add_channel(Number::U16, 1, electrodes::scale(code));
    }
    // Each frame ends with the state of the marker inputs.
    signals.add("Marker", "", *rate_hz, Some(false))?;
    records.add_channel(Number::U16, 1, Scale::NONE);

    let runs = blocks.iter().map(|block| block.run).collect();
    let mut recording = records.into_recording("nihon_kohden", signals, runs, 1.0 / rate_hz)?;
    add_named_triggers(&mut recording, &[codes.len()])?;

    match input.own(&[LOG])? {
        Some(file) if is_own(file.as_ref())? => {
            let logged = log::events(file.as_ref(), &mut recording.findings).within("its log")?;
            recording.events.extend(logged);
        }
        _ => {
            let message = "it has no `.LOG` file from its device, and so lacks the logged events";
            recording.findings.push(Finding::warning("missing_file", message));
        }
    }

    let since_first_s = |block: &Block| Some((block.begun? - (*begun)?).as_seconds_f64());
    pauses::restore(&mut recording, blocks[1..].iter().map(since_first_s));
    Ok(recording.begun(*begun))
}
