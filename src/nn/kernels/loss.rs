//! Losses. Each gives a `[1, 1]` matrix.

use burn::tensor::{Int, Tensor, TensorData, activation};
use rayon::prelude::*;

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, TASK_ROWS, by_rows, in_tasks};
use crate::base::simd::{self, MAX_LANES, Simd, V, dispatch};

/// The mean over rows of `weight · -ln softmax(logits)[target]`.
#[derive(Debug, Clone)]
pub struct CrossEntropy {
    pub targets: Vec<u32>,
    /// A weight for each class; one if absent.
    pub class_weights: Option<Vec<f32>>,
}

#[inline(always)]
fn log_sum_exp<S: Simd>(s: S, logits: &[f32]) -> f32 {
    let (_, top) = simd::argmax(s, logits);
    let (whole, rest) = logits.split_at(logits.len() / MAX_LANES * MAX_LANES);
    let mut sum = V::splat(s, 0.0);
    for lanes in whole.chunks_exact(V::<S>::LANES) {
        sum += (V::load(s, lanes) - top).exp();
    }
    top + (sum.sum() + rest.iter().map(|logit| (logit - top).exp()).sum::<f32>()).ln()
}

#[inline(always)]
fn scaled_softmax<S: Simd>(s: S, logits: &[f32], normaliser: f32, scale: f32, out: &mut [f32]) {
    for (out, lanes) in out.chunks_mut(V::<S>::LANES).zip(logits.chunks(V::<S>::LANES)) {
        ((V::load(s, lanes) - normaliser).exp() * scale).store(out);
    }
}

impl CrossEntropy {
    pub fn new(targets: impl IntoIterator<Item = u32>) -> Self {
        Self { targets: targets.into_iter().collect(), class_weights: None }
    }

    fn share(&self, row: usize) -> f32 {
        self.class_weights.as_ref().map_or(1.0, |weights| weights[self.targets[row] as usize])
            / self.targets.len() as f32
    }
}

impl Kernel<1> for CrossEntropy {
    fn plain(&self, [logits]: [Tensor<2>; 1]) -> Tensor<2> {
        let (device, rows) = (logits.device(), self.targets.len());
        let targets =
            Tensor::<2, Int>::from_data(TensorData::new(self.targets.clone(), [rows, 1]), &device);
        let shares = crate::nn::tensor((0..rows).map(|row| -self.share(row)).collect(), 1, &device);
        (activation::log_softmax(logits, 1).gather(1, targets) * shares).sum_dim(0)
    }

    fn forward(&self, [logits]: [Matrix; 1], _: bool) -> Output {
        let rows = logits.values.par_chunks(logits.columns).with_min_len(TASK_ROWS);
        let saved: Vec<f32> = rows.map(|row| dispatch!(s => log_sum_exp(s, row))).collect();
        let term = |row: usize| {
            f64::from(self.share(row) * (saved[row] - logits.row(row)[self.targets[row] as usize]))
        };
        Output { values: vec![(0..logits.rows).map(term).sum::<f64>() as f32], columns: 1, saved }
    }

    fn backward(
        &self,
        [logits]: [Matrix; 1],
        normalisers: &[f32],
        gradient: Matrix,
        _: [bool; 1],
    ) -> [Gradient; 1] {
        let out = by_rows(
            logits.rows,
            logits.columns,
            1 + (1 << 15) / logits.columns,
            |rows, out| {
                for (row, out) in rows.zip(out.chunks_exact_mut(logits.columns)) {
                    let scale = gradient.values[0] * self.share(row);
                    dispatch!(s => scaled_softmax(s, logits.row(row), normalisers[row], scale, out));
                    out[self.targets[row] as usize] -= scale;
                }
            },
        );
        [Gradient::Values(out)]
    }
}

/// The mean of `(prediction - target)²`. A target that is NaN counts as met, and none gets a gradient.
#[derive(Debug, Clone)]
pub struct SquaredError;

impl Kernel<2> for SquaredError {
    fn plain(&self, [prediction, target]: [Tensor<2>; 2]) -> Tensor<2> {
        let (missing, target) = (target.clone().is_nan(), target.detach());
        (prediction - target).mask_fill(missing, 0.0).square().mean().unsqueeze()
    }

    fn forward(&self, [prediction, target]: [Matrix; 2], _: bool) -> Output {
        let piece = TASK_ROWS * target.columns;
        let ([errors], sums) = in_tasks([target.values.len()], piece, |task, [errors]| {
            let (prediction, target) =
                (&prediction.values[task * piece..], &target.values[task * piece..]);
            dispatch!(s => {
                for ((error, prediction), target) in errors.iter_mut().zip(prediction).zip(target) {
                    *error = if target.is_nan() { 0.0 } else { prediction - target };
                }
                simd::dot(s, errors, errors)
            })
        });
        Output {
            values: vec![sums.iter().sum::<f32>() / errors.len() as f32],
            columns: 1,
            saved: errors,
        }
    }

    fn backward(
        &self,
        _: [Matrix; 2],
        errors: &[f32],
        gradient: Matrix,
        _: [bool; 2],
    ) -> [Gradient; 2] {
        let scale = 2.0 * gradient.values[0] / errors.len() as f32;
        let scaled = |rows: std::ops::Range<usize>, out: &mut [f32]| {
            out.iter_mut().zip(&errors[rows]).for_each(|(out, error)| *out = error * scale)
        };
        [Gradient::Values(by_rows(errors.len(), 1, 1 << 15, scaled)), Gradient::None]
    }
}
