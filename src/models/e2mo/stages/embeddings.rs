//! `kind: embeddings`: a network's CLS vectors for each window.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use burn::tensor::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::model::E2mo;
use super::pretrain::Pretrain;
use super::start;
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
use crate::models::e2mo::Architecture;
use crate::models::e2mo::backbone::Backbone;
use crate::stages::train::Train;
use crate::training::roles::Roles;
use crate::training::stored;
use crate::training::windows::{Indexer, WindowKey};

const ALGORITHM: u32 = 1;

/// Writes `eeg_embedding` and `eye_embedding` for each window and fold, with the subject's `role` in
/// that fold. Each fold's network has a space of its own, so compare vectors within one fold.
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
        require(
            stage.is::<Pretrain>()
                || stage.downcast::<Train>().is_some_and(|train| train.model.is::<E2mo>()),
            "model",
            "only E²Mo has embeddings",
        )
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = SettingsHash::new(
            ALGORITHM,
            &(&self.folds, context.tables.planned(MODELS).get(&self.model)),
        );
        Ok(vec![context.follow(name, &settings, &self.input(context.graph))])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let rows = stored::rows(context.tables, &self.model)?;
        let folds: Vec<usize> =
            if self.folds.is_empty() { (0..rows.len()).collect() } else { self.folds.clone() };
        let mut weights = Vec::new();
        for &fold in &folds {
            let row = rows.get(fold).ok_or_else(|| {
                Error::failed(format!(
                    "`{}` has {} folds, counted from 0, and no fold {fold}",
                    self.model,
                    rows.len()
                ))
            })?;
            weights.push((fold, row.weights.clone()));
        }
        let (roles, subject_of, input) = (
            Roles::new(&rows, context.cohort),
            context.cohort.subject_of(),
            context.tables.get(&self.input(context.graph))?,
        );
        let input = input.borrow();
        let spans = input.spans();
        work::run::<Embedder>(context.tables, name, &targets[0], weights, |id| {
            let roles = folds.iter().map(|&fold| {
                (
                    fold,
                    roles
                        .in_fold(subject_of[id], fold)
                        .map_or("new", |role| role.name())
                        .to_owned(),
                )
            });
            ((spans[id].clone(), roles.collect()), spans[id].bytes)
        })
    }

    fn size(&self, context: &Context) -> String {
        format!("the vectors of {} windows", context.estimate(&self.model).windows)
    }
}

pub struct Embedder {
    indexer: Indexer,
    device: Device,
    networks: HashMap<usize, (Architecture, Backbone)>,
}

fn batch(
    keys: &[WindowKey],
    fold: usize,
    role: &str,
    vectors: [Vec<f32>; 2],
) -> Result<RecordBatch> {
    let [eeg, eye] = vectors.map(|values| signals::even_column(values, keys.len()));
    let (fold, role): (ArrayRef, ArrayRef) = (
        Arc::new(Int32Array::from(vec![fold as i32; keys.len()])),
        Arc::new(StringArray::from(vec![role; keys.len()])),
    );
    let columns = [("fold", fold), ("role", role), ("eeg_embedding", eeg), ("eye_embedding", eye)]
        .map(|(name, array)| (name.to_owned(), array));
    WindowKey::batch_with(keys, (0..keys.len() as u32).collect(), columns.to_vec())
}

impl Worker for Embedder {
    const NAME: &str = "embeddings";
    /// Each fold, and the path of its weights.
    type Brief = Vec<(usize, String)>;
    /// A recording's windows, and each fold with the subject's role in it.
    type Item = (Span, Vec<(usize, String)>);

    fn new(weights: Self::Brief, Site { store, device, .. }: &Site) -> Result<Self> {
        let restore = |(fold, path): (usize, String)| {
            Ok((
                fold,
                start::restore(
                    &stored::weights(store, &path)?,
                    "backbone.",
                    device,
                    Backbone::new,
                )?,
            ))
        };
        let networks = weights.into_iter().map(restore).collect::<Result<_>>()?;
        Ok(Self { indexer: Indexer::new(store.clone()), device: device.clone(), networks })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(batch(&[], 0, "", Default::default())?.schema())
    }

    fn process(&self, (span, folds): &Self::Item, emit: Emit) -> Result<Note> {
        for (fold, role) in folds {
            let (architecture, backbone) = &self.networks[fold];
            for windows in start::inference_batches(&self.indexer, span, architecture)? {
                let (keys, signals) = windows?;
                let vectors = backbone.embed(&architecture.input(&signals, &self.device), None);
                emit(batch(
                    &keys,
                    *fold,
                    role,
                    vectors.map(|vectors| vectors.map(crate::nn::values).unwrap_or_default()),
                )?)?;
            }
        }
        Ok(Note::default())
    }
}
