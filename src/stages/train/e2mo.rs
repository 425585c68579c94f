//! `model: e2mo`: fine-tuning, or training from scratch.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Model, Scored, Scorer};
use crate::error::Result;
use crate::hash::Random;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::models::e2mo::classifier::Classifier;
use crate::models::e2mo::input::Input;
use crate::models::e2mo::{Architecture, Branch, Size};
use crate::models::{Step, balanced_weights};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::nn::weights::Weights;
use crate::recording::{Modality, electrodes};
use crate::settings::{Check, require, under};
use crate::stages::context::{Context, Settings, Target};
use crate::stages::fitted::{Fitted, People};
use crate::stages::network::{self, Network};
use crate::stages::{Graph, Kind, Stage};
use crate::train::dataset::Dataset;
use crate::train::fit::Task;
use crate::train::recipe::{Recipe, Training};
use crate::train::windows::Indexer;

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe =
    Recipe { learning_rate: 5e-4, betas: [0.9, 0.999], layer_decay: 0.65, patience: 4, ..Recipe::SMALL_COHORT };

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
            (Some(listed), _) => Modality::ALL.into_iter().filter(|modality| listed.contains(modality)).collect(),
            (None, Some(Stage::Pretrain(pretrain))) => pretrain.modalities(graph),
            _ => graph.windows(&self.input).modalities(graph),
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

    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context) -> Fitted<'a> {
        Fitted { name, context, input: &self.input, supervised: true }
    }
}

impl Kind for E2mo {
    fn inputs(&self, _: &Graph) -> Vec<String> {
        self.network(Vec::new()).inputs()
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        self.network(self.modalities(graph)).check(graph)?;
        require((0.0..1.0).contains(&self.drop_path), "drop_path", "must be from 0 to below 1")?;
        require((0.0..=0.5).contains(&self.modality_dropout), "modality_dropout", "must be from 0 to 0.5")?;
        under("training", self.training.check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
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
        self.fitted(name, context).targets(&Settings::new(ALGORITHM, &settings), &network.start_version(context)?)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let (data, network) = (network::open_dataset(context, &self.input)?, self.network(self.modalities(context.graph)));
        self.fitted(name, context).run(targets, |people, checkpoint| {
            let mut prepared = network.prepare(name, context, &data, people, self.training.or(&DEFAULTS), checkpoint)?;
            people.require_both_classes(prepared.fit.train.iter().map(|&window| data.subject(window)), &self.input)?;
            // Test people are met only by the `score` stage.
            prepared.fit.test.clear();
            let weights = |windows: &[usize]| {
                let positive = windows.iter().filter(|&&window| people.label(data.subject(window))).count();
                if self.balance { balanced_weights([windows.len() - positive, positive]) } else { [1.0; 2] }
            };
            let class_weights = [weights(&prepared.fit.validation), weights(&prepared.fit.train)];
            let model = Classifier::new(&prepared.architecture, &mut prepared.init);
            prepared.train(
                &Classification {
                    settings: self,
                    data: &data,
                    people,
                    architecture: &prepared.architecture,
                    device: &context.device,
                    class_weights,
                },
                model,
            )
        })
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context).size(self.training.or(&DEFAULTS).epochs)
    }
}

struct Classification<'a> {
    settings: &'a E2mo,
    data: &'a Dataset,
    people: &'a People<'a>,
    architecture: &'a Architecture,
    device: &'a Device,
    /// For validating, and for learning.
    class_weights: [[f32; 2]; 2],
}

impl Task for Classification<'_> {
    type Network = Classifier;
    type Batch = (Input, Vec<u32>);

    fn load(&self, windows: &[usize], learning: bool, random: &mut Random) -> Result<Self::Batch> {
        let mut modalities = self.architecture.modalities.clone();
        let withheld = (random.random::<f32>() / self.settings.modality_dropout).floor();
        if learning && withheld < 2.0 && !self.data.shape(windows[0], &modalities).contains(&0) {
            modalities.remove(withheld as usize);
        }
        let labels = windows.iter().map(|&window| u32::from(self.people.label(self.data.subject(window)))).collect();
        Ok((self.architecture.input(&self.data.read(windows, &modalities)?, self.device), labels))
    }

    fn loss(&self, network: &mut Classifier, (input, targets): Self::Batch, step: &mut Step) -> Option<Tensor<2>> {
        let logits = network.logits(&input, step.learning.then_some((self.settings.drop_path, &mut step.random)));
        step.tally.add_accuracy("accuracy", &argmax(&logits), &targets);
        Some(
            CrossEntropy { targets, class_weights: Some(self.class_weights[usize::from(step.learning)].to_vec()) }
                .apply([logits]),
        )
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.architecture.layers_above(parameter)
    }
}

struct Stored {
    indexer: Indexer,
    device: Device,
    folds: Vec<(Architecture, Classifier)>,
}

impl Model for E2mo {
    fn input(&self) -> &str {
        &self.input
    }

    fn scorer(&self, store: &Store, folds: &[Weights], device: &Device) -> Result<Box<dyn Scorer>> {
        let folds = folds.iter().map(|weights| network::restore(weights, "", device, Classifier::new)).collect::<Result<_>>()?;
        Ok(Box::new(Stored { indexer: Indexer::new(store.clone()), device: device.clone(), folds }))
    }
}

impl Scorer for Stored {
    fn score(&self, rows: &Span, folds: &[usize]) -> Result<Vec<Scored>> {
        let (first, mut scored) = (&self.folds[folds[0]].0, Vec::new());
        for batch in network::inference_batches(&self.indexer, rows, first)? {
            let (keys, signals) = batch?;
            let mut sums = vec![0.0; keys.len()];
            for (architecture, classifier) in folds.iter().map(|&fold| &self.folds[fold]) {
                sums.iter_mut()
                    .zip(classifier.probabilities(&architecture.input(&signals, &self.device)))
                    .for_each(|(sum, probability)| *sum += f64::from(probability));
            }
            let lacking = first.modalities.iter().filter(|&&modality| signals[0][modality as usize].is_none());
            let mut flags: Vec<String> = lacking.map(|modality| format!("no {} data", modality.name())).collect();
            let channels = signals[0][0].iter().flat_map(|eeg| eeg.channels.iter());
            let unknown: Vec<&str> =
                channels.filter(|name| !first.electrodes.contains(&electrodes::canonical(name))).map(String::as_str).collect();
            flags.extend((!unknown.is_empty()).then(|| format!("not trained on {}", unknown.join(", "))));
            scored.extend(keys.into_iter().zip(sums).map(|(window, sum)| Scored {
                window,
                probability: sum / folds.len() as f64,
                flags: flags.clone(),
            }));
        }
        scored.sort_by_key(|scored| scored.window.window_index);
        Ok(scored)
    }
}
