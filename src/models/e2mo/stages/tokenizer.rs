//! `kind: tokenizer`: learns discrete codes for the patches of one modality.

use burn::tensor::{Device, Tensor};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::start::{self, Network};
use crate::base::error::Result;
use crate::base::hash::{Random, random};
use crate::base::settings::{Check, require, under};
use crate::dsp::stats::Moments;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target as Wanted};
use crate::features::eye_movements;
use crate::models::e2mo::input::Input;
use crate::models::e2mo::tokenizer::{self, Target};
use crate::models::e2mo::{Architecture, Branch, Size};
use crate::nn::peers::Shard;
use crate::nn::tensor;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::dataset::Dataset;
use crate::training::fit::Task;
use crate::training::fitted::Fitted;
use crate::training::people::Learning;
use crate::training::recipe::{Recipe, Training};
use crate::training::scale::scale;
use crate::training::step::Step;

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe =
    Recipe { epochs: 6, betas: [0.9, 0.99], weight_decay: 1e-4, ..Recipe::SMALL_COHORT };
/// K-means starts from about this many vectors per code.
const VECTORS_PER_CODE: usize = 8;
/// A standardised feature is cut off here, so that one odd window cannot dominate a batch.
const FEATURE_LIMIT: f32 = 5.0;

/// Trains E²Mo's vector-quantised tokenizer for one modality, on each fold's training and unlabelled people.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tokenizer {
    /// A `windows` stage.
    pub input: String,
    /// Default: the input's first.
    pub modality: Option<Modality>,
    /// The size of the network.
    #[serde(default)]
    pub size: Size,
    /// The number of codes. Default: by size; 8192 for EEG and 512 for eyes at `base`.
    pub codebook: Option<usize>,
    /// Default: `signal`, and `spectrum` for EEG or `features` for eyes.
    pub reconstruct: Option<Vec<Target>>,
    /// Encoder branches to leave out.
    #[serde(default)]
    pub without: Vec<Branch>,
    /// Default: 6 epochs, betas 0.9 and 0.99, weight decay 0.0001.
    #[serde(default)]
    pub training: Training,
}

/// What a stored tokenizer needs besides its architecture.
#[derive(Serialize, Deserialize)]
struct Shape {
    codebook: usize,
    targets: Vec<Target>,
}

/// A stored tokenizer, and the size of its codebook.
pub fn restore(
    weights: &Weights,
    device: &Device,
) -> Result<(Architecture, tokenizer::Tokenizer, usize)> {
    let Shape { codebook, targets } = weights.fact("tokenizer")?;
    let (architecture, network) = start::restore(weights, "", device, |architecture, init| {
        tokenizer::Tokenizer::new(architecture, codebook, &targets, init)
    })?;
    Ok((architecture, network, codebook))
}

impl Tokenizer {
    pub fn modality(&self, graph: &Graph) -> Modality {
        self.modality.unwrap_or_else(|| graph.modalities(&self.input)[0])
    }

    fn network(&self, graph: &Graph) -> Network<'_> {
        Network {
            input: &self.input,
            modalities: vec![self.modality(graph)],
            size: Some(self.size),
            without: &self.without,
            from: None,
            checkpoint: None,
        }
    }

    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context) -> Fitted<'a> {
        Fitted { name, context, input: &self.input, learning: Learning::Unsupervised }
    }

    fn possible_targets(&self, graph: &Graph) -> [Target; 2] {
        [
            Target::Signal,
            if self.modality(graph) == Modality::Eeg { Target::Spectrum } else { Target::Features },
        ]
    }

    fn shape(&self, graph: &Graph) -> Shape {
        let targets =
            self.reconstruct.clone().unwrap_or_else(|| self.possible_targets(graph).to_vec());
        Shape {
            codebook: self.codebook.unwrap_or(self.size.codebook(self.modality(graph))),
            targets,
        }
    }
}

impl Kind for Tokenizer {
    fn output(&self) -> Output {
        Output::Model
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        self.network(graph).check(graph)?;
        let Shape { codebook, targets } = self.shape(graph);
        require((2..=65_536).contains(&codebook), "codebook", "must be from 2 to 65,536")?;
        let possible = !targets.is_empty()
            && targets.iter().all(|target| self.possible_targets(graph).contains(target));
        require(
            possible,
            "reconstruct",
            "EEG rebuilds `signal`, `spectrum` or both; eyes `signal`, `features` or both",
        )?;
        under("training", self.training.or(&DEFAULTS).check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Wanted>> {
        let settings = (
            self.modality(context.graph),
            self.size,
            self.shape(context.graph),
            &self.without,
            self.training.or(&DEFAULTS),
        );
        self.fitted(name, context).targets(&SettingsHash::new(ALGORITHM, &settings), &())
    }

    fn run(&self, name: &str, context: &Context, targets: &[Wanted]) -> Result<()> {
        let (data, network, shape) = (
            Dataset::open(context.tables, &self.input)?,
            self.network(context.graph),
            self.shape(context.graph),
        );
        self.fitted(name, context).run(targets, |job| {
            let (mut prepared, fit) = network.prepare(&job, &data, self.training.or(&DEFAULTS))?;
            let mut model = tokenizer::Tokenizer::new(
                &prepared.architecture,
                shape.codebook,
                &shape.targets,
                &mut prepared.init,
            );
            let mut task = Reconstruction {
                data: &data,
                architecture: &prepared.architecture,
                device: &context.tables.device,
                feature_scales: None,
            };
            let (mut first, mut vectors, mut random) =
                (Vec::new(), 0, random(&(fit.seed, "codebook")));
            for windows in fit.epoch_batches(0) {
                let (input, _) =
                    task.load(&windows, &Shard::whole(windows.len()), false, &mut random)?;
                vectors += input.iter().flatten().map(|patches| patches.count()).sum::<usize>();
                first.push(input);
                if vectors >= VECTORS_PER_CODE * shape.codebook {
                    break;
                }
            }
            model.start(first.into_iter(), &mut random);
            if shape.targets.contains(&Target::Features) {
                let mut moments = [Moments::default(); eye_movements::NAMES.len()];
                start::each_eye_window(&data, &fit.train, |eye| {
                    moments
                        .iter_mut()
                        .zip(eye_movements::extract(eye))
                        .for_each(|(moments, value)| moments.add(&[value]));
                })?;
                task.feature_scales = Some(moments.map(scale).to_vec());
            }
            Ok(prepared.train(model, |model| fit.run(&task, model))?.with("tokenizer", &shape))
        })
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context).size(self.training.or(&DEFAULTS).epochs)
    }
}

struct Reconstruction<'a> {
    data: &'a Dataset,
    architecture: &'a Architecture,
    device: &'a Device,
    /// The mean and spread of each eye feature, if those are rebuilt.
    feature_scales: Option<Vec<[f32; 2]>>,
}

impl Task for Reconstruction<'_> {
    type Network = tokenizer::Tokenizer;
    type Batch = (Input, Option<Tensor<2>>);

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        _: bool,
        _: &mut Random,
    ) -> Result<Self::Batch> {
        let windows = self.data.read(shard.own(windows), &self.architecture.modalities)?;
        let features = self.feature_scales.as_ref().map(|scales| {
            let values = windows
                .iter()
                .flatten()
                .flatten()
                .flat_map(eye_movements::extract)
                .zip(scales.iter().cycle());
            tensor(
                values
                    .map(|(value, [mean, sd])| {
                        ((value - mean) / sd).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
                    })
                    .collect(),
                scales.len(),
                self.device,
            )
        });
        Ok((self.architecture.input(&windows, self.device), features))
    }

    fn loss(
        &self,
        network: &mut Self::Network,
        (input, features): Self::Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        Ok(Some(network.loss(&input, features, step)))
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.architecture.layers_above(parameter)
    }
}
