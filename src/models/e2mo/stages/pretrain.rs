//! `kind: pretrain`: E²Mo's masked modelling, contrast and matching.

use std::sync::{Mutex, PoisonError};

use burn::module::Module;
use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::codes::Codes;
use super::network::NetworkSettings;
use super::start::{self, Start};
use super::tokenizer::{StoredTokenizer, Tokenizer};
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::base::settings::{Check, require, under};
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target};
use crate::lake::schema::MODELS;
use crate::models::e2mo::architecture::{Branch, Size};
use crate::models::e2mo::input::Input;
use crate::models::e2mo::pretrainer::{Draws, Objective, Pretrainer, Surroundings};
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Paired, Window};
use crate::training::dataset::Dataset;
use crate::training::fit::Task;
use crate::training::fitted::{Fitted, FoldJob};
use crate::training::people::Participants;
use crate::training::recipe::{Recipe, Training};
use crate::training::step::Step;
use crate::training::stored;

const ALGORITHM: u32 = 2;
const DEFAULTS: Recipe = Recipe::SMALL_COHORT;
/// A fit that serves all folds can afford to be longer.
const EPOCHS_ONCE: usize = 16;
/// How often `shuffle_pairs` draws for a window before it leaves it its own eye data.
const SHUFFLE_TRIES: usize = 16;

fn half() -> f64 {
    0.5
}

/// Pretrains E²Mo without labels.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pretrain {
    /// A `windows` stage.
    pub input: String,
    /// The `tokenizer` stages whose codes are predicted, at most one per modality.
    #[serde(default, alias = "tokenizer")]
    pub tokenizers: Vec<String>,
    /// What it learns from. Default: with two tokenizers, the paper's `masked`, `contrast` and
    /// `matching`. With one, `masked`, and for EEG under `people: unlabelled` also `recording`.
    pub objectives: Option<Vec<Objective>>,
    /// An earlier `pretrain` stage to go on from.
    pub from: Option<String>,
    /// Or a weights file from another lake. `{fold}` in its path stands for the fold.
    pub checkpoint: Option<String>,
    /// The network's size. Default: that of the starting weights, else `tiny`.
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
    /// How it is trained. Default: 10 epochs, or 16 with `people: unlabelled`; with the objective
    /// `recording`, 2 windows of a subject at a time.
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

impl Pretrain {
    fn objectives(&self, graph: &Graph) -> Vec<Objective> {
        if let Some(objectives) = &self.objectives {
            return objectives.clone();
        }

        // Contrast and matching need both modalities.
        let [tokenizer] = &self.tokenizers[..] else {
            return if self.tokenizers.is_empty() {
                vec![Objective::Masked]
            } else {
                Objective::OF_PAPER.to_vec()
            };
        };
        let is_eeg = graph
            .get::<Tokenizer>(tokenizer)
            .is_some_and(|tokenizer| tokenizer.modality(graph) == Modality::Eeg);
        if is_eeg && self.people == Participants::Unlabelled {
            vec![Objective::Masked, Objective::Recording]
        } else {
            vec![Objective::Masked]
        }
    }

    fn has(&self, objective: Objective, graph: &Graph) -> bool {
        self.objectives(graph).contains(&objective)
    }

    fn recipe(&self, graph: &Graph) -> Recipe {
        let mut defaults = DEFAULTS;
        if self.people == Participants::Unlabelled {
            defaults.epochs = EPOCHS_ONCE;
        }
        if self.has(Objective::Recording, graph) {
            defaults.windows_per_subject = 2;
        }
        self.training.or(&defaults)
    }

    /// Versions 1 and 2 differ only under a few settings. Elsewhere a stored pretraining, which may
    /// have taken weeks, stays valid.
    fn algorithm(&self, graph: &Graph) -> u32 {
        let recipe = self.recipe(graph);
        let spans_batches = self.has(Objective::Contrast, graph) && recipe.accumulate > 1;
        let differs = spans_batches || recipe.layer_decay < 1.0 || self.checkpoint.is_some();
        if ALGORITHM == 2 && !differs { 1 } else { ALGORITHM }
    }

    /// A fit that serves all folds cannot build on one that belongs to a fold.
    fn check_fitted_once(&self, graph: &Graph) -> Check {
        let tokenizers = self.tokenizers.iter().map(|name| ("tokenizers", name));
        for (key, name) in tokenizers.chain(self.from.iter().map(|name| ("from", name))) {
            let message =
                format!("`{name}` is fitted in each fold; give it `people: unlabelled` too");
            require(graph.stages[name].is_fitted_once(graph), key, message)?;
        }
        let per_fold = self.checkpoint.as_ref().is_some_and(|path| path.contains("{fold}"));
        require(!per_fold, "checkpoint", "with `people: unlabelled` there is no `{fold}`")
    }

    /// The tokenizer of each modality whose patches are predicted.
    fn tokenizer_of(&self, graph: &Graph) -> Paired<Option<&String>> {
        if !self.has(Objective::Masked, graph) {
            return Paired::default();
        }

        let modality_of = |name: &str| Some(graph.get::<Tokenizer>(name)?.modality(graph));
        Paired::from_fn(|modality| {
            self.tokenizers.iter().find(|name| modality_of(name) == Some(modality))
        })
    }

    /// The modalities that the network reads, which may be fewer than its input has.
    pub fn trained_modalities(&self, graph: &Graph) -> Vec<Modality> {
        if self.has(Objective::Contrast, graph) {
            return Modality::PAIR.to_vec();
        }

        let tokenizers = self.tokenizer_of(graph);
        let contrasts =
            |modality| modality == Modality::Eeg && self.has(Objective::Recording, graph);
        Modality::PAIR
            .into_iter()
            .filter(|&modality| tokenizers[modality].is_some() || contrasts(modality))
            .collect()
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
        require(!self.objectives(graph).is_empty(), "objectives", "name at least one")?;
        require(
            self.has(Objective::Contrast, graph) || !self.has(Objective::Matching, graph),
            "objectives",
            "`matching` draws its negatives from `contrast`, so it needs that too",
        )?;
        let Recipe { windows_per_subject, batch_size, .. } = self.recipe(graph);
        require(
            !self.has(Objective::Recording, graph)
                || (2..batch_size).contains(&windows_per_subject),
            "training.windows_per_subject",
            "for the objective `recording` it must be 2 or more, and below `batch_size`",
        )?;
        if !self.has(Objective::Masked, graph) {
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
        Fitted { name, context, input: &self.input, beside: &[], learning: self.people.learning() }
    }

    fn fit_fold(&self, job: &FoldJob, data: &Dataset) -> Result<Weights> {
        let context = job.context;
        let graph = context.graph;
        let device = &context.tables.device;
        let settings = self.network(self.trained_modalities(context.graph));
        let (mut start, fit) = start::prepare(&settings, job, data, self.recipe(graph))?;

        let mut codes = Paired::default();
        let mut codebooks = Paired::default();
        for modality in Modality::PAIR {
            let Some(name) = self.tokenizer_of(context.graph)[modality] else { continue };
            let weights = stored::weights_in_fold(context.tables, name, job.people.fold)?;
            start.add_seen(&weights)?;
            let tokenizer = StoredTokenizer::restore(&weights, device)?;
            codebooks[modality] = Some(tokenizer.codebook);
            codes[modality] = Some(Codes::new(tokenizer, data, &fit.train, device)?);
        }

        let architecture = &start.architecture;
        let network =
            Pretrainer::new(architecture, codebooks, &self.objectives(graph), &mut fit.init());
        let contrasts = self.has(Objective::Contrast, graph);
        let task = Pretraining {
            settings: self,
            data,
            start: &start,
            device,
            codes,
            contrasts,
            update: Mutex::default(),
        };
        start.train(network, |network| fit.run(&task, network))
    }
}

impl Kind for Pretrain {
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
        if self.is_fitted_once(graph) {
            self.check_fitted_once(graph)?;
        }

        under("training", self.recipe(graph).check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let context = &context.seeded(self.seed);
        let graph = context.graph;
        let settings = (
            self.objectives(graph),
            self.size,
            &self.without,
            self.mask,
            self.complement,
            self.shuffle_pairs,
            self.recipe(graph),
        );

        let version = |stage: Option<&String>| context.tables.planned(MODELS).remove(stage?);
        let tokenizers = self.tokenizer_of(context.graph).map(version).into_array();
        let starts_from = (tokenizers, self.network(Vec::new()).start_versions(context)?);
        let settings = SettingsHash::new(self.algorithm(graph), &settings);
        self.fitted(name, context).targets(&settings, &starts_from)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let data = Dataset::open(context, &self.input)?;
        let context = &context.seeded(self.seed);
        self.fitted(name, context).run(targets, |job| self.fit_fold(&job, &data))
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        Some(format!("E²Mo was pretrained without labels from {sources} (`{name}`)."))
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context).size(self.recipe(context.graph).epochs)
    }
}

/// Pretraining as a task of the training loop.
struct Pretraining<'a> {
    settings: &'a Pretrain,
    data: &'a Dataset,
    start: &'a Start,
    device: &'a Device,
    codes: Paired<Option<Codes<'a>>>,
    contrasts: bool,
    /// With `accumulate`, what the contrast compares of each batch of the current update.
    update: Mutex<Vec<Previewed>>,
}

struct Previewed {
    windows: Vec<usize>,
    vectors: Option<Paired<Tensor<2>>>,
}

/// This process's part of a batch.
struct Batch {
    input: Input,
    signals: Vec<Window>,
    draws: Draws,
    /// The windows of the whole batch, from which hard negatives are fetched. They differ between
    /// the modalities only with `shuffle_pairs`.
    windows: Paired<Vec<usize>>,
}

impl Pretraining<'_> {
    /// A random window of the same recording that has what `window` has; itself if none turns up.
    fn other_window(&self, window: usize, random: &mut Random) -> usize {
        let contents = |window: usize| self.data.shape(window, &Modality::PAIR);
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
        let mut signals =
            self.data.read(shard.own(samples), &self.start.architecture.modalities)?;
        if self.settings.shuffle_pairs && learning {
            for window in &mut windows.eye {
                *window = self.other_window(*window, random);
            }
            let others = self.data.read(shard.own(&windows.eye), &[Modality::Eye])?;
            for (own, other) in signals.iter_mut().zip(others) {
                own.eye = other.eye;
            }
        }

        let input = self.start.architecture.input(&signals, self.device);
        let draws = Draws::new(&input, shard, self.settings.mask, self.settings.complement, random);
        Ok(Batch { input, signals, draws, windows })
    }

    fn loss(
        &self,
        network: &mut Pretrainer,
        batch: Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        let mut codes = Paired::default();
        for modality in Modality::PAIR {
            if let Some(own) = &self.codes[modality] {
                codes[modality] = own.get(&batch.windows[modality], &batch.signals, &step.shard)?;
            }
        }

        let fetch = |modality: Modality, rows: &[usize]| {
            let windows: Vec<usize> =
                rows.iter().map(|&row| batch.windows[modality][row]).collect();
            Ok(self.start.architecture.input(&self.data.read(&windows, &[modality])?, self.device))
        };
        let recordings: Vec<usize> =
            batch.windows.eeg.iter().map(|&window| self.data.recording(window)).collect();

        let update = self.update.lock().unwrap_or_else(PoisonError::into_inner);
        let others =
            update.iter().filter(|other| step.learning && other.windows != batch.windows.eeg);
        let other_batches: Vec<_> = others.filter_map(|other| other.vectors.clone()).collect();
        let around = Surroundings {
            fetch: &fetch,
            recordings: &recordings,
            other_batches: &other_batches,
            batches: update.len(),
        };
        network.loss(&batch.input, &codes, &batch.draws, &around, step)
    }

    fn begin_update<'s>(
        &self,
        network: &Pretrainer,
        batches: impl Iterator<Item = Result<(Batch, Shard<'s>)>>,
    ) -> Result<()> {
        if !self.contrasts {
            return Ok(());
        }

        let frozen = network.valid();
        let mut previews = Vec::new();
        for loaded in batches {
            let (batch, shard) = loaded?;
            let vectors = frozen.contrast_vectors(&batch.input, &shard);
            previews.push(Previewed { windows: batch.windows.eeg, vectors });
        }
        *self.update.lock().unwrap_or_else(PoisonError::into_inner) = previews;
        Ok(())
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.start.layers_above(parameter)
    }
}
