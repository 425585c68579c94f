//! One AdamW update of one parameter, as PyTorch defines it.

use burn::backend::Flex;
use burn::tensor::Tensor;
use rayon::prelude::*;

use super::{on_cpu, view};
use crate::base::simd::{self, dispatch, vectorised};

const EPSILON: f32 = 1e-8;
const TASK: usize = 1 << 15;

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

    pub(super) fn plain(
        &self,
        [value, mean, square]: [Tensor<2>; 3],
        gradient: &Tensor<2>,
    ) -> [Tensor<2>; 3] {
        let ([beta1, beta2], (size, factor)) = (self.betas, self.corrections());
        let gradient = gradient.clone() * self.gradient_scale;
        let mean = mean * beta1 + gradient.clone() * (1.0 - beta1);
        let square = square * beta2 + gradient.square() * (1.0 - beta2);
        let value = value * (1.0 - self.learning_rate * self.weight_decay)
            - mean.clone() * size / (square.clone().sqrt() * factor + EPSILON);
        [value, mean, square]
    }

    /// Adamax, which keeps the largest recent gradient in place of the second moment.
    pub fn adamax(
        &self,
        [value, mean, largest]: [Tensor<2>; 3],
        gradient: &Tensor<2>,
    ) -> [Tensor<2>; 3] {
        let ([beta1, beta2], gradient) = (self.betas, gradient.clone() * self.gradient_scale);
        let (mean, largest) = (
            mean * beta1 + gradient.clone() * (1.0 - beta1),
            (largest * beta2).max_pair(gradient.abs() + EPSILON),
        );
        [
            value * (1.0 - self.learning_rate * self.weight_decay)
                - mean.clone() * self.corrections().0 / largest.clone(),
            mean,
            largest,
        ]
    }

    /// Takes and returns the parameter and its two moments, none of them tracked. On the CPU they
    /// are changed in place.
    pub fn update(&self, state: [Tensor<2>; 3], gradient: &Tensor<2>) -> [Tensor<2>; 3] {
        let Some(gradient) = on_cpu(gradient) else { return self.plain(state, gradient) };
        let mut state = state.map(|tensor| {
            tensor
                .try_into_primitive::<Flex>()
                .expect("the state is where its gradient is")
                .to_contiguous()
        });
        let [value, mean, square] =
            state.each_mut().map(|tensor| tensor.storage_mut::<f32>().par_chunks_mut(TASK));
        let ([beta1, beta2], (size, factor), scale) =
            (self.betas, self.corrections(), self.gradient_scale);
        let keep = 1.0 - self.learning_rate * self.weight_decay;
        (value, mean, square, view(&gradient).values.par_chunks(TASK)).into_par_iter().for_each(
            |(value, mean, square, gradient)| {
                vectorised!(for (((value, mean), square), gradient) in
                    value.iter_mut().zip(mean).zip(square).zip(gradient)
                {
                    let gradient = gradient * scale;
                    *mean = *mean * beta1 + gradient * (1.0 - beta1);
                    *square = *square * beta2 + gradient * gradient * (1.0 - beta2);
                    *value = *value * keep - *mean * size / (square.sqrt() * factor + EPSILON);
                });
            },
        );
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
        for piece in view(&memory).values.chunks(4096) {
            sum += f64::from(simd::dot(s, piece, piece));
        }
        sum
    })
}
