//! Turns a recording and the steps on its continuous EEG into a [`Chain`] for each segment.
//!
//! What a step learns from the recording (components, moments, a spline's weights) it learns once,
//! and applies to all segments alike.

use std::sync::Arc;

use super::artefacts::{self, RemovedRow};
use super::bad::BadStretches;
use super::chain::{Chain, Lane};
use super::designs::Designs;
use super::repair::Repair;
use super::steps::{EegStep, Scope};
use crate::base::error::{Error, Result};
use crate::base::settings::Seconds;
use crate::dsp::ica::Component;
use crate::dsp::stats::Moments;
use crate::engine::cohort::Fault;
use crate::recording::positions::Montage;
use crate::recording::{BLOCK_SAMPLES, Finding, Recording, electrodes, group_by_rate};

/// One recording, and what the steps need beside it.
pub struct Cleaner<'a> {
    pub recording: &'a Recording,
    /// Its bad channels.
    pub faults: &'a [(String, Fault)],
    pub bad: &'a BadStretches,
    pub designs: &'a Designs,
    pub montage: &'a Montage,
}

pub struct Cleaned<'a> {
    /// One for each segment. All the lanes of one share a rate.
    pub chains: Vec<Chain<'a>>,
    /// What the `ica` steps take out.
    pub removed: Vec<RemovedRow>,
}

impl<'a> Cleaner<'a> {
    /// Takes all steps but those on each window.
    pub fn clean(&self, steps: &'a [EegStep], findings: &mut Vec<Finding>) -> Result<Cleaned<'a>> {
        let picked = picked_electrodes(steps);
        let mut chains = self.sources(&picked)?;
        let mut removed = Vec::new();
        let mut low_pass_hz = f64::INFINITY;

        // A run is one step, or several filters in a row.
        for run in steps.chunk_by(|a, b| a.is_filter() && b.is_filter()) {
            low_pass_hz = run.iter().filter_map(EegStep::low_pass_hz).fold(low_pass_hz, f64::min);
            let Some(first) = chains.first() else { break };

            chains = match &run[0] {
                EegStep::Pick(names) => each(chains, |chain| chain.pick(names))?,
                EegStep::Crop([start, end]) => {
                    let from_s = start.map_or(0.0, |start| start.0);
                    each(chains, |chain| Ok(chain.crop(from_s, self.crop_end_s(*end))))?
                }
                EegStep::Bandpass(_) | EegStep::Notch(_) => {
                    each(chains, |chain| Ok(chain.filter(run, self.designs)))?
                }
                EegStep::Resample(rate_hz) => {
                    each(chains, |chain| chain.resample(*rate_hz, self.designs))?
                }
                EegStep::Reference(names) => each(chains, |chain| chain.reference(names))?,
                EegStep::Ica(ica) => {
                    first.require_one_rate()?;
                    let found = artefacts::find(
                        ica,
                        &chains,
                        self.bad,
                        self.montage,
                        low_pass_hz,
                        findings,
                    )?;
                    let (components, rows): (_, Vec<_>) = found.into_iter().unzip();
                    removed.extend(rows);
                    subtract(chains, components)?
                }
                EegStep::Interpolate(wanted) => {
                    let repair = Repair::new(
                        &first.lanes,
                        &self.labelled_faults(),
                        wanted,
                        self.montage,
                        findings,
                    )?;
                    mix_each(chains, move |signals| repair.apply(signals))?
                }
                EegStep::Normalize(Scope::Recording) => {
                    let moments = Arc::new(moments(&chains, self.bad)?);
                    each(chains, |chain| Ok(chain.standardise(moments.clone())))?
                }
                EegStep::Normalize(Scope::Window) | EegStep::Baseline(_) | EegStep::Reject(_) => {
                    chains
                }
            };
        }

        for chain in &mut chains {
            chain.require_one_rate()?;
            if picked.is_empty() {
                give_usual_names(&mut chain.lanes);
            }
        }
        Ok(Cleaned { chains, removed })
    }

    /// Each segment's EEG channels, and any other that is `picked`. Padding is left out.
    fn sources(&self, picked: &[String]) -> Result<Vec<Chain<'a>>> {
        let recording = self.recording;
        let is_wanted = |&at: &usize| {
            let channel = &recording.channels[at];
            channel.primary || picked.contains(&electrodes::canonical(&channel.name))
        };
        let channels: Vec<usize> = (0..recording.channels.len()).filter(is_wanted).collect();
        if channels.is_empty() {
            return Err(Error::input("missing_channel", "the file has no EEG channel"));
        }

        let labels = recording.labels();
        let source = |segment| {
            let chain = Chain::source(recording, &labels, segment, channels.clone());
            match recording.facts.padded_from_s {
                Some(end_s) => chain.crop(0.0, end_s),
                None => chain,
            }
        };
        Ok((0..recording.segments.len()).map(source).collect())
    }

    /// The bad channels under the names that their lanes have.
    fn labelled_faults(&self) -> Vec<(String, Fault)> {
        let mut labelled = Vec::new();
        for (channel, label) in self.recording.channels.iter().zip(self.recording.labels()) {
            let own = self.faults.iter().filter(|(name, _)| *name == channel.name);
            labelled.extend(own.map(|(_, fault)| (label.clone(), *fault)));
        }
        labelled
    }

    /// A negative end counts back from the last sample.
    fn crop_end_s(&self, end: Option<Seconds>) -> f64 {
        match end {
            None => f64::INFINITY,
            Some(Seconds(back_s)) if back_s < 0.0 => {
                let last = self.recording.segments.last();
                last.map_or(0.0, |last| last.start_s + last.duration_s) + back_s
            }
            Some(Seconds(end_s)) => end_s,
        }
    }
}

/// The canonical names in all `pick` steps.
fn picked_electrodes(steps: &[EegStep]) -> Vec<String> {
    let mut picked = Vec::new();
    for step in steps {
        if let EegStep::Pick(names) = step {
            picked.extend(names.iter().map(|name| electrodes::canonical(name)));
        }
    }
    picked
}

fn each<'a>(
    chains: Vec<Chain<'a>>,
    step: impl Fn(Chain<'a>) -> Result<Chain<'a>>,
) -> Result<Vec<Chain<'a>>> {
    chains.into_iter().map(step).collect()
}

fn mix_each<'a>(
    chains: Vec<Chain<'a>>,
    change: impl Fn(&mut [Vec<f32>]) + Send + Sync + 'a,
) -> Result<Vec<Chain<'a>>> {
    let change = Arc::new(change);
    each(chains, |chain| {
        let change = change.clone();
        chain.mix(move |signals| change(signals))
    })
}

fn subtract(chains: Vec<Chain<'_>>, components: Vec<Component>) -> Result<Vec<Chain<'_>>> {
    mix_each(chains, move |signals| {
        for component in &components {
            component.subtract(signals);
        }
    })
}

/// Each lane's moments over all segments, without the bad stretches.
fn moments(chains: &[Chain], bad: &BadStretches) -> Result<Vec<Moments>> {
    let mut moments = vec![Moments::default(); chains[0].lanes.len()];
    for chain in chains {
        for (_, lanes) in group_by_rate(chain.lanes.iter().map(|lane| lane.rate_hz)) {
            for range in bad.good_pieces(chain, lanes[0], BLOCK_SAMPLES / lanes.len()) {
                for (&lane, samples) in lanes.iter().zip((chain.read)(&lanes, range)?) {
                    moments[lane].add(&samples);
                }
            }
        }
    }
    Ok(moments)
}

/// Electrodes get their usual names, unless two would get the same.
fn give_usual_names(lanes: &mut [Lane]) {
    let names: Vec<String> = lanes.iter().map(|lane| electrodes::display(&lane.name)).collect();
    for (lane, name) in lanes.iter_mut().zip(&names) {
        if names.iter().filter(|other| *other == name).count() == 1 {
            lane.name.clone_from(name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::settings::node::Node;
    use crate::recording::{Channel, MICROVOLTS, Modality, pieces};
    use crate::testing::{assert_within, reference};

    /// The reference's input at 256 Hz, cut to `seconds`, through `steps` in blocks of `block`.
    fn run(seconds: usize, steps: &str, block: usize) -> Vec<f32> {
        let input = reference("signals").floats("input");
        let samples: Vec<Vec<f32>> = input
            .chunks(input.len() / 2)
            .map(|channel| channel[..seconds * 256].to_vec())
            .collect();
        let channel = |name: &str| Channel {
            name: name.into(),
            unit: MICROVOLTS.into(),
            rate_hz: 256.0,
            primary: true,
        };
        let channels = vec![channel("EEG T3-LE"), channel("Cz")];
        let recording = Recording::new(
            "test",
            Modality::Eeg,
            channels,
            seconds as f64,
            Box::new(vec![samples]),
        );

        let steps: Vec<EegStep> = Node::from_yaml(steps).unwrap().parse().unwrap();
        let cleaner = Cleaner {
            recording: &recording,
            faults: &[],
            bad: &BadStretches::default(),
            designs: &Designs::default(),
            montage: &Montage::default(),
        };
        let chain = cleaner.clean(&steps, &mut Vec::new()).unwrap().chains.remove(0);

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
                "[crop: [2s, 10s], reference: average, pick: [cz], \
                 bandpass: [4, 30], normalize: recording]",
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
