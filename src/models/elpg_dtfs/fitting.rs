//! Trains ELPG-DTFS in one fold. The table is read once for all folds and epochs, into a spool.

use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use indexmap::IndexMap;
use rayon::prelude::*;

use super::network::{self, Ablation, Config, Input};
use super::priors::Priors;
use super::sequences::{Arranged, Layout, Reading};
use super::settings::ElpgDtfs;
use crate::base::error::{Error, Result};
use crate::base::hash::Random;
use crate::base::matrix::add_to;
use crate::dsp::stats::Moments;
use crate::engine::stage::{Context, Graph};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::recording::positions::Montage;
use crate::training::cap::Cap;
use crate::training::classifier::model::labelled_rows;
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::fitted::FoldJob;
use crate::training::scale::scale;
use crate::training::spool::{Spool, Ticket};
use crate::training::step::Step;

/// A sequence whose values wait in the spool.
struct Sample<'a> {
    subject: &'a str,
    session: Option<String>,
    channels: Arc<Vec<String>>,
    steps: usize,
    ticket: Ticket,
}

/// What all folds share: the labelled people's sequences.
pub struct Fitting<'a> {
    settings: &'a ElpgDtfs,
    montage: Montage,
    samples: Vec<Sample<'a>>,
    spool: Spool,
}

/// Puts one recording's sequences into the spool.
fn spool_recording<'a>(
    reading: &Reading,
    store: &Store,
    (subject, span): &(&'a str, Span),
    spool: &Spool,
) -> Result<Vec<Sample<'a>>> {
    let recording = reading.read(store, span)?;
    let channels = Arc::new(recording.channels.clone());

    let mut samples = Vec::new();
    for windows in reading.sequences(&recording) {
        let steps = windows.len();
        let session = recording.windows[windows.start].session.clone();
        let ticket = spool.push(&recording.sequence(windows))?;
        samples.push(Sample { subject, session, channels: channels.clone(), steps, ticket });
    }
    Ok(samples)
}

impl<'a> Fitting<'a> {
    pub fn new(settings: &'a ElpgDtfs, context: &Context<'a>) -> Result<Self> {
        let spool = Spool::new()?;
        let montage = context.graph.sources.montage()?;
        let store = &context.tables.lake.store;
        let reading = settings.reading(context.graph);

        let by_recording: Vec<Vec<Sample>> = labelled_rows(context, &settings.input)?
            .par_iter()
            .map(|recording| spool_recording(&reading, store, recording, &spool))
            .collect::<Result<_>>()?;
        let samples = by_recording.into_iter().flatten().collect();
        Ok(Self { settings, montage, samples, spool })
    }

    pub fn fit(&self, job: &FoldJob) -> Result<Weights> {
        let Self { settings, samples, spool, .. } = self;
        let graph = job.context.graph;

        // Only sequences of one length share a batch.
        let describe = Box::new(|at: usize| ([samples[at].steps, 0], samples[at].subject));
        let fit = job.fit(settings.resolved_recipe(), 0..samples.len(), describe);
        let supervised =
            Supervised::new(job, fit, settings.balance, |at| samples[at].session.as_deref())?;

        let caps = samples.iter().map(|sample| (sample.subject, &sample.channels[..]));
        let cap = job.people.training_cap(&[Modality::Eeg], caps)?;
        let priors = self.priors(&cap)?;
        let config = Config { channels: cap.0.len(), priors, ..settings.config(graph) };
        let layout = self.layout(graph, cap, &supervised.fit.train)?;

        let device = &job.context.tables.device;
        let task = Classification { samples, spool, layout: &layout, device };
        let network = network::ElpgDtfs::new(&config, &mut supervised.init());
        Ok(supervised.run(&task, network)?.with("config", &config).with("layout", &layout))
    }

    /// The places and regions of the cap's electrodes, unless the model does without them.
    fn priors(&self, cap: &Cap) -> Result<Option<Priors>> {
        if self.settings.without.contains(&Ablation::Prior) {
            return Ok(None);
        }

        let mut positions = Vec::new();
        for name in &cap.0 {
            let Some(position) = self.montage.position(name) else {
                return Err(Error::failed(format!(
                    "`{name}` has no known place; set the source's `positions`, \
                     `pick` other channels, or train `without: prior`"
                )));
            };
            positions.push(position);
        }
        let Some(listed) = &self.settings.regions else {
            return Ok(Some(Priors::new(positions)));
        };

        let mut regions = IndexMap::new();
        for (region, names) in listed {
            let places = Cap(names.clone()).places(&cap.0);
            let members: Vec<usize> = places.into_iter().flatten().collect();
            if members.is_empty() {
                return Err(Error::failed(format!(
                    "the region `{region}` has none of the electrodes {}",
                    cap.0.join(", ")
                )));
            }
            regions.insert(region.clone(), members);
        }
        Ok(Some(Priors { positions, regions }))
    }

    /// Measures the scales and the mean adjacency on the training samples.
    fn layout(&self, graph: &Graph, cap: Cap, train: &[usize]) -> Result<Layout> {
        let mut layout = Layout {
            reading: self.settings.reading(graph),
            cap,
            bands: self.settings.bands(graph).keys().cloned().collect(),
            scales: Vec::new(),
            correlations: Vec::new(),
        };
        let channels = layout.cap.0.len();
        let width = layout.reading.columns.len();

        let mut moments = vec![Moments::default(); channels * width];
        let mut seed_sums = vec![0.0; channels * channels];
        for &at in train {
            let Sample { channels, steps, ticket, .. } = &self.samples[at];
            let Arranged { features, seed } = layout.arrange(channels, &self.spool.get(*ticket)?);
            for (cell, moments) in moments.iter_mut().enumerate() {
                let channel = &features[cell / width * steps * width..][..steps * width];
                let column = channel.iter().skip(cell % width).step_by(width);
                moments.add(&column.copied().collect::<Vec<_>>());
            }
            add_to(&mut seed_sums, &seed);
        }

        layout.scales = moments.into_iter().map(scale).collect();
        layout.correlations = seed_sums.into_iter().map(|sum| sum / train.len() as f32).collect();
        Ok(layout)
    }
}

struct Classification<'a> {
    samples: &'a [Sample<'a>],
    spool: &'a Spool,
    layout: &'a Layout,
    device: &'a Device,
}

impl Classify for Classification<'_> {
    type Network = network::ElpgDtfs;
    type Input = Input;

    fn load(
        &self,
        samples: &[usize],
        shard: &Shard,
        _: bool,
        _: &mut Random,
    ) -> Result<Self::Input> {
        let mut arranged = Vec::new();
        for &at in shard.own(samples) {
            let sample = &self.samples[at];
            arranged.push(self.layout.arrange(&sample.channels, &self.spool.get(sample.ticket)?));
        }
        Ok(self.layout.input(arranged.into_iter(), self.device))
    }

    fn loss(
        &self,
        network: &mut Self::Network,
        input: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        let loss = labels.loss(network.logits(input, step), step);
        if step.learning
            && let Some(penalty) = network.penalty(step)
        {
            return loss + penalty;
        }
        loss
    }
}
