//! `kind: pretrain`: E²Mo's masked modelling, contrast and matching.

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::codes::Codes;
use super::network::NetworkSettings;
use super::start;
use super::tokenizer::{StoredTokenizer, Tokenizer};
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::base::settings::{Check, require, under};
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target};
use crate::lake::schema::MODELS;
use crate::models::e2mo::architecture::{Architecture, Branch, Size};
use crate::models::e2mo::input::Input;
use crate::models::e2mo::pretrainer::{Draws, Objective, Pretrainer};
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Paired};
use crate::training::dataset::Dataset;
use crate::training::fit::Task;
use crate::training::fitted::{Fitted, FoldJob};
use crate::training::people::Learning;
use crate::training::recipe::{Recipe, Training};
use crate::training::step::Step;
use crate::training::stored;

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe = Recipe::SMALL_COHORT;
/// How often `shuffle_pairs` draws for a window before it leaves it its own eye data.
const SHUFFLE_TRIES: usize = 16;

fn half() -> f64 {
    0.5
}

/// Pretrains E²Mo on each fold's training and unlabelled people.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pretrain {
    /// A `windows` stage.
    pub input: String,
    /// The `tokenizer` stages whose codes are predicted, at most one per modality.
    #[serde(default, alias = "tokenizer")]
    pub tokenizers: Vec<String>,
    /// Default: `masked` with one tokenizer, and all three with two.
    pub objectives: Option<Vec<Objective>>,
    /// An earlier `pretrain` stage to go on from.
    pub from: Option<String>,
    /// Or a weights file from another lake. `{fold}` in its path stands for the fold.
    pub checkpoint: Option<String>,
    /// Default: that of the starting weights, else `tiny`.
    pub size: Option<Size>,
    /// Encoder branches to leave out.
    #[serde(default)]
    pub without: Vec<Branch>,
    /// The share of each window's patches that is hidden.
    #[serde(default = "half")]
    pub mask: f64,
    /// Adds a second masked pass, on the patches that the first one showed.
    #[serde(default)]
    pub complement: bool,
    /// A control: training pairs each window's EEG with the eyes of a random window of its
    /// recording.
    #[serde(default)]
    pub shuffle_pairs: bool,
    /// Default: 10 epochs.
    #[serde(default)]
    pub training: Training,
}

impl Pretrain {
    fn objectives(&self) -> Vec<Objective> {
        if let Some(objectives) = &self.objectives {
            return objectives.clone();
        }

        // Contrast and matching need both modalities.
        if self.tokenizers.len() > 1 { Objective::ALL.to_vec() } else { vec![Objective::Masked] }
    }

    fn has(&self, objective: Objective) -> bool {
        self.objectives().contains(&objective)
    }

    /// The tokenizer of each modality whose patches are predicted.
    fn tokenizer_of(&self, graph: &Graph) -> Paired<Option<&String>> {
        if !self.has(Objective::Masked) {
            return Paired::default();
        }

        let modality_of = |name: &str| Some(graph.get::<Tokenizer>(name)?.modality(graph));
        Paired::from_fn(|modality| {
            self.tokenizers.iter().find(|name| modality_of(name) == Some(modality))
        })
    }

    /// The modalities that the network reads, which may be fewer than its input has.
    pub fn trained_modalities(&self, graph: &Graph) -> Vec<Modality> {
        if self.has(Objective::Contrast) {
            return Modality::PAIR.to_vec();
        }

        let tokenizers = self.tokenizer_of(graph);
        Modality::PAIR.into_iter().filter(|&modality| tokenizers[modality].is_some()).collect()
    }

    /// Checks that a network's `from`, if it has one, names a `pretrain` stage of its size.
    pub(super) fn check_as_start(network: &NetworkSettings, graph: &Graph) -> Check {
        let Some(from) = network.from else { return Ok(()) };
        graph.expect("from", from, &["pretrain"])?;

        let sizes = network.size.zip(Self::stated_size(graph, from));
        require(
            sizes.is_none_or(|(own, inherited)| own == inherited),
            "size",
            format!("differs from that of `{from}`; leave it out"),
        )
    }

    /// The size of the stage `name`, unless only a weights file can tell.
    fn stated_size(graph: &Graph, name: &str) -> Option<Size> {
        let stage = graph.get::<Self>(name)?;
        match (&stage.from, &stage.checkpoint) {
            (Some(from), _) => Self::stated_size(graph, from),
            (None, Some(_)) => stage.size,
            (None, None) => Some(stage.size.unwrap_or_default()),
        }
    }

    fn check_objectives(&self, graph: &Graph) -> Check {
        require(!self.objectives().is_empty(), "objectives", "name at least one")?;
        require(
            self.has(Objective::Contrast) || !self.has(Objective::Matching),
            "objectives",
            "`matching` draws its negatives from `contrast`, so it needs that too",
        )?;
        if !self.has(Objective::Masked) {
            return Ok(());
        }

        let named = self.tokenizers.len();
        require(named > 0, "tokenizers", "masked modelling needs a `tokenizer` stage")?;
        let used = self.tokenizer_of(graph).iter().flatten().count();
        require(used == named, "tokenizers", "two of them are for one modality")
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

    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context) -> Fitted<'a> {
        Fitted { name, context, input: &self.input, learning: Learning::Unsupervised }
    }

    fn fit_fold(&self, job: &FoldJob, data: &Dataset) -> Result<Weights> {
        let context = job.context;
        let device = &context.tables.device;
        let settings = self.network(self.trained_modalities(context.graph));
        let (mut start, fit) = start::prepare(&settings, job, data, self.training.or(&DEFAULTS))?;

        let windows = fit.windows_used();
        let mut codes = Codes::new()?;
        let mut codebooks = Paired::default();
        for modality in Modality::PAIR {
            let Some(name) = self.tokenizer_of(context.graph)[modality] else { continue };
            let weights = stored::weights_in_fold(context.tables, name, job.people.fold)?;
            let tokenizer = StoredTokenizer::restore(&weights, device)?;
            codes.add(&format!("{}, codes", fit.label), &tokenizer, data, &windows, context)?;
            codebooks[modality] = Some(tokenizer.codebook);
        }

        let architecture = &start.architecture;
        let network = Pretrainer::new(architecture, codebooks, &self.objectives(), &mut start.init);
        let task = Pretraining { settings: self, data, architecture, device, codes };
        start.train(network, |network| fit.run(&task, network))
    }
}

impl Kind for Pretrain {
    fn output(&self) -> Output {
        Output::Model
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        let mut inputs = self.network(Vec::new()).inputs();
        inputs.extend_from_slice(&self.tokenizers);
        inputs
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        for name in &self.tokenizers {
            graph.expect("tokenizers", name, &["tokenizer"])?;
        }
        self.check_objectives(graph)?;
        require(self.mask > 0.0 && self.mask < 1.0, "mask", "must be a share between 0 and 1")?;

        let network = self.network(self.trained_modalities(graph));
        network.check(graph)?;
        Self::check_as_start(&network, graph)?;

        under("training", self.training.or(&DEFAULTS).check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = (
            self.objectives(),
            self.size,
            &self.without,
            self.mask,
            self.complement,
            self.shuffle_pairs,
            self.training.or(&DEFAULTS),
        );

        let version = |stage: Option<&String>| context.tables.planned(MODELS).remove(stage?);
        let tokenizers = self.tokenizer_of(context.graph).map(version).into_array();
        let starts_from = (tokenizers, self.network(Vec::new()).start_versions(context)?);
        self.fitted(name, context).targets(&SettingsHash::new(ALGORITHM, &settings), &starts_from)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let data = Dataset::open(context.tables, &self.input)?;
        self.fitted(name, context).run(targets, |job| self.fit_fold(&job, &data))
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        Some(format!("E²Mo was pretrained without labels from {sources} (`{name}`)."))
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context).size(self.training.or(&DEFAULTS).epochs)
    }
}

/// Pretraining as a task of the training loop.
struct Pretraining<'a> {
    settings: &'a Pretrain,
    data: &'a Dataset,
    architecture: &'a Architecture,
    device: &'a Device,
    codes: Codes,
}

/// This process's part of a batch.
struct Batch {
    input: Input,
    codes: Paired<Vec<u32>>,
    draws: Draws,
    /// The windows of the whole batch, from which hard negatives are fetched. They differ between
    /// the modalities only with `shuffle_pairs`.
    windows: Paired<Vec<usize>>,
}

impl Pretraining<'_> {
    /// A random window of the same recording that has what `window` has; itself if none turns up.
    fn other_window(&self, window: usize, random: &mut Random) -> usize {
        let contents = |window: usize| {
            (self.data.shape(window, &Modality::PAIR), self.codes.has(Modality::Eye, window))
        };
        for _ in 0..SHUFFLE_TRIES {
            let other = random.random_range(self.data.source(window).windows.clone());
            if contents(other) == contents(window) {
                return other;
            }
        }
        window
    }
}

impl Task for Pretraining<'_> {
    type Network = Pretrainer;
    type Batch = Batch;

    fn load(
        &self,
        samples: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Batch> {
        let mut windows = Paired::from_fn(|_| samples.to_vec());
        let mut signals = self.data.read(shard.own(samples), &self.architecture.modalities)?;
        if self.settings.shuffle_pairs && learning {
            for window in &mut windows.eye {
                *window = self.other_window(*window, random);
            }
            let others = self.data.read(shard.own(&windows.eye), &[Modality::Eye])?;
            for (own, other) in signals.iter_mut().zip(others) {
                own.eye = other.eye;
            }
        }

        let input = self.architecture.input(&signals, self.device);
        let draws = Draws::new(&input, shard, self.settings.mask, self.settings.complement, random);
        let codes = Paired {
            eeg: self.codes.get(Modality::Eeg, shard.own(&windows.eeg))?,
            eye: self.codes.get(Modality::Eye, shard.own(&windows.eye))?,
        };
        Ok(Batch { input, codes, draws, windows })
    }

    fn loss(
        &self,
        network: &mut Pretrainer,
        batch: Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        let fetch = |modality: Modality, rows: &[usize]| {
            let windows: Vec<usize> =
                rows.iter().map(|&row| batch.windows[modality][row]).collect();
            Ok(self.architecture.input(&self.data.read(&windows, &[modality])?, self.device))
        };
        network.loss(&batch.input, &batch.codes, &batch.draws, &fetch, step)
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.architecture.layers_above(parameter)
    }
}
