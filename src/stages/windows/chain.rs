//! The steps on continuous EEG, as a chain that computes any range on demand.
//!
//! Each step asks the one before it for the samples that it needs, margins included. So a
//! recording of any length is worked in blocks, with the same result as if it were worked whole.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use rayon::prelude::*;

use super::artefacts::RemovedRow;
use super::repair::{self, Repair};
use super::steps::{EegStep, Scope};
use crate::dsp::filter::Filter;
use crate::dsp::fir;

use crate::base::error::{Error, Result};
use crate::base::matrix::add_to;
use crate::dsp::resample::Resampler;
use crate::dsp::stats::Moments;
use crate::engine::cohort::Fault;
use crate::engine::work::note::Note;
use crate::recording::positions::Montage;
use crate::recording::{BLOCK_SAMPLES, MICROVOLTS, Recording, electrodes, group_by_rate, pieces};

#[derive(Clone)]
pub struct Lane {
    pub name: String,
    pub rate_hz: f64,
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

/// Filters and resamplers by their steps and input rate, designed once for all recordings.
#[derive(Default)]
pub struct Designs {
    filters: Cache<Filter>,
    resamplers: Cache<Resampler>,
}

type Cache<T> = Mutex<HashMap<String, Result<Arc<T>, String>>>;

fn cached<T>(
    cache: &Cache<T>,
    key: String,
    design: impl FnOnce() -> Result<T, String>,
) -> Result<Arc<T>> {
    let mut cache = cache.lock().unwrap_or_else(PoisonError::into_inner);
    cache
        .entry(key)
        .or_insert_with(|| design().map(Arc::new))
        .clone()
        .map_err(|why| Error::input("unsuitable_rate", why))
}

impl Designs {
    /// The one filter that does what these filter steps do in turn.
    fn filter(&self, steps: &[EegStep], rate_hz: f64) -> Result<Arc<Filter>> {
        cached(&self.filters, format!("{steps:?} {rate_hz}"), || {
            let mut taps = vec![1.0];
            for step in steps {
                match step {
                    EegStep::Bandpass([low, high]) => {
                        taps = fir::cascade(&fir::bandpass(rate_hz, *low, *high)?, &taps)
                    }
                    EegStep::Notch(frequencies) => {
                        taps = fir::cascade(
                            &taps,
                            &fir::notch(
                                rate_hz,
                                &Vec::from_iter(frequencies.iter().filter_map(|hz| hz.0)),
                            )?,
                        )
                    }
                    _ => {}
                }
            }
            Ok(Filter::new(taps))
        })
    }

    pub fn resampler(&self, from_hz: f64, to_hz: f64) -> Result<Option<Arc<Resampler>>> {
        (from_hz != to_hz)
            .then(|| {
                cached(&self.resamplers, format!("{from_hz} {to_hz}"), || {
                    Resampler::new(from_hz, to_hz)
                })
            })
            .transpose()
    }
}

fn is_filter(step: &EegStep) -> bool {
    matches!(step, EegStep::Bandpass(_) | EegStep::Notch(_))
}

/// The chain of each segment of `recording`.
pub fn build<'a>(
    recording: &'a Recording,
    steps: &'a [EegStep],
    designs: &'a Designs,
    montage: &Montage,
    faults: &[(String, Fault)],
    note: &mut Note,
) -> Result<Vec<Chain<'a>>> {
    let picked = steps
        .iter()
        .flat_map(|step| if let EegStep::Pick(names) = step { &names[..] } else { &[] });
    let picked: Vec<String> = picked.map(|name| electrodes::canonical(name)).collect();
    let wanted = |at: &usize| {
        recording.channels[*at].primary
            || picked.contains(&electrodes::canonical(&recording.channels[*at].name))
    };
    let channels: Vec<usize> = (0..recording.channels.len()).filter(wanted).collect();
    if channels.is_empty() {
        return Err(Error::input("missing_channel", "the file has no EEG channel"));
    }
    let mut chains: Vec<Chain> = (0..recording.segments.len())
        .map(|segment| Chain::source(recording, segment, channels.clone()))
        .collect();
    let (end_s, mut top_hz) = (
        recording.segments.last().map_or(0.0, |last| last.start_s + last.duration_s),
        f64::INFINITY,
    );
    for run in steps.chunk_by(|a, b| is_filter(a) && is_filter(b)) {
        top_hz = run.iter().fold(top_hz, |top_hz, step| {
            if let EegStep::Bandpass([_, Some(high)]) = step { top_hz.min(*high) } else { top_hz }
        });
        let mut removed = Arc::new(Vec::new());
        if let (EegStep::Ica(ica), Some(first)) = (&run[0], chains.first()) {
            first.common_rate(&(0..first.lanes.len()).collect::<Vec<_>>())?;
            let (components, rows): (_, Vec<_>) =
                ica.fit(&chains, montage, top_hz, &mut note.findings)?.into_iter().unzip();
            removed = Arc::new(components);
            let mut noted: Vec<RemovedRow> = note.get().unwrap_or_default();
            noted.extend(rows);
            if !noted.is_empty() {
                note.set(&noted);
            }
        }
        let moments = match run[0] {
            EegStep::Normalize(Scope::Recording) => Arc::new(moments(&chains)?),
            _ => Arc::default(),
        };
        let repair = match (&run[0], chains.first()) {
            (EegStep::Interpolate(wanted), Some(first)) => {
                Arc::new(Repair::new(&first.lanes, faults, wanted, montage, &mut note.findings)?)
            }
            _ => Arc::default(),
        };
        let step = |chain: Chain<'a>| match &run[0] {
            EegStep::Pick(names) => chain.pick(names),
            EegStep::Crop([start, end]) => Ok(chain.crop(
                start.map_or(0.0, |start| start.0),
                end.map_or(f64::INFINITY, |end| if end.0 < 0.0 { end_s + end.0 } else { end.0 }),
            )),
            EegStep::Bandpass(_) | EegStep::Notch(_) => Ok(chain.filter(run, designs)),
            EegStep::Resample(rate_hz) => chain.resample(*rate_hz, designs),
            EegStep::Reference(names) => chain.reference(names),
            EegStep::Ica(_) => {
                let removed = removed.clone();
                chain.mixed(move |signals| {
                    removed.iter().for_each(|component| component.subtract(signals))
                })
            }
            EegStep::Interpolate(_) => {
                let repair = repair.clone();
                chain.mixed(move |signals| repair.apply(signals))
            }
            EegStep::Normalize(Scope::Recording) => Ok(chain.standardise(moments.clone())),
            _ => Ok(chain),
        };
        chains = chains.into_iter().map(step).collect::<Result<_>>()?;
    }
    for chain in &mut chains {
        chain.common_rate(&(0..chain.lanes.len()).collect::<Vec<_>>())?;
        // Without a `pick`, electrodes get their usual names, unless two would get the same.
        let names: Vec<String> =
            chain.lanes.iter().map(|lane| electrodes::display(&lane.name)).collect();
        for (lane, name) in chain.lanes.iter_mut().zip(&names).filter(|(_, name)| {
            picked.is_empty() && names.iter().filter(|other| other == name).count() == 1
        }) {
            lane.name.clone_from(name);
        }
    }
    Ok(chains)
}

/// Each lane's moments over all segments.
fn moments(chains: &[Chain]) -> Result<Vec<Moments>> {
    let mut moments = vec![Moments::default(); chains.first().map_or(0, |chain| chain.lanes.len())];
    for chain in chains {
        for (_, lanes) in group_by_rate(chain.lanes.iter().map(|lane| lane.rate_hz)) {
            for range in pieces(chain.lanes[lanes[0]].length, BLOCK_SAMPLES / lanes.len()) {
                lanes
                    .iter()
                    .zip((chain.read)(&lanes, range)?)
                    .for_each(|(&lane, samples)| moments[lane].add(&samples));
            }
        }
    }
    Ok(moments)
}

impl<'a> Chain<'a> {
    fn source(recording: &'a Recording, index: usize, channels: Vec<usize>) -> Self {
        let segment = recording.segments[index];
        let lane = |&channel: &usize| {
            let channel = &recording.channels[channel];
            Lane {
                name: channel.name.clone(),
                rate_hz: channel.rate_hz,
                length: segment.samples(channel.rate_hz),
            }
        };
        let lanes = channels.iter().map(lane).collect();
        let read = move |lanes: &[usize], range| {
            let channels: Vec<usize> = lanes.iter().map(|&lane| channels[lane]).collect();
            match channels
                .iter()
                .map(|&channel| &recording.channels[channel])
                .find(|channel| channel.unit != MICROVOLTS)
            {
                Some(channel) => Err(Error::input(
                    "unknown_unit",
                    format!(
                        "the unit of `{}` is not a voltage; set the source's `unit`, or `pick` other channels",
                        channel.name
                    ),
                )),
                None => recording
                    .samples
                    .read(index, &channels, range)
                    .map(|signals| signals.into_iter().map(repair::bridged).collect()),
            }
        };
        Self { lanes, start_s: segment.start_s, read: Box::new(read) }
    }

    fn find(&self, names: &[String]) -> Result<Vec<usize>> {
        let labels = self.lanes.iter().map(|lane| lane.name.as_str());
        let found = names.iter().map(|name| {
            electrodes::find(name, labels.clone())
                .map_err(|why| Error::input("ambiguous_channel", why))
        });
        let found: Vec<Option<usize>> = found.collect::<Result<_>>()?;
        let absent: Vec<&str> = names
            .iter()
            .zip(&found)
            .filter(|(_, lane)| lane.is_none())
            .map(|(name, _)| name.as_str())
            .collect();
        let lacks = || {
            Error::input(
                "missing_channel",
                format!(
                    "there is no {}, only {}",
                    absent.join(", "),
                    labels.collect::<Vec<_>>().join(", ")
                ),
            )
        };
        found.into_iter().collect::<Option<_>>().ok_or_else(lacks)
    }

    fn common_rate(&self, lanes: &[usize]) -> Result<()> {
        let first = &self.lanes[lanes[0]];
        match lanes.iter().map(|&lane| &self.lanes[lane]).find(|lane| lane.rate_hz != first.rate_hz)
        {
            Some(other) => Err(Error::input(
                "mixed_rates",
                format!(
                    "`{}` has {} Hz and `{}` {} Hz; `resample` them, or `pick` channels of one rate",
                    first.name, first.rate_hz, other.name, other.rate_hz
                ),
            )),
            None => Ok(()),
        }
    }

    fn pick(self, names: &[String]) -> Result<Self> {
        let found = self.find(names)?;
        let lanes = found
            .iter()
            .zip(names)
            .map(|(&lane, name)| Lane { name: name.clone(), ..self.lanes[lane] })
            .collect();
        let read = move |lanes: &[usize], range| {
            (self.read)(&lanes.iter().map(|&lane| found[lane]).collect::<Vec<_>>(), range)
        };
        Ok(Self { lanes, start_s: self.start_s, read: Box::new(read) })
    }

    fn crop(self, from_s: f64, to_s: f64) -> Self {
        let index = |lane: &Lane, time_s: f64| {
            (((time_s - self.start_s) * lane.rate_hz).round() as usize).min(lane.length)
        };
        let skipped: Vec<usize> = self.lanes.iter().map(|lane| index(lane, from_s)).collect();
        let lanes = self
            .lanes
            .iter()
            .zip(&skipped)
            .map(|(lane, skipped)| Lane {
                length: index(lane, to_s).saturating_sub(*skipped),
                ..lane.clone()
            })
            .collect();
        let start_s = self.start_s + skipped[0] as f64 / self.lanes[0].rate_hz;
        let read = move |lanes: &[usize], range: Range<usize>| {
            (self.read)(lanes, range.start + skipped[lanes[0]]..range.end + skipped[lanes[0]])
        };
        Self { lanes, start_s, read: Box::new(read) }
    }

    /// Neighbouring filters become one. That is exact, edges included, while the mirrored segment
    /// covers the joint filter's reach; a shorter one takes them in turn.
    fn filter(self, steps: &'a [EegStep], designs: &'a Designs) -> Self {
        let lanes = self.lanes.clone();
        let read = move |wanted: &[usize], range: Range<usize>| {
            let Lane { rate_hz, length, .. } = self.lanes[wanted[0]];
            let joint = designs.filter(steps, rate_hz)?;
            if joint.reach() < length {
                let input = (self.read)(wanted, joint.needs(&range, length))?;
                return Ok(input
                    .into_par_iter()
                    .map(|samples| joint.apply(&samples, &range, length))
                    .collect());
            }
            let mut signals = (self.read)(wanted, 0..length)?;
            for step in steps.chunks(1) {
                let filter = designs.filter(step, rate_hz)?;
                signals
                    .iter_mut()
                    .for_each(|samples| *samples = filter.apply(samples, &(0..length), length));
            }
            Ok(signals.into_iter().map(|samples| samples[range.clone()].to_vec()).collect())
        };
        Self { lanes, start_s: self.start_s, read: Box::new(read) }
    }

    fn resample(self, rate_hz: f64, designs: &'a Designs) -> Result<Self> {
        let resamplers: Vec<_> = self
            .lanes
            .iter()
            .map(|lane| designs.resampler(lane.rate_hz, rate_hz))
            .collect::<Result<_>>()?;
        let lengths = self.lanes.iter().zip(&resamplers).map(|(lane, resampler)| {
            resampler.as_ref().map_or(lane.length, |resampler| resampler.output_length(lane.length))
        });
        let length = lengths.min().unwrap_or(0);
        let lanes = self
            .lanes
            .iter()
            .map(|lane| Lane { name: lane.name.clone(), rate_hz, length })
            .collect();
        let read = move |wanted: &[usize], range: Range<usize>| {
            let mut out = vec![Vec::new(); wanted.len()];
            for (_, positions) in group_by_rate(wanted.iter().map(|&lane| self.lanes[lane].rate_hz))
            {
                let lanes: Vec<usize> = positions.iter().map(|&at| wanted[at]).collect();
                let signals = match &resamplers[lanes[0]] {
                    Some(resampler) => {
                        let input = (self.read)(
                            &lanes,
                            resampler.needs(&range, self.lanes[lanes[0]].length),
                        )?;
                        input
                            .into_par_iter()
                            .map(|samples| resampler.apply(&samples, &range))
                            .collect()
                    }
                    None => (self.read)(&lanes, range.clone())?,
                };
                positions.into_iter().zip(signals).for_each(|(at, samples)| out[at] = samples);
            }
            Ok(out)
        };
        Ok(Self { lanes, start_s: self.start_s, read: Box::new(read) })
    }

    fn reference(self, names: &[String]) -> Result<Self> {
        let all: Vec<usize> = (0..self.lanes.len()).collect();
        self.common_rate(&all)?;
        let references = if matches!(names, [name] if name.eq_ignore_ascii_case("average")) {
            all
        } else {
            self.find(names)?
        };
        let read = move |wanted: &[usize], range: Range<usize>| {
            let lanes: Vec<usize> = wanted
                .iter()
                .chain(references.iter().filter(|lane| !wanted.contains(lane)))
                .copied()
                .collect();
            let (mut signals, mut sum) =
                ((self.read)(&lanes, range.clone())?, vec![0.0; range.len()]);
            references
                .iter()
                .filter_map(|reference| lanes.iter().position(|lane| lane == reference))
                .for_each(|at| add_to(&mut sum, &signals[at]));
            sum.iter_mut().for_each(|sum| *sum /= -(references.len() as f32));
            signals.truncate(wanted.len());
            signals.iter_mut().for_each(|samples| add_to(samples, &sum));
            Ok(signals)
        };
        Ok(Self { read: Box::new(read), ..self })
    }

    /// A step that needs all lanes at once.
    fn mixed(self, change: impl Fn(&mut Vec<Vec<f32>>) + Sync + 'a) -> Result<Self> {
        let all: Vec<usize> = (0..self.lanes.len()).collect();
        self.common_rate(&all)?;
        let read = move |wanted: &[usize], range| {
            let mut signals = (self.read)(&all, range)?;
            change(&mut signals);
            Ok(if wanted == all {
                signals
            } else {
                wanted.iter().map(|&lane| signals[lane].clone()).collect()
            })
        };
        Ok(Self { read: Box::new(read), ..self })
    }

    fn standardise(self, moments: Arc<Vec<Moments>>) -> Self {
        let read = move |wanted: &[usize], range| {
            let mut signals = (self.read)(wanted, range)?;
            wanted
                .iter()
                .zip(&mut signals)
                .for_each(|(&lane, samples)| moments[lane].standardise(samples));
            Ok(signals)
        };
        Self { read: Box::new(read), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::{Channel, Modality, Segment};
    use crate::testing::{assert_within, reference};

    /// The reference's input at 256 Hz, cut to `seconds`, through `steps` in blocks of `block`.
    fn run(seconds: usize, steps: &str, block: usize) -> Vec<f32> {
        let input = reference("signals").floats("input");
        let samples: Vec<Vec<f32>> = input
            .chunks(input.len() / 2)
            .map(|channel| channel[..seconds * 256].to_vec())
            .collect();
        let recording = Recording {
            format: "test",
            modality: Modality::Eeg,
            channels: ["EEG T3-LE", "Cz"]
                .map(|name| Channel {
                    name: name.into(),
                    unit: MICROVOLTS.into(),
                    rate_hz: 256.0,
                    primary: true,
                })
                .to_vec(),
            segments: vec![Segment { start_s: 0.0, duration_s: seconds as f64 }],
            events: Vec::new(),
            findings: Vec::new(),
            started: None,
            screen: Default::default(),
            facts: Default::default(),
            samples: Box::new(vec![samples]),
        };
        let steps: Vec<EegStep> =
            crate::base::settings::node::Node::from_yaml(steps).unwrap().parse().unwrap();
        let designs = Designs::default();
        let chain =
            build(&recording, &steps, &designs, &Montage::default(), &[], &mut Note::default())
                .unwrap()
                .remove(0);
        pieces(chain.lanes[0].length, block)
            .flat_map(|range| (chain.read)(&[0], range).unwrap().remove(0))
            .collect()
    }

    #[test]
    fn steps_agree_with_mne_and_scipy_edges_included() {
        let expected = reference("signals");
        for (name, seconds, steps) in [
            ("baseline", 24, "[pick: T7, bandpass: [0.1, 70], notch: 50, resample: 200]"),
            ("short", 6, "[bandpass: [0.1, 70], notch: 50, resample: 200]"),
            ("highpass", 8, "[bandpass: [1, null]]"),
            ("lowpass_up", 4, "[bandpass: [null, 40], resample: 300]"),
            ("harmonics", 8, "[notch: [50, 100], resample: 128]"),
            (
                "cropped",
                12,
                "[crop: [2s, 10s], reference: average, pick: [cz], bandpass: [4, 30], normalize: recording]",
            ),
        ] {
            let expected = expected.floats(name);
            let rms = Moments::of(&expected).sd();
            for block in [777, usize::MAX / 2] {
                let actual = run(seconds, steps, block);
                assert_within(&actual, &expected, 1e-4 * rms);
            }
        }
    }
}
