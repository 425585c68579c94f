//! `kind: embeddings`: a network's CLS vectors for each window.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use burn::tensor::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::inference::{self, Batch};
use super::model::E2mo;
use super::pretrain::Pretrain;
use crate::base::error::{Error, Result};
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::schema::MODELS;
use crate::lake::signals;
use crate::lake::table::Span;
use crate::models::e2mo::architecture::Architecture;
use crate::models::e2mo::backbone::Backbone;
use crate::nn::values;
use crate::recording::Paired;
use crate::stages::train::Train;
use crate::training::roles::Roles;
use crate::training::stored;
use crate::training::windows::{Indexer, WindowKey};

const ALGORITHM: u32 = 1;

/// Writes `eeg_embedding` and `eye_embedding` for each window and fold, with the subject's `role`
/// in that fold. Each fold's network has a space of its own, so compare vectors within one fold.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Embeddings {
    /// A `pretrain` stage, or an E²Mo `train` stage. Its input's windows are embedded.
    pub model: String,
    /// Default: all.
    #[serde(default)]
    pub folds: Vec<usize>,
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
    }

    fn output(&self) -> Output {
        Output::TableOfModel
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
        let settings = SettingsHash::new(ALGORITHM, &(&self.folds, versions.get(&self.model)));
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

        let roles = Roles::new(&rows, context.cohort);
        let subject_of = context.cohort.subject_of();
        let input = context.tables.get(&self.input(context.graph))?;
        let input = input.borrow();
        let spans = input.spans();
        work::run::<Embedder>(context.tables, name, &targets[0], weights, |id| {
            let with_role = |&fold: &usize| {
                let role = roles.in_fold(subject_of[id], fold).map_or("new", |role| role.name());
                (fold, role.to_owned())
            };
            let item = (spans[id].clone(), folds.iter().map(with_role).collect());
            (item, spans[id].bytes)
        })
    }

    fn size(&self, context: &Context) -> String {
        format!("the vectors of {} windows", context.estimate(&self.model).windows)
    }
}

/// Embeds one recording at a time.
pub struct Embedder {
    indexer: Indexer,
    device: Device,
    /// By fold.
    networks: HashMap<usize, (Architecture, Backbone)>,
}

/// The table's rows for some windows. A modality that they lack has no `vectors`.
fn table_rows(
    keys: &[WindowKey],
    fold: usize,
    role: &str,
    vectors: Paired<Vec<f32>>,
) -> Result<RecordBatch> {
    let count = keys.len();
    let columns: Vec<(String, ArrayRef)> = vec![
        ("fold".to_owned(), Arc::new(Int32Array::from(vec![fold as i32; count]))),
        ("role".to_owned(), Arc::new(StringArray::from(vec![role; count]))),
        ("eeg_embedding".to_owned(), signals::even_column(vectors.eeg, count)),
        ("eye_embedding".to_owned(), signals::even_column(vectors.eye, count)),
    ];
    WindowKey::batch_with(keys, (0..count as u32).collect(), columns)
}

impl Worker for Embedder {
    const NAME: &str = "embeddings";
    /// Each fold, and the path of its weights.
    type Brief = Vec<(usize, String)>;
    /// A recording's windows, and each fold with the subject's role in it.
    type Item = (Span, Vec<(usize, String)>);

    fn new(weights: Self::Brief, Site { store, device, .. }: &Site) -> Result<Self> {
        let mut networks = HashMap::new();
        for (fold, path) in weights {
            let weights = stored::weights(store, &path)?;
            networks
                .insert(fold, inference::restore(&weights, "backbone.", device, Backbone::new)?);
        }
        Ok(Self { indexer: Indexer::new(store.clone()), device: device.clone(), networks })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(table_rows(&[], 0, "", Paired::default())?.schema())
    }

    fn process(&self, (span, folds): &Self::Item, emit: Emit) -> Result<Note> {
        for (fold, role) in folds {
            let (architecture, backbone) = &self.networks[fold];
            for batch in inference::batches(&self.indexer, span, architecture)? {
                let Batch { keys, windows } = batch?;
                let cls = backbone.embed(&architecture.input(&windows, &self.device), None);
                let vectors = cls.map(|cls| cls.map(values).unwrap_or_default());
                emit(table_rows(&keys, *fold, role, vectors)?)?;
            }
        }
        Ok(Note::default())
    }
}
