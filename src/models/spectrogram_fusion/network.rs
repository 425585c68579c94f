//! The only layer that learns.
//!
//! # Shapes
//! From `[windows, branches * 1024]` to `[windows, outputs]`.

use burn::module::Module;
use burn::tensor::Tensor;

use super::densenet;
use crate::nn::layers::{Init, Linear};

#[derive(Module, Debug)]
pub struct Fusion {
    classifier: Linear,
}

impl Fusion {
    pub fn new(branches: usize, init: &mut Init) -> Self {
        Self { classifier: Linear::new(branches * densenet::FEATURES, init.outputs, 0.0, init) }
    }

    /// `features` are standardised, and zero for a branch that a sample lacks.
    pub fn logits(&self, features: Tensor<2>) -> Tensor<2> {
        self.classifier.forward(features)
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::nn::kernels::Kernel;
    use crate::nn::kernels::loss::CrossEntropy;
    use crate::nn::peers::Alone;
    use crate::nn::{tensor, values};
    use crate::testing::{assert_close, reference};
    use crate::training::optimiser::Optimiser;
    use crate::training::recipe::{Recipe, Rule};
    use crate::training::testing::{network, pattern};

    #[test]
    fn adamax_updates_are_pytorchs() {
        let mut fusion = network(|init| Fusion::new(2, init));
        let mut optimiser = Optimiser::default();
        let recipe = Recipe {
            optimiser: Rule::Adamax,
            betas: [0.9, 0.999],
            weight_decay: 0.0,
            clip: 0.0,
            ..Recipe::SMALL_COHORT
        };

        let mut losses = Vec::new();
        for _ in 0..6 {
            let features = tensor(pattern("features", 5 * 2048), 2048, &Device::flex());
            let loss = CrossEntropy::new([0, 1, 1, 0, 1]).apply([fusion.logits(features)]);
            optimiser.accumulate(&fusion, &loss);
            losses.extend(values(loss));
            fusion = optimiser.update(fusion, &recipe, 1e-3, &|_| 0, &Alone).unwrap();
        }
        assert_close(&losses, &reference("speech").floats("adamax"), 1e-4);
    }
}
