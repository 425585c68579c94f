//! What holds for every recording, whichever reader made it: sidecars, the source's units and
//! names, joins, and the limits.

use std::collections::BTreeMap;
use std::ops::Range;

use super::binary::{corrupt, finite};
use super::signals::Names;
use super::{Hints, Input, Voltage, bids, doubts, joins, limits};
use crate::base::error::{Error, Result};
use crate::recording::{MICROVOLTS, Modality, Recording, Samples, Segment, electrodes};

/// Samples, with each channel's multiplied by its factor.
struct Scaled {
    samples: Box<dyn Samples>,
    factors: Vec<f64>,
}

impl Samples for Scaled {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let mut signals = self.samples.read(segment, channels, range)?;
        for (samples, &channel) in signals.iter_mut().zip(channels) {
            for sample in samples {
                *sample = finite(f64::from(*sample) * self.factors[channel]);
            }
        }
        Ok(signals)
    }
}

fn check(recording: &Recording) -> Result<()> {
    limits::channels(recording.channels.len().max(1))?;
    for channel in &recording.channels {
        limits::rate(channel.rate_hz)?;
    }

    let ends_in_time = |segment: &Segment| segment.start_s + segment.duration_s <= limits::SECONDS;
    if !recording.segments.iter().all(ends_in_time) {
        let message = format!("it lasts longer than {} s", limits::SECONDS);
        return Err(Error::input("too_large", message));
    }
    if !recording.events.iter().all(|event| (event.onset_s + event.duration_s).is_finite()) {
        return Err(corrupt("the time of an event is not a number"));
    }
    Ok(())
}

/// Gives each channel without a unit the one that is `stated` for it, or if it is EEG the source's.
/// Returns the factors that turn their samples into microvolts.
fn fill_units(recording: &mut Recording, stated: Vec<Option<Voltage>>, hints: &Hints) -> Vec<f64> {
    let mut factors = Vec::new();
    for (channel, stated) in recording.channels.iter_mut().zip(stated) {
        match stated.or(hints.unit.filter(|_| channel.primary)) {
            Some(unit) if channel.unit.is_empty() => {
                channel.unit = MICROVOLTS.to_owned();
                factors.push(unit.in_microvolts());
            }
            _ => factors.push(1.0),
        }
    }
    factors
}

/// Applies the source's `rename`, whatever the spelling of the old names.
fn rename(recording: &mut Recording, hints: &Hints) {
    let mut new_names = BTreeMap::new();
    for (channel, label) in recording.channels.iter().zip(recording.labels()) {
        let entry = hints.rename.iter().find(|(old, _)| electrodes::is_spelling(old, &label));
        new_names.extend(entry.map(|(_, new)| (channel.name.clone(), new)));
    }
    let new_name = |name: &str| new_names.get(name).map(|&new| new.clone());

    let mut names = Names::default();
    for channel in &mut recording.channels {
        if let Some(new) = new_name(&channel.name) {
            // A name like `EXG1` may have kept an electrode out, and one like `EOG` does so now.
            channel.primary =
                !electrodes::is_auxiliary(&new) && (channel.primary || channel.unit == MICROVOLTS);
            channel.name = new;
        }
        channel.name = names.unique(&channel.name, &mut recording.findings);
    }

    for name in &mut recording.facts.bad {
        if let Some(new) = new_name(name) {
            *name = new;
        }
    }
}

fn settled_eeg(mut recording: Recording, input: &Input) -> Result<Recording> {
    // The file's own joins count even where a sidecar replaces its events.
    let mut joins_s = joins::marked(&recording.events);
    let mut stated = vec![None; recording.channels.len()];
    if input.hints.bids {
        stated = bids::describe(&mut recording, input)?;
        joins_s.extend(joins::marked(&recording.events));
    }

    let factors = fill_units(&mut recording, stated, input.hints);
    if factors.iter().any(|&factor| factor != 1.0) {
        recording.samples = Box::new(Scaled { samples: recording.samples, factors });
    }

    rename(&mut recording, input.hints);
    recording.facts.mains_hz.take_if(|mains_hz| !(10.0..=500.0).contains(mains_hz));

    doubts::report_odd_names(&mut recording);
    doubts::report_stray_events(&mut recording);
    Ok(joins::divide(recording, joins_s))
}

pub fn settled(mut recording: Recording, input: &Input) -> Result<Recording> {
    if recording.modality == Modality::Eeg {
        recording = settled_eeg(recording, input)?;
    }

    recording.events.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
    check(&recording)?;
    if recording.modality == Modality::Eeg {
        doubts::find_padding(&mut recording)?;
    }
    Ok(recording)
}
