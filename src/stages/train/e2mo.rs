//! `model: e2mo`: fine-tuning, or training from scratch.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cap::Cap;
use super::classes::{Classes, probabilities};
use super::{Fitter, Identity, Model, Scored, Scorer};
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::base::settings::{Check, require, under};
use crate::lake::table::Span;
use crate::models::Step;
use crate::models::e2mo::classifier::Classifier;
use crate::models::e2mo::input::Input;
use crate::models::e2mo::{Architecture, Branch, Size};
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Window, electrodes};
use crate::stages::context::{Context, Settings};
use crate::stages::network::{self, Network};
use crate::stages::work::Site;
use crate::stages::{Graph, Stage};
use crate::train::dataset::Dataset;
use crate::train::fit::Task;
use crate::train::recipe::{Recipe, Training};
use crate::train::windows::Indexer;

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe = Recipe {
    learning_rate: 5e-4,
    betas: [0.9, 0.999],
    layer_decay: 0.65,
    patience: 4,
    ..Recipe::SMALL_COHORT
};

fn tenth() -> f32 {
    0.1
}

/// E²Mo with a linear head on its CLS vectors. Every parameter is trained.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct E2mo {
    /// A `windows` stage.
    pub input: String,
    /// The `pretrain` stage to start from. Without it or a `checkpoint`, training starts from scratch.
    pub from: Option<String>,
    /// Or a weights file from another lake. `{fold}` in its path stands for the fold.
    pub checkpoint: Option<String>,
    /// Default: those of `from`, else those of the input.
    pub modalities: Option<Vec<Modality>>,
    /// Default: that of the starting weights, else `tiny`.
    pub size: Option<Size>,
    /// Encoder branches to leave out, besides those that the starting weights lack.
    #[serde(default)]
    pub without: Vec<Branch>,
    /// The rate of stochastic depth in the last block.
    #[serde(default = "tenth")]
    pub drop_path: f32,
    /// How often each modality is withheld from a paired batch, so that a window without it can be scored.
    #[serde(default = "tenth")]
    pub modality_dropout: f32,
    /// Gives both classes the same total weight.
    #[serde(default = "super::yes")]
    pub balance: bool,
    /// Default: 10 epochs, learning rate 0.0005, betas 0.9 and 0.999, layer decay 0.65, patience 4.
    #[serde(default)]
    pub training: Training,
}

impl E2mo {
    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        match (&self.modalities, self.from.as_ref().and_then(|from| graph.stages.get(from))) {
            (Some(listed), _) => {
                Modality::PAIR.into_iter().filter(|modality| listed.contains(modality)).collect()
            }
            (None, Some(Stage::Pretrain(pretrain))) => pretrain.modalities(graph),
            _ => super::modalities_among(&Modality::PAIR, None, graph, &self.input),
        }
    }

    fn network(&self, modalities: Vec<Modality>) -> Network<'_> {
        Network {
            input: &self.input,
            modalities,
            size: self.size,
            without: &self.without,
            from: self.from.as_deref(),
            checkpoint: self.checkpoint.as_deref(),
        }
    }
}

impl Model for E2mo {
    fn input(&self) -> &str {
        &self.input
    }

    fn inputs(&self) -> Vec<String> {
        self.network(Vec::new()).inputs()
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        self.network(self.modalities(graph)).check(graph)?;
        require((0.0..1.0).contains(&self.drop_path), "drop_path", "must be from 0 to below 1")?;
        require(
            (0.0..=0.5).contains(&self.modality_dropout),
            "modality_dropout",
            "must be from 0 to 0.5",
        )?;
        under("training", self.training.check())
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let network = self.network(self.modalities(context.graph));
        let settings = (
            "e2mo",
            &network.modalities,
            self.size,
            &self.without,
            self.drop_path,
            self.modality_dropout,
            self.balance,
            self.training.or(&DEFAULTS),
        );
        Ok((Settings::new(ALGORITHM, &settings), Some(network.start_version(context)?)))
    }

    fn epochs(&self) -> Option<usize> {
        Some(self.training.or(&DEFAULTS).epochs)
    }

    fn fitter<'a>(&'a self, name: &'a str, context: &'a Context) -> Result<Fitter<'a>> {
        let (data, network) = (
            network::open_dataset(context, &self.input)?,
            self.network(self.modalities(context.graph)),
        );
        Ok(Box::new(move |people, checkpoint| {
            let mut prepared = network.prepare(
                name,
                context,
                &data,
                people,
                self.training.or(&DEFAULTS),
                checkpoint,
            )?;
            let classes = Classes::new(people, &mut prepared.fit, self.balance, &self.input)?;
            let model = Classifier::new(&prepared.architecture, &mut prepared.init);
            let (architecture, device) = (&prepared.architecture, &context.tables.device);
            let channels = people.channels.as_ref();
            let weights = prepared.train(
                &Classification {
                    settings: self,
                    data: &data,
                    classes,
                    channels,
                    architecture,
                    device,
                },
                model,
            )?;
            Ok(channels
                .iter()
                .fold(weights, |weights, channels| weights.with("channels", channels)))
        }))
    }

    fn scorer(&self, Site { store, device }: &Site, folds: &[Weights]) -> Result<Box<dyn Scorer>> {
        let restore = |weights: &Weights| {
            Ok((
                network::restore(weights, "", device, Classifier::new)?,
                weights.fact("channels").ok(),
            ))
        };
        let folds = folds.iter().map(restore).collect::<Result<_>>()?;
        Ok(Box::new(Stored { indexer: Indexer::new(store.clone()), device: device.clone(), folds }))
    }
}

/// The windows with only the chosen channels' EEG. An absent channel is zero.
fn narrowed(mut windows: Vec<Window>, chosen: Option<&Cap>) -> Vec<Window> {
    for (eeg, chosen) in windows.iter_mut().filter_map(|[eeg, _]| eeg.as_mut().zip(chosen)) {
        let (rows, absent) = (Vec::from_iter(eeg.rows()), vec![0.0; eeg.samples()]);
        let chosen_rows = chosen
            .places(&eeg.channels)
            .into_iter()
            .flat_map(|place| place.map_or(&absent[..], |place| rows[place]));
        (eeg.values, eeg.channels) = (chosen_rows.copied().collect(), chosen.0.clone().into());
    }
    windows
}

struct Classification<'a> {
    settings: &'a E2mo,
    data: &'a Dataset,
    classes: Classes<'a>,
    channels: Option<&'a Cap>,
    architecture: &'a Architecture,
    device: &'a Device,
}

impl Task for Classification<'_> {
    type Network = Classifier;
    type Batch = (Input, Vec<u32>);

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Batch> {
        let (mut modalities, windows) = (self.architecture.modalities.clone(), shard.own(windows));
        let withheld = (random.random::<f32>() / self.settings.modality_dropout).floor();
        if learning && withheld < 2.0 && !self.data.shape(windows[0], &modalities).contains(&0) {
            modalities.remove(withheld as usize);
        }
        let labels = self.classes.labels(windows.iter().map(|&window| self.data.subject(window)));
        Ok((
            self.architecture.input(
                &narrowed(self.data.read(windows, &modalities)?, self.channels),
                self.device,
            ),
            labels,
        ))
    }

    fn loss(
        &self,
        network: &mut Classifier,
        (input, labels): Self::Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        let (learning, mut draw) = (step.learning, || step.draw(|random| random.random()));
        let logits = network.logits(
            &input,
            if learning { Some((self.settings.drop_path, &mut draw)) } else { None },
        );
        Ok(Some(self.classes.loss(logits, labels, step)))
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.architecture.layers_above(parameter)
    }
}

struct Stored {
    indexer: Indexer,
    device: Device,
    folds: Vec<((Architecture, Classifier), Option<Cap>)>,
}

impl Scorer for Stored {
    fn score(&self, rows: &Span, _: &[Span], folds: &[usize]) -> Result<Vec<Scored>> {
        let (first, mut scored) = (&self.folds[folds[0]].0.0, Vec::new());
        for batch in network::inference_batches(&self.indexer, rows, first)? {
            let (keys, signals) = batch?;
            let lacking = first
                .modalities
                .iter()
                .filter(|&&modality| signals[0][modality as usize].is_none());
            let mut flags: Vec<String> =
                lacking.map(|modality| format!("no {} data", modality.name())).collect();
            let channels = signals[0][0].iter().flat_map(|eeg| eeg.channels.iter());
            let unknown: Vec<&str> = channels
                .filter(|name| !first.electrodes.contains(&electrodes::canonical(name)))
                .map(String::as_str)
                .collect();
            flags.extend(
                (!unknown.is_empty()).then(|| format!("not trained on {}", unknown.join(", "))),
            );
            for ((architecture, classifier), channels) in
                folds.iter().map(|&fold| &self.folds[fold])
            {
                let input =
                    architecture.input(&narrowed(signals.clone(), channels.as_ref()), &self.device);
                let found = probabilities(classifier.logits(&input, None));
                scored.extend(
                    keys.iter()
                        .zip(found)
                        .map(|(key, probability)| Scored::new(key.clone(), probability, &flags)),
                );
            }
        }
        Ok(Scored::merged(scored))
    }
}
