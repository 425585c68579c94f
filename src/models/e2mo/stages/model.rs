//! `model: e2mo`: fine-tuning, or training from scratch.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::inference::{self, Batch, narrowed};
use super::network::NetworkSettings;
use super::pretrain::Pretrain;
use super::start::{self, Start};
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::models::e2mo::architecture::{Architecture, Branch, Readout, Size};
use crate::models::e2mo::classifier::Classifier;
use crate::models::e2mo::input::Input;
use crate::models::e2mo::transformer::DropPath;
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Window};
use crate::training::cap::Cap;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::{Scored, Scorer, ToScore, outputs};
use crate::training::classifier::settings;
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::dataset::Dataset;
use crate::training::fitted::FoldJob;
use crate::training::recipe::{Recipe, Training};
use crate::training::step::Step;

const ALGORITHM: u32 = 2;
const DEFAULTS: Recipe = Recipe {
    learning_rate: 5e-4,
    betas: [0.9, 0.999],
    layer_decay: 0.65,
    patience: 4,
    ..Recipe::SMALL_COHORT
};

/// Fewer validation people than this pick an epoch by chance, so by default the last is kept.
const PEOPLE_TO_STOP_EARLY: usize = 20;
/// The channel heads are standardised on this many batches.
const SCALE_BATCHES: usize = 16;

fn by_channel() -> Readout {
    Readout::Channels
}

fn third() -> f64 {
    0.3
}

fn tenth() -> f32 {
    0.1
}

/// E²Mo with a linear head. Every parameter is trained.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct E2mo {
    /// A `windows` stage.
    pub input: String,
    /// The `pretrain` stage to start from. Without it or a `checkpoint`, training starts from
    /// scratch.
    pub from: Option<String>,
    /// Or a weights file from another lake. `{fold}` in its path stands for the fold.
    pub checkpoint: Option<String>,
    /// What it reads. Default: those of `from`, else those of the input.
    pub modalities: Option<Vec<Modality>>,
    /// The network's size. Default: that of the starting weights, else `tiny`.
    pub size: Option<Size>,
    /// Encoder branches to leave out, besides those that the starting weights lack.
    #[serde(default)]
    pub without: Vec<Branch>,
    /// What the head reads.
    #[serde(default = "by_channel")]
    pub readout: Readout,
    /// With starting weights, the share of the updates at the beginning in which only the head learns.
    #[serde(default = "third")]
    pub probe: f64,
    /// The rate of stochastic depth in the last block.
    #[serde(default = "tenth")]
    pub drop_path: f32,
    /// How often each modality is withheld from a paired batch, so that a window without it can be
    /// scored.
    #[serde(default = "tenth")]
    pub modality_dropout: f32,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// How it is trained. Default: 10 epochs, learning rate 0.0005, betas 0.9 and 0.999, layer
    /// decay 0.65; patience 4 with at least 20 validation people, and otherwise 0.
    #[serde(default)]
    pub training: Training,
}

impl E2mo {
    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        if let Some(listed) = &self.modalities {
            return Modality::PAIR
                .into_iter()
                .filter(|modality| listed.contains(modality))
                .collect();
        }
        match self.from.as_ref().and_then(|from| graph.get::<Pretrain>(from)) {
            Some(pretrain) => pretrain.trained_modalities(graph),
            None => settings::modalities_among(&Modality::PAIR, None, graph, &self.input),
        }
    }

    fn network(&self, modalities: Vec<Modality>) -> NetworkSettings<'_> {
        NetworkSettings {
            input: &self.input,
            modalities,
            size: self.size,
            without: &self.without,
            from: self.from.as_deref(),
            checkpoint: self.checkpoint.as_deref(),
        }
    }

    fn fit_fold(&self, job: &FoldJob, data: &Dataset) -> Result<Weights> {
        let settings = self.network(self.modalities(job.context.graph));
        let (mut start, mut fit) =
            start::prepare(&settings, job, data, self.training.or(&DEFAULTS))?;
        start.architecture.readout = self.readout;

        let (_, validators) =
            job.people.numbered(fit.validation.iter().map(|&at| data.subject(at)));
        if self.training.patience.is_none() && validators < PEOPLE_TO_STOP_EARLY {
            fit.recipe.patience = 0;
        }
        let supervised = Supervised::new(job, fit, self.balance, |at| data.session(at))?;

        let device = &job.context.tables.device;
        let channels = job.people.channels.as_ref();
        let task = Classification { settings: self, data, channels, start: &start, device };
        let network = Classifier::new(&start.architecture, &mut supervised.init());
        let weights = start.train(network, |mut network| {
            if self.readout == Readout::Channels {
                let batches = supervised.fit.epoch_batches(0).into_iter().take(SCALE_BATCHES);
                let inputs = batches.map(|batch| task.input(&batch, &settings.modalities));
                network.measure_scales(&inputs.collect::<Result<Vec<_>>>()?);
            }
            supervised.run(&task, network)
        })?;
        Ok(match channels {
            Some(channels) => weights.with("channels", channels),
            None => weights,
        })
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
        let network = self.network(self.modalities(graph));
        network.check(graph)?;
        Pretrain::check_as_start(&network, graph)?;

        require((0.0..=1.0).contains(&self.probe), "probe", "must be a share from 0 to 1")?;
        require((0.0..1.0).contains(&self.drop_path), "drop_path", "must be from 0 to below 1")?;
        require(
            (0.0..=0.5).contains(&self.modality_dropout),
            "modality_dropout",
            "must be from 0 to 0.5",
        )
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let network = self.network(self.modalities(context.graph));
        let settings = (
            "e2mo",
            &network.modalities,
            self.size,
            &self.without,
            self.readout,
            self.probe,
            self.training.patience.is_some(),
            self.drop_path,
            self.modality_dropout,
            self.balance,
            self.training.or(&DEFAULTS),
        );
        Ok(Identity {
            settings: SettingsHash::new(ALGORITHM, &settings),
            starts_from: Some(network.start_versions(context)?),
        })
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let data = Dataset::open(context, &self.input)?;
        Ok(Box::new(move |job| self.fit_fold(job, &data)))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        let (architecture, classifier) = inference::restore(weights, "", device, Classifier::new)?;
        let channels = weights.fact("channels").ok();
        Ok(Box::new(Stored { device: device.clone(), architecture, classifier, channels }))
    }
}

/// Fine-tuning as a task of the training loop.
struct Classification<'a> {
    settings: &'a E2mo,
    data: &'a Dataset,
    channels: Option<&'a Cap>,
    start: &'a Start,
    device: &'a Device,
}

impl Classification<'_> {
    fn input(&self, windows: &[usize], modalities: &[Modality]) -> Result<Input> {
        let windows = narrowed(self.data.read(windows, modalities)?, self.channels);
        Ok(self.start.architecture.input(&windows, self.device))
    }
}

impl Classify for Classification<'_> {
    type Network = Classifier;
    type Input = Input;

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Input> {
        let windows = shard.own(windows);
        let mut modalities = self.start.architecture.modalities.clone();

        // 0 and 1, each with probability `modality_dropout`, say which modality is withheld.
        let withheld = (random.random::<f32>() / self.settings.modality_dropout).floor();
        let shape = self.data.shape(windows[0], &modalities);
        if learning && withheld < 2.0 && shape.eeg > 0 && shape.eye > 0 {
            modalities.remove(withheld as usize);
        }

        self.input(windows, &modalities)
    }

    fn loss(
        &self,
        network: &mut Classifier,
        input: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        // A head that starts at random would pull the pretrained layers about before it fits.
        if step.learning && self.start.is_pretrained() && step.progress < self.settings.probe {
            return labels.loss(network.probe_logits(&input), step);
        }

        let learning = step.learning;
        let mut draw = || step.draw(|random| random.random());
        let drop_path = DropPath { rate: self.settings.drop_path, draw: &mut draw };
        let logits = network.logits(&input, learning.then_some(drop_path));
        labels.loss(logits, step)
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.start.layers_above(parameter)
    }
}

/// One stored fold.
struct Stored {
    device: Device,
    architecture: Architecture,
    classifier: Classifier,
    channels: Option<Cap>,
}

impl Stored {
    /// What a window lacks, and its electrodes that the network does not know.
    fn flags(&self, window: &Window) -> Result<Vec<String>> {
        let mut flags = Vec::new();
        for &modality in &self.architecture.modalities {
            if window[modality].is_none() {
                flags.push(format!("no {} data", modality.name()));
            }
        }

        if let Some((chosen, eeg)) = self.channels.as_ref().zip(window.eeg.as_ref()) {
            flags.extend(chosen.flags(&eeg.channels)?);
            return Ok(flags);
        }

        let channels = window.eeg.iter().flat_map(|eeg| eeg.channels.iter());
        let unknown: Vec<&str> = channels
            .filter(|name| self.architecture.electrode_row(name).is_none())
            .map(String::as_str)
            .collect();
        if !unknown.is_empty() {
            flags.push(format!("not trained on {}", unknown.join(", ")));
        }
        Ok(flags)
    }
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, .. }: &ToScore) -> Result<Vec<Scored>> {
        let mut scored = Vec::new();
        for batch in inference::batches(indexer, rows, &self.architecture)? {
            let Batch { keys, windows } = batch?;
            let flags = self.flags(&windows[0])?;

            let windows = narrowed(windows, self.channels.as_ref());
            let input = self.architecture.input(&windows, &self.device);
            let found = outputs(self.classifier.logits(&input, None));
            for (key, row) in keys.into_iter().zip(found) {
                scored.push(Scored::new(key, row, &flags));
            }
        }
        Ok(scored)
    }
}
