//! AdamW or Adamax over a whole network, with gradient accumulation, clipping and layer-wise decay.

use std::collections::BTreeMap;

use burn::module::Module;
use burn::tensor::Tensor;

use super::recipe::{Recipe, Rule};
use crate::base::error::{Error, Result};
use crate::nn::kernels::adamw::{AdamW, squared_norm};
use crate::nn::peers::Peers;
use crate::nn::weights::{map_parameters, parameters};
use crate::nn::{tensor, values};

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
            if let Some(gradient) =
                parameter.is_require_grad().then(|| parameter.grad_remove(&mut gradients)).flatten()
            {
                let sum = self
                    .gradients
                    .remove(&name)
                    .into_iter()
                    .fold(gradient, |sum, earlier| sum + earlier);
                self.gradients.insert(name, sum);
            }
        }
        self.batches += 1;
    }

    /// Sums the gradients of all processes.
    fn share(&mut self, network: &impl Module, peers: &dyn Peers) {
        let learned: Vec<_> = parameters(network)
            .into_iter()
            .filter(|(_, parameter)| parameter.is_require_grad())
            .collect();
        // Each gradient is followed by a count of the processes that have it. A parameter without one is not updated.
        let mut flat = Vec::with_capacity(
            learned.iter().map(|(_, parameter)| parameter.shape().num_elements() + 1).sum(),
        );
        for (name, parameter) in &learned {
            match self.gradients.remove(name) {
                Some(gradient) => flat.extend(values(gradient).into_iter().chain([1.0])),
                None => flat.resize(flat.len() + parameter.shape().num_elements() + 1, 0.0),
            }
        }
        let flat = peers.sum(flat);
        let mut rest = &flat[..];
        for (name, parameter) in learned {
            let (gradient, after) = rest.split_at(parameter.shape().num_elements());
            if after[0] > 0.0 {
                self.gradients.insert(
                    name,
                    tensor(
                        gradient.to_vec(),
                        parameter.dims()[1],
                        &parameter.device().without_autodiff(),
                    ),
                );
            }
            rest = &after[1..];
        }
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
        if peers.size() > 1 {
            self.share(&network, peers);
        }
        let (gradients, batches) =
            (std::mem::take(&mut self.gradients), std::mem::take(&mut self.batches).max(1) as f64);
        let norm = gradients.values().map(squared_norm).sum::<f64>().sqrt() / batches;
        // Unlike processors round a sum differently, and their weights would drift apart.
        let norm = peers.gather(&[norm])[0];
        if !norm.is_finite() {
            return Err(Error::failed(
                "the gradient is no longer finite; lower `training.learning_rate`",
            ));
        }
        let clipping = if recipe.clip > 0.0 { (recipe.clip / (norm + 1e-6)).min(1.0) } else { 1.0 };
        Ok(map_parameters(network, &mut |name, value| {
            let Some(gradient) = gradients.get(name) else { return value };
            let (updates, [mean, square]) = self
                .moments
                .remove(name)
                .unwrap_or_else(|| (0, [value.zeros_like(), value.zeros_like()]));
            let rule = AdamW {
                learning_rate: (learning_rate * recipe.layer_decay.powi(layers_above(name))) as f32,
                betas: recipe.betas.map(|beta| beta as f32),
                weight_decay: if name.ends_with(".weight") {
                    recipe.weight_decay as f32
                } else {
                    0.0
                },
                step: updates + 1,
                gradient_scale: (clipping / batches) as f32,
            };
            let update =
                if recipe.optimiser == Rule::Adamax { AdamW::adamax } else { AdamW::update };
            let [value, mean, square] = update(&rule, [value, mean, square], gradient);
            self.moments.insert(name.to_owned(), (rule.step, [mean, square]));
            value
        }))
    }
}
