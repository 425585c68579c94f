//! Everything that an interrupted training needs to go on as if nothing had happened.
//!
//! Random state and the learning rate are functions of the position, so the position stands for them.

use std::collections::BTreeMap;

use burn::module::Module;
use serde::{Deserialize, Serialize};

use super::fit::Measure;
use super::optimiser::Optimiser;
use super::step::Tally;
use crate::base::error::{Error, Result};
use crate::nn::tensor;
use crate::nn::weights::{Array, Weights};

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

const MOMENTS: [&str; 2] = ["mean/", "square/"];
const BEST: &str = "best/";

impl<M: Module> State<M> {
    pub fn new(network: M) -> Self {
        Self {
            network,
            optimiser: Optimiser::default(),
            position: Position::default(),
            best: Weights::default(),
        }
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let updates: BTreeMap<_, _> =
            self.optimiser.moments.iter().map(|(name, (updates, _))| (name, updates)).collect();
        let mut file =
            Weights::of(&self.network).with("position", &self.position).with("updates", &updates);
        for (name, (_, moments)) in &self.optimiser.moments {
            file.tensors.extend(
                MOMENTS
                    .iter()
                    .zip(moments)
                    .map(|(prefix, moment)| (format!("{prefix}{name}"), Array::of(moment.clone()))),
            );
        }
        file.tensors.extend(
            self.best.tensors.iter().map(|(name, array)| (format!("{BEST}{name}"), array.clone())),
        );
        file.to_bytes()
    }

    /// `network` gives the shape and the device.
    pub fn from_bytes(bytes: &[u8], network: M) -> Result<Self> {
        let file = Weights::from_bytes(bytes)?;
        let device = network.devices()[0].clone().without_autodiff();
        let mut state =
            Self { position: file.fact("position")?, ..Self::new(file.load("", network)?) };
        for (name, updates) in file.fact::<BTreeMap<String, i32>>("updates")? {
            let moment = |prefix: &str| {
                let array = file
                    .tensors
                    .get(&format!("{prefix}{name}"))
                    .ok_or_else(|| Error::failed(format!("`{name}` has no moments")))?;
                Ok::<_, Error>(tensor(array.values.clone(), array.shape[1], &device))
            };
            let moments = [moment(MOMENTS[0])?, moment(MOMENTS[1])?];
            state.optimiser.moments.insert(name, (updates, moments));
        }
        state.best.tensors = file
            .tensors
            .into_iter()
            .filter_map(|(name, array)| Some((name.strip_prefix(BEST)?.to_owned(), array)))
            .collect();
        Ok(state)
    }
}
