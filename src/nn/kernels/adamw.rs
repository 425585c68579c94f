//! One AdamW update of one parameter, as PyTorch defines it.
//!
//! ```text
//! mean   = β₁ · mean + (1 - β₁) · gradient
//! square = β₂ · square + (1 - β₂) · gradient²
//! value  = (1 - rate · decay) · value - rate · mean' / (√square' + ε)
//! ```
//!
//! The primed moments are divided by `1 - β^step`, since both start at zero.

use burn::backend::Flex;
use burn::tensor::Tensor;
use rayon::prelude::*;

use super::{on_cpu, view};
use crate::base::simd::{self, dispatch, vectorised};

const EPSILON: f32 = 1e-8;
const TASK_VALUES: usize = 1 << 15;
/// A norm sums this many squares in 32 bits, and those sums in 64.
const NORM_PIECE: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub struct AdamW {
    pub learning_rate: f32,
    pub betas: [f32; 2],
    pub weight_decay: f32,
    /// How often this parameter has been updated, this time included.
    pub step: i32,
    /// What clipping and averaging multiply the gradient by.
    pub gradient_scale: f32,
}

impl AdamW {
    /// The step size and the factor of the second moment's root, both corrected for their bias.
    fn corrections(&self) -> (f32, f32) {
        let [first, second] = self.betas.map(|beta| 1.0 - f64::from(beta).powi(self.step));
        (self.learning_rate / first as f32, second.sqrt().recip() as f32)
    }

    /// The share of a value that weight decay leaves.
    fn kept(&self) -> f32 {
        1.0 - self.learning_rate * self.weight_decay
    }

    pub(super) fn plain(
        &self,
        [value, mean, square]: [Tensor<2>; 3],
        gradient: &Tensor<2>,
    ) -> [Tensor<2>; 3] {
        let [beta1, beta2] = self.betas;
        let (step_size, root_factor) = self.corrections();
        let gradient = gradient.clone() * self.gradient_scale;

        let mean = mean * beta1 + gradient.clone() * (1.0 - beta1);
        let square = square * beta2 + gradient.square() * (1.0 - beta2);
        let root = square.clone().sqrt() * root_factor + EPSILON;
        let value = value * self.kept() - mean.clone() * step_size / root;
        [value, mean, square]
    }

    /// Adamax, which keeps the largest recent gradient in place of the second moment.
    pub fn adamax(
        &self,
        [value, mean, largest]: [Tensor<2>; 3],
        gradient: &Tensor<2>,
    ) -> [Tensor<2>; 3] {
        let [beta1, beta2] = self.betas;
        let (step_size, _) = self.corrections();
        let gradient = gradient.clone() * self.gradient_scale;

        let mean = mean * beta1 + gradient.clone() * (1.0 - beta1);
        let largest = (largest * beta2).max_pair(gradient.abs() + EPSILON);
        let value = value * self.kept() - mean.clone() * step_size / largest.clone();
        [value, mean, largest]
    }

    /// Takes and returns the parameter and its two moments, none of them tracked. On the CPU they
    /// are changed in place.
    pub fn update(&self, state: [Tensor<2>; 3], gradient: &Tensor<2>) -> [Tensor<2>; 3] {
        let Some(gradient) = on_cpu(gradient) else { return self.plain(state, gradient) };
        let mut state = state.map(|tensor| {
            let memory = tensor.try_into_primitive::<Flex>();
            memory.expect("the state is where its gradient is").to_contiguous()
        });

        let [beta1, beta2] = self.betas;
        let (step_size, root_factor) = self.corrections();
        let scale = self.gradient_scale;
        let kept = self.kept();

        let [values, means, squares] =
            state.each_mut().map(|tensor| tensor.storage_mut::<f32>().par_chunks_mut(TASK_VALUES));
        let gradients = view(&gradient).values.par_chunks(TASK_VALUES);
        let tasks = (values, means, squares, gradients).into_par_iter();
        tasks.for_each(|(values, means, squares, gradients)| {
            vectorised!({
                let elements = values.iter_mut().zip(means).zip(squares).zip(gradients);
                for (((value, mean), square), gradient) in elements {
                    let gradient = gradient * scale;
                    *mean = *mean * beta1 + gradient * (1.0 - beta1);
                    *square = *square * beta2 + gradient * gradient * (1.0 - beta2);
                    let root = square.sqrt() * root_factor + EPSILON;
                    *value = *value * kept - *mean * step_size / root;
                }
            });
        });

        state.map(Tensor::from_primitive::<Flex>)
    }
}

/// The sum of squares, for clipping.
pub fn squared_norm(gradient: &Tensor<2>) -> f64 {
    let Some(memory) = on_cpu(gradient) else {
        return gradient.clone().square().sum().into_scalar();
    };

    dispatch!(s => {
        let mut sum = 0.0;
        for piece in view(&memory).values.chunks(NORM_PIECE) {
            sum += f64::from(simd::dot(s, piece, piece));
        }
        sum
    })
}
