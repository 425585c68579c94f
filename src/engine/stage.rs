//! The trait of every stage, the graph that stages form, and what a stage sees while it works.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::Serialize;

use super::cohort::Cohort;
use super::registry::{Family, ReadSettings, Registry, Settings, Tagged};
use super::sources::Sources;
use super::tables::Tables;
use super::target::{SettingsHash, Target};
use crate::base::error::{Result, suggest};
use crate::base::settings::{Check, Invalid, require};
use crate::eval::endpoint::LabelKind;
use crate::nn::peers::Peers;
use crate::recording::Modality;

/// A kind of stage, implemented by its settings. A run calls [`check`](Self::check), then
/// [`targets`](Self::targets), and [`run`](Self::run) only if the lake differs from those.
pub trait Kind: Settings {
    /// Adds the stage's workers, and the descriptions of its tables.
    fn register(_registry: &mut Registry)
    where
        Self: Sized,
    {
    }

    /// The stages that must be up to date first. Its rows come from the first of them.
    fn inputs(&self, graph: &Graph) -> Vec<String>;

    /// Checks the settings. The stages that `inputs` names have passed their checks, if they exist.
    fn check(&self, graph: &Graph) -> Check;

    /// Checks that the stage can work with the pipeline's kind of labels.
    fn check_labels(&self, _kind: LabelKind, _graph: &Graph) -> Check {
        Ok(())
    }

    /// Whether it predicts the score itself, even where a threshold makes labels of it.
    fn predicts_score(&self) -> bool {
        false
    }

    /// What the stage's tables should hold, given what its inputs hold or will hold.
    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>>;

    /// Brings the tables to their targets.
    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()>;

    /// Roughly how much the stage makes or reads, for `plan`.
    fn size(&self, context: &Context) -> String;

    fn output(&self) -> Output {
        Output::Table
    }

    /// Whether its table is one of vectors, which linear models read.
    fn has_vectors(&self) -> bool {
        self.output() == Output::TableOfModel
    }

    /// The pretrained model from outside the lake that it applies.
    fn pretrained(&self) -> Option<&str> {
        None
    }

    /// Whether it has `keep: true`, so that a changed cohort does not fit it again.
    fn is_kept(&self) -> bool {
        false
    }

    /// Whether one fit, on people outside the split, serves all folds.
    fn is_fitted_once(&self, _graph: &Graph) -> bool {
        false
    }

    /// The further tables that the stage writes. Their names begin with a stage's, so that no
    /// release adds a name that a user has taken.
    fn side_tables(&self, _name: &str, _graph: &Graph) -> Vec<String> {
        Vec::new()
    }

    /// The modalities that its windows may have. A stage without inputs must say.
    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        self.inputs(graph).first().map_or_else(Vec::new, |input| graph.modalities(input))
    }

    /// About how many windows it is about. A stage without inputs must say.
    fn estimate(&self, context: &Context) -> Estimate {
        let inputs = self.inputs(context.graph);
        inputs.first().map_or_else(Estimate::default, |input| context.estimate(input))
    }

    /// The sentence of a report's methods section, where the stage has its own. `sources` lists its
    /// inputs.
    fn method(&self, _name: &str, _sources: &str) -> Option<String> {
        None
    }
}

impl Family for dyn Kind {
    const KEY: &'static str = "kind";
}

/// A stage's settings. Its name in the [`Graph`] is the name of its table or model.
pub type Stage = Tagged<dyn Kind>;

impl Registry {
    /// Makes `kind: <word>` stand for `T`.
    pub fn stage<T: Kind + ReadSettings>(&mut self, word: &'static str) {
        self.member::<dyn Kind, T>(word, |settings| Arc::new(settings));
        T::register(self);
    }
}

/// What a stage leaves in the lake under its own name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Output {
    Table,
    /// A table of vectors that a stored model computes. `score` computes it anew when that model has
    /// changed.
    TableOfModel,
    /// Weights, listed in `models`.
    Model,
    /// A model whose weights hold a ranking of the EEG channels.
    ChannelRanking,
    /// Nothing; its rows go to `predictions` and `metrics`.
    Predictions,
}

impl dyn Kind {
    /// Whether the stage fits something, and so has a model and no table.
    pub fn is_fitted(&self) -> bool {
        matches!(self.output(), Output::Model | Output::ChannelRanking)
    }

    /// Whether the lake has a table of the stage's name.
    pub fn has_table(&self) -> bool {
        matches!(self.output(), Output::Table | Output::TableOfModel)
    }
}

/// The size of a windows table, from its recordings' lengths.
#[derive(Default)]
pub struct Estimate {
    pub windows: usize,
    /// Over all windows: one for each EEG channel, and one for each other modality.
    pub channels: usize,
    pub bytes: usize,
}

/// The sources and stages of a pipeline.
#[derive(Debug, Clone, Serialize)]
pub struct Graph {
    pub sources: Sources,
    pub stages: IndexMap<String, Stage>,
}

impl Graph {
    pub fn predicts_score(&self, name: &str) -> bool {
        self.stages.get(name).is_some_and(|stage| stage.predicts_score())
    }

    /// Reads a serialised map of names to stages.
    pub fn restore_stages(
        json: serde_json::Value,
        registry: &Registry,
    ) -> Result<IndexMap<String, Stage>> {
        let stages: IndexMap<String, serde_json::Value> = serde_json::from_value(json)?;
        stages.into_iter().map(|(name, json)| Ok((name, registry.restore(json)?))).collect()
    }

    /// The settings of the stage `name`, if there is one and they are a `T`.
    pub fn get<T: Kind>(&self, name: &str) -> Option<&T> {
        self.stages.get(name)?.downcast()
    }

    /// Each side table, with the stage that writes it.
    pub fn side_tables(&self) -> impl Iterator<Item = (String, &String)> {
        self.stages.iter().flat_map(|(name, stage)| {
            stage.side_tables(name, self).into_iter().map(move |table| (table, name))
        })
    }

    /// The modalities of a checked stage's windows.
    pub fn modalities(&self, name: &str) -> Vec<Modality> {
        self.stages[name].modalities(self)
    }

    /// Fails at the setting `key` unless a checked stage's windows have this modality.
    pub fn require_modality(&self, key: &str, name: &str, modality: Modality) -> Check {
        let present = self.modalities(name).contains(&modality);
        require(present, key, format!("`{name}` has no {} data", modality.name()))
    }

    /// The stage that the setting `key` names.
    pub fn named(&self, key: &str, name: &str) -> Result<&Stage, Invalid> {
        self.stages.get(name).ok_or_else(|| Invalid {
            key: key.to_owned(),
            message: format!("there is no stage `{name}`{}", suggest(name, self.stages.keys())),
        })
    }

    /// The stage that the setting `key` names, which must be of one of these kinds.
    pub fn expect(&self, key: &str, name: &str, kinds: &[&str]) -> Result<&Stage, Invalid> {
        let stage = self.named(key, name)?;
        let found = stage.word();
        let needed = kinds.join("` or `");
        require(
            kinds.contains(&found),
            key,
            format!("`{name}` is a `{found}` stage, and a `{needed}` stage is needed here"),
        )?;
        Ok(stage)
    }

    /// Some stages and everything that they need, inputs first; or the first cycle.
    pub fn lineage<'a>(
        &self,
        names: impl IntoIterator<Item = &'a String>,
    ) -> Result<Vec<String>, Vec<String>> {
        let mut order = Vec::new();
        for name in names {
            self.visit(name, &mut Vec::new(), &mut order)?;
        }
        Ok(order)
    }

    /// Adds `name` to `order` after its inputs. `path` holds the stages that are waiting for it.
    fn visit(
        &self,
        name: &String,
        path: &mut Vec<String>,
        order: &mut Vec<String>,
    ) -> Result<(), Vec<String>> {
        if let Some(start) = path.iter().position(|waiting| waiting == name) {
            return Err(path[start..].iter().chain([name]).cloned().collect());
        }
        // An unknown name is left to the check of the stage that has it.
        let Some(stage) = self.stages.get(name).filter(|_| !order.contains(name)) else {
            return Ok(());
        };

        path.push(name.clone());
        for input in stage.inputs(self) {
            self.visit(&input, path, order)?;
        }
        order.extend(path.pop());
        Ok(())
    }
}

/// All that a stage can see while it is planned and run.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub tables: &'a Tables,
    pub graph: &'a Graph,
    pub cohort: &'a Cohort,
    pub seed: u64,
    /// The stages that are to be fitted on today's cohort, even if they are kept.
    pub refit: &'a [String],
    /// The processes that train together.
    pub peers: &'a dyn Peers,
}

impl Context<'_> {
    /// With a stage's own `seed`, if it has one.
    pub fn seeded(&self, seed: Option<u64>) -> Self {
        Self { seed: seed.unwrap_or(self.seed), ..*self }
    }

    /// With the truths that the model `name` predicts.
    pub fn of_model(&self, name: &str) -> Self {
        let with_scores = self.cohort.with_scores.as_deref();
        let cohort = with_scores.filter(|_| self.graph.predicts_score(name));
        Self { cohort: cohort.unwrap_or(self.cohort), ..*self }
    }

    /// The target of a stage that turns each unit of `input` into one of its own.
    pub fn follow(&self, table: &str, settings: &SettingsHash, input: &str) -> Target {
        let inputs = self.tables.planned(input).into_iter();
        Target::whole(table, inputs.map(|(key, input)| (key, settings.on(&input))).collect())
    }

    /// The size of a checked stage's windows.
    pub fn estimate(&self, name: &str) -> Estimate {
        self.graph.stages[name].estimate(self)
    }
}
