//! Curry: a file of floats or of text, described by the files beside it. Their comments and
//! history, which may name people, are never used.
//!
//! | Version | Samples | Parameters | Labels | Events |
//! |---|---|---|---|---|
//! | 7 | `a.dat` | `a.dap` | `a.rs3` | `a.cef` or `a.ceo` |
//! | 8, 9 | `a.cdt` | `a.cdt.dpa` or `.dpo` | among the parameters | `a.cdt.cef` or `.ceo` |

mod blocks;
mod channels;
mod events;

use std::sync::Arc;

use bytes::Bytes;
use chrono::{NaiveDate, NaiveTime};

use self::blocks::Blocks;
use super::binary::{Number, corrupt};
use super::raster::{Breaks, Raster};
use super::signals::{Signals, add_named_triggers, is_trigger};
use super::{File, Input, limits, parts, text};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, Recording};

/// The extensions of a recording's files in version 7, and what follows `.cdt` in later ones.
pub const OLDER: &[&str] = &["dap", "dat", "rs3", "cef", "ceo"];
pub const NEWER: &[&str] = &["dpa", "dpo", "cef", "ceo"];

/// The block that describes the data file.
const DATA: &str = "DATA_PARAMETERS";
/// The `DataGuid` of compressed data.
const COMPRESSED: &str = "{2912E8D8-F5C8-4E25-A8E7-A1385967DA09}";

/// Whether a `.dat` file, which could be any table, is Curry's.
pub fn owns(path: &str, companions: &[String]) -> bool {
    parts(path).2 == "dat" && companions.iter().any(|other| parts(other).2 == "dap")
}

pub fn read(input: &Input) -> Result<Recording> {
    let parameters = blocks(required(input, &["dap", "dpa", "dpo"], "parameter")?.as_ref())?;
    let labels = input.own(&["rs3"])?.map(|file| blocks(file.as_ref())).transpose()?;
    let data = required(input, &["cdt", "dat"], "data")?;
    if !parameters.names.iter().any(|name| name == DATA) {
        return Err(Error::input("unknown_format", "its parameter file is not Curry's"));
    }
    if parameters.number(DATA, "FrequencyDomain").is_some_and(|flag| flag != 0.0) {
        return Err(Error::input("unknown_format", "it holds spectra, and no signals"));
    }

    let mut signals = Signals::default();
    let rate_hz = rate_hz(&parameters, &mut signals.findings)?;
    let labels = labels.as_ref().unwrap_or(&parameters);
    let gains = channels::add(&parameters, labels, rate_hz, &mut signals)?;
    let (raster, trials) = open_data(&parameters, data, gains, &mut signals.findings)?;

    let mut recording = signals.of_raster("curry", raster, trials)?;
    recording.events = events::of_trials(&parameters, &recording.segments);
    recording.events.extend(events::of_bad_blocks(&parameters, rate_hz));
    date(&mut recording, &parameters);

    // The event file repeats the trigger channel. Once edited it is `.cef`, and the original `.ceo`.
    if let Some(file) = input.own(&["cef", "ceo"])? {
        recording.events.extend(events::of_file(file.as_ref(), rate_hz, &mut recording.findings)?);
    } else {
        let is_one = |&at: &usize| is_trigger(&recording.channels[at].name);
        let triggers: Vec<usize> = (0..recording.channels.len()).filter(is_one).collect();
        add_named_triggers(&mut recording, &triggers)?;
    }
    Ok(recording)
}

fn required(input: &Input, extensions: &[&str], role: &str) -> Result<Arc<dyn File>> {
    input.own(extensions)?.ok_or_else(|| {
        let message = format!(
            "its {role} file is not beside it; Curry's `a.cdt` goes with `a.cdt.dpa` or \
             `a.cdt.dpo`, and `a.dap` with `a.dat`"
        );
        Error::input("missing_file", message)
    })
}

fn blocks(file: &dyn File) -> Result<Blocks> {
    Ok(Blocks::parse(&text::decode(&file.whole("a header", limits::HEADER_BYTES)?)))
}

/// The interval decides, as in Curry's own reader. It is rounded, so a rate that fits it is taken.
fn rate_hz(parameters: &Blocks, findings: &mut Vec<Finding>) -> Result<f64> {
    let positive = |key| parameters.number(DATA, key).filter(|&number| number > 0.0);
    let by_interval_hz = positive("SampleTimeUsec").map(|interval_us| 1e6 / interval_us);

    match (positive("SampleFreqHz"), by_interval_hz) {
        (Some(stated_hz), Some(rate_hz)) if (stated_hz - rate_hz).abs() > 1e-4 * stated_hz => {
            let message = format!(
                "it is read at the {rate_hz} Hz of its `SampleTimeUsec`, \
                 and not at the {stated_hz} Hz of its `SampleFreqHz`"
            );
            findings.push(Finding::warning("rate_differs", message));
            Ok(rate_hz)
        }
        (Some(rate_hz), _) | (None, Some(rate_hz)) => Ok(rate_hz),
        (None, None) => Err(corrupt("its parameters state no sampling rate")),
    }
}

/// The samples, and where their trials begin.
fn open_data(
    parameters: &Blocks,
    data: Arc<dyn File>,
    gains: Vec<f64>,
    findings: &mut Vec<Finding>,
) -> Result<(Raster, Breaks)> {
    let is = |key, value: &str| parameters.text(DATA, key).eq_ignore_ascii_case(value);
    let count = |key| parameters.number(DATA, key).map(|count| count as u64).filter(|&n| n > 0);

    let planar = is("DataSampOrder", "CHAN");
    let is_text = is("DataFormat", "ASCII") || is("DataByteOrder", "ASCII");
    let is_float = ["FLOAT", "6", ""].iter().any(|format| is("DataFormat", format));
    if is("DataGuid", COMPRESSED) || !(is_text || is_float) {
        let message = "its samples are compressed, or are neither floats nor text; \
                       save it from Curry in the format Raw Float";
        return Err(Error::input("unknown_format", message));
    }

    let row = (!planar).then_some(gains.len());
    let data = if is_text { floats_of_text(parameters, data.as_ref(), row)? } else { data };
    let bytes = data.size();
    let big_endian = !is_text && is("DataByteOrder", "MOTOROLA");
    let mut raster = Raster::new(data, Number::F32, gains).laid_out(big_endian, planar);

    let Some(per_trial) = count("NumSamples") else {
        raster.add(0, None, findings)?;
        return Ok((raster, Breaks::new()));
    };
    let trials = count("NumTrials").unwrap_or(1);
    if planar {
        // The first trial that the file lacks ends this with an error.
        for _ in 0..trials {
            raster.add(raster.frames() as u64 * raster.frame_bytes(), Some(per_trial), findings)?;
        }
    } else {
        raster.add(0, Some(per_trial.saturating_mul(trials)), findings)?;
    }

    let frames = raster.frames();
    let held = bytes / raster.frame_bytes();
    if held > frames as u64 {
        let message = format!(
            "its parameters state {frames} samples, and its data has room for {held}; \
             the stated ones are read"
        );
        findings.push(Finding::warning("trailing_data", message));
    }

    let firsts = (0..frames).step_by(per_trial as usize);
    Ok((raster, firsts.map(|first| (first, None)).collect()))
}

/// Numbers as text, turned into a file of floats. Each line but the last has `row` of them.
fn floats_of_text(
    parameters: &Blocks,
    data: &dyn File,
    row: Option<usize>,
) -> Result<Arc<dyn File>> {
    let content = text::decode(&data.whole("a data file of text", limits::WHOLE_BYTES)?);
    let skipped = |key| parameters.number(DATA, key).unwrap_or(0.0) as usize;
    let skipped_columns = skipped("NumColumnsSkip");
    let lines = (1..).zip(content.lines()).skip(skipped("NumLinesSkip"));
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty()).peekable();

    let mut floats = Vec::new();
    while let Some((position, line)) = lines.next() {
        let cells = line.split_whitespace().skip(skipped_columns);
        let values: Option<Vec<f64>> = cells.map(text::number).collect();
        let is_last = lines.peek().is_none();
        let fits = |count: usize| row.is_none_or(|row| count == row || (is_last && count < row));

        let Some(values) = values.filter(|values| fits(values.len())) else {
            return Err(corrupt(format!("line {position} of its data is no whole row of numbers")));
        };
        floats.extend(values.into_iter().flat_map(|value| (value as f32).to_le_bytes()));
    }
    Ok(Arc::new(Bytes::from(floats)))
}

/// The day and the time are taken each by itself, since converted files have nonsense for a time.
fn date(recording: &mut Recording, parameters: &Blocks) {
    let keys = ["Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec"];
    let field = |key| parameters.text(DATA, &format!("Start{key}")).parse().unwrap_or(u32::MAX);
    let [year, month, day, hour, minute, second, millisecond] = keys.map(field);

    let year = i32::try_from(year).ok();
    recording.facts.day = year.and_then(|year| NaiveDate::from_ymd_opt(year, month, day));
    recording.started = NaiveTime::from_hms_milli_opt(hour, minute, second, millisecond)
        .filter(|_| recording.facts.day.is_some());
}
