//! AdamW over a whole network, with gradient accumulation, clipping and layer-wise decay.

use std::collections::BTreeMap;

use burn::module::Module;
use burn::tensor::Tensor;

use super::recipe::Recipe;
use crate::error::{Error, Result};
use crate::nn::kernels::adamw::{AdamW, squared_norm};
use crate::nn::weights::{map_parameters, parameters};

#[derive(Default)]
pub struct Optimiser {
    /// Each parameter's number of updates, and its two moments.
    pub(super) moments: BTreeMap<String, (i32, [Tensor<2>; 2])>,
    gradients: BTreeMap<String, Tensor<2>>,
    batches: usize,
}

impl Optimiser {
    /// Adds the gradient of one batch's loss.
    pub fn accumulate(&mut self, network: &impl Module, loss: &Tensor<2>) {
        let mut gradients = loss.backward();
        for (name, parameter) in parameters(network) {
            if let Some(gradient) = parameter.is_require_grad().then(|| parameter.grad_remove(&mut gradients)).flatten() {
                let sum = self.gradients.remove(&name).into_iter().fold(gradient, |sum, earlier| sum + earlier);
                self.gradients.insert(name, sum);
            }
        }
        self.batches += 1;
    }

    /// Applies the mean of the gradients since the last update.
    pub fn update<M: Module>(
        &mut self,
        network: M,
        recipe: &Recipe,
        learning_rate: f64,
        layers_above: &dyn Fn(&str) -> i32,
    ) -> Result<M> {
        let (gradients, batches) = (std::mem::take(&mut self.gradients), std::mem::take(&mut self.batches).max(1) as f64);
        let norm = gradients.values().map(squared_norm).sum::<f64>().sqrt() / batches;
        if !norm.is_finite() {
            return Err(Error::failed("the gradient is no longer finite; lower `training.learning_rate`"));
        }
        let clipping = if recipe.clip > 0.0 { (recipe.clip / (norm + 1e-6)).min(1.0) } else { 1.0 };
        Ok(map_parameters(network, &mut |name, value| {
            let Some(gradient) = gradients.get(name) else { return value };
            let (updates, [mean, square]) =
                self.moments.remove(name).unwrap_or_else(|| (0, [value.zeros_like(), value.zeros_like()]));
            let rule = AdamW {
                learning_rate: (learning_rate * recipe.layer_decay.powi(layers_above(name))) as f32,
                betas: recipe.betas.map(|beta| beta as f32),
                weight_decay: if name.ends_with(".weight") { recipe.weight_decay as f32 } else { 0.0 },
                step: updates + 1,
                gradient_scale: (clipping / batches) as f32,
            };
            let [value, mean, square] = rule.update([value, mean, square], gradient);
            self.moments.insert(name.to_owned(), (rule.step, [mean, square]));
            value
        }))
    }
}
