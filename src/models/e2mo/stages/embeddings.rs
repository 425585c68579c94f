//! `kind: embeddings`: a frozen network's vectors for each window.

use std::collections::HashMap;

use arrow::datatypes::SchemaRef;
use burn::tensor::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::inference::{self, Batch, narrowed};
use super::model::E2mo;
use super::pretrain::Pretrain;
use crate::base::error::{Error, Result};
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::engine::work::{self, Commits};
use crate::lake::schema::MODELS;
use crate::lake::table::Span;
use crate::models::e2mo::architecture::{Architecture, Readout};
use crate::models::e2mo::backbone::Backbone;
use crate::nn::values;
use crate::recording::Paired;
use crate::recording::positions::Montage;
use crate::stages::train::Train;
use crate::training::cap::Cap;
use crate::training::roles::Roles;
use crate::training::stored;
use crate::training::vectors::Vectors;
use crate::training::windows::Indexer;

const ALGORITHM: u32 = 2;

/// Writes `eeg_embedding` and `eye_embedding` for each window and fold, with the subject's `role`
/// in that fold. Each fold's network has a space of its own, so compare vectors within one fold.
/// A network that was fitted once has only fold 0.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Embeddings {
    /// A `pretrain` stage, or an E²Mo `train` stage. Its input's windows are embedded.
    pub model: String,
    /// The folds whose networks are used. Default: all.
    #[serde(default)]
    pub folds: Vec<usize>,
    /// With `channels`, each list holds one vector after another, for the channels that the columns
    /// `eeg_channels` and `eye_channels` name.
    #[serde(default)]
    pub readout: Readout,
}

impl Embeddings {
    /// The model's `windows` stage.
    fn input(&self, graph: &Graph) -> String {
        graph.stages[&self.model].inputs(graph).remove(0)
    }
}

impl Kind for Embeddings {
    fn register(registry: &mut Registry) {
        registry.worker::<Embedder>();
        registry.add(Vectors::docs());
    }

    fn output(&self) -> Output {
        Output::TableOfModel
    }

    fn is_fitted_once(&self, graph: &Graph) -> bool {
        graph.stages[&self.model].is_fitted_once(graph)
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.model.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        let stage = graph.expect("model", &self.model, &["pretrain", "train"])?;
        let is_fine_tuned = stage.downcast::<Train>().is_some_and(|train| train.model.is::<E2mo>());
        require(stage.is::<Pretrain>() || is_fine_tuned, "model", "only E²Mo has embeddings")
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let versions = context.tables.planned(MODELS);
        let montage = context.graph.sources.montage()?;
        let settings = (&self.folds, self.readout, montage, versions.get(&self.model));
        let settings = SettingsHash::new(ALGORITHM, &settings);
        Ok(vec![context.follow(name, &settings, &self.input(context.graph))])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let rows = stored::rows(context.tables, &self.model)?;
        let folds: Vec<usize> =
            if self.folds.is_empty() { (0..rows.len()).collect() } else { self.folds.clone() };

        let mut weights = Vec::new();
        for &fold in &folds {
            let Some(row) = rows.get(fold) else {
                return Err(Error::failed(format!(
                    "`{}` has {} folds, counted from 0, and no fold {fold}",
                    self.model,
                    rows.len()
                )));
            };
            weights.push((fold, row.weights.clone()));
        }

        let montage = context.graph.sources.montage()?;
        let brief = Brief { readout: self.readout, montage, weights };
        let roles = Roles::new(&rows, context.cohort);
        let subject_of = context.cohort.subject_of();
        let input = context.tables.get(&self.input(context.graph))?;
        let input = input.borrow();
        let spans = input.spans();
        let Context { tables, peers, .. } = *context;
        work::run_among::<Embedder>(
            peers,
            Commits::AsFinished,
            tables,
            name,
            &targets[0],
            brief,
            |id| {
                let with_role = |&fold: &usize| {
                    let role =
                        roles.in_fold(subject_of[id], fold).map_or("new", |role| role.name());
                    (fold, role.to_owned())
                };
                let item = (spans[id].clone(), folds.iter().map(with_role).collect());
                (item, spans[id].bytes)
            },
        )
    }

    fn size(&self, context: &Context) -> String {
        format!("the vectors of {} windows", context.estimate(&self.model).windows)
    }
}

/// What every worker needs.
#[derive(Serialize, Deserialize)]
pub struct Brief {
    readout: Readout,
    /// The places of electrodes that the networks may not have met.
    montage: Montage,
    /// Each fold, and the path of its weights.
    weights: Vec<(usize, String)>,
}

/// One fold's network.
struct Frozen {
    architecture: Architecture,
    backbone: Backbone,
    /// The only electrodes that it was trained on, if a ranking chose them.
    channels: Option<Cap>,
}

/// Embeds one recording at a time.
pub struct Embedder {
    indexer: Indexer,
    device: Device,
    readout: Readout,
    /// By fold.
    networks: HashMap<usize, Frozen>,
}

impl Embedder {
    fn embed(&self, network: &Frozen, Batch { keys, windows }: Batch) -> Vectors {
        let windows = narrowed(windows, network.channels.as_ref());
        let input = network.architecture.input(&windows, &self.device);
        let vectors = network.backbone.read(&input, self.readout, None);

        let names = windows[0].as_ref().map(|signal| Some(signal.as_ref()?.channels.clone()));
        Vectors {
            windows: keys,
            values: vectors.map(|vectors| vectors.map(values).unwrap_or_default()),
            channels: (self.readout == Readout::Channels).then_some(names),
        }
    }
}

impl Worker for Embedder {
    const NAME: &str = "embeddings";
    type Brief = Brief;
    /// A recording's windows, and each fold with the subject's role in it.
    type Item = (Span, Vec<(usize, String)>);

    fn new(brief: Brief, Site { store, device, .. }: &Site) -> Result<Self> {
        let mut networks = HashMap::new();
        for (fold, path) in brief.weights {
            let weights = stored::weights(store, &path)?;
            let (mut architecture, backbone) =
                inference::restore(&weights, "backbone.", device, Backbone::new)?;
            architecture.montage.add(brief.montage.clone());
            let channels = weights.fact("channels")?;
            networks.insert(fold, Frozen { architecture, backbone, channels });
        }

        let indexer = Indexer::new(store.clone());
        Ok(Self { indexer, device: device.clone(), readout: brief.readout, networks })
    }

    fn schema(&self) -> Result<SchemaRef> {
        let channels = (self.readout == Readout::Channels).then(Paired::default);
        Ok(Vectors { channels, ..Vectors::default() }.batch(0, "")?.schema())
    }

    fn process(&self, (span, folds): &Self::Item, emit: Emit) -> Result<Note> {
        for (fold, role) in folds {
            let network = &self.networks[fold];
            for batch in inference::batches(&self.indexer, span, &network.architecture)? {
                emit(self.embed(network, batch?).batch(*fold, role)?)?;
            }
        }
        Ok(Note::default())
    }
}
