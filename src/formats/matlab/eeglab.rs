//! An EEGLAB dataset, with its samples inside or in a file beside it.

use super::{Record, Value};
use crate::base::error::{Error, Result};
use crate::formats::binary::{Number, corrupt};
use crate::formats::raster::Raster;
use crate::formats::signals::{Signals, add_unlisted_triggers, is_eeg, numbered};
use crate::formats::{Input, limits};
use crate::recording::{Event, Finding, Recording, electrodes};

/// The extensions of a data file.
pub const DATA: &[&str] = &["fdt", "dat"];

fn add_channels(dataset: &Record, count: usize, rate_hz: f64, signals: &mut Signals) -> Result<()> {
    let locations = dataset.records("chanlocs");
    for at in 0..count {
        let field = |name| locations.get(at)?.get(name).text().filter(|text| !text.is_empty());
        let label = field("labels").unwrap_or_else(|| numbered(at));
        // Importers often call every channel EEG.
        let eeg = field("type").and_then(|kind| is_eeg(&kind));
        let eeg = eeg.map(|eeg| eeg && !electrodes::is_auxiliary(&label));
        signals.add(&label, "µV", rate_hz, eeg)?;
    }
    Ok(())
}

fn data_file(
    input: &Input,
    name: &str,
    channels: usize,
    frames: usize,
    findings: &mut Vec<Finding>,
) -> Result<Raster> {
    let Some(file) = input.named(name, DATA, findings)? else {
        let message = format!("its data file `{name}` is not beside it");
        return Err(Error::input("missing_file", message));
    };

    // The older `.dat` holds one channel after another.
    let planar = name.to_lowercase().ends_with(".dat");
    let mut raster = Raster::new(file, Number::F32, vec![1.0; channels]).laid_out(false, planar);
    raster.add(0, Some(frames as u64), findings)?;
    Ok(raster)
}

/// Each trial is a segment, and so is each stretch between boundaries.
pub(super) fn read(dataset: &Record, input: &Input) -> Result<Recording> {
    let number = |name: &str| {
        dataset.get(name).number().ok_or_else(|| corrupt(format!("its `{name}` is not a number")))
    };
    let rate_hz = number("srate")?;
    let count = limits::channels(number("nbchan")? as usize)?;
    let points = number("pnts")? as usize;
    let trials = number("trials").unwrap_or(1.0).max(1.0) as usize;

    let mut signals = Signals::default();
    add_channels(dataset, count, rate_hz, &mut signals)?;
    let raster = match dataset.get("data") {
        Value::Numbers(array) if array.dims.first() == Some(&count) => {
            array.raster(vec![1.0; count], false)?
        }
        Value::Texts(names) if !names.is_empty() => {
            let frames = points.saturating_mul(trials);
            data_file(input, &names[0], count, frames, &mut signals.findings)?
        }
        _ => {
            let why = format!("its `data` is neither {count} rows of numbers nor a file's name");
            return Err(corrupt(why));
        }
    };

    let trial_starts = (0..raster.frames()).step_by(points.max(1)).take(trials);
    let mut breaks: Vec<_> = trial_starts.map(|frame| (frame, None)).collect();
    let mut events = Vec::new();
    let mut untimed = 0;
    for event in dataset.records("event") {
        let Some(description) = event.get("type").text() else { continue };
        let Some(latency) = event.get("latency").number() else {
            untimed += 1;
            continue;
        };
        // Latencies count from 1.
        let frame = latency - 1.0;

        let is_boundary = ["boundary", "-99"].contains(&description.as_str());
        if is_boundary {
            breaks.push((frame.ceil() as usize, None));
        }
        // A boundary's duration is that of the samples which were cut out.
        let frames = event.get("duration").number().filter(|&frames| frames > 1.0 && !is_boundary);
        let duration_s = frames.unwrap_or(0.0) / rate_hz;
        events.push(Event { onset_s: frame / rate_hz, duration_s, description });
    }

    if untimed > 0 {
        let message = format!("{untimed} events have no latency, and are left out");
        signals.findings.push(Finding::warning("left_out", message));
    }
    let mut recording = Recording { events, ..signals.of_raster("eeglab", raster, breaks)? };
    add_unlisted_triggers(&mut recording)?;
    Ok(recording)
}
