//! What holds for every recording, whichever reader made it: sidecars, the source's units and names, and the limits.

use std::ops::Range;

use super::binary::{corrupt, finite};
use super::signals::Names;
use super::{Input, Voltage, bids, limits};
use crate::base::error::{Error, Result};
use crate::recording::{MICROVOLTS, Modality, Recording, Samples, electrodes};

struct Scaled(Box<dyn Samples>, Vec<f64>);

impl Samples for Scaled {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let mut signals = self.0.read(segment, channels, range)?;
        for (samples, &channel) in signals.iter_mut().zip(channels) {
            samples
                .iter_mut()
                .for_each(|sample| *sample = finite(f64::from(*sample) * self.1[channel]));
        }
        Ok(signals)
    }
}

fn check(recording: &Recording) -> Result<()> {
    limits::channels(recording.channels.len().max(1))?;
    recording.channels.iter().try_for_each(|channel| limits::rate(channel.rate_hz).map(drop))?;
    if !recording
        .segments
        .iter()
        .all(|segment| segment.start_s + segment.duration_s <= limits::SECONDS)
    {
        return Err(Error::input(
            "too_large",
            format!("it lasts longer than {} s", limits::SECONDS),
        ));
    }
    let timed = recording.events.iter().all(|event| (event.onset_s + event.duration_s).is_finite());
    if timed { Ok(()) } else { Err(corrupt("the time of an event is not a number")) }
}

pub fn settled(mut recording: Recording, input: &Input) -> Result<Recording> {
    if recording.modality == Modality::Eeg {
        let stated = if input.hints.bids {
            bids::describe(&mut recording, input)?
        } else {
            vec![None; recording.channels.len()]
        };
        let (mut factors, mut names) = (Vec::new(), Names::default());
        let renamed = |name: &str| {
            input
                .hints
                .rename
                .iter()
                .find(|(old, _)| electrodes::canonical(old) == electrodes::canonical(name))
                .map(|(_, new)| new.clone())
        };
        for (channel, stated) in recording.channels.iter_mut().zip(stated) {
            let unit = stated
                .or(input.hints.unit.filter(|_| channel.primary))
                .filter(|_| channel.unit.is_empty());
            channel.unit =
                unit.map_or(std::mem::take(&mut channel.unit), |_| MICROVOLTS.to_owned());
            factors.push(unit.map_or(1.0, Voltage::in_microvolts));
            if let Some(new) = renamed(&channel.name) {
                // A name like `EXG1` may have kept an electrode out, and one like `EOG` does so now.
                channel.primary = !electrodes::is_auxiliary(&new)
                    && (channel.primary || channel.unit == MICROVOLTS);
                channel.name = new;
            }
            channel.name = names.unique(&channel.name, &mut recording.findings);
        }
        recording
            .facts
            .bad
            .iter_mut()
            .for_each(|name| *name = renamed(name).unwrap_or(std::mem::take(name)));
        recording.facts.mains_hz.take_if(|mains_hz| !(10.0..=500.0).contains(mains_hz));
        if factors.iter().any(|&factor| factor != 1.0) {
            recording.samples = Box::new(Scaled(recording.samples, factors));
        }
    }
    recording.events.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
    check(&recording).map(|()| recording)
}
