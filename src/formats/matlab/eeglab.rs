//! An EEGLAB dataset, with its samples inside or in a file beside it.

use super::{Record, Value};
use crate::base::error::{Error, Result};
use crate::formats::binary::{Number, corrupt};
use crate::formats::raster::Raster;
use crate::formats::signals::{Signals, is_eeg, numbered};
use crate::formats::{Input, limits};
use crate::recording::{Event, Recording, electrodes};

pub const DATA: &[&str] = &["fdt", "dat"];

pub(super) fn read(dataset: &Record, input: &Input) -> Result<Recording> {
    let number = |name: &str| {
        dataset.get(name).number().ok_or_else(|| corrupt(format!("its `{name}` is not a number")))
    };
    let (rate_hz, count, mut signals) =
        (number("srate")?, limits::channels(number("nbchan")? as usize)?, Signals::default());
    let (points, trials) =
        (number("pnts")? as usize, number("trials").unwrap_or(1.0).max(1.0) as usize);
    for at in 0..count {
        let field = |name| {
            dataset
                .records("chanlocs")
                .get(at)
                .and_then(|channel| channel.get(name).text())
                .filter(|text| !text.is_empty())
        };
        let label = field("labels").unwrap_or_else(|| numbered(at));
        // Importers often call every channel EEG.
        signals.add(
            &label,
            "µV",
            rate_hz,
            field("type")
                .and_then(|kind| is_eeg(&kind))
                .map(|eeg| eeg && !electrodes::is_auxiliary(&label)),
        )?;
    }
    let raster = match dataset.get("data") {
        Value::Numbers(array) if array.dims.first() == Some(&count) => {
            array.raster(vec![1.0; count], false)?
        }
        Value::Texts(names) if !names.is_empty() => {
            let missing = || {
                Error::input(
                    "missing_file",
                    format!("its data file `{}` is not beside it", names[0]),
                )
            };
            let file = input.named(&names[0], DATA, &mut signals.findings)?.ok_or_else(missing)?;
            // The older `.dat` holds one channel after another.
            let mut raster = Raster::new(file, Number::F32, vec![1.0; count])
                .laid_out(false, names[0].to_lowercase().ends_with(".dat"));
            raster
                .add(0, Some(points.saturating_mul(trials) as u64), &mut signals.findings)
                .map(|()| raster)?
        }
        _ => {
            return Err(corrupt(format!(
                "its `data` is neither {count} rows of numbers nor a file's name"
            )));
        }
    };
    let mut breaks: Vec<_> = (0..raster.frames())
        .step_by(points.max(1))
        .take(trials)
        .map(|frame| (frame, None))
        .collect();
    let mut events = Vec::new();
    for event in dataset.records("event") {
        let (Some(description), Some(latency)) =
            (event.get("type").text(), event.get("latency").number())
        else {
            continue;
        };
        // A boundary's duration is that of the samples which were cut out.
        let boundary = ["boundary", "-99"].contains(&description.as_str());
        breaks.extend(boundary.then_some(((latency - 1.0).ceil() as usize, None)));
        let duration_s = event
            .get("duration")
            .number()
            .filter(|&frames| frames > 1.0 && !boundary)
            .unwrap_or(0.0)
            / rate_hz;
        events.push(Event { onset_s: (latency - 1.0) / rate_hz, duration_s, description });
    }
    Ok(Recording { events, ..signals.of_raster("eeglab", raster, breaks)? })
}
