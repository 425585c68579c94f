//! `model: spectrogram_fusion`.

use arrow::array::AsArray;
use arrow::datatypes::Float32Type;
use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::densenet::FEATURES;
use super::densenet_stage::EMBEDDING;
use super::network::Fusion;
use crate::base::error::{Error, Result};
use crate::base::hash::Random;
use crate::base::matrix::add_to;
use crate::base::settings::Check;
use crate::dsp::stats::Moments;
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, cells};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::peers::Shard;
use crate::nn::tensor;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::cap::Cap;
use crate::training::classifier::model::{Fitter, Identity, Model, labelled_rows};
use crate::training::classifier::partners::Partners;
use crate::training::classifier::scored::{Scored, Scorer, ToScore, lacking, probabilities};
use crate::training::classifier::settings;
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::recipe::{Decay, Recipe, Rule, Training};
use crate::training::scale::{scale, standardised};
use crate::training::spool::{Spool, Ticket};
use crate::training::step::Step;
use crate::training::stored;
use crate::training::windows::{AUDIO_CHANNEL, WindowKey};

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe = Recipe {
    epochs: 30,
    batch_size: 16,
    learning_rate: 1e-3,
    warmup: 0.0,
    betas: [0.9, 0.999],
    weight_decay: 0.0,
    clip: 0.0,
    optimiser: Rule::Adamax,
    decay: Decay::None,
    ..Recipe::SMALL_COHORT
};
const BRANCHES: [Modality; 2] = [Modality::Eeg, Modality::Audio];

/// One linear layer on DenseNet's features of EEG (the mean over channels) and of sound. A window that
/// lacks one of them is paired with another window of its subject.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SpectrogramFusion {
    /// A `densenet` stage.
    pub input: String,
    /// `eeg`, `audio` or both. Default: those of the input.
    pub modalities: Option<Vec<Modality>>,
    /// Gives both classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// Default: Adamax at a constant 0.001, 30 epochs, batches of 16.
    #[serde(default)]
    pub training: Training,
}

/// One window's embeddings, which wait in a spool.
struct Embedded {
    key: WindowKey,
    channels: Vec<String>,
    eeg: Vec<Ticket>,
    audio: Option<Ticket>,
}

fn read(store: &Store, span: &Span, spool: &Spool, windows: &mut Vec<Embedded>) -> Result<()> {
    for batch in
        FileReader::open(store, &span.path, span.size)?.read(vec![span.rows.clone()], |_| true)?
    {
        let batch = batch?;
        let lists = batch
            .column_by_name(EMBEDDING)
            .and_then(|lists| lists.as_list_opt::<i32>())
            .ok_or_else(|| Error::failed("the table has no embeddings"))?;
        for (row, (key, channel)) in WindowKey::read(&batch)?
            .into_iter()
            .zip(cells::<String>(&batch, "channel")?)
            .enumerate()
        {
            if windows.last().is_none_or(|last| last.key != key) {
                windows.push(Embedded { key, channels: Vec::new(), eeg: Vec::new(), audio: None });
            }
            let (window, ticket) = (
                windows.last_mut().expect("one was just added"),
                spool.push(lists.value(row).as_primitive::<Float32Type>().values())?,
            );
            if channel == AUDIO_CHANNEL {
                window.audio = Some(ticket);
            } else {
                window.channels.push(channel);
                window.eeg.push(ticket);
            }
        }
    }
    Ok(())
}

/// What the training windows were like.
#[derive(Serialize, Deserialize)]
struct Layout {
    modalities: Vec<Modality>,
    cap: Cap,
    /// The mean and spread of each feature of each modality.
    scales: Vec<[f32; 2]>,
}

/// Windows as one fold reads them.
struct View<'a> {
    windows: &'a [Embedded],
    spool: &'a Spool,
    partners: Partners<'a>,
    /// Each window's embeddings of each branch, of which it takes the mean.
    tickets: Vec<[Vec<Ticket>; 2]>,
}

impl<'a> View<'a> {
    fn new(windows: &'a [Embedded], spool: &'a Spool, modalities: &[Modality], cap: &Cap) -> Self {
        let tickets = |window: &Embedded| {
            let mut tickets = [
                cap.places(&window.channels)
                    .into_iter()
                    .flatten()
                    .map(|place| window.eeg[place])
                    .collect(),
                Vec::from_iter(window.audio),
            ];
            tickets
                .iter_mut()
                .zip(BRANCHES)
                .filter(|(_, modality)| !modalities.contains(modality))
                .for_each(|(own, _)| own.clear());
            tickets
        };
        let tickets: Vec<[Vec<Ticket>; 2]> = windows.iter().map(tickets).collect();
        let parts = windows.iter().zip(&tickets).map(|(window, [eeg, audio])| {
            (window.key.subject.as_str(), [!eeg.is_empty(), !audio.is_empty(), false])
        });
        Self { windows, spool, partners: Partners::new(parts.collect()), tickets }
    }

    /// The features of a completed window; NaN for a modality that its subject lacks.
    fn features(&self, window: usize, draw: usize, modalities: &[Modality]) -> Result<Vec<f32>> {
        let mut features = Vec::new();
        for (branch, source) in self
            .partners
            .complete(window, draw)
            .into_iter()
            .enumerate()
            .take(2)
            .filter(|(branch, _)| modalities.contains(&BRANCHES[*branch]))
        {
            let (tickets, mut sums) = (
                source.map_or(&[][..], |source| &self.tickets[source][branch]),
                vec![0.0; FEATURES],
            );
            tickets.iter().try_for_each(|&ticket| {
                self.spool.get(ticket).map(|values| add_to(&mut sums, &values))
            })?;
            features.extend(sums.into_iter().map(|sum| sum / tickets.len() as f32));
        }
        Ok(features)
    }

    fn input(
        &self,
        samples: impl Iterator<Item = (usize, usize)>,
        layout: &Layout,
        device: &Device,
    ) -> Result<Tensor<2>> {
        let features = samples
            .map(|(window, draw)| self.features(window, draw, &layout.modalities))
            .collect::<Result<Vec<_>>>()?
            .concat();
        let standard = features
            .into_iter()
            .zip(layout.scales.iter().cycle())
            .map(|(value, &scale)| standardised(value, scale));
        Ok(tensor(standard.collect(), layout.scales.len(), device))
    }
}

struct Classification<'a> {
    view: &'a View<'a>,
    layout: &'a Layout,
    device: &'a Device,
}

impl Classify for Classification<'_> {
    type Network = Fusion;
    type Input = Tensor<2>;

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        _: bool,
        random: &mut Random,
    ) -> Result<Self::Input> {
        let samples: Vec<(usize, usize)> =
            windows.iter().map(|&window| (window, random.random::<u32>() as usize)).collect();
        self.view.input(shard.own(&samples).iter().copied(), self.layout, self.device)
    }

    fn loss(
        &self,
        network: &mut Fusion,
        features: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        labels.loss(network.logits(features), step)
    }
}

impl SpectrogramFusion {
    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        settings::modalities_among(&BRANCHES, self.modalities.as_deref(), graph, &self.input)
    }
}

impl Model for SpectrogramFusion {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["densenet"])?;
        settings::check_modalities(&BRANCHES, self.modalities.as_deref(), graph, &self.input)
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        Ok(SettingsHash::new(
            ALGORITHM,
            &(
                "spectrogram_fusion",
                self.modalities(context.graph),
                self.balance,
                self.training.or(&DEFAULTS),
            ),
        )
        .into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn pairs_by_person(&self) -> bool {
        true
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let (spool, modalities, mut windows) =
            (Spool::new()?, self.modalities(context.graph), Vec::new());
        labelled_rows(context, &self.input)?.iter().try_for_each(|(_, span)| {
            read(&context.tables.lake.store, span, &spool, &mut windows)
        })?;
        Ok(Box::new(move |job| {
            let people = &job.people;
            let cap = people.training_cap(
                &modalities,
                windows.iter().map(|window| (window.key.subject.as_str(), &window.channels[..])),
            )?;
            let view = View::new(&windows, &spool, &modalities, &cap);
            let describe = Box::new(|at| ([0; 2], view.partners.subject(at)));
            let fit = job.fit(self.training.or(&DEFAULTS), view.partners.usable(), describe);
            let supervised = Supervised::new(job, fit, self.balance)?;
            let fit = &supervised.fit;
            let mut moments = vec![Moments::default(); modalities.len() * FEATURES];
            for &window in fit.train.iter().step_by(fit.train.len() / 2000 + 1) {
                moments
                    .iter_mut()
                    .zip(view.features(window, window, &modalities)?)
                    .for_each(|(moments, value)| moments.add_one(value));
            }
            let layout = Layout {
                modalities: modalities.clone(),
                cap,
                scales: moments.into_iter().map(scale).collect(),
            };
            let task =
                Classification { view: &view, layout: &layout, device: &context.tables.device };
            Ok(supervised
                .run(&task, Fusion::new(modalities.len(), &mut fit.init()))?
                .with("layout", &layout))
        }))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        let layout: Layout = weights.fact("layout")?;
        let network = stored::network(weights, "", device, |init| {
            Ok(Fusion::new(layout.modalities.len(), init))
        })?;
        Ok(Box::new(Stored { device: device.clone(), network, layout }))
    }
}

struct Stored {
    device: Device,
    network: Fusion,
    layout: Layout,
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, others }: &ToScore) -> Result<Vec<Scored>> {
        let (spool, mut windows, mut scored) = (Spool::new()?, Vec::new(), Vec::new());
        read(&indexer.store, rows, &spool, &mut windows)?;
        let own = windows.len();
        others.iter().try_for_each(|span| read(&indexer.store, span, &spool, &mut windows))?;
        let Self { layout, network, .. } = self;
        {
            let view = View::new(&windows, &spool, &layout.modalities, &layout.cap);
            let readable: Vec<usize> =
                view.partners.usable().take_while(|&window| window < own).collect();
            for some in readable.chunks(256) {
                let found = probabilities(network.logits(view.input(
                    some.iter().map(|&window| (window, window)),
                    layout,
                    &self.device,
                )?));
                let flags = lacking(&BRANCHES, &layout.modalities, view.partners.shape(some[0])[0]);
                scored.extend(some.iter().zip(found).map(|(&window, probability)| {
                    Scored::new(view.windows[window].key.clone(), probability, &flags)
                }));
            }
        }
        Ok(scored)
    }
}
