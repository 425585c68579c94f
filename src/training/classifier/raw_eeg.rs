//! Training and scoring for the networks that read raw EEG from a fixed set of electrodes.
//!
//! The electrodes, the rate and the scale are taken from a fold's training windows alone, and are
//! stored with its weights.

use std::collections::BTreeMap;

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::eeg_network::{EegNetwork, Shape};
use super::model::Fitter;
use super::scored::{Scored, Scorer, ToScore, outputs};
use super::supervised::{Classify, Labels, Supervised};
use crate::base::error::{Error, Result};
use crate::base::hash::Random;
use crate::base::settings::Check;
use crate::dsp::stats::{Moments, median};
use crate::engine::stage::{Context, Graph};
use crate::eval::probe;
use crate::nn::peers::Shard;
use crate::nn::values;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Window};
use crate::training::cap::Cap;
use crate::training::dataset::Dataset;
use crate::training::fit::Measure;
use crate::training::fitted::FoldJob;
use crate::training::people::People;
use crate::training::recipe::Recipe;
use crate::training::step::{Step, Tally};
use crate::training::stored;
use crate::training::windows::{self, WindowRow};

const EEG: &[Modality] = &[Modality::Eeg];
/// The scale is measured on about this many windows.
const SCALE_WINDOWS: usize = 500;
/// Scaled samples are cut off here, so that one artefact cannot dominate a batch.
const LIMIT: f32 = 20.0;
const INFERENCE_BATCH: usize = 32;
/// The probe sees at most this many people, and this many windows of each.
const PROBED_PEOPLE: usize = 100;
const PROBED_WINDOWS: usize = 64;

/// What the training windows were like.
#[derive(Serialize, Deserialize)]
struct Layout {
    cap: Cap,
    shape: Shape,
    /// A typical channel's standard deviation in a window.
    scale: f32,
}

pub fn check_input(input: &str, graph: &Graph) -> Check {
    graph.expect("input", input, &["windows"])?;
    graph.require_modality("input", input, Modality::Eeg)
}

/// The median standard deviation of the channels that are not flat.
fn typical_spread(data: &Dataset, train: &[usize]) -> Result<f32> {
    let mut spreads = Vec::new();
    let sample: Vec<usize> =
        train.iter().copied().step_by(train.len() / SCALE_WINDOWS + 1).collect();
    data.visit(&sample, EEG, |eeg| spreads.extend(eeg.rows().map(|row| Moments::of(row).sd())))?;
    Ok(median(spreads.into_iter().filter(|&sd| sd > 0.0)).max(1e-12) as f32)
}

impl Layout {
    fn of(data: &Dataset, train: &[usize], people: &People, persons: usize) -> Result<Self> {
        let caps = train.iter().filter_map(|&window| {
            Some((data.subject(window), data.source(window).layout.eeg_channels.as_deref()?))
        });
        let cap = people.training_cap(EEG, caps)?;

        let first = &data.source(train[0]).layout;
        let rate_hz = first.eeg_rate_hz.unwrap_or_default();
        let shape = Shape {
            channels: cap.0.len(),
            samples: (first.duration_s * rate_hz).round() as usize,
            rate_hz,
            people: persons,
        };
        Ok(Self { cap, shape, scale: typical_spread(data, train)? })
    }

    /// Why the network cannot read this window, if it cannot.
    fn mismatch(&self, window: &WindowRow) -> Option<String> {
        let needed = self.shape.rate_hz;
        let own = window.eeg_rate_hz.filter(|&rate_hz| rate_hz != needed)?;
        Some(format!(
            "subject `{}` has {own} Hz, and the model reads {needed} Hz; add `resample: {needed}`",
            window.subject
        ))
    }

    /// The windows' samples without each channel's mean, scaled. An absent channel is zero.
    fn arrange(&self, windows: &[Window]) -> Vec<f32> {
        let samples = self.shape.samples;
        let factor = self.scale.recip();
        let mut out = Vec::with_capacity(windows.len() * self.shape.channels * samples);

        // Electrodes are looked up anew only where a window has other ones than the last.
        let mut channels = None;
        let mut places = Vec::new();
        for eeg in windows.iter().filter_map(|window| window.eeg.as_ref()) {
            if channels != Some(&eeg.channels) {
                channels = Some(&eeg.channels);
                places = self.cap.places(&eeg.channels);
            }

            for place in &places {
                let Some(place) = place else {
                    out.resize(out.len() + samples, 0.0);
                    continue;
                };
                let row = &eeg.values[place * samples..][..samples];
                let mean = Moments::of(row).mean() as f32;
                let scaled = |sample: &f32| ((sample - mean) * factor).clamp(-LIMIT, LIMIT);
                out.extend(row.iter().map(scaled));
            }
        }
        out
    }
}

struct Classification<'a, N> {
    /// An untrained network, which lays out the input.
    model: N,
    data: &'a Dataset,
    layout: &'a Layout,
    /// A number for each training subject's person.
    persons: &'a BTreeMap<&'a str, u32>,
}

impl<N: EegNetwork> Classify for Classification<'_, N> {
    type Network = N;
    /// With each window's person.
    type Input = (N::Input, Vec<u32>);

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        _: bool,
        _: &mut Random,
    ) -> Result<Self::Input> {
        let own = shard.own(windows);
        let person = |&window: &usize| self.persons.get(self.data.subject(window)).copied();
        Ok((self.read(own)?, own.iter().filter_map(person).collect()))
    }

    fn loss(
        &self,
        network: &mut N,
        (input, persons): Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        let features = network.features(input, step);
        let loss = labels.loss(network.logits(features.clone(), step), step);
        if step.learning
            && let Some(penalty) = network.penalty(features, persons, step)
        {
            return step.term("label_loss", loss) + penalty;
        }
        loss
    }

    fn constrain(&self, network: &mut N) {
        network.constrain();
    }
}

impl<N: EegNetwork> Classification<'_, N> {
    fn read(&self, windows: &[usize]) -> Result<N::Input> {
        let signals = self.data.read(windows, EEG)?;
        Ok(self.model.input(&self.layout.arrange(&signals)))
    }

    /// Adds to the log how well the trained features tell the training people apart.
    fn probe(&self, weights: Weights, train: &[usize]) -> Result<Weights> {
        let mut network = weights.load("", self.model.valid())?;
        let mut by_person = BTreeMap::<u32, Vec<usize>>::new();
        for &window in train {
            by_person.entry(self.persons[self.data.subject(window)]).or_default().push(window);
        }

        let mut rows_by_person = Vec::new();
        let mut width = 1;
        for windows in by_person.values().take(PROBED_PEOPLE) {
            let stride = windows.len().div_ceil(PROBED_WINDOWS);
            let probed: Vec<usize> = windows.iter().copied().step_by(stride).collect();
            let input = network.input(&self.layout.arrange(&self.data.read(&probed, EEG)?));

            let mut tally = Tally::default();
            let features = network.features(input, &mut Step::scoring(&mut tally, probed.len()));
            width = features.dims()[1];
            rows_by_person.push(values(features));
        }

        let mut log: Vec<Measure> = weights.fact("log")?;
        let epoch = log.last().map_or(0, |kept| kept.epoch);
        if let Some(accuracy) = probe::accuracy(&rows_by_person, width) {
            let chance = 1.0 / rows_by_person.len() as f64;
            log.push(Measure { epoch, name: "probe_accuracy".to_owned(), value: accuracy });
            log.push(Measure { epoch, name: "probe_chance".to_owned(), value: chance });
        }
        Ok(weights.with("log", &log))
    }
}

/// How one of these networks is trained.
pub struct Training<'a, N: EegNetwork> {
    pub input: &'a str,
    pub config: N::Config,
    pub recipe: Recipe,
    pub balance: bool,
    /// Whether to measure how well its features tell people apart.
    pub probe: bool,
}

impl<'a, N: EegNetwork> Training<'a, N> {
    pub fn fitter(self, context: &'a Context) -> Result<Fitter<'a>> {
        let data = Dataset::open(context, self.input)?;
        Ok(Box::new(move |job| self.fit(job, &data)))
    }

    fn fit(&self, job: &FoldJob, data: &Dataset) -> Result<Weights> {
        let fit = job.fit_on_windows(self.recipe.clone(), data, EEG);
        let supervised = Supervised::new(job, fit, self.balance, |at| data.session(at))?;
        let fit = &supervised.fit;

        let subjects = fit.train.iter().map(|&window| data.subject(window));
        let (persons, count) = job.people.numbered(subjects);
        let layout = Layout::of(data, &fit.train, &job.people, count)?;
        for &window in fit.train.iter().chain(&fit.validation) {
            if let Some(why) = layout.mismatch(&data.source(window).layout) {
                return Err(Error::failed(why));
            }
        }

        let network =
            N::new(&self.config, layout.shape, &mut supervised.init()).map_err(Error::failed)?;
        let task =
            Classification { model: network.valid(), data, layout: &layout, persons: &persons };
        let weights = supervised.run(&task, network)?;
        let weights = weights.with("config", &self.config).with("layout", &layout);
        if self.probe { task.probe(weights, &fit.train) } else { Ok(weights) }
    }
}

/// One stored fold.
struct Stored<N> {
    layout: Layout,
    network: N,
}

pub fn scorer<N: EegNetwork>(weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
    let layout: Layout = weights.fact("layout")?;
    let network = stored::network(weights, "", device, |init| {
        N::new(&weights.fact("config")?, layout.shape, init).map_err(Error::failed)
    })?;
    Ok(Box::new(Stored { layout, network }))
}

impl<N: EegNetwork> Scorer for Stored<N> {
    fn score(&self, &ToScore { indexer, rows, .. }: &ToScore) -> Result<Vec<Scored>> {
        let mut all = indexer.windows(rows)?;
        all.retain(|(window, _)| window.eeg_channels.is_some());

        let mut network = self.network.clone();
        let mut scored = Vec::new();
        for batch in all.chunks(INFERENCE_BATCH) {
            let (first, _) = &batch[0];
            if let Some(why) = self.layout.mismatch(first) {
                return Err(Error::input("unlike_training", why));
            }
            let flags = self.layout.cap.flags(first.eeg_channels.as_deref().unwrap_or_default())?;
            let signals = windows::read(&indexer.store, rows, batch, EEG)?;

            let mut tally = Tally::default();
            let step = &mut Step::scoring(&mut tally, batch.len());
            let features = network.features(network.input(&self.layout.arrange(&signals)), step);
            let found = outputs(network.logits(features, step));
            for ((window, _), row) in batch.iter().zip(found) {
                scored.push(Scored::new(window.into(), row, &flags));
            }
        }
        Ok(scored)
    }
}
