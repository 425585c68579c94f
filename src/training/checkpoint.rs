//! Everything that an interrupted training needs to go on as if nothing had happened.
//!
//! Random state and the learning rate are functions of the position, so the position stands for
//! them.

use std::collections::BTreeMap;

use burn::module::Module;
use serde::{Deserialize, Serialize};

use super::optimiser::{Moments, Optimiser};
use super::step::{Measure, Tally};
use crate::base::error::{Error, Result};
use crate::nn::tensor;
use crate::nn::weights::{Array, Weights};

// A checkpoint is a weights file. Besides each parameter it has these, in front of its name.
const MEAN: &str = "mean/";
const SQUARE: &str = "square/";
const BEST: &str = "best/";

/// How far a training has come.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Position {
    /// Whole epochs done, and batches done of the next.
    pub epoch: usize,
    pub batch: usize,
    /// What those batches measured, their windows, and how long they took.
    pub tally: Tally,
    pub windows: usize,
    pub seconds: f64,
    pub log: Vec<Measure>,
    /// The epoch with the lowest validation loss, and that loss.
    pub best: Option<(usize, f64)>,
}

pub struct State<M> {
    pub network: M,
    pub optimiser: Optimiser,
    pub position: Position,
    /// The weights after the best epoch.
    pub best: Weights,
}

impl<M: Module> State<M> {
    pub fn new(network: M) -> Self {
        Self {
            network,
            optimiser: Optimiser::default(),
            position: Position::default(),
            best: Weights::default(),
        }
    }

    /// Keeps the weights if this validation loss is the lowest so far. Returns how many epochs ago
    /// the lowest was.
    pub fn keep_if_best(&mut self, loss: f64) -> usize {
        if let Some((epoch, best)) = self.position.best
            && best <= loss
        {
            return self.position.epoch - epoch;
        }

        self.position.best = Some((self.position.epoch, loss));
        self.best = Weights::of(&self.network);
        0
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut file = Weights::of(&self.network);
        let mut updates = BTreeMap::new();
        for (name, moments) in &self.optimiser.moments {
            updates.insert(name, moments.updates);
            file.tensors.insert(format!("{MEAN}{name}"), Array::of(moments.mean.clone()));
            file.tensors.insert(format!("{SQUARE}{name}"), Array::of(moments.square.clone()));
        }
        for (name, array) in &self.best.tensors {
            file.tensors.insert(format!("{BEST}{name}"), array.clone());
        }
        file.with("position", &self.position).with("updates", &updates).to_bytes()
    }

    /// `network` gives the shape and the device.
    pub fn from_bytes(bytes: &[u8], network: M) -> Result<Self> {
        let file = Weights::from_bytes(bytes)?;
        let device = network.devices()[0].clone().without_autodiff();
        let position = file.fact("position")?;
        let mut state = Self { position, ..Self::new(file.load("", network)?) };

        for (name, updates) in file.fact::<BTreeMap<String, i32>>("updates")? {
            let moment = |prefix: &str| match file.tensors.get(&format!("{prefix}{name}")) {
                Some(array) => Ok(tensor(array.values.clone(), array.shape[1], &device)),
                None => Err(Error::failed(format!("`{name}` has no moments"))),
            };
            let moments = Moments { updates, mean: moment(MEAN)?, square: moment(SQUARE)? };
            state.optimiser.moments.insert(name, moments);
        }

        for (name, array) in file.tensors {
            if let Some(name) = name.strip_prefix(BEST) {
                state.best.tensors.insert(name.to_owned(), array);
            }
        }
        Ok(state)
    }
}
