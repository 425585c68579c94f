//! A MATLAB array as a recording: channels and time, with or without trials. FieldTrip's structures
//! are read this way too. Each trial is a segment.

use std::sync::Arc;

use bytes::Bytes;

use super::{Array, Record, Value};
use crate::base::error::{Error, Result, suggest};
use crate::formats::binary::{Number, corrupt, finite};
use crate::formats::eeg_table::timing::Timing;
use crate::formats::raster::{Breaks, Raster};
use crate::formats::signals::{Signals, add_named_triggers, is_trigger, numbered};
use crate::formats::{Hints, doubts, limits};
use crate::recording::{Finding, Recording, electrodes};

const RATES: [&str; 8] =
    ["samplingrate", "samplerate", "eegsamplingrate", "srate", "fs", "sfreq", "fsample", "rate"];
const LABELS: [&str; 6] =
    ["labels", "label", "channels", "chnames", "channelnames", "channellabels"];
const TIMES: [&str; 5] = ["t", "time", "times", "timestamps", "timevec"];

/// A variable, or a field of a single structure as `name.field`.
struct Variable<'a> {
    name: String,
    value: &'a Value,
}

impl Variable<'_> {
    /// The structure that it is a field of, and its own name.
    fn parts(&self) -> (&str, &str) {
        self.name.rsplit_once('.').unwrap_or(("", &self.name))
    }

    fn is_called(&self, names: &[&str]) -> bool {
        names.contains(&self.parts().1.replace('_', "").to_lowercase().as_str())
    }
}

fn flattened(record: &Record) -> Vec<Variable<'_>> {
    let mut all = Vec::new();
    for (name, value) in &record.0 {
        match value {
            Value::Records(records) if records.len() == 1 => {
                for field in flattened(&records[0]) {
                    all.push(Variable { name: format!("{name}.{}", field.name), ..field });
                }
            }
            _ => all.push(Variable { name: name.clone(), value }),
        }
    }
    all
}

/// The values of these names, those in the signal's own structure first. FieldTrip keeps the rate
/// of the original file in another.
fn called<'a>(all: &[Variable<'a>], signal: &Variable, names: &[&str]) -> Vec<&'a Value> {
    let mut found: Vec<&Variable> = all.iter().filter(|own| own.is_called(names)).collect();
    found.sort_by_key(|own| own.parts().0 != signal.parts().0);
    found.into_iter().map(|own| own.value).collect()
}

/// How many numbers the largest array in a value has; of cells, how many they have together.
fn size(value: &Value) -> usize {
    match value {
        Value::Numbers(array) => array.count(),
        Value::Cells(cells) => cells.iter().map(size).sum(),
        Value::Records(records) => {
            let fields = records.iter().flat_map(|record| &record.0);
            fields.map(|(_, value)| size(value)).max().unwrap_or(0)
        }
        Value::Texts(_) | Value::Other => 0,
    }
}

/// The named array, or else FieldTrip's `trial`, or else the one that is by far the largest.
fn signal<'a, 'b>(all: &'a [Variable<'b>], wanted: Option<&str>) -> Result<&'a Variable<'b>> {
    let mut arrays: Vec<&Variable> = all.iter().filter(|own| size(own.value) > 1).collect();
    arrays.sort_by_cached_key(|own| std::cmp::Reverse(size(own.value)));

    if let Some(wanted) = wanted {
        let trial = format!("{wanted}.trial");
        let Some(found) = arrays.iter().find(|own| own.name == wanted || own.name == trial) else {
            let hint = suggest(wanted, arrays.iter().map(|own| &own.name));
            let why = format!("it has no array `{wanted}`{hint}");
            return Err(Error::input("unknown_variable", why));
        };
        return Ok(found);
    }

    if arrays.iter().any(|own| is_fieldtrip(own)) {
        arrays.retain(|own| is_fieldtrip(own));
    }
    arrays.retain(|own| !own.is_called(&TIMES));
    match arrays[..] {
        [largest, next, ..] if 2 * size(next.value) > size(largest.value) => {
            let why = format!(
                "the signal could be `{}` or `{}`; set the source's `variable`",
                largest.name, next.name
            );
            Err(Error::input("unknown_variable", why))
        }
        [largest, ..] => Ok(largest),
        [] => Err(Error::input("empty", "it has no array of numbers that could be the signal")),
    }
}

fn is_fieldtrip(variable: &Variable) -> bool {
    variable.parts().1 == "trial" && matches!(variable.value, Value::Cells(_))
}

/// The rate of FieldTrip's `time`, which has each trial's seconds.
fn fieldtrip_rate_hz(time: &Value) -> Option<f64> {
    let Value::Cells(trials) = time else { return None };
    let Value::Numbers(first) = trials.first()? else { return None };
    let times_s = first.decoded(|time_s| time_s);
    let rate_hz = (times_s.len() as f64 - 1.0) / (times_s.last()? - times_s[0]);
    Some((rate_hz * 1e6).round() / 1e6)
}

/// A signal's samples, and the first frame of each trial.
struct Frames {
    raster: Raster,
    trial_starts: Vec<usize>,
}

impl Frames {
    /// `values` has frame after frame.
    fn of_trials(values: &[f32], channels: usize, trial_starts: Vec<usize>) -> Result<Self> {
        let bytes: Bytes = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        let gains = vec![1.0; limits::channels(channels)?];
        let mut raster = Raster::new(Arc::new(bytes), Number::F32, gains);
        raster.add(0, None, &mut Vec::new())?;
        Ok(Self { raster, trial_starts })
    }

    /// Each cell is a trial of channels by samples.
    fn of_cells(cells: &[Value]) -> Result<Self> {
        let mut channels = None;
        let mut values = Vec::new();
        let mut trial_starts = Vec::new();
        for cell in cells {
            let misfit = || corrupt("its trials are not all arrays of the same channels");
            let Value::Numbers(array) = cell else { return Err(misfit()) };
            let [rows, _] = array.dims[..] else { return Err(misfit()) };
            if *channels.get_or_insert(rows) != rows {
                return Err(misfit());
            }

            trial_starts.push(values.len() / limits::channels(rows)?);
            values.extend(array.decoded(finite));
        }
        Self::of_trials(&values, channels.unwrap_or(0), trial_starts)
    }

    /// The longer side is time, unless it is the one that has a label for each place.
    fn of_matrix(
        array: &Array,
        [rows, columns]: [usize; 2],
        lengths: &Lengths,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let sides = [rows.min(columns), rows.max(columns)];
        let labelled = sides.into_iter().find(|side| lengths.labels.contains(side) && *side > 1);
        // A label for each sample names its class.
        let labelled = labelled.filter(|&side| side <= 300);
        if labelled.is_none() {
            findings.extend(doubts::unclear_direction(sides[0], sides[1]));
        }

        // The first dimension runs fastest, so if it is time, one channel follows another.
        let channels = limits::channels(labelled.unwrap_or(sides[0]))?;
        let raster = array.raster(vec![1.0; channels], rows != channels)?;
        Ok(Self { raster, trial_starts: Vec::new() })
    }

    /// Time is the side that fits the times, or else the longest. Channels are the side that fits
    /// the labels, or else where EEGLAB and MNE have them: next to time, and before it if possible.
    fn of_epochs(
        array: &Array,
        dims: [usize; 3],
        lengths: &Lengths,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let by_time = |&axis: &usize| (lengths.times.contains(&dims[axis]), dims[axis]);
        let time = (0..3).max_by_key(by_time).expect("there are three axes");
        let mut others = [[1, 2], [0, 2], [1, 0]][time];
        let labelled = others.map(|axis| lengths.labels.contains(&dims[axis]));
        if labelled == [false, true] {
            others.reverse();
        }

        let [channel, trial] = others;
        if labelled[0] == labelled[1] {
            let message = format!(
                "its array has three dimensions, which are taken for {} channels, {} samples and \
                 {} trials; a variable `labels` with the channels' names settles that",
                dims[channel], dims[time], dims[trial]
            );
            findings.push(Finding::warning("assumed_layout", message));
        }

        let stored = array.decoded(finite);
        let strides = [1, dims[0], dims[0] * dims[1]];
        let mut values = Vec::with_capacity(stored.len());
        for frame in 0..dims[trial] * dims[time] {
            let start = frame / dims[time] * strides[trial] + frame % dims[time] * strides[time];
            values.extend((0..dims[channel]).map(|at| stored[start + at * strides[channel]]));
        }
        let trial_starts = (0..dims[trial]).map(|at| at * dims[time]).collect();
        Self::of_trials(&values, dims[channel], trial_starts)
    }

    fn of(signal: &Variable, lengths: &Lengths, findings: &mut Vec<Finding>) -> Result<Self> {
        let refusal = |what: &str| {
            let name = &signal.name;
            let why = format!(
                "`{name}` {what}; save an array of channels by samples, \
                 or set the source's `variable`"
            );
            Err(Error::input("unknown_variable", why))
        };

        let array = match signal.value {
            Value::Numbers(array) => array,
            Value::Cells(cells) if is_fieldtrip(signal) => return Self::of_cells(cells),
            _ => return refusal("holds its numbers in cells or in several structures"),
        };
        let sides: Vec<usize> = array.dims.iter().copied().filter(|&side| side > 1).collect();
        match sides[..] {
            [samples] => Self::of_matrix(array, [1, samples], lengths, findings),
            [rows, columns] => Self::of_matrix(array, [rows, columns], lengths, findings),
            [rows, columns, pages] => {
                Self::of_epochs(array, [rows, columns, pages], lengths, findings)
            }
            _ => refusal(&format!("has {} dimensions", sides.len())),
        }
    }
}

/// The lengths of the lists beside a signal, which tell its sides apart.
struct Lengths {
    labels: Vec<usize>,
    times: Vec<usize>,
}

/// The pauses that a time for each of so many frames gives.
fn pauses(times: &[&Value], frames: usize, rate_hz: f64, findings: &mut Vec<Finding>) -> Breaks {
    let stamps = times.iter().find_map(|value| match value {
        Value::Numbers(array) if array.count() == frames => Some(array.decoded(|time| time)),
        _ => None,
    });
    let stamps = stamps.filter(|stamps| stamps.iter().all(|stamp| stamp.is_finite()));
    let stamps = stamps.unwrap_or_default();

    // Times that go up by one may count the samples.
    let counts = stamps.array_windows().all(|[before, after]| after - before == 1.0);
    match Timing::new(&stamps, false, Some(rate_hz)) {
        Some(timing) if !counts => {
            timing.report(rate_hz, findings);
            timing.breaks(0.0)
        }
        _ => Breaks::new(),
    }
}

/// Leaves out the numbered channels that are no EEG by a list of electrodes under any other name,
/// such as EEGLAB's `chanlocs`.
fn leave_out_listed(all: &[Variable], signals: &mut Signals) {
    let count = signals.channels.len();
    let found = all.iter().find_map(|variable| {
        let labels: Vec<String> = match variable.value {
            Value::Texts(texts) if texts.len() == count => texts.clone(),
            Value::Records(records) if records.len() == count => {
                records.iter().map(|own| own.get("labels").text()).collect::<Option<_>>()?
            }
            _ => return None,
        };
        let sites = labels.iter().filter(|label| electrodes::names_a_site(label)).count();
        (2 * sites > count).then_some((&variable.name, labels))
    });
    let Some((list, labels)) = found else { return };

    for (channel, label) in signals.channels.iter_mut().zip(labels) {
        if electrodes::is_auxiliary(&label) {
            channel.primary = false;
            let message =
                format!("`{}` is `{label}` in `{list}`, and is not taken for EEG", channel.name);
            signals.findings.push(Finding::warning("left_out", message));
        }
    }
}

pub(super) fn read(variables: &Record, hints: &Hints) -> Result<Recording> {
    let all = flattened(variables);
    let signal = signal(&all, hints.variable.as_deref())?;
    let times = called(&all, signal, &TIMES);
    let mut label_lists = Vec::new();
    for value in called(&all, signal, &LABELS) {
        if let Value::Texts(texts) = value {
            label_lists.push(texts);
        }
    }

    let mut signals = Signals::default();
    let lengths = Lengths {
        labels: label_lists.iter().map(|labels| labels.len()).collect(),
        times: times.iter().map(|value| size(value)).collect(),
    };
    let Frames { raster, trial_starts } = Frames::of(signal, &lengths, &mut signals.findings)?;

    // FieldTrip's `time` is always the signal's, while a stated rate may be the original file's.
    let stated_hz = called(&all, signal, &RATES).into_iter().find_map(Value::number);
    let timed_hz = times.iter().copied().find_map(fieldtrip_rate_hz);
    let overrules = |timed_hz: &f64| {
        let differs = stated_hz.is_some_and(|stated_hz| (stated_hz / timed_hz - 1.0).abs() > 0.01);
        is_fieldtrip(signal) && differs && limits::rate(*timed_hz).is_ok()
    };
    let own_hz = timed_hz.filter(overrules).or(stated_hz).or(timed_hz);
    let rate_hz = hints.rate(own_hz, &mut signals.findings)?;

    let count = raster.gains.len();
    let labels = label_lists.into_iter().find(|labels| labels.len() == count).cloned();
    let is_numbered = labels.is_none();
    let labels = labels.unwrap_or_else(|| (0..count).map(numbered).collect());
    for label in &labels {
        signals.add(label, "", rate_hz, None)?;
    }
    if is_numbered {
        leave_out_listed(&all, &mut signals);
    }

    let breaks = if trial_starts.is_empty() {
        pauses(&times, raster.frames(), rate_hz, &mut signals.findings)
    } else {
        trial_starts.into_iter().map(|frame| (frame, None)).collect()
    };
    let mut recording = signals.of_raster("matlab", raster, breaks)?;
    doubts::leave_out_counters(&mut recording)?;

    let triggers: Vec<usize> = (0..count).filter(|&at| is_trigger(&labels[at])).collect();
    add_named_triggers(&mut recording, &triggers)?;
    Ok(recording)
}
