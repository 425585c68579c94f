//! `kind: tokenizer`: learns discrete codes for the patches of one modality.

use burn::tensor::{Device, Tensor};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::NetworkSettings;
use super::{inference, start};
use crate::base::error::Result;
use crate::base::hash::{Random, random};
use crate::base::settings::{Check, require, under};
use crate::dsp::stats::Moments;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target as TableTarget};
use crate::features::eye_movements;
use crate::models::e2mo::architecture::{Architecture, Branch, Size};
use crate::models::e2mo::input::{Input, Patches};
use crate::models::e2mo::tokenizer::{self, Target};
use crate::nn::peers::Shard;
use crate::nn::tensor;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Window};
use crate::training::dataset::Dataset;
use crate::training::fit::{Fit, Task};
use crate::training::fitted::{Fitted, FoldJob};
use crate::training::people::Participants;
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

fn one() -> f32 {
    1.0
}

/// Trains E²Mo's vector-quantised tokenizer for one modality, without labels.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tokenizer {
    /// A `windows` stage.
    pub input: String,
    /// `eeg` or `eye`. Default: the input's first.
    pub modality: Option<Modality>,
    /// The size of the network.
    #[serde(default)]
    pub size: Size,
    /// The number of codes. Default: by size; 8192 for EEG and 512 for eyes at `base`.
    pub codebook: Option<usize>,
    /// What the codes must keep. Default: `signal`, and `spectrum` for EEG or `features` for eyes.
    pub reconstruct: Option<Vec<Target>>,
    /// The weight of `signal` in the loss, against 1 for the other target. EEG counts in 100 µV, so at 1
    /// it is a small part of the loss on clean signals.
    #[serde(default = "one")]
    pub signal_weight: f32,
    /// Encoder branches to leave out.
    #[serde(default)]
    pub without: Vec<Branch>,
    /// How it is trained. Default: 6 epochs, betas 0.9 and 0.99, weight decay 0.0001.
    #[serde(default)]
    pub training: Training,
    /// With `unlabelled` it is fitted once for all folds, and a change of labels or split that leaves
    /// those people as they are does not fit it again.
    #[serde(default)]
    pub people: Participants,
    /// Decides the first weights and the batches. Default: the pipeline's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    /// Keeps the stored model when recordings, labels or the split change. `run --refit STAGE` fits
    /// it anew.
    #[serde(default, skip_serializing)]
    pub keep: bool,
}

/// What a stored tokenizer needs besides its architecture.
#[derive(Serialize, Deserialize)]
struct Shape {
    codebook: usize,
    targets: Vec<Target>,
}

/// One stored fold.
pub struct StoredTokenizer {
    pub architecture: Architecture,
    pub network: tokenizer::Tokenizer,
    /// The number of codes.
    pub codebook: usize,
}

impl StoredTokenizer {
    pub fn restore(weights: &Weights, device: &Device) -> Result<Self> {
        let Shape { codebook, targets } = weights.fact("tokenizer")?;
        let (architecture, network) =
            inference::restore(weights, "", device, |architecture, init| {
                tokenizer::Tokenizer::new(architecture, codebook, &targets, init)
            })?;
        Ok(Self { architecture, network, codebook })
    }
}

impl Tokenizer {
    pub fn modality(&self, graph: &Graph) -> Modality {
        self.modality.unwrap_or_else(|| graph.modalities(&self.input)[0])
    }

    fn network(&self, graph: &Graph) -> NetworkSettings<'_> {
        NetworkSettings {
            input: &self.input,
            modalities: vec![self.modality(graph)],
            size: Some(self.size),
            without: &self.without,
            from: None,
            checkpoint: None,
        }
    }

    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context) -> Fitted<'a> {
        Fitted { name, context, input: &self.input, beside: &[], learning: self.people.learning() }
    }

    fn possible_targets(&self, graph: &Graph) -> Vec<Target> {
        match self.modality(graph) {
            Modality::Eeg => vec![Target::Signal, Target::Spectrum],
            _ => vec![Target::Signal, Target::Features],
        }
    }

    fn shape(&self, graph: &Graph) -> Shape {
        let usual_codebook = self.size.dimensions().codebooks[self.modality(graph)];
        Shape {
            codebook: self.codebook.unwrap_or(usual_codebook),
            targets: self.reconstruct.clone().unwrap_or_else(|| self.possible_targets(graph)),
        }
    }

    fn fit_fold(&self, job: &FoldJob, data: &Dataset) -> Result<Weights> {
        let settings = self.network(job.context.graph);
        let shape = self.shape(job.context.graph);
        let (start, fit) = start::prepare(&settings, job, data, self.training.or(&DEFAULTS))?;

        let architecture = &start.architecture;
        let device = &job.context.tables.device;
        let mut task = Reconstruction {
            data,
            architecture,
            device,
            signal_weight: self.signal_weight,
            feature_scales: None,
        };
        let mut network = tokenizer::Tokenizer::new(
            architecture,
            shape.codebook,
            &shape.targets,
            &mut fit.init(),
        );

        let first = task.first_batches(&fit, VECTORS_PER_CODE * shape.codebook)?;
        network.start(first.into_iter(), &mut random(&(fit.seed, "codebook")));
        if shape.targets.contains(&Target::Features) {
            task.feature_scales = Some(feature_scales(data, &fit.train)?);
        }

        let weights = start.train(network, |network| fit.run(&task, network))?;
        Ok(weights.with("tokenizer", &shape))
    }
}

impl Kind for Tokenizer {
    fn output(&self) -> Output {
        Output::Model
    }

    fn is_kept(&self) -> bool {
        self.keep
    }

    fn is_fitted_once(&self, _: &Graph) -> bool {
        self.people == Participants::Unlabelled
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        self.network(graph).check(graph)?;

        let Shape { codebook, targets } = self.shape(graph);
        require((2..=65_536).contains(&codebook), "codebook", "must be from 2 to 65,536")?;
        let possible = self.possible_targets(graph);
        require(
            !targets.is_empty() && targets.iter().all(|target| possible.contains(target)),
            "reconstruct",
            "EEG rebuilds `signal`, `spectrum` or both; eyes `signal`, `features` or both",
        )?;

        require(self.signal_weight > 0.0, "signal_weight", "must be above 0")?;
        under("training", self.training.or(&DEFAULTS).check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<TableTarget>> {
        let context = &context.seeded(self.seed);
        let settings = (
            self.modality(context.graph),
            self.size,
            self.shape(context.graph),
            &self.without,
            self.training.or(&DEFAULTS),
        );
        // At its default the weight is left out, so that released tokenizers keep their versions.
        let settings = if self.signal_weight == one() {
            SettingsHash::new(ALGORITHM, &settings)
        } else {
            SettingsHash::new(ALGORITHM, &(settings, self.signal_weight))
        };
        self.fitted(name, context).targets(&settings, &())
    }

    fn run(&self, name: &str, context: &Context, targets: &[TableTarget]) -> Result<()> {
        let data = Dataset::open(context, &self.input)?;
        let context = &context.seeded(self.seed);
        self.fitted(name, context).run(targets, |job| self.fit_fold(&job, &data))
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        Some(format!("A vector-quantising tokenizer was fitted on {sources} (`{name}`)."))
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context).size(self.training.or(&DEFAULTS).epochs)
    }
}

/// The mean and spread of each eye feature in the windows `train`.
fn feature_scales(data: &Dataset, train: &[usize]) -> Result<Vec<[f32; 2]>> {
    let mut moments = [Moments::default(); eye_movements::NAMES.len()];
    start::sample_eye_data(data, train, |eye| {
        for (moments, value) in moments.iter_mut().zip(eye_movements::extract(eye)) {
            moments.add(&[value]);
        }
    })?;
    Ok(moments.map(scale).to_vec())
}

/// The tokenizer as a task of the training loop.
struct Reconstruction<'a> {
    data: &'a Dataset,
    architecture: &'a Architecture,
    device: &'a Device,
    signal_weight: f32,
    /// The mean and spread of each eye feature, if those are rebuilt.
    feature_scales: Option<Vec<[f32; 2]>>,
}

impl Reconstruction<'_> {
    /// The first epoch's batches, until they have `wanted` patches.
    fn first_batches(&self, fit: &Fit, wanted: usize) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        let mut patches = 0;
        for batch in fit.epoch_batches(0) {
            let windows = self.data.read(&batch, &self.architecture.modalities)?;
            let input = self.architecture.input(&windows, self.device);
            patches += input.iter().flatten().map(Patches::count).sum::<usize>();
            inputs.push(input);
            if patches >= wanted {
                break;
            }
        }
        Ok(inputs)
    }

    /// The standardised eye features, a row per window. An undefined one stays NaN, which the loss
    /// leaves out.
    fn features(&self, windows: &[Window]) -> Option<Tensor<2>> {
        let scales = self.feature_scales.as_ref()?;
        let mut values = Vec::new();
        for eye in windows.iter().filter_map(|window| window.eye.as_ref()) {
            for (value, [mean, sd]) in eye_movements::extract(eye).into_iter().zip(scales) {
                values.push(((value - mean) / sd).clamp(-FEATURE_LIMIT, FEATURE_LIMIT));
            }
        }
        Some(tensor(values, scales.len(), self.device))
    }
}

impl Task for Reconstruction<'_> {
    type Network = tokenizer::Tokenizer;
    /// With the eye features.
    type Batch = (Input, Option<Tensor<2>>);

    fn load(
        &self,
        windows: &[usize],
        shard: &Shard,
        _: bool,
        _: &mut Random,
    ) -> Result<Self::Batch> {
        let windows = self.data.read(shard.own(windows), &self.architecture.modalities)?;
        Ok((self.architecture.input(&windows, self.device), self.features(&windows)))
    }

    fn loss(
        &self,
        network: &mut Self::Network,
        (input, features): Self::Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        Ok(Some(network.loss(&input, features, self.signal_weight, step)))
    }
}
