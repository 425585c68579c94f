//! Reading back what was fitted: a model's rows in `models`, its weights files, and its networks.

use burn::module::Module;
use burn::tensor::Device;
use serde::Deserialize;

use super::cap::Cap;
use crate::base::error::{Error, Result, Within};
use crate::base::hash::random;
use crate::engine::tables::Tables;
use crate::lake::schema::{MODELS, ModelRow};
use crate::lake::store::Store;
use crate::nn::layers::Init;
use crate::nn::weights::Weights;

/// Holds `<model>/<version>/fold-<n>.safetensors`.
pub const WEIGHTS_FOLDER: &str = "_weights";
/// The fact with the content hashes of every recording that has shaped the weights, in whichever
/// stage or lake.
pub const SEEN: &str = "seen";
/// The fact in the weights of a stage that ranks channels: a list of rows with a `channel`, best
/// first.
pub const RANKING: &str = "ranking";

/// A model's rows, by fold.
pub fn rows_if_any(tables: &Tables, model: &str) -> Result<Vec<ModelRow>> {
    tables.get(MODELS)?.borrow().rows(|key| key == model)
}

/// A stored model's rows, by fold. There is at least one.
pub fn rows(tables: &Tables, model: &str) -> Result<Vec<ModelRow>> {
    let rows = rows_if_any(tables, model)?;
    if rows.is_empty() {
        return Err(Error::failed(format!(
            "the lake has no trained model `{model}`; `neurolake run` trains it"
        )));
    }
    Ok(rows)
}

/// The weights file at a path in the lake.
pub fn weights(store: &Store, path: &str) -> Result<Weights> {
    let read = || {
        let bytes = store.get(path)?.ok_or_else(|| Error::failed("the file is gone"))?;
        Weights::from_bytes(&bytes)
    };
    read().within(format!("{store}/{path}"))
}

/// The weights of a stored model in one fold. One that was fitted once serves every fold.
pub fn weights_in_fold(tables: &Tables, model: &str, fold: usize) -> Result<Weights> {
    let rows = rows(tables, model)?;
    let row = if let [once] = &rows[..] { once } else { &rows[fold] };
    weights(&tables.lake.store, &row.weights)
}

/// The network that `make` builds, for inference, with the parameters stored under `prefix`.
pub fn network<M: Module>(
    weights: &Weights,
    prefix: &str,
    device: &Device,
    make: impl FnOnce(&mut Init) -> Result<M>,
) -> Result<M> {
    // Every value that is drawn here is then overwritten.
    let mut init = Init { random: random(&0), device: device.clone() };
    weights.load(prefix, make(&mut init)?)
}

/// The first `top` channels that a ranking stage found in one fold.
pub fn top_channels(tables: &Tables, stage: &str, fold: usize, top: usize) -> Result<Cap> {
    #[derive(Deserialize)]
    struct Ranked {
        channel: String,
    }

    let ranking: Vec<Ranked> = weights_in_fold(tables, stage, fold)?.fact(RANKING)?;
    if ranking.len() < top {
        let count = ranking.len();
        return Err(Error::failed(format!("`{stage}` ranks {count} channels, fewer than `top`")));
    }
    Ok(Cap(ranking.into_iter().take(top).map(|ranked| ranked.channel).collect()))
}
