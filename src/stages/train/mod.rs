//! `kind: train`: a classifier per fold. A new model is a file here and a line in [`Classifier`].

pub mod cap;
mod classes;
mod e2mo;
mod eegnet;
pub mod elpg_dtfs;
mod fusion;
pub mod grid;
mod interview;
mod logistic;
mod mddnet;
mod partners;
mod raw_eeg;
mod scored;

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::grid::{Candidate, GridRow};
use self::scored::lacking;
pub use self::scored::{Scored, Scorer};
use super::context::{Context, Settings, Target};
use super::fitted::{self, Fitted, People};

use super::tables::MODELS;
use super::work::Site;
use super::{Graph, Kind, ftsm, kinds};
use crate::base::error::Result;
use crate::base::settings::node::{Mistake, Node};
use crate::base::settings::{Check, Invalid, require};
use crate::lake::rows::Row;
use crate::lake::table::Span;
use crate::nn::peers::Alone;
use crate::nn::weights::Weights;
use crate::recording::Modality;

kinds! {
    /// What a `train` stage fits.
    pub enum Classifier by "model": Model {
        "logistic" => Logistic(logistic::Logistic),
        "e2mo" => E2mo(e2mo::E2mo),
        "mddnet" => Mddnet(mddnet::Mddnet),
        "elpg_dtfs" => ElpgDtfs(elpg_dtfs::ElpgDtfs),
        "eegnet" => Eegnet(eegnet::Eegnet),
        "spectrogram_fusion" => SpectrogramFusion(fusion::SpectrogramFusion),
        "interview_transformer" => Interview(interview::Interview),
    }
}

/// Trains a classifier on each fold's training people. Its `model` decides its other keys.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Train {
    #[serde(flatten)]
    pub model: Classifier,
    /// Settings, like `training.learning_rate`, and the values to try. Each fold keeps the combination with
    /// the lowest loss on its validation people, and the table `<stage>_grid` lists them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "BTreeMap<String, Vec<serde_json::Value>>")]
    grid: Vec<Candidate>,
    /// Decides the first weights and the batches, and not the split. Default: the pipeline's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    /// Repeats the stage with each of these seeds, as the models `<stage>_seed<seed>`. In `score` and
    /// `compare`, the stage's name stands for them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub seeds: Vec<u64>,
    /// Trains on the best EEG channels of each fold's ranking, as in `{from: ranking, top: 8}`. Default: all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    channels: Option<Channels>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Channels {
    /// An `ftsm` stage.
    from: String,
    top: usize,
}

pub const SHARED_KEYS: [&str; 4] = ["grid", "seed", "seeds", "channels"];

/// A model's settings, and the versions of whatever weights it starts from.
pub type Identity = (Settings, Option<Vec<String>>);
/// Fits one fold, given the path for its checkpoint. The weights have the fact `log`.
pub type Fitter<'a> = Box<dyn Fn(&People, String) -> Result<Weights> + 'a>;

pub trait Model {
    fn from_node(node: Node) -> Result<Self, Mistake>
    where
        Self: Sized + DeserializeOwned,
    {
        node.parse()
    }

    /// The stage whose rows it scores.
    fn input(&self) -> &str;

    /// The stages that must be up to date first, beginning with [`Self::input`].
    fn inputs(&self) -> Vec<String> {
        vec![self.input().to_owned()]
    }

    fn check(&self, graph: &Graph) -> Check;

    fn identity(&self, context: &Context) -> Result<Identity>;

    /// `None` for a model that is not trained by the loop, and so by rank 0 alone.
    fn epochs(&self) -> Option<usize>;

    fn fitter<'a>(&'a self, name: &'a str, context: &'a Context) -> Result<Fitter<'a>>;

    /// `folds` are the stored weights, in order. With a grid their settings differ, so each must carry its own.
    fn scorer(&self, site: &Site, folds: &[Weights]) -> Result<Box<dyn Scorer>>;

    /// Whether a recording's scores depend on its subject's other recordings.
    fn pairs_by_person(&self) -> bool {
        false
    }

    /// The endings of the tables that `score` fills from [`Scored::explained`].
    fn explanations(&self) -> &'static [&'static str] {
        &[]
    }

    /// The tables that show what it has learned.
    fn side_tables(&self) -> Vec<SideTable> {
        Vec::new()
    }
}

/// The ending of a table's name, and what makes its rows from each fold's weights.
pub type SideTable = (&'static str, fn(&[Weights]) -> Result<RecordBatch>);

impl Train {
    fn candidates(&self) -> Vec<&dyn Model> {
        if self.grid.is_empty() {
            vec![self.model.get()]
        } else {
            self.grid.iter().map(|candidate| candidate.model.get()).collect()
        }
    }

    fn context<'a>(&self, context: &Context<'a>) -> Context<'a> {
        let peers = if self.model.get().epochs().is_some() { context.peers } else { &Alone };
        Context { seed: self.seed.unwrap_or(context.seed), peers, ..*context }
    }

    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context) -> Fitted<'a> {
        Fitted { name, context, input: self.model.get().input(), supervised: true }
    }

    fn write_side_tables(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let rows = fitted::stored(context.tables, name)?;
        let folds: Vec<Weights> = rows
            .iter()
            .map(|row| fitted::load(&context.tables.lake.store, &row.weights))
            .collect::<Result<_>>()?;
        let own = self.model.get().side_tables();
        targets.iter().enumerate().try_for_each(|(at, target)| {
            let of_grid = || Ok(GridRow::batch(&grid::rows(&self.grid, &folds)?));
            context
                .tables
                .put(target, name, || own.get(at).map_or_else(of_grid, |(_, make)| make(&folds)))
        })
    }
}

impl Kind for Train {
    fn from_node(mut node: Node) -> Result<Self, Mistake> {
        let [grid, seed, seeds, channels] = SHARED_KEYS.map(|key| node.take(key));
        Ok(Self {
            model: Classifier::parse(node.clone())?,
            grid: grid.map(|grid| grid::candidates(&node, &grid)).transpose()?.unwrap_or_default(),
            seed: seed.map(|seed| seed.parse()).transpose()?,
            seeds: seeds.map(|seeds| seeds.parse()).transpose()?.unwrap_or_default(),
            channels: channels.map(|channels| channels.parse()).transpose()?,
        })
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        self.model
            .get()
            .inputs()
            .into_iter()
            .chain(self.channels.iter().map(|channels| channels.from.clone()))
            .collect()
    }

    fn check(&self, graph: &Graph) -> Check {
        self.model.get().check(graph)?;
        for Candidate { label, model } in &self.grid {
            let in_grid = |Invalid { key, message }| Invalid {
                key: "grid".to_owned(),
                message: format!("with {label}, {key}: {message}"),
            };
            model.get().check(graph).map_err(in_grid)?;
            require(
                model.get().inputs() == self.model.get().inputs(),
                "grid",
                "its combinations must read the same stages",
            )?;
        }
        if let Some(Channels { from, top }) = &self.channels {
            graph.expect("channels.from", from, &["ftsm"])?;
            graph.require_modality("channels", self.model.get().input(), Modality::Eeg)?;
            require(*top > 0, "channels.top", "must be at least 1")?;
        }
        require(
            self.seed.is_none() || self.seeds.is_empty(),
            "seeds",
            "give `seed` or `seeds`, not both",
        )?;
        require(
            (1..self.seeds.len()).all(|at| !self.seeds[..at].contains(&self.seeds[at])),
            "seeds",
            "one is named twice",
        )
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let context = self.context(context);
        let mut identities = self
            .candidates()
            .iter()
            .map(|model| model.identity(&context))
            .collect::<Result<Vec<_>>>()?;
        if !self.grid.is_empty() {
            let all: Vec<_> = identities
                .iter()
                .zip(&self.grid)
                .map(|((settings, _), own)| settings.on(&own.label))
                .collect();
            identities = vec![(
                Settings::new(1, &all),
                Some(identities.into_iter().filter_map(|(_, start)| start).flatten().collect()),
            )];
        }
        if let Some(Channels { from, top }) = &self.channels {
            identities[0]
                .1
                .get_or_insert_default()
                .push(format!("{top} of {:?}", context.tables.planned(MODELS).get(from)));
        }
        let mut targets =
            self.fitted(name, &context).targets(&identities[0].0, &identities[0].1)?;
        let units = targets[0].units.clone();
        targets.extend(
            self.side_tables(name, context.graph)
                .iter()
                .map(|table| Target::whole(table, units.clone())),
        );
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let (context, candidates) = (self.context(context), self.candidates());
        let mut fitters: BTreeMap<usize, Fitter> = BTreeMap::new();
        self.fitted(name, &context).run_candidates(
            targets,
            candidates.len(),
            |people, candidate, checkpoint| {
                let fitter = fitters
                    .remove(&candidate)
                    .map_or_else(|| candidates[candidate].fitter(name, &context), Ok)?;
                let chosen = self.channels.as_ref().map(|Channels { from, top }| {
                    ftsm::top_channels(&context, from, people.fold, *top)
                });
                fitters.entry(candidate).or_insert(fitter)(
                    &people.with_channels(chosen.transpose()?),
                    checkpoint,
                )
            },
        )?;
        targets
            .get(2..)
            .filter(|sides| !sides.is_empty())
            .map_or(Ok(()), |sides| self.write_side_tables(name, &context, sides))
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        let endings = self.model.get().side_tables().into_iter().map(|(ending, _)| ending);
        endings
            .chain((!self.grid.is_empty()).then_some("grid"))
            .map(|ending| format!("{name}_{ending}"))
            .collect()
    }

    fn size(&self, context: &Context) -> String {
        self.fitted("", context)
            .size(self.candidates().iter().map(|model| model.epochs().unwrap_or(10)).sum())
    }
}

fn yes() -> bool {
    true
}

/// The size of a network.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    /// Trains on two cores.
    #[default]
    #[serde(alias = "tiny")]
    Small,
    /// As its paper has it.
    #[serde(alias = "base")]
    Paper,
}

impl Preset {
    fn pick<T>(self, small: T, paper: T) -> T {
        if self == Self::Small { small } else { paper }
    }
}

/// Checks settings that count something, each with its limit, and a `dropout`.
fn check_sizes(sizes: &[(&str, usize, usize)], dropout: f32) -> Check {
    sizes.iter().try_for_each(|&(key, size, most)| {
        require((1..=most).contains(&size), key, format!("must be from 1 to {most}"))
    })?;
    require((0.0..1.0).contains(&dropout), "dropout", "must be from 0 to below 1")
}

/// Those of `readable` that are `listed`, or else that the input has.
fn modalities_among(
    readable: &[Modality],
    listed: Option<&[Modality]>,
    graph: &Graph,
    input: &str,
) -> Vec<Modality> {
    let present = graph.windows(input).modalities(graph);
    readable
        .iter()
        .copied()
        .filter(|modality| listed.unwrap_or(&present).contains(modality))
        .collect()
}

fn check_modalities(
    readable: &[Modality],
    listed: Option<&[Modality]>,
    graph: &Graph,
    input: &str,
) -> Check {
    for modality in listed.unwrap_or_default() {
        require(
            readable.contains(modality),
            "modalities",
            format!("this model does not read {} data", modality.name()),
        )?;
        graph.require_modality("modalities", input, *modality)?;
    }
    require(
        !modalities_among(readable, listed, graph, input).is_empty(),
        "modalities",
        format!("none is left of what `{input}` has"),
    )
}

/// The labelled subjects' recordings that have rows in a table.
fn labelled_rows<'a>(context: &Context<'a>, table: &str) -> Result<Vec<(&'a str, Span)>> {
    let (table, subject_of) = (context.tables.get(table)?, context.cohort.subject_of());
    let mut spans: Vec<(&str, Span)> =
        table.borrow().spans().into_iter().map(|(id, span)| (subject_of[id], span)).collect();
    spans.retain(|(subject, span)| {
        context.cohort.subjects[*subject].label.is_some() && !span.rows.is_empty()
    });
    Ok(spans)
}
