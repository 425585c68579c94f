//! Batch normalisation.
//!
//! The statistics are found before the kernel runs, since the layer needs them for its running
//! averages. Each pass is then one weighted sum, with factors for each column.

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::norm::EPSILON;
use super::{Gradient, Kernel, Output, on_cpu, total, view};
use crate::base::matrix::{Matrix, by_rows};
use crate::base::simd::vectorised;
use crate::nn::{tensor, values};

const TASK_ROWS: usize = 1024;

/// `(x - mean) / sqrt(variance + ε) ⊙ gain + bias`, over each column.
///
/// # Shapes
/// x `[rows, width]`, gain and bias `[1, width]`.
#[derive(Debug, Clone)]
pub struct BatchNormalise {
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
    /// Whether those are of `x` itself, so that the gradient passes through them.
    pub of_batch: bool,
}

/// For each column, the mean of `a`, and that of `a · b` once each has lost its centre.
fn column_means(a: Matrix, b: Matrix, [a_centres, b_centres]: [&[f32]; 2]) -> [Vec<f32>; 2] {
    let width = a.columns;
    let task_sums = |(a, b): (&[f32], &[f32])| {
        let mut both = vec![0.0; 2 * width];
        let (sums, products) = both.split_at_mut(width);
        vectorised!(for (a, b) in a.chunks_exact(width).zip(b.chunks_exact(width)) {
            let totals = sums.iter_mut().zip(products.iter_mut());
            let terms = a.iter().zip(a_centres).zip(b.iter().zip(b_centres));
            for ((sum, product), ((a, a_centre), (b, b_centre))) in totals.zip(terms) {
                let term = (a - a_centre) * (b - b_centre);
                *sum += a;
                *product += term;
            }
        });
        both
    };

    let piece = TASK_ROWS * width;
    let tasks = a.values.par_chunks(piece).zip(b.values.par_chunks(piece));
    let mut means = total(tasks.map(task_sums).collect());
    for sum in &mut means {
        *sum /= a.rows as f32;
    }

    let products = means.split_off(width);
    [means, products]
}

impl BatchNormalise {
    /// Normalises by the mean and the biased variance of each column of `x`.
    pub fn of_batch(x: &Tensor<2>) -> Self {
        let [mean, variance] = match on_cpu(x) {
            Some(x) => {
                let x = view(&x);
                let zeros = vec![0.0; x.columns];
                let [mean, _] = column_means(x, x, [&zeros; 2]);
                column_means(x, x, [&mean; 2])
            }
            None => [x.clone().mean_dim(0), x.clone().var_bias(0)].map(values),
        };
        Self { mean, variance, of_batch: true }
    }

    fn inverse_sd(&self) -> Vec<f32> {
        self.variance.iter().map(|variance| (variance + EPSILON).sqrt().recip()).collect()
    }
}

fn per_column(x: Matrix, value: impl Fn(usize) -> f32) -> Vec<f32> {
    (0..x.columns).map(value).collect()
}

/// `a ⊙ a_factors + b ⊙ b_factors + constants`, where the last three have a value for each column.
fn combine(a: Matrix, b: Matrix, [a_factors, b_factors, constants]: [&[f32]; 3]) -> Vec<f32> {
    by_rows(a.rows, a.columns, TASK_ROWS, |rows, out| {
        vectorised!(for (row, out) in rows.zip(out.chunks_exact_mut(a.columns)) {
            let a_terms = a.row(row).iter().zip(a_factors);
            let b_terms = b.row(row).iter().zip(b_factors);
            let terms = a_terms.zip(b_terms).zip(constants);
            for (out, (((a, a_factor), (b, b_factor)), constant)) in out.iter_mut().zip(terms) {
                *out = a * a_factor + b * b_factor + constant;
            }
        });
    })
}

impl Kernel<3> for BatchNormalise {
    fn plain(&self, [x, gain, bias]: [Tensor<2>; 3]) -> Tensor<2> {
        let given = |values: &[f32]| tensor(values.to_vec(), values.len(), &x.device());
        let mean = if self.of_batch { x.clone().mean_dim(0) } else { given(&self.mean) };
        let centred = x.clone() - mean;

        let variance = if self.of_batch {
            centred.clone().square().mean_dim(0)
        } else {
            given(&self.variance)
        };
        centred / (variance + EPSILON).sqrt() * gain + bias
    }

    fn forward(&self, [x, gain, bias]: [Matrix; 3], _: bool) -> Output {
        let inverse_sd = self.inverse_sd();
        let scale = per_column(x, |at| inverse_sd[at] * gain.values[at]);
        let shift = per_column(x, |at| bias.values[at] - self.mean[at] * scale[at]);

        let zeros = vec![0.0; x.columns];
        let values = combine(x, x, [&scale, &zeros, &shift]);
        Output { values, columns: x.columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x, gain, _]: [Matrix; 3],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 3],
    ) -> [Gradient; 3] {
        let zeros = vec![0.0; x.columns];
        let [mean_gradient, covariance] = column_means(gradient, x, [&zeros, &self.mean]);
        let inverse_sd = self.inverse_sd();

        // `slope` and `shift` are the paths through the variance and the mean. Running averages
        // do not depend on `x`, and have none.
        let through = f32::from(self.of_batch);
        let scale = per_column(x, |at| inverse_sd[at] * gain.values[at]);
        let slope = per_column(x, |at| {
            -through * scale[at] * covariance[at] * inverse_sd[at] * inverse_sd[at]
        });
        let shift = per_column(x, |at| {
            -through * scale[at] * mean_gradient[at] - slope[at] * self.mean[at]
        });
        let of_x = combine(gradient, x, [&scale, &slope, &shift]);

        let rows = x.rows as f32;
        let of_gain = per_column(x, |at| rows * covariance[at] * inverse_sd[at]);
        let of_bias = per_column(x, |at| rows * mean_gradient[at]);
        [of_x, of_gain, of_bias].map(Gradient::Values)
    }
}
