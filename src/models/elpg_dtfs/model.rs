//! `model: elpg_dtfs`.

use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use indexmap::IndexMap;
use rayon::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::learned;
use super::network::{self, Config, Input, Part};
use super::priors::Priors;
use super::sequences::{Layout, Reading};
use crate::base::error::{Error, Result};
use crate::base::hash::Random;
use crate::base::matrix::add_to;
use crate::base::settings::{Check, require};
use crate::dsp::stats::Moments;
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::features::{Bands, Family};
use crate::lake::table::Span;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::recording::positions::Montage;
use crate::stages::features::Features;
use crate::training::cap::Cap;
use crate::training::classifier::model::{Fitter, Identity, Model, SideTable, labelled_rows};
use crate::training::classifier::scored::{Scored, Scorer, ToScore, probabilities};
use crate::training::classifier::settings::{self, Preset};
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::recipe::{Recipe, Training};
use crate::training::scale::scale;
use crate::training::spool::{Spool, Ticket};
use crate::training::step::{Step, Tally};
use crate::training::stored;

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe = Recipe {
    epochs: 80,
    learning_rate: 1e-3,
    betas: [0.9, 0.999],
    weight_decay: 1e-4,
    patience: 10,
    warmup: 0.0,
    ..Recipe::SMALL_COHORT
};

/// ELPG-DTFS: a BiLSTM and a graph network, on sequences of windows. It writes the tables `<stage>_weights`
/// and `<stage>_adjacency`, and its predictions name each sequence's first window.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ElpgDtfs {
    /// A `features` stage with `differential_entropy`, `mutual_information` and `correlation`.
    pub input: String,
    /// Gives the next two their defaults.
    #[serde(default)]
    pub size: Preset,
    /// The windows in a sequence. Default: 16, or 139 for `paper`.
    pub sequence: Option<usize>,
    /// The width of each LSTM direction and of the graph layers. Default: 32, or 64 for `paper`.
    pub hidden: Option<usize>,
    /// The windows from one sequence's start to the next. Default: `sequence`.
    pub hop: Option<usize>,
    /// The weight of the mask's KL term. Default: 0.01.
    pub sparsity: Option<f32>,
    /// Before the classifier. Default: 0.
    pub dropout: Option<f32>,
    /// Each region's electrodes. Default: nine regions, by position.
    pub regions: Option<IndexMap<String, Vec<String>>>,
    /// Modules to leave out.
    #[serde(default)]
    pub without: Vec<Part>,
    /// Gives both classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// Default: 80 epochs, patience 10, learning rate 0.001 without warm-up, betas 0.9 and 0.999, weight decay 0.0001.
    #[serde(default)]
    pub training: Training,
}

/// A sequence whose values wait in the spool.
struct Sample<'a> {
    subject: &'a str,
    channels: Arc<Vec<String>>,
    steps: usize,
    ticket: Ticket,
}

impl ElpgDtfs {
    fn bands<'a>(&self, graph: &'a Graph) -> &'a Bands {
        let Some(features) = graph.get::<Features>(&self.input) else {
            unreachable!("`check` lets only features be read")
        };
        &features.bands
    }

    fn families(&self) -> Vec<Family> {
        let coupled = !self.without.contains(&Part::MutualInformation);
        [Family::DifferentialEntropy, Family::Correlation]
            .into_iter()
            .chain(coupled.then_some(Family::MutualInformation))
            .collect()
    }

    fn reading(&self, graph: &Graph) -> Reading {
        let length = self.sequence.unwrap_or(self.size.pick(16, 139));
        Reading {
            columns: self
                .families()
                .iter()
                .flat_map(|family| family.columns(self.bands(graph)))
                .collect(),
            length,
            hop: self.hop.unwrap_or(length),
        }
    }

    fn config(&self, graph: &Graph, channels: usize, priors: Option<Priors>) -> Config {
        Config {
            hidden: self.hidden.unwrap_or(self.size.pick(32, 64)),
            sparsity: self.sparsity.unwrap_or(0.01),
            dropout: self.dropout.unwrap_or(0.0),
            without: self.without.clone(),
            channels,
            bands: self.bands(graph).len(),
            priors,
        }
    }

    fn priors(&self, cap: &Cap, montage: &Montage) -> Result<Priors> {
        let unplaced = |name| {
            Error::failed(format!(
                "`{name}` has no known place; set the source's `positions`, `pick` other channels, or train `without: prior`"
            ))
        };
        let mut priors = Priors::new(
            cap.0
                .iter()
                .map(|name| montage.position(name).ok_or_else(|| unplaced(name)))
                .collect::<Result<_>>()?,
        );
        if let Some(regions) = &self.regions {
            let members = |names: &Vec<String>| {
                Cap(names.clone()).places(&cap.0).into_iter().flatten().collect::<Vec<_>>()
            };
            priors.regions =
                regions.iter().map(|(region, names)| (region.clone(), members(names))).collect();
            if let Some((region, _)) = priors.regions.iter().find(|(_, members)| members.is_empty())
            {
                return Err(Error::failed(format!(
                    "the region `{region}` has none of the electrodes {}",
                    cap.0.join(", ")
                )));
            }
        }
        Ok(priors)
    }

    /// Reads the labelled people's sequences once, for all folds and epochs.
    fn spool<'a>(&self, context: &Context<'a>, spool: &Spool) -> Result<Vec<Sample<'a>>> {
        let (store, reading) = (&context.tables.lake.store, self.reading(context.graph));
        let of_recording = |(subject, span): &(&'a str, Span)| {
            let recording = reading.read(store, span)?;
            let channels = Arc::new(recording.channels.clone());
            let sample = |windows: std::ops::Range<usize>| {
                Ok(Sample {
                    subject,
                    channels: channels.clone(),
                    steps: windows.len(),
                    ticket: spool.push(&recording.sequence(windows))?,
                })
            };
            reading.sequences(&recording).into_iter().map(sample).collect::<Result<Vec<_>>>()
        };
        Ok(labelled_rows(context, &self.input)?
            .par_iter()
            .map(of_recording)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect())
    }
}

/// Gives `layout` the scales and the mean adjacency of the training samples.
fn measure<'a>(
    layout: &mut Layout,
    train: impl ExactSizeIterator<Item = &'a Sample<'a>>,
    spool: &Spool,
) -> Result<()> {
    let (channels, width, count) =
        (layout.cap.0.len(), layout.reading.columns.len(), train.len() as f32);
    let (mut moments, mut sums) =
        (vec![Moments::default(); channels * width], vec![0.0; channels * channels]);
    for sample in train {
        let [features, edges] = layout.arrange(&sample.channels, &spool.get(sample.ticket)?);
        for (at, moments) in moments.iter_mut().enumerate() {
            moments.add(&Vec::from_iter(
                features[at / width * sample.steps * width + at % width..]
                    .iter()
                    .step_by(width)
                    .take(sample.steps)
                    .copied(),
            ));
        }
        add_to(&mut sums, &edges);
    }
    (layout.scales, layout.correlations) = (
        moments.into_iter().map(scale).collect(),
        sums.into_iter().map(|sum| sum / count).collect(),
    );
    Ok(())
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
        let own = || shard.own(samples).iter().map(|&at| &self.samples[at]);
        let arranged: Vec<_> = own()
            .map(|sample| {
                Ok(self.layout.arrange(&sample.channels, &self.spool.get(sample.ticket)?))
            })
            .collect::<Result<_>>()?;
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
        match step.learning.then(|| network.penalty(step)).flatten() {
            Some(penalty) => loss + penalty,
            None => loss,
        }
    }
}

impl Model for ElpgDtfs {
    fn register(registry: &mut Registry) {
        registry.table::<learned::WeightRow>("weights");
        registry.table::<learned::EdgeRow>("adjacency");
    }

    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let Some(features) =
            graph.expect("input", &self.input, &["features"])?.downcast::<Features>()
        else {
            return Ok(());
        };
        for family in self.families() {
            let name = serde_json::to_string(&family).unwrap_or_default().replace('"', "`");
            require(
                features.compute.contains(&family),
                "input",
                format!("add {name} to what `{}` computes", self.input),
            )?;
        }
        let (reading, config) = (self.reading(graph), self.config(graph, 0, None));
        settings::check_sizes(
            &[
                ("sequence", reading.length, 100_000),
                ("hop", reading.hop, 100_000),
                ("hidden", config.hidden, 1024),
            ],
            config.dropout,
        )?;
        require(config.sparsity >= 0.0, "sparsity", "must not be negative")?;
        require(
            self.regions.as_ref().is_none_or(|regions| !regions.is_empty()),
            "regions",
            "name at least one",
        )
    }

    fn identity(&self, Context { graph, .. }: &Context) -> Result<Identity> {
        let network = (
            self.reading(graph),
            self.config(graph, 0, None),
            &self.regions,
            graph.sources.montage()?,
        );
        Ok(SettingsHash::new(
            ALGORITHM,
            &("elpg_dtfs", network, self.balance, self.training.or(&DEFAULTS)),
        )
        .into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let (spool, graph, montage) =
            (Spool::new()?, context.graph, context.graph.sources.montage()?);
        let samples = self.spool(context, &spool)?;
        Ok(Box::new(move |job| {
            let people = &job.people;
            let describe = Box::new(|at: usize| ([samples[at].steps, 0], samples[at].subject));
            let fit = job.fit(self.training.or(&DEFAULTS), 0..samples.len(), describe);
            let supervised = Supervised::new(job, fit, self.balance)?;
            let fit = &supervised.fit;
            let cap = people.training_cap(
                &[Modality::Eeg],
                samples.iter().map(|sample| (sample.subject, &sample.channels[..])),
            )?;
            let priors = (!self.without.contains(&Part::Prior))
                .then(|| self.priors(&cap, &montage))
                .transpose()?;
            let (config, bands) = (
                self.config(graph, cap.0.len(), priors),
                self.bands(graph).keys().cloned().collect(),
            );
            let mut layout = Layout {
                reading: self.reading(graph),
                cap,
                bands,
                scales: Vec::new(),
                correlations: Vec::new(),
            };
            measure(&mut layout, fit.train.iter().map(|&at| &samples[at]), &spool)?;
            let task = Classification {
                samples: &samples,
                spool: &spool,
                layout: &layout,
                device: &context.tables.device,
            };
            let model = network::ElpgDtfs::new(&config, &mut fit.init());
            Ok(supervised.run(&task, model)?.with("config", &config).with("layout", &layout))
        }))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        let (layout, network) = restore(weights, device)?;
        Ok(Box::new(Stored { device: device.clone(), layout, network }))
    }

    fn side_tables(&self) -> Vec<SideTable> {
        vec![
            SideTable { ending: "weights", rows: learned::weights },
            SideTable { ending: "adjacency", rows: learned::adjacency },
        ]
    }
}

pub fn restore(weights: &Weights, device: &Device) -> Result<(Layout, network::ElpgDtfs)> {
    let network = stored::network(weights, "", device, |init| {
        Ok(network::ElpgDtfs::new(&weights.fact("config")?, init))
    })?;
    Ok((weights.fact("layout")?, network))
}

struct Stored {
    device: Device,
    layout: Layout,
    network: network::ElpgDtfs,
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, .. }: &ToScore) -> Result<Vec<Scored>> {
        let mut scored = Vec::new();
        let Self { layout, network, .. } = self;
        {
            let recording = layout.reading.read(&indexer.store, rows)?;
            for some in layout
                .reading
                .sequences(&recording)
                .chunk_by(|a, b| a.len() == b.len())
                .flat_map(|alike| alike.chunks(16))
            {
                let flags = layout.cap.flags(&recording.channels)?;
                let input = layout.input(
                    some.iter().map(|windows| {
                        layout.arrange(&recording.channels, &recording.sequence(windows.clone()))
                    }),
                    &self.device,
                );
                let found = probabilities(
                    network.logits(input, &mut Step::scoring(&mut Tally::default(), some.len())),
                );
                scored.extend(some.iter().zip(found).map(|(windows, probability)| {
                    Scored::new(recording.windows[windows.start].clone(), probability, &flags)
                }));
            }
        }
        Ok(scored)
    }
}
