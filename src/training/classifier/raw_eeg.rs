//! Training and scoring for the networks that read raw EEG from a fixed set of electrodes.

use std::collections::BTreeMap;

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::eeg_network::{EegNetwork, Shape};
use super::model::Fitter;
use super::scored::{Scored, Scorer, ToScore, probabilities};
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
/// The probe sees at most this many people, and windows of each.
const PROBED: [usize; 2] = [100, 64];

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
        let mut spreads = Vec::new();
        for window in train.iter().step_by(train.len() / SCALE_WINDOWS + 1) {
            spreads.extend(
                data.read(&[*window], EEG)?
                    .iter()
                    .flatten()
                    .flatten()
                    .flat_map(|eeg| eeg.rows())
                    .map(|row| Moments::of(row).sd()),
            );
        }
        Ok(Self {
            cap,
            shape,
            scale: median(spreads.into_iter().filter(|&sd| sd > 0.0)).max(1e-12) as f32,
        })
    }

    fn unfit(&self, window: &WindowRow) -> Option<String> {
        let (own, needed) = (
            window.eeg_rate_hz.filter(|&rate_hz| rate_hz != self.shape.rate_hz)?,
            self.shape.rate_hz,
        );
        Some(format!(
            "subject `{}` has {own} Hz, and the model reads {needed} Hz; add `resample: {needed}`",
            window.subject
        ))
    }

    /// The windows' samples without each channel's mean, scaled. An absent channel is zero.
    fn arrange(&self, windows: &[Window]) -> Vec<f32> {
        let (samples, factor) = (self.shape.samples, self.scale.recip());
        let (mut out, mut places) =
            (Vec::with_capacity(windows.len() * self.shape.channels * samples), None);
        for eeg in windows.iter().filter_map(|window| window.eeg.as_ref()) {
            let known = places.take().filter(|(names, _)| *names == &eeg.channels);
            for place in &places
                .insert(known.unwrap_or_else(|| (&eeg.channels, self.cap.places(&eeg.channels))))
                .1
            {
                let row = place.map_or(&[][..], |place| &eeg.values[place * samples..][..samples]);
                let (mean, end) = (Moments::of(row).mean() as f32, out.len() + samples);
                out.extend(
                    row.iter().map(|sample| ((sample - mean) * factor).clamp(-LIMIT, LIMIT)),
                );
                out.resize(end, 0.0);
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
        let subjects = || shard.own(windows).iter().map(|&window| self.data.subject(window));
        let persons = subjects().filter_map(|subject| self.persons.get(subject).copied()).collect();
        Ok((
            self.model.input(&self.layout.arrange(&self.data.read(shard.own(windows), EEG)?)),
            persons,
        ))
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
        match step.learning.then(|| network.penalty(features, persons, step)).flatten() {
            Some(penalty) => step.term("label_loss", loss) + penalty,
            None => loss,
        }
    }

    fn constrain(&self, network: &mut N) {
        network.constrain();
    }
}

impl<N: EegNetwork> Classification<'_, N> {
    /// Adds to the log how well the trained features tell the training people apart.
    fn probe(&self, weights: Weights, train: &[usize]) -> Result<Weights> {
        let (mut network, mut windows) =
            (weights.load("", self.model.valid())?, BTreeMap::<u32, Vec<usize>>::new());
        train.iter().for_each(|&window| {
            windows.entry(self.persons[self.data.subject(window)]).or_default().push(window)
        });
        let (mut rows, mut width) = (Vec::new(), 1);
        for own in windows.values().take(PROBED[0]) {
            let own: Vec<usize> =
                own.iter().copied().step_by(own.len().div_ceil(PROBED[1])).collect();
            let input = network.input(&self.layout.arrange(&self.data.read(&own, EEG)?));
            let features =
                network.features(input, &mut Step::scoring(&mut Tally::default(), own.len()));
            width = features.dims()[1];
            rows.push(values(features));
        }
        let mut log: Vec<Measure> = weights.fact("log")?;
        let epoch = log.last().map_or(0, |kept| kept.epoch);
        let found = probe::accuracy(&rows, width).into_iter().flat_map(|value| {
            [("probe_accuracy", value), ("probe_chance", 1.0 / rows.len() as f64)]
        });
        log.extend(found.map(|(name, value)| Measure { epoch, name: name.to_owned(), value }));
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
        let data = Dataset::open(context.tables, self.input)?;
        Ok(Box::new(move |job| {
            let people = &job.people;

            let fit = job.fit(self.recipe.clone(), data.with_any(EEG), data.describe(EEG));
            let supervised = Supervised::new(job, fit, self.balance)?;
            let fit = &supervised.fit;
            let (persons, count) =
                people.numbered(fit.train.iter().map(|&window| data.subject(window)));
            let layout = Layout::of(&data, &fit.train, people, count)?;
            if let Some(why) = fit
                .train
                .iter()
                .chain(&fit.validation)
                .find_map(|&window| layout.unfit(&data.source(window).layout))
            {
                return Err(Error::failed(why));
            }
            let model =
                N::new(&self.config, layout.shape, &mut fit.init()).map_err(Error::failed)?;
            let task = Classification {
                model: model.valid(),
                data: &data,
                layout: &layout,
                persons: &persons,
            };
            let weights =
                supervised.run(&task, model)?.with("config", &self.config).with("layout", &layout);
            if self.probe { task.probe(weights, &fit.train) } else { Ok(weights) }
        }))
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
            if let Some(why) = self.layout.unfit(first) {
                return Err(Error::input("unlike_training", why));
            }
            let flags = self.layout.cap.flags(first.eeg_channels.as_deref().unwrap_or_default())?;
            let signals: Vec<Window> = batch
                .iter()
                .map(|(window, ends)| windows::read(&indexer.store, rows, window, *ends, EEG))
                .collect::<Result<_>>()?;

            let mut tally = Tally::default();
            let step = &mut Step::scoring(&mut tally, batch.len());
            let features = network.features(network.input(&self.layout.arrange(&signals)), step);
            let found = probabilities(network.logits(features, step));
            for ((window, _), probability) in batch.iter().zip(found) {
                scored.push(Scored::new(window.into(), probability, &flags));
            }
        }
        Ok(scored)
    }
}
