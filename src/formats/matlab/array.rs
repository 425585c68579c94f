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
            Value::Records(records) if records.len() == 1 => all.extend(
                flattened(&records[0])
                    .into_iter()
                    .map(|(field, value)| (format!("{name}.{field}"), value)),
            ),
            _ => all.push((name.clone(), value)),
        }
    }
    all
}

/// The named array, or else the one that is far larger than all others.
fn signal<'a>(all: &'a [(String, &Value)], wanted: Option<&str>) -> Result<&'a Array> {
    let matrix = |(name, value): &'a (String, &Value)| match value {
        Value::Numbers(array) if array.dims.len() == 2 => {
            Some((name, array, array.dims[0] * array.dims[1]))
        }
        _ => None,
    };
    let mut arrays: Vec<_> =
        all.iter().filter_map(matrix).filter(|(.., count)| *count > 1).collect();
    arrays.sort_by_key(|(.., count)| std::cmp::Reverse(*count));
    let unclear = |why: String| Error::input("unknown_variable", why);
    match (wanted, &arrays[..]) {
        (Some(wanted), _) => {
            (arrays.iter().find(|(name, ..)| *name == wanted).map(|(_, array, _)| *array))
                .ok_or_else(|| {
                    unclear(format!(
                        "it has no array `{wanted}`{}",
                        suggest(wanted, arrays.iter().map(|(name, ..)| name))
                    ))
                })
        }
        (None, [(first, _, most), (second, _, next), ..]) if 2 * next > *most => Err(unclear(
            format!("the signal could be `{first}` or `{second}`; set the source's `variable`"),
        )),
        (None, [(_, array, _), ..]) => Ok(array),
        (None, []) => Err(Error::input("empty", "it has no two-dimensional array of numbers")),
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
    let (array, mut signals) = (signal(&all, hints.variable.as_deref())?, Signals::default());
    let (count, rate_hz) = (
        limits::channels(array.dims[0].min(array.dims[1]))?,
        hints.rate(called(&RATES).find_map(Value::number), &mut signals.findings)?,
    );
    let labels = called(&LABELS).find_map(|value| {
        if let Value::Texts(texts) = value {
            Some(texts).filter(|texts| texts.len() == count)
        } else {
            None
        }
    });
    for at in 0..count {
        signals.add(
            &labels.map_or_else(|| numbered(at), |labels| labels[at].clone()),
            "",
            rate_hz,
            None,
        )?;
    }
    signals.of_raster("matlab", array.raster(vec![1.0; count], array.dims[0] > count)?, Vec::new())
}
