//! The steps on continuous EEG, as a chain that computes any range on demand.
//!
//! Each step asks the one before it for the samples that it needs, margins included. So a
//! recording of any length is worked in blocks, with the same result as if it were worked whole.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::designs::Designs;
use super::steps::EegStep;
use crate::base::error::{Error, Result};
use crate::base::matrix::add_to;
use crate::dsp::gaps;
use crate::dsp::resample::Resampler;
use crate::dsp::stats::Moments;
use crate::recording::{Channel, MICROVOLTS, Recording, electrodes, group_by_rate};

/// One channel, as it is after the steps so far.
#[derive(Clone)]
pub struct Lane {
    pub name: String,
    pub rate_hz: f64,
    /// In samples.
    pub length: usize,
}

type Read<'a> = Box<dyn Fn(&[usize], Range<usize>) -> Result<Vec<Vec<f32>>> + Sync + 'a>;

/// One segment, after some steps.
pub struct Chain<'a> {
    pub lanes: Vec<Lane>,
    pub start_s: f64,
    /// Reads lanes that share a rate.
    pub read: Read<'a>,
}

/// A line across each gap, and the nearest sample at the edges. A filter would spread one missing
/// sample over all.
fn bridged(mut samples: Vec<f32>) -> Vec<f32> {
    // Unlike `any`, a fold has no early exit, which lets it use vector instructions.
    let has_gaps = samples.iter().fold(false, |any, sample| any | sample.is_nan());
    if !has_gaps {
        return samples;
    }

    gaps::bridge(&mut samples, usize::MAX);
    let mut nearest = samples.iter().copied().find(|sample| !sample.is_nan()).unwrap_or(0.0);
    for sample in &mut samples {
        if sample.is_nan() {
            *sample = nearest;
        } else {
            nearest = *sample;
        }
    }
    samples
}

fn require_voltage(channel: &Channel) -> Result<()> {
    if channel.unit == MICROVOLTS {
        return Ok(());
    }

    let message = format!(
        "the unit of `{}` is not a voltage; set the source's `unit`, or `pick` other channels",
        channel.name
    );
    Err(Error::input("unknown_unit", message))
}

impl<'a> Chain<'a> {
    /// Some channels of the segment `index`, before any step. `labels` are the recording's.
    pub fn source(
        recording: &'a Recording,
        labels: &[String],
        index: usize,
        channels: Vec<usize>,
    ) -> Self {
        let segment = recording.segments[index];
        let lane = |&channel: &usize| {
            let rate_hz = recording.channels[channel].rate_hz;
            Lane { name: labels[channel].clone(), rate_hz, length: segment.samples(rate_hz) }
        };
        let lanes = channels.iter().map(lane).collect();

        // Units are checked on reading, so that a channel that no step uses may have any.
        let read = move |wanted: &[usize], range| {
            let channels: Vec<usize> = wanted.iter().map(|&lane| channels[lane]).collect();
            for &channel in &channels {
                require_voltage(&recording.channels[channel])?;
            }
            let signals = recording.samples.read(index, &channels, range)?;
            Ok(signals.into_iter().map(bridged).collect())
        };
        Self { lanes, start_s: segment.start_s, read: Box::new(read) }
    }

    pub fn all_lanes(&self) -> Vec<usize> {
        (0..self.lanes.len()).collect()
    }

    /// The lane of each electrode.
    fn find(&self, names: &[String]) -> Result<Vec<usize>> {
        let labels: Vec<&str> = self.lanes.iter().map(|lane| lane.name.as_str()).collect();

        let mut found = Vec::new();
        let mut absent = Vec::new();
        for name in names {
            match electrodes::find(name, labels.iter().copied()) {
                Ok(Some(lane)) => found.push(lane),
                Ok(None) => absent.push(name.as_str()),
                Err(why) => return Err(Error::input("ambiguous_channel", why)),
            }
        }

        if !absent.is_empty() {
            let message = format!("there is no {}, only {}", absent.join(", "), labels.join(", "));
            return Err(Error::input("missing_channel", message));
        }
        Ok(found)
    }

    pub fn require_one_rate(&self) -> Result<()> {
        let first = &self.lanes[0];
        let Some(other) = self.lanes.iter().find(|lane| lane.rate_hz != first.rate_hz) else {
            return Ok(());
        };

        let message = format!(
            "`{}` has {} Hz and `{}` {} Hz; `resample` them, or `pick` channels of one rate",
            first.name, first.rate_hz, other.name, other.rate_hz
        );
        Err(Error::input("mixed_rates", message))
    }

    pub fn pick(self, names: &[String]) -> Result<Self> {
        let found = self.find(names)?;
        let renamed =
            |(&lane, name): (&usize, &String)| Lane { name: name.clone(), ..self.lanes[lane] };
        let lanes = found.iter().zip(names).map(renamed).collect();

        let read = move |wanted: &[usize], range| {
            let before: Vec<usize> = wanted.iter().map(|&lane| found[lane]).collect();
            (self.read)(&before, range)
        };
        Ok(Self { lanes, start_s: self.start_s, read: Box::new(read) })
    }

    /// Keeps what lies between two times of the recording, which may be nothing.
    pub fn crop(self, from_s: f64, to_s: f64) -> Self {
        let sample_at = |lane: &Lane, time_s: f64| {
            (((time_s - self.start_s) * lane.rate_hz).round() as usize).min(lane.length)
        };
        let skipped: Vec<usize> = self.lanes.iter().map(|lane| sample_at(lane, from_s)).collect();
        let start_s = self.start_s + skipped[0] as f64 / self.lanes[0].rate_hz;

        let mut lanes = self.lanes.clone();
        for (lane, skipped) in lanes.iter_mut().zip(&skipped) {
            lane.length = sample_at(lane, to_s).saturating_sub(*skipped);
        }

        let read = move |wanted: &[usize], range: Range<usize>| {
            let shift = skipped[wanted[0]];
            (self.read)(wanted, range.start + shift..range.end + shift)
        };
        Self { lanes, start_s, read: Box::new(read) }
    }

    /// Neighbouring filters become one. That is exact, edges included, while the mirrored segment
    /// covers the joint filter's reach; a shorter one takes them in turn.
    pub fn filter(self, steps: &'a [EegStep], designs: &'a Designs) -> Self {
        let lanes = self.lanes.clone();
        let read = move |wanted: &[usize], range: Range<usize>| {
            let Lane { rate_hz, length, .. } = self.lanes[wanted[0]];
            let joint = designs.filter(steps, rate_hz)?;
            if joint.reach() < length {
                let input = (self.read)(wanted, joint.needs(&range, length))?.into_par_iter();
                return Ok(input.map(|samples| joint.apply(&samples, &range, length)).collect());
            }

            let mut signals = (self.read)(wanted, 0..length)?;
            for step in steps.chunks(1) {
                let filter = designs.filter(step, rate_hz)?;
                for samples in &mut signals {
                    *samples = filter.apply(samples, &(0..length), length);
                }
            }
            Ok(signals.into_iter().map(|samples| samples[range.clone()].to_vec()).collect())
        };
        Self { lanes, start_s: self.start_s, read: Box::new(read) }
    }

    /// Gives all lanes one rate, and the length of the shortest.
    pub fn resample(self, rate_hz: f64, designs: &'a Designs) -> Result<Self> {
        let resamplers: Vec<_> = self
            .lanes
            .iter()
            .map(|lane| designs.resampler(lane.rate_hz, rate_hz))
            .collect::<Result<_>>()?;
        let lengths = self.lanes.iter().zip(&resamplers).map(|(lane, resampler)| match resampler {
            Some(resampler) => resampler.output_length(lane.length),
            None => lane.length,
        });
        let length = lengths.min().unwrap_or(0);
        let resampled = |lane: &Lane| Lane { name: lane.name.clone(), rate_hz, length };
        let lanes = self.lanes.iter().map(resampled).collect();

        let start_s = self.start_s;
        let read = move |wanted: &[usize], range: Range<usize>| {
            let mut out = vec![Vec::new(); wanted.len()];
            let rates_hz = wanted.iter().map(|&lane| self.lanes[lane].rate_hz);
            for (_, positions) in group_by_rate(rates_hz) {
                let lanes: Vec<usize> = positions.iter().map(|&at| wanted[at]).collect();
                let signals = match &resamplers[lanes[0]] {
                    Some(resampler) => self.read_resampled(&lanes, &range, resampler)?,
                    None => (self.read)(&lanes, range.clone())?,
                };
                for (at, samples) in positions.into_iter().zip(signals) {
                    out[at] = samples;
                }
            }
            Ok(out)
        };
        Ok(Self { lanes, start_s, read: Box::new(read) })
    }

    /// `range` counts samples at the new rate.
    fn read_resampled(
        &self,
        lanes: &[usize],
        range: &Range<usize>,
        resampler: &Resampler,
    ) -> Result<Vec<Vec<f32>>> {
        let needed = resampler.needs(range, self.lanes[lanes[0]].length);
        let input = (self.read)(lanes, needed)?;
        Ok(input.into_par_iter().map(|samples| resampler.apply(&samples, range)).collect())
    }

    pub fn reference(self, names: &[String]) -> Result<Self> {
        self.require_one_rate()?;
        let references = match names {
            [name] if name.eq_ignore_ascii_case("average") => self.all_lanes(),
            _ => self.find(names)?,
        };

        let read = move |wanted: &[usize], range: Range<usize>| {
            let mut lanes = wanted.to_vec();
            lanes.extend(references.iter().filter(|lane| !wanted.contains(lane)));
            let mut signals = (self.read)(&lanes, range.clone())?;

            let mut negated_mean = vec![0.0; range.len()];
            for reference in &references {
                if let Some(at) = lanes.iter().position(|lane| lane == reference) {
                    add_to(&mut negated_mean, &signals[at]);
                }
            }
            let divisor = -(references.len() as f32);
            for sum in &mut negated_mean {
                *sum /= divisor;
            }

            signals.truncate(wanted.len());
            for samples in &mut signals {
                add_to(samples, &negated_mean);
            }
            Ok(signals)
        };
        Ok(Self { read: Box::new(read), ..self })
    }

    /// A step that needs all lanes at once.
    pub fn mix(self, change: impl Fn(&mut [Vec<f32>]) + Sync + 'a) -> Result<Self> {
        self.require_one_rate()?;
        let all = self.all_lanes();

        let read = move |wanted: &[usize], range| {
            let mut signals = (self.read)(&all, range)?;
            change(&mut signals);
            if wanted == all {
                return Ok(signals);
            }
            Ok(wanted.iter().map(|&lane| signals[lane].clone()).collect())
        };
        Ok(Self { read: Box::new(read), ..self })
    }

    /// `moments` has those of each lane.
    pub fn standardise(self, moments: Arc<Vec<Moments>>) -> Self {
        let read = move |wanted: &[usize], range| {
            let mut signals = (self.read)(wanted, range)?;
            for (&lane, samples) in wanted.iter().zip(&mut signals) {
                moments[lane].standardise(samples);
            }
            Ok(signals)
        };
        Self { read: Box::new(read), ..self }
    }
}
