//! Functions of each value alone.
//!
//! While learning, the forward pass saves each value's slope, so the backward pass is one product.

use burn::tensor::{Tensor, activation};

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, by_rows, in_tasks};
use crate::base::simd::{Simd, V, dispatch, vectorised};

const TASK_VALUES: usize = 1 << 14;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Activation {
    Identity,
    Gelu,
    Elu,
    Relu,
}

impl Activation {
    /// How many slopes a forward pass over `count` values saves.
    pub(super) fn slope_count(self, count: usize, learning: bool) -> usize {
        if learning && self != Self::Identity { count } else { 0 }
    }

    /// Replaces `values`, and writes the derivatives to `slopes` unless that is empty.
    #[inline(always)]
    pub(super) fn run<S: Simd>(self, s: S, values: &mut [f32], slopes: &mut [f32]) {
        let zero = V::splat(s, 0.0);
        let one = V::splat(s, 1.0);

        for (at, lanes) in values.chunks_mut(V::<S>::LANES).enumerate() {
            let x = V::load(s, lanes);
            let (value, slope) = match self {
                Self::Identity => return,
                Self::Gelu => x.gelu(),
                Self::Elu => {
                    // `e^min(x, 0)` is the slope on both sides of zero.
                    let grown = x.if_positive(zero, x).exp();
                    (x.if_positive(x, grown - one), grown)
                }
                Self::Relu => (x.max(zero), x.if_positive(one, zero)),
            };

            value.store(lanes);
            if !slopes.is_empty() {
                slope.store(&mut slopes[at * V::<S>::LANES..]);
            }
        }
    }
}

/// The gradient before an activation, from the one after it.
pub(super) fn through(gradient: &[f32], slopes: &[f32]) -> Vec<f32> {
    by_rows(slopes.len(), 1, TASK_VALUES, |range, out| {
        let factors = gradient[range.clone()].iter().zip(&slopes[range]);
        vectorised!(for (out, (gradient, slope)) in out.iter_mut().zip(factors) {
            *out = gradient * slope;
        });
    })
}

impl Kernel<1> for Activation {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        match self {
            Self::Identity => x,
            Self::Gelu => activation::gelu(x),
            Self::Elu => activation::relu(x.clone()) + (-activation::relu(-x)).exp() - 1.0,
            Self::Relu => activation::relu(x),
        }
    }

    fn forward(&self, [x]: [Matrix; 1], learning: bool) -> Output {
        let count = x.values.len();
        let lengths = [count, self.slope_count(count, learning)];

        let ([values, saved], _) = in_tasks(lengths, TASK_VALUES, |task, [out, slopes]| {
            out.copy_from_slice(&x.values[task * TASK_VALUES..][..out.len()]);
            dispatch!(s => self.run(s, out, slopes));
        });
        Output { values, columns: x.columns, saved }
    }

    fn backward(
        &self,
        _: [Matrix; 1],
        slopes: &[f32],
        gradient: Matrix,
        _: [bool; 1],
    ) -> [Gradient; 1] {
        if slopes.is_empty() {
            return [Gradient::Passed];
        }
        [Gradient::Values(through(gradient.values, slopes))]
    }
}
