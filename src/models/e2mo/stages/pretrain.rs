//! `kind: pretrain`: E²Mo's masked modelling, contrast and matching.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};
use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::start::{self, Network};
use super::tokenizer;
use crate::base::error::{Error, Result};
use crate::base::hash::Random;
use crate::base::progress::Progress;
use crate::base::settings::{Check, require, under};
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target};
use crate::lake::schema::MODELS;
use crate::models::e2mo::input::Input;
use crate::models::e2mo::pretrainer::{Draws, Objective, Pretrainer};
use crate::models::e2mo::{Architecture, Branch, Size};
use crate::nn::peers::Shard;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::dataset::Dataset;
use crate::training::fit::Task;
use crate::training::fitted::Fitted;
use crate::training::people::Learning;
use crate::training::recipe::{Recipe, Training};
use crate::training::spool::{Spool, Ticket};
use crate::training::step::Step;
use crate::training::{batches, stored};

const ALGORITHM: u32 = 1;
const DEFAULTS: Recipe = Recipe::SMALL_COHORT;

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
    /// A control: training pairs each window's EEG with the eyes of a random window of its recording.
    #[serde(default)]
    pub shuffle_pairs: bool,
    /// Default: 10 epochs.
    #[serde(default)]
    pub training: Training,
}

impl Pretrain {
    fn objectives(&self) -> Vec<Objective> {
        let all = [Objective::Masked, Objective::Contrast, Objective::Matching];
        self.objectives
            .clone()
            .unwrap_or_else(|| all[..if self.tokenizers.len() > 1 { 3 } else { 1 }].to_vec())
    }

    /// The tokenizer of each modality whose patches are predicted.
    fn tokenizer_of(&self, graph: &Graph) -> [Option<&String>; 2] {
        let is_for = |name: &String, modality| {
            graph
                .get::<tokenizer::Tokenizer>(name)
                .is_some_and(|stage| stage.modality(graph) == modality)
        };
        Modality::PAIR.map(|modality| {
            self.tokenizers.iter().find(|name| {
                is_for(name, modality) && self.objectives().contains(&Objective::Masked)
            })
        })
    }

    pub fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        let paired = self.objectives().contains(&Objective::Contrast);
        Modality::PAIR
            .into_iter()
            .filter(|&modality| paired || self.tokenizer_of(graph)[modality as usize].is_some())
            .collect()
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
        Fitted { name, context, input: &self.input, learning: Learning::Unsupervised }
    }
}

impl Kind for Pretrain {
    fn output(&self) -> Output {
        Output::Model
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        self.network(Vec::new())
            .inputs()
            .into_iter()
            .chain(self.tokenizers.iter().cloned())
            .collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        self.tokenizers
            .iter()
            .try_for_each(|name| graph.expect("tokenizers", name, &["tokenizer"]).map(drop))?;
        let has = |objective| self.objectives().contains(&objective);
        require(!self.objectives().is_empty(), "objectives", "name at least one")?;
        require(
            has(Objective::Contrast) || !has(Objective::Matching),
            "objectives",
            "`matching` draws its negatives from `contrast`, so it needs that too",
        )?;
        if has(Objective::Masked) {
            require(
                !self.tokenizers.is_empty(),
                "tokenizers",
                "masked modelling needs a `tokenizer` stage",
            )?;
            require(
                self.tokenizer_of(graph).iter().flatten().count() == self.tokenizers.len(),
                "tokenizers",
                "two of them are for one modality",
            )?;
        }
        require(self.mask > 0.0 && self.mask < 1.0, "mask", "must be a share between 0 and 1")?;
        self.network(self.modalities(graph)).check(graph)?;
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
        let tokenizers = self
            .tokenizer_of(context.graph)
            .map(|name| context.tables.planned(MODELS).remove(name?));
        self.fitted(name, context).targets(
            &SettingsHash::new(ALGORITHM, &settings),
            &(tokenizers, self.network(Vec::new()).start_version(context)?),
        )
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let (data, network) = (
            Dataset::open(context.tables, &self.input)?,
            self.network(self.modalities(context.graph)),
        );
        self.fitted(name, context).run(targets, |job| {
            let (mut prepared, fit) = network.prepare(&job, &data, self.training.or(&DEFAULTS))?;
            let (used, mut codes, mut codebooks) = (
                fit.windows_used(),
                Codes { spool: Spool::new()?, tickets: Default::default() },
                [None; 2],
            );
            for (side, tokenizer) in self.tokenizer_of(context.graph).into_iter().enumerate() {
                let Some(tokenizer) = tokenizer else { continue };
                let weights = stored::weights_in_fold(context.tables, tokenizer, job.people.fold)?;
                codebooks[side] = Some(codes.add(
                    &format!("{}, codes", fit.label),
                    &weights,
                    &data,
                    &used,
                    context,
                )?);
            }
            let model = Pretrainer::new(
                &prepared.architecture,
                codebooks,
                &self.objectives(),
                &mut prepared.init,
            );
            let task = Pretraining {
                settings: self,
                data: &data,
                architecture: &prepared.architecture,
                device: &context.tables.device,
                codes,
            };
            prepared.train(model, |model| fit.run(&task, model))
        })
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context).size(self.training.or(&DEFAULTS).epochs)
    }
}

/// The frozen tokenizers' codes for each window, computed before the first step.
struct Codes {
    spool: Spool,
    tickets: [HashMap<usize, Ticket>; 2],
}

impl Codes {
    /// Returns the size of the tokenizer's codebook.
    fn add(
        &mut self,
        label: &str,
        weights: &Weights,
        data: &Dataset,
        windows: &[usize],
        context: &Context,
    ) -> Result<usize> {
        use rayon::prelude::*;
        let (device, peers) = (&context.tables.device, context.peers);
        let (architecture, tokenizer, codebook) = tokenizer::restore(weights, device)?;
        let modalities = &architecture.modalities;
        let windows: Vec<usize> = windows
            .iter()
            .copied()
            .filter(|&window| data.shape(window, modalities) != [0; 2])
            .collect();
        if let Some(why) = windows
            .first()
            .and_then(|&window| start::unfit(&data.source(window).layout, &architecture))
        {
            return Err(Error::failed(format!("the tokenizer does not fit the input: {why}")));
        }
        let progress = Progress::new(label, windows.len());
        let tokenize = |batch: &Vec<usize>| {
            let codes =
                tokenizer.tokenize(&architecture.input(&data.read(batch, modalities)?, device));
            Ok(codes.into_iter().map(|code| code as u16).collect::<Vec<_>>())
        };
        // Ranks may have unlike numbers of threads, and must take the same turns.
        let turn = 4 * peers.gather(&[rayon::current_num_threads()]).iter().sum::<usize>();
        for some in batches::by_subject(&data.describe(modalities), &windows, 16).chunks(turn) {
            let shard = Shard::new(peers, some.len());
            let own = shard.own(some).par_iter().map(tokenize).collect::<Result<Vec<_>>>()?;
            let (lengths, codes) = (
                shard.all(&own.iter().map(Vec::len).collect::<Vec<_>>()),
                shard.all(&own.concat()),
            );
            let mut rest = &codes[..];
            for (batch, length) in some.iter().zip(lengths) {
                for (&window, codes) in
                    batch.iter().zip(rest[..length].chunks(length / batch.len()))
                {
                    self.tickets[modalities[0] as usize].insert(window, self.spool.push(codes)?);
                }
                rest = &rest[length..];
                progress.advance(batch.len());
            }
        }
        Ok(codebook)
    }

    fn get(&self, side: usize, windows: &[usize]) -> Result<Vec<u32>> {
        let mut codes = Vec::new();
        for ticket in windows.iter().filter_map(|window| self.tickets[side].get(window)) {
            codes.extend(self.spool.get::<u16>(*ticket)?.into_iter().map(u32::from));
        }
        Ok(codes)
    }
}

struct Pretraining<'a> {
    settings: &'a Pretrain,
    data: &'a Dataset,
    architecture: &'a Architecture,
    device: &'a Device,
    codes: Codes,
}

impl Pretraining<'_> {
    /// A random window of the same recording that has what `window` has; itself if none turns up.
    fn other_window(&self, window: usize, random: &mut Random) -> usize {
        let has = |window: usize| {
            (self.data.shape(window, &Modality::PAIR), self.codes.tickets[1].contains_key(&window))
        };
        (0..16)
            .map(|_| random.random_range(self.data.source(window).windows.clone()))
            .find(|&other| has(other) == has(window))
            .unwrap_or(window)
    }
}

impl Task for Pretraining<'_> {
    type Network = Pretrainer;
    /// With the whole batch's windows, for each modality.
    type Batch = (Input, [Vec<u32>; 2], Draws, [Vec<usize>; 2]);

    fn load(
        &self,
        all: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Batch> {
        let (mut windows, mut eyes) =
            (self.data.read(shard.own(all), &self.architecture.modalities)?, all.to_vec());
        if self.settings.shuffle_pairs && learning {
            eyes.iter_mut().for_each(|window| *window = self.other_window(*window, random));
            let others = self.data.read(shard.own(&eyes), &[Modality::Eye])?;
            windows.iter_mut().zip(others).for_each(|(window, [_, eye])| window[1] = eye);
        }
        let input = self.architecture.input(&windows, self.device);
        let draws = Draws::new(&input, shard, self.settings.mask, self.settings.complement, random);
        let codes = [self.codes.get(0, shard.own(all))?, self.codes.get(1, shard.own(&eyes))?];
        Ok((input, codes, draws, [all.to_vec(), eyes]))
    }

    fn loss(
        &self,
        network: &mut Pretrainer,
        (input, codes, draws, all): Self::Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        let fetch = |modality: Modality, rows: &[usize]| {
            let windows: Vec<usize> = rows.iter().map(|&row| all[modality as usize][row]).collect();
            Ok(self.architecture.input(&self.data.read(&windows, &[modality])?, self.device))
        };
        network.loss(&input, &codes, &draws, &fetch, step)
    }

    fn layers_above(&self, parameter: &str) -> i32 {
        self.architecture.layers_above(parameter)
    }
}
