//! Losses. Each gives a `[1, 1]` matrix.

use burn::tensor::{Int, Tensor, TensorData, activation};
use rayon::prelude::*;

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, TASK_ROWS, by_rows, in_tasks};
use crate::base::simd::{self, MAX_LANES, Simd, V, dispatch};

/// About how many values one task of a backward pass writes.
const TASK_VALUES: usize = 1 << 15;

/// The mean over rows of `weight · -ln softmax(logits)[target]`.
///
/// # Shapes
/// Logits `[rows, classes]`, with a target for each row.
#[derive(Debug, Clone)]
pub struct CrossEntropy {
    pub targets: Vec<u32>,
    /// A weight for each class; one if absent.
    pub class_weights: Option<Vec<f32>>,
}

/// `ln Σ e^logit`. The largest logit is taken out first, so that no term overflows.
#[inline(always)]
fn log_sum_exp<S: Simd>(s: S, logits: &[f32]) -> f32 {
    let (_, top) = simd::argmax(s, logits);

    // A partly filled register would count its zeros as logits.
    let (whole, rest) = logits.split_at(logits.len() / MAX_LANES * MAX_LANES);
    let mut sum = V::splat(s, 0.0);
    for lanes in whole.chunks_exact(V::<S>::LANES) {
        sum += (V::load(s, lanes) - top).exp();
    }
    let rest_sum: f32 = rest.iter().map(|logit| (logit - top).exp()).sum();

    top + (sum.sum() + rest_sum).ln()
}

/// Writes `scale · softmax(logits)`, given their [`log_sum_exp`].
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

    /// What a row's loss is multiplied by in the mean.
    fn share(&self, row: usize) -> f32 {
        let weight = match &self.class_weights {
            Some(weights) => weights[self.targets[row] as usize],
            None => 1.0,
        };
        weight / self.targets.len() as f32
    }
}

impl Kernel<1> for CrossEntropy {
    fn plain(&self, [logits]: [Tensor<2>; 1]) -> Tensor<2> {
        let device = logits.device();
        let rows = self.targets.len();
        let targets =
            Tensor::<2, Int>::from_data(TensorData::new(self.targets.clone(), [rows, 1]), &device);
        let shares = crate::nn::tensor((0..rows).map(|row| -self.share(row)).collect(), 1, &device);

        (activation::log_softmax(logits, 1).gather(1, targets) * shares).sum_dim(0)
    }

    fn forward(&self, [logits]: [Matrix; 1], _: bool) -> Output {
        let rows = logits.values.par_chunks(logits.columns).with_min_len(TASK_ROWS);
        let normalisers: Vec<f32> = rows.map(|row| dispatch!(s => log_sum_exp(s, row))).collect();

        let term = |row: usize| {
            let target_logit = logits.row(row)[self.targets[row] as usize];
            f64::from(self.share(row) * (normalisers[row] - target_logit))
        };
        let loss: f64 = (0..logits.rows).map(term).sum();
        Output { values: vec![loss as f32], columns: 1, saved: normalisers }
    }

    fn backward(
        &self,
        [logits]: [Matrix; 1],
        normalisers: &[f32],
        gradient: Matrix,
        _: [bool; 1],
    ) -> [Gradient; 1] {
        // A row's gradient is its softmax, less one at the target.
        let task_rows = 1 + TASK_VALUES / logits.columns;
        let of_logits = by_rows(logits.rows, logits.columns, task_rows, |rows, out| {
            for (row, out) in rows.zip(out.chunks_exact_mut(logits.columns)) {
                let scale = gradient.values[0] * self.share(row);
                dispatch!(s => scaled_softmax(s, logits.row(row), normalisers[row], scale, out));
                out[self.targets[row] as usize] -= scale;
            }
        });
        [Gradient::Values(of_logits)]
    }
}

/// The mean of `(prediction - target)²`. A target that is NaN counts as met, and no target gets a
/// gradient.
///
/// # Shapes
/// Prediction and target, both `[rows, width]`.
#[derive(Debug, Clone)]
pub struct SquaredError;

impl Kernel<2> for SquaredError {
    fn plain(&self, [prediction, target]: [Tensor<2>; 2]) -> Tensor<2> {
        let missing = target.clone().is_nan();
        let errors = (prediction - target.detach()).mask_fill(missing, 0.0);
        errors.square().mean().unsqueeze()
    }

    fn forward(&self, [prediction, target]: [Matrix; 2], _: bool) -> Output {
        let piece = TASK_ROWS * target.columns;
        let ([errors], sums) = in_tasks([target.values.len()], piece, |task, [errors]| {
            let prediction = &prediction.values[task * piece..];
            let target = &target.values[task * piece..];
            dispatch!(s => {
                for ((error, prediction), target) in errors.iter_mut().zip(prediction).zip(target) {
                    *error = if target.is_nan() { 0.0 } else { prediction - target };
                }
                simd::dot(s, errors, errors)
            })
        });

        let loss = sums.iter().sum::<f32>() / errors.len() as f32;
        Output { values: vec![loss], columns: 1, saved: errors }
    }

    fn backward(
        &self,
        _: [Matrix; 2],
        errors: &[f32],
        gradient: Matrix,
        _: [bool; 2],
    ) -> [Gradient; 2] {
        let scale = 2.0 * gradient.values[0] / errors.len() as f32;
        let of_prediction = by_rows(errors.len(), 1, TASK_VALUES, |range, out| {
            for (out, error) in out.iter_mut().zip(&errors[range]) {
                *out = error * scale;
            }
        });
        [Gradient::Values(of_prediction), Gradient::None]
    }
}
