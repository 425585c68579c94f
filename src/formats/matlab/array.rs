//! A plain MATLAB array as a recording. Its longer side is time.

use super::{Array, Record, Value};
use crate::base::error::{Error, Result, suggest};
use crate::formats::signals::{Signals, numbered};
use crate::formats::{Hints, limits};
use crate::recording::Recording;

const RATES: [&str; 8] =
    ["samplingrate", "samplerate", "eegsamplingrate", "srate", "fs", "sfreq", "fsample", "rate"];
const LABELS: [&str; 6] =
    ["labels", "label", "channels", "chnames", "channelnames", "channellabels"];

/// The variables and the fields of single structures, the latter as `name.field`.
fn flattened(record: &Record) -> Vec<(String, &Value)> {
    let mut all = Vec::new();
    for (name, value) in &record.0 {
        match value {
            Value::Records(records) if records.len() == 1 => {
                for (field, value) in flattened(&records[0]) {
                    all.push((format!("{name}.{field}"), value));
                }
            }
            _ => all.push((name.clone(), value)),
        }
    }
    all
}

/// The named array, or else the one that is far larger than all others.
fn signal<'a>(all: &'a [(String, &Value)], wanted: Option<&str>) -> Result<&'a Array> {
    let count = |array: &Array| array.dims[0] * array.dims[1];
    let mut arrays = Vec::new();
    for (name, value) in all {
        if let Value::Numbers(array) = value
            && array.dims.len() == 2
            && count(array) > 1
        {
            arrays.push((name, array));
        }
    }
    arrays.sort_by_key(|(_, array)| std::cmp::Reverse(count(array)));

    if let Some(wanted) = wanted {
        let Some((_, array)) = arrays.iter().find(|(name, _)| *name == wanted) else {
            let hint = suggest(wanted, arrays.iter().map(|(name, _)| name));
            return Err(Error::input(
                "unknown_variable",
                format!("it has no array `{wanted}`{hint}"),
            ));
        };
        return Ok(array);
    }

    match arrays[..] {
        [(first, largest), (second, next), ..] if 2 * count(next) > count(largest) => {
            let why =
                format!("the signal could be `{first}` or `{second}`; set the source's `variable`");
            Err(Error::input("unknown_variable", why))
        }
        [(_, array), ..] => Ok(array),
        [] => Err(Error::input("empty", "it has no two-dimensional array of numbers")),
    }
}

pub(super) fn read(variables: &Record, hints: &Hints) -> Result<Recording> {
    let all = flattened(variables);
    let called = |names: &'static [&str]| {
        let plain =
            |name: &str| name.rsplit('.').next().unwrap_or(name).replace('_', "").to_lowercase();
        all.iter()
            .filter(move |(name, _)| names.contains(&plain(name).as_str()))
            .map(|(_, value)| *value)
    };

    let array = signal(&all, hints.variable.as_deref())?;
    let count = limits::channels(array.dims[0].min(array.dims[1]))?;
    let mut signals = Signals::default();
    let rate_hz = hints.rate(called(&RATES).find_map(Value::number), &mut signals.findings)?;

    let labels = called(&LABELS).find_map(|value| match value {
        Value::Texts(texts) if texts.len() == count => Some(texts.clone()),
        _ => None,
    });
    for label in labels.unwrap_or_else(|| (0..count).map(numbered).collect()) {
        signals.add(&label, "", rate_hz, None)?;
    }

    // The first dimension runs fastest, so if it is time, one channel follows another.
    let raster = array.raster(vec![1.0; count], array.dims[0] > count)?;
    signals.of_raster("matlab", raster, Vec::new())
}
