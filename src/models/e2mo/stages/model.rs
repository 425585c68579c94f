//! `model: e2mo`: fine-tuning, or training from scratch.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::pretrain::Pretrain;
use super::start::{self, Network};
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::models::e2mo::classifier::Classifier;
use crate::models::e2mo::input::Input;
use crate::models::e2mo::{Architecture, Branch, Size};
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Window, electrodes};
use crate::training::cap::Cap;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::{Scored, Scorer, ToScore, probabilities};
use crate::training::classifier::settings;
use crate::training::classifier::supervised::{Classify, Labels, Supervised};
use crate::training::dataset::Dataset;
use crate::training::recipe::{Recipe, Training};
use crate::training::step::Step;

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
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// Default: 10 epochs, learning rate 0.0005, betas 0.9 and 0.999, layer decay 0.65, patience 4.
    #[serde(default)]
    pub training: Training,
}

impl E2mo {
    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        match (&self.modalities, self.from.as_ref().and_then(|from| graph.get::<Pretrain>(from))) {
            (Some(listed), _) => {
                Modality::PAIR.into_iter().filter(|modality| listed.contains(modality)).collect()
            }
            (None, Some(pretrain)) => pretrain.modalities(graph),
            _ => settings::modalities_among(&Modality::PAIR, None, graph, &self.input),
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
        )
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
        Ok(Identity {
            settings: SettingsHash::new(ALGORITHM, &settings),
            starts_from: Some(network.start_version(context)?),
        })
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.training.or(&DEFAULTS))
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let (data, network) = (
            Dataset::open(context.tables, &self.input)?,
            self.network(self.modalities(context.graph)),
        );
        Ok(Box::new(move |job| {
            let people = &job.people;
            let (mut prepared, fit) = network.prepare(job, &data, self.training.or(&DEFAULTS))?;
            let supervised = Supervised::new(job, fit, self.balance)?;
            let model = Classifier::new(&prepared.architecture, &mut prepared.init);
            let (architecture, device) = (&prepared.architecture, &context.tables.device);
            let channels = people.channels.as_ref();
            let task =
                Classification { settings: self, data: &data, channels, architecture, device };
            let weights = prepared.train(model, |model| supervised.run(&task, model))?;
            Ok(channels
                .iter()
                .fold(weights, |weights, channels| weights.with("channels", channels)))
        }))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        let (architecture, classifier) = start::restore(weights, "", device, Classifier::new)?;
        Ok(Box::new(Stored {
            device: device.clone(),
            architecture,
            classifier,
            channels: weights.fact("channels").ok(),
        }))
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
    channels: Option<&'a Cap>,
    architecture: &'a Architecture,
    device: &'a Device,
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
        let (mut modalities, windows) = (self.architecture.modalities.clone(), shard.own(windows));
        let withheld = (random.random::<f32>() / self.settings.modality_dropout).floor();
        if learning && withheld < 2.0 && !self.data.shape(windows[0], &modalities).contains(&0) {
            modalities.remove(withheld as usize);
        }
        Ok(self
            .architecture
            .input(&narrowed(self.data.read(windows, &modalities)?, self.channels), self.device))
    }

    fn loss(
        &self,
        network: &mut Classifier,
        input: Self::Input,
        labels: Labels,
        step: &mut Step,
    ) -> Tensor<2> {
        let (learning, mut draw) = (step.learning, || step.draw(|random| random.random()));
        let logits = network.logits(
            &input,
            if learning { Some((self.settings.drop_path, &mut draw)) } else { None },
        );
        labels.loss(logits, step)
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.architecture.layers_above(parameter)
    }
}

/// One stored fold.
struct Stored {
    device: Device,
    architecture: Architecture,
    classifier: Classifier,
    channels: Option<Cap>,
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, .. }: &ToScore) -> Result<Vec<Scored>> {
        let (first, mut scored) = (&self.architecture, Vec::new());
        for batch in start::inference_batches(indexer, rows, first)? {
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
            let Self { architecture, classifier, channels, .. } = self;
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
        Ok(scored)
    }
}
