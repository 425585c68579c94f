//! A change of the gradient alone.

use burn::tensor::Tensor;

use super::{Gradient, Kernel, Output};
use crate::base::matrix::Matrix;

/// Passes its input on, and multiplies the gradient by a factor. A negative one is gradient
/// reversal.
#[derive(Debug, Clone)]
pub struct ScaleGradient(pub f32);

impl Kernel<1> for ScaleGradient {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        // The difference is zero, but the gradient passes through it.
        let constant = x.clone().detach();
        (x - constant.clone()) * self.0 + constant
    }

    fn forward(&self, [x]: [Matrix; 1], _: bool) -> Output {
        Output { values: x.values.to_vec(), columns: x.columns, saved: Vec::new() }
    }

    fn backward(&self, _: [Matrix; 1], _: &[f32], gradient: Matrix, _: [bool; 1]) -> [Gradient; 1] {
        [Gradient::Values(gradient.values.iter().map(|value| value * self.0).collect())]
    }
}
