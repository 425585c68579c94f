//! What the EEG readers share: channels with unique names and known units, and triggers as events.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use regex::Regex;

use super::raster::{Breaks, Raster};
use super::{Voltage, limits, text};
use crate::base::error::{Error, Result};
use crate::recording::{
    BLOCK_SAMPLES, Channel, Event, Finding, MICROVOLTS, Modality, Recording, electrodes, pieces,
};

/// Units that are known not to be voltages. Any other is taken for a garbled one.
const OTHER_UNITS: [&str; 22] = [
    "boolean", "%", "degc", "°c", "c", "bpm", "mmhg", "cmh2o", "ohm", "kohm", "g", "mg", "s", "µs",
    "us", "ms", "hz", "mm", "l/min", "aru", "bs", "t",
];

pub fn is_other_unit(unit: &str) -> bool {
    OTHER_UNITS.contains(&unit.trim().to_lowercase().as_str())
}

/// Makes labels unique.
#[derive(Default)]
pub struct Names {
    taken: HashSet<String>,
    counts: HashMap<String, usize>,
}

impl Names {
    /// The label, or `label #2` and so on with a finding.
    pub fn unique(&mut self, label: &str, findings: &mut Vec<Finding>) -> String {
        let label = if label.is_empty() { "unnamed" } else { label };
        let count = self.counts.entry(label.to_owned()).or_insert(1);
        let mut name = label.to_owned();
        while !self.taken.insert(name.clone()) {
            *count += 1;
            name = format!("{label} #{count}");
        }

        if name != label {
            findings.push(Finding::warning(
                "repeated_label",
                format!("a further signal labelled `{label}` is named `{name}`"),
            ));
        }
        name
    }
}

/// Whether a type, as BIDS, EEGLAB and XDF write it, is EEG; `None` if it says nothing.
pub fn is_eeg(kind: &str) -> Option<bool> {
    if text::is_blank(kind) {
        return None;
    }
    Some(["eeg", "ref"].contains(&text::fold(kind).as_str()))
}

/// The name of a channel that has only a position.
pub fn numbered(position: usize) -> String {
    format!("E{}", position + 1)
}

/// Whether a name is a few letters and a number, as `E12` and `Ch 3` are.
pub fn is_numbered(name: &str) -> bool {
    let letters = name.trim_end_matches(|c: char| c.is_ascii_digit());
    letters.len() < name.len() && letters.len() <= 8
}

/// Whether a channel's label, or the type of a channel or a stream, says that it holds codes.
pub fn is_trigger(name: &str) -> bool {
    static TRIGGER: LazyLock<Regex> = LazyLock::new(|| {
        let kind = "trigger|trig|trg|status|marker|event|stim|sti|ttl";
        let part = "code|value|valueint|id|channel|event";
        let pattern = format!(r"^(({kind})({part})?|stimulus({part})|(event|stim)type)s?\d*$");
        Regex::new(&pattern).expect("the pattern is valid")
    });
    TRIGGER.is_match(&text::fold(name).replace([' ', '_'], ""))
}

/// A recording's channels, as a reader finds them.
#[derive(Default)]
pub struct Signals {
    names: Names,
    pub channels: Vec<Channel>,
    pub findings: Vec<Finding>,
}

impl Signals {
    /// Adds a channel, and returns what turns its values into its stated unit. Without a word on
    /// whether it is EEG, its label decides.
    pub fn add(&mut self, label: &str, unit: &str, rate_hz: f64, eeg: Option<bool>) -> Result<f64> {
        limits::channels(self.channels.len() + 1)?;

        let primary =
            !is_other_unit(unit) && eeg.unwrap_or_else(|| !electrodes::is_auxiliary(label));
        let voltage = Voltage::parse(unit.trim());
        let unit = match voltage {
            Some(_) => MICROVOLTS,
            None if primary => "",
            None => unit.trim(),
        };

        let name = self.names.unique(label.trim(), &mut self.findings);
        self.channels.push(Channel {
            name,
            unit: unit.to_owned(),
            rate_hz: limits::rate(rate_hz)?,
            primary,
        });
        Ok(voltage.map_or(1.0, Voltage::in_microvolts))
    }

    /// The recording of a raster's frames, with a segment from each of `breaks`.
    pub fn of_raster(
        self,
        format: &'static str,
        mut raster: Raster,
        breaks: Breaks,
    ) -> Result<Recording> {
        let segments = raster.divide(self.channels[0].rate_hz, breaks);
        if segments.is_empty() {
            return Err(Error::input("empty", "it holds no samples"));
        }

        Ok(Recording {
            segments,
            findings: self.findings,
            ..Recording::new(format, Modality::Eeg, self.channels, 0.0, Box::new(raster))
        })
    }
}

/// Adds an event at each change of one of these channels to a value that is not zero. `describe`
/// gets the channel's name and that value.
pub fn add_triggers(
    recording: &mut Recording,
    channels: &[usize],
    describe: impl Fn(&str, f32) -> String,
) -> Result<()> {
    let Some(rate_hz) = channels.first().map(|&first| recording.channels[first].rate_hz) else {
        return Ok(());
    };

    let mut previous = vec![0.0; channels.len()];
    for (index, segment) in recording.segments.iter().enumerate() {
        for range in pieces(segment.samples(rate_hz), BLOCK_SAMPLES / recording.channels.len()) {
            let signals = recording.samples.read(index, channels, range.clone())?;
            for ((codes, previous), &channel) in
                signals.into_iter().zip(&mut previous).zip(channels)
            {
                for (at, code) in range.clone().zip(codes).filter(|(_, code)| code.is_finite()) {
                    if code != *previous && code != 0.0 {
                        recording.events.push(Event {
                            onset_s: segment.start_s + at as f64 / rate_hz,
                            duration_s: 0.0,
                            description: describe(&recording.channels[channel].name, code),
                        });
                    }
                    *previous = code;
                }
            }
        }
    }
    Ok(())
}

/// Adds the whole codes of channels that are only named like triggers. One that changes all the
/// time is a signal, and gives a finding instead.
pub fn add_named_triggers(recording: &mut Recording, channels: &[usize]) -> Result<()> {
    for &channel in channels {
        let Channel { name, rate_hz, .. } = &recording.channels[channel];
        let length = recording.segments[0].samples(*rate_hz).min(1 << 16);
        let start = recording.samples.read(0, &[channel], 0..length)?.remove(0);
        let changes = start.array_windows().filter(|[before, after]| (after - before).abs() > 0.0);
        if 2 * changes.count() > length {
            let message = format!("`{name}` changes with most samples, and so gives no events");
            recording.findings.push(Finding::warning("left_out", message));
            continue;
        }

        let others = std::mem::take(&mut recording.events);
        add_triggers(recording, &[channel], |_, code| (code.round() as i64).to_string())?;
        // Scaling leaves a zero slightly off.
        recording.events.retain(|event| event.description != "0");
        recording.events.splice(..0, others);
    }
    Ok(())
}

/// As [`add_named_triggers`], where such a channel may also hold a device's state. A code that is
/// there from the first sample, and is the only one, is no event.
pub fn add_likely_triggers(recording: &mut Recording, channels: &[usize]) -> Result<()> {
    for &channel in channels {
        let before = recording.events.len();
        add_named_triggers(recording, &[channel])?;
        if matches!(&recording.events[before..], [only] if only.onset_s == 0.0) {
            recording.events.pop();
        }
    }
    Ok(())
}

/// For a format with its own list of events. If that is empty, they may still be in a channel.
pub fn add_unlisted_triggers(recording: &mut Recording) -> Result<()> {
    if !recording.events.is_empty() {
        return Ok(());
    }

    let named =
        (0..recording.channels.len()).filter(|&at| is_trigger(&recording.channels[at].name));
    let channels: Vec<usize> = named.collect();
    add_likely_triggers(recording, &channels)
}
