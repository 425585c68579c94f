//! The gradients of a whole network.

use std::collections::BTreeMap;

use burn::module::Module;
use burn::tensor::Tensor;

use crate::nn::weights::parameters;

/// By the parameter's name.
pub type Gradients = BTreeMap<String, Tensor<2>>;

/// The parameters that gradients move.
pub fn learned_parameters(network: &impl Module) -> Vec<(String, Tensor<2>)> {
    let mut learned = parameters(network);
    learned.retain(|(_, parameter)| parameter.is_require_grad());
    learned
}

/// Takes the backward pass.
pub fn gradients_of(network: &impl Module, loss: &Tensor<2>) -> Gradients {
    let mut all = loss.backward();
    let learned = learned_parameters(network).into_iter();
    learned.filter_map(|(name, parameter)| Some((name, parameter.grad_remove(&mut all)?))).collect()
}
