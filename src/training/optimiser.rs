//! AdamW or Adamax over a whole network, with gradient accumulation, clipping and layer-wise decay.

use std::collections::BTreeMap;

use burn::module::Module;
use burn::tensor::Tensor;

use super::exchange::Exchange;
use super::gradients::{Gradients, gradients_of};
use super::recipe::{Recipe, Rule};
use crate::base::error::{Error, Result};
use crate::nn::kernels::adamw::{AdamW, squared_norm};
use crate::nn::peers::Peers;
use crate::nn::weights::map_parameters;

/// What the optimiser remembers of one parameter.
pub(super) struct Moments {
    pub updates: i32,
    pub mean: Tensor<2>,
    pub square: Tensor<2>,
}

/// Its maps are by parameter name.
#[derive(Default)]
pub struct Optimiser {
    pub(super) moments: BTreeMap<String, Moments>,
    /// Summed over the `batches` since the last update.
    gradients: Gradients,
    batches: usize,
}

impl Optimiser {
    /// Adds the gradient of one batch's loss.
    pub fn accumulate(&mut self, network: &impl Module, loss: &Tensor<2>) {
        for (name, mut sum) in gradients_of(network, loss) {
            if let Some(earlier) = self.gradients.remove(&name) {
                sum = sum + earlier;
            }
            self.gradients.insert(name, sum);
        }
        self.batches += 1;
    }

    /// The same for an update's last batch, after which every process has the sums of all.
    pub(super) fn accumulate_all(
        &mut self,
        network: &impl Module,
        loss: Option<&Tensor<2>>,
        exchange: Exchange,
    ) {
        let backward = || loss.map(|loss| gradients_of(network, loss)).unwrap_or_default();
        self.gradients = exchange.run(std::mem::take(&mut self.gradients), backward);
        self.batches += usize::from(loss.is_some());
    }

    /// Applies the mean of the gradients since the last update.
    pub fn update<M: Module>(
        &mut self,
        network: M,
        recipe: &Recipe,
        learning_rate: f64,
        layers_above: &dyn Fn(&str) -> i32,
        peers: &dyn Peers,
    ) -> Result<M> {
        let gradients = std::mem::take(&mut self.gradients);
        let batches = std::mem::take(&mut self.batches).max(1) as f64;

        let norm = gradients.values().map(squared_norm).sum::<f64>().sqrt() / batches;
        // Unlike processors round a sum differently, and their weights would drift apart.
        let norm = peers.gather(&[norm])[0];
        if !norm.is_finite() {
            let message = "the gradient is no longer finite; lower `training.learning_rate`";
            return Err(Error::failed(message));
        }
        let clipping = if recipe.clip > 0.0 { (recipe.clip / (norm + 1e-6)).min(1.0) } else { 1.0 };

        Ok(map_parameters(network, &mut |name, value| {
            let Some(gradient) = gradients.get(name) else { return value };
            let Moments { updates, mean, square } = match self.moments.remove(name) {
                Some(moments) => moments,
                None => {
                    Moments { updates: 0, mean: value.zeros_like(), square: value.zeros_like() }
                }
            };

            let is_matrix = name.ends_with(".weight");
            let rule = AdamW {
                learning_rate: (learning_rate * recipe.layer_decay.powi(layers_above(name))) as f32,
                betas: recipe.betas.map(|beta| beta as f32),
                weight_decay: if is_matrix { recipe.weight_decay as f32 } else { 0.0 },
                step: updates + 1,
                gradient_scale: (clipping / batches) as f32,
            };
            let [value, mean, square] = match recipe.optimiser {
                Rule::AdamW => rule.update([value, mean, square], gradient),
                Rule::Adamax => rule.adamax([value, mean, square], gradient),
            };

            self.moments.insert(name.to_owned(), Moments { updates: rule.step, mean, square });
            value
        }))
    }
}
