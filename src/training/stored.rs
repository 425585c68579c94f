//! Reading back what was fitted: a model's rows in `models`, its weights files, and its networks.

use std::collections::HashMap;

use burn::module::Module;
use burn::tensor::Device;
use serde::Deserialize;

use super::cap::Cap;
use super::classifier::head::Head;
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

/// Whether a weights file is there, and as long as its header says. Only the header is read.
pub fn is_whole(store: &Store, path: &str) -> Result<bool> {
    #[derive(Deserialize)]
    struct Tensor {
        #[serde(default)]
        data_offsets: [u64; 2],
    }

    let Some(file) = store.reader_if_there(path, None)?.filter(|file| file.size >= 8) else {
        return Ok(false);
    };
    let mut length = [0; 8];
    file.read_into(0, &mut length)?;
    let header_bytes = u64::from_le_bytes(length);
    let Some(data_bytes) = (file.size - 8).checked_sub(header_bytes).filter(|_| header_bytes > 0)
    else {
        return Ok(false);
    };

    let mut header = vec![0; header_bytes as usize];
    file.read_into(8, &mut header)?;
    let Ok(tensors) = serde_json::from_slice::<HashMap<String, Tensor>>(&header) else {
        return Ok(false);
    };
    Ok(tensors.values().map(|tensor| tensor.data_offsets[1]).max().unwrap_or(0) == data_bytes)
}

/// The paths of a stored model's weights files that are gone or cut short.
pub fn lost_weights(tables: &Tables, model: &str) -> Result<Vec<String>> {
    let mut lost = Vec::new();
    for row in rows_if_any(tables, model)? {
        if !is_whole(&tables.lake.store, &row.weights).within(&row.weights)? {
            lost.push(row.weights);
        }
    }
    Ok(lost)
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
    let outputs = Head::of(weights)?.outputs();
    let mut init = Init { outputs, ..Init::new(random(&0), device.clone()) };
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
