//! `kind: train`: a classifier per fold. The registry has the models; this stage gives each of them
//! grids, seeds and a choice of channels.

mod grid;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::grid::{Candidate, GridRow};
use crate::base::error::Result;
use crate::base::settings::node::{Mistake, Node};
use crate::base::settings::{Check, Invalid, require, under};
use crate::engine::registry::{ReadSettings, Registry};
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::target::{SettingsHash, Target};
use crate::eval::endpoint::LabelKind;
use crate::lake::rows::Row;
use crate::lake::schema::MODELS;
use crate::nn::peers::Alone;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::training::classifier::model::{Classifier, Fitter, Identity, Model};
use crate::training::fitted::Fitted;
use crate::training::people::Learning;
use crate::training::stored;

/// Of choosing among a grid's candidates. Each model has a version of its own.
const ALGORITHM: u32 = 1;
/// The keys that are the stage's own. All others are the model's.
pub const SHARED_KEYS: [&str; 5] = ["grid", "seed", "seeds", "channels", "keep"];
/// About how many passes a model takes that the training loop does not train.
const SOLVER_PASSES: usize = 10;

/// Trains a classifier on each fold's training people. Its `model` decides its other keys.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Train {
    #[serde(flatten)]
    #[schemars(skip)]
    pub model: Classifier,
    /// Settings, like `training.learning_rate`, and the values to try. Each fold keeps the
    /// combination with the lowest loss on its validation people, and the table `<stage>_grid`
    /// lists them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "BTreeMap<String, Vec<Value>>")]
    grid: Vec<Candidate>,
    /// Decides the first weights and the batches, and not the split. Default: the pipeline's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    /// Repeats the stage with each of these seeds, as the models `<stage>_seed<seed>`. In `score`
    /// and `compare`, the stage's name stands for them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub seeds: Vec<u64>,
    /// Trains on the best EEG channels of each fold's ranking, as in `{from: ranking, top: 8}`.
    /// Default: all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    channels: Option<Channels>,
    /// Keeps the stored model when recordings, labels or the split change. `run --refit STAGE` fits
    /// it anew.
    #[serde(default, skip_serializing)]
    pub keep: bool,
}

/// The best channels of a ranking.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Channels {
    /// A stage that ranks channels.
    from: String,
    /// How many to take.
    top: usize,
}

impl ReadSettings for Train {
    fn parse(mut node: Node, registry: &Registry) -> Result<Self, Mistake> {
        let [grid, seed, seeds, channels, keep] = SHARED_KEYS.map(|key| node.take(key));
        let model = registry.parse(node.clone())?;
        let grid = grid.map(|grid| grid::candidates(&node, &grid, registry)).transpose()?;
        Ok(Self {
            model,
            grid: grid.unwrap_or_default(),
            seed: seed.map(|seed| seed.parse()).transpose()?,
            seeds: seeds.map(|seeds| seeds.parse()).transpose()?.unwrap_or_default(),
            channels: channels.map(|channels| channels.parse()).transpose()?,
            keep: keep.map(|keep| keep.parse()).transpose()?.unwrap_or_default(),
        })
    }

    fn restore(mut json: Value, registry: &Registry) -> Result<Self> {
        let [grid, seed, seeds, channels, _] = SHARED_KEYS.map(|key| {
            json.as_object_mut().and_then(|keys| keys.shift_remove(key)).unwrap_or_default()
        });
        Ok(Self {
            model: registry.restore(json)?,
            grid: grid::restore(grid, registry)?,
            seed: serde_json::from_value(seed)?,
            seeds: serde_json::from_value::<Option<_>>(seeds)?.unwrap_or_default(),
            channels: serde_json::from_value(channels)?,
            keep: false,
        })
    }

    fn schema(generator: &mut SchemaGenerator, registry: &Registry) -> Schema {
        let mut schema = Self::json_schema(generator);
        let models = registry.schema::<dyn Model>(generator).to_value();
        schema.insert("oneOf".to_owned(), models["oneOf"].clone());
        schema
    }
}

impl Train {
    /// Whether `name` is a `train` stage whose model another program has trained.
    pub fn is_elsewhere(graph: &Graph, name: &str) -> bool {
        graph.get::<Self>(name).is_some_and(|train| train.model.is_trained_elsewhere())
    }

    fn candidates(&self) -> Vec<&dyn Model> {
        if self.grid.is_empty() {
            return vec![&*self.model];
        }
        self.grid.iter().map(|candidate| &*candidate.model).collect()
    }

    /// The pipeline's context, with this stage's seed and truths, and the ranks that take part in it.
    fn context<'a>(&self, name: &str, context: &Context<'a>) -> Context<'a> {
        let peers = if self.model.recipe().is_some() { context.peers } else { &Alone };
        Context { peers, ..context.of_model(name).seeded(self.seed) }
    }

    fn fitted<'a>(&'a self, name: &'a str, context: &'a Context) -> Fitted<'a> {
        Fitted {
            name,
            context,
            input: self.model.input(),
            beside: self.model.beside(),
            learning: Learning::Supervised,
        }
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let mut identity = if self.grid.is_empty() {
            self.model.identity(context)?
        } else {
            let mut candidates = Vec::new();
            let mut starts_from = Vec::new();
            for Candidate { label, model } in &self.grid {
                let own = model.identity(context)?;
                candidates.push(own.settings.on(label));
                starts_from.extend(own.starts_from.unwrap_or_default());
            }
            let settings = SettingsHash::new(ALGORITHM, &candidates);
            Identity { settings, starts_from: Some(starts_from) }
        };

        if let Some(Channels { from, top }) = &self.channels {
            let ranking = context.tables.planned(MODELS).remove(from);
            identity.starts_from.get_or_insert_default().push(format!("{top} of {ranking:?}"));
        }
        Ok(identity)
    }

    /// `targets` are the model's own side tables, and then the grid's.
    fn write_side_tables(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let tables = context.tables;
        let folds: Vec<Weights> = stored::rows(tables, name)?
            .iter()
            .map(|row| stored::weights(&tables.lake.store, &row.weights))
            .collect::<Result<_>>()?;

        let own = self.model.side_tables();
        for (at, target) in targets.iter().enumerate() {
            tables.put(target, name, || match own.get(at) {
                Some(table) => (table.rows)(&folds),
                None => Ok(GridRow::batch(&grid::rows(&self.grid, &folds)?)),
            })?;
        }
        Ok(())
    }
}

fn check_model(model: &dyn Model, graph: &Graph) -> Check {
    model.check(graph)?;
    model.recipe().map_or(Ok(()), |recipe| under("training", recipe.check()))
}

impl Kind for Train {
    fn register(registry: &mut Registry) {
        registry.table::<GridRow>("grid");
    }

    fn output(&self) -> Output {
        Output::Model
    }

    fn is_kept(&self) -> bool {
        self.keep
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        let mut inputs = self.model.inputs();
        inputs.extend(self.channels.as_ref().map(|channels| channels.from.clone()));
        inputs
    }

    fn check(&self, graph: &Graph) -> Check {
        check_model(&*self.model, graph)?;
        let steers_training = !self.grid.is_empty()
            || !self.seeds.is_empty()
            || self.seed.is_some()
            || self.channels.is_some();
        require(
            !(steers_training && self.model.is_trained_elsewhere()),
            "model",
            "it is trained elsewhere, and so takes no `grid`, `seed`, `seeds` or `channels`",
        )?;

        for Candidate { label, model } in &self.grid {
            check_model(&**model, graph).map_err(|Invalid { key, message }| Invalid {
                key: "grid".to_owned(),
                message: format!("with {label}, {key}: {message}"),
            })?;
            let same_inputs = model.inputs() == self.model.inputs();
            require(same_inputs, "grid", "its combinations must read the same stages")?;
        }

        if let Some(Channels { from, top }) = &self.channels {
            let ranks = graph.named("channels.from", from)?.output() == Output::ChannelRanking;
            require(ranks, "channels.from", format!("`{from}` does not rank channels"))?;
            graph.require_modality("channels", self.model.input(), Modality::Eeg)?;
            require(*top > 0, "channels.top", "must be at least 1")?;
        }

        let one_of_them = self.seed.is_none() || self.seeds.is_empty();
        require(one_of_them, "seeds", "give `seed` or `seeds`, not both")?;
        let repeated = (1..self.seeds.len()).any(|at| self.seeds[..at].contains(&self.seeds[at]));
        require(!repeated, "seeds", "one is named twice")
    }

    fn check_labels(&self, kind: LabelKind, _: &Graph) -> Check {
        self.model.check_labels(kind)
    }

    fn predicts_score(&self) -> bool {
        self.model.predicts_score()
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let context = self.context(name, context);
        let Identity { settings, starts_from } = self.identity(&context)?;
        let mut targets = self.fitted(name, &context).targets(&settings, &starts_from)?;

        let units = targets[0].units.clone();
        for table in self.side_tables(name, context.graph) {
            targets.push(Target::whole(&table, units.clone()));
        }
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let context = self.context(name, context);
        let candidates = self.candidates();

        // A fitter reads its data when it is made, so only those that are needed are made.
        let mut fitters: BTreeMap<usize, Fitter> = BTreeMap::new();
        if self.model.is_trained_elsewhere() {
            // Here, a mistake in its file is not put down to the first fold.
            fitters.insert(0, self.model.fitter(&context)?);
        }
        self.fitted(name, &context).run_candidates(targets, candidates.len(), |mut job| {
            let fitter = match fitters.entry(job.candidate) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(candidates[job.candidate].fitter(&context)?),
            };
            if let Some(Channels { from, top }) = &self.channels {
                let chosen = stored::top_channels(context.tables, from, job.people.fold, *top)?;
                job.people.channels = Some(chosen);
            }
            fitter(&job)
        })?;

        match targets {
            [_models, _log, sides @ ..] if !sides.is_empty() => {
                self.write_side_tables(name, &context, sides)
            }
            _ => Ok(()),
        }
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        let mut endings: Vec<_> = self.model.side_tables().iter().map(|side| side.ending).collect();
        if !self.grid.is_empty() {
            endings.push("grid");
        }
        endings.into_iter().map(|ending| format!("{name}_{ending}")).collect()
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        self.model.is_trained_elsewhere().then(|| {
            format!(
                "The model `{name}` was trained with other software, and its predictions for each \
                 fold's test people in {sources} were imported."
            )
        })
    }

    fn size(&self, context: &Context) -> String {
        if self.model.is_trained_elsewhere() {
            return "one file of predictions".to_owned();
        }
        let passes = |model: &dyn Model| model.recipe().map_or(SOLVER_PASSES, |own| own.epochs);
        self.fitted("", context).size(self.candidates().into_iter().map(passes).sum())
    }
}
