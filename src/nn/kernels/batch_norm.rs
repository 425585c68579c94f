//! Batch normalisation.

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
fn column_means(a: Matrix, b: Matrix, centres: [&[f32]; 2]) -> [Vec<f32>; 2] {
    let (width, piece) = (a.columns, TASK_ROWS * a.columns);
    let partial = |(a, b): (&[f32], &[f32])| {
        let mut sums = vec![0.0; 2 * width];
        let (plain, products) = sums.split_at_mut(width);
        vectorised!(for (a, b) in a.chunks_exact(width).zip(b.chunks_exact(width)) {
            let terms = a.iter().zip(centres[0]).zip(b.iter().zip(centres[1]));
            for ((plain, product), ((a, of_a), (b, of_b))) in
                plain.iter_mut().zip(products.iter_mut()).zip(terms)
            {
                (*plain, *product) = (*plain + a, *product + (a - of_a) * (b - of_b));
            }
        });
        sums
    };
    let mut means =
        total(a.values.par_chunks(piece).zip(b.values.par_chunks(piece)).map(partial).collect());
    means.iter_mut().for_each(|sum| *sum /= a.rows as f32);
    let products = means.split_off(width);
    [means, products]
}

impl BatchNormalise {
    pub fn of_batch(x: &Tensor<2>) -> Self {
        let [mean, variance] = match on_cpu(x) {
            Some(x) => {
                let (x, zeros) = (view(&x), vec![0.0; view(&x).columns]);
                let [mean, _] = column_means(x, x, [&zeros; 2]);
                column_means(x, x, [&mean; 2])
            }
            None => [x.clone().mean_dim(0), x.clone().var_bias(0)].map(values),
        };
        Self { mean, variance, of_batch: true }
    }

    fn inverse(&self) -> impl Iterator<Item = f32> {
        self.variance.iter().map(|variance| (variance + EPSILON).sqrt().recip())
    }
}

/// `a ⊙ factors[0] + b ⊙ factors[1] + factors[2]`, with a factor for each column.
fn combine(a: Matrix, b: Matrix, factors: [Vec<f32>; 3]) -> Vec<f32> {
    by_rows(a.rows, a.columns, TASK_ROWS, |rows, out| {
        vectorised!(for (row, out) in rows.zip(out.chunks_exact_mut(a.columns)) {
            let terms = a
                .row(row)
                .iter()
                .zip(&factors[0])
                .zip(b.row(row).iter().zip(&factors[1]))
                .zip(&factors[2]);
            for (out, (((a, of_a), (b, of_b)), constant)) in out.iter_mut().zip(terms) {
                *out = a * of_a + b * of_b + constant;
            }
        });
    })
}

impl Kernel<3> for BatchNormalise {
    fn plain(&self, [x, gain, bias]: [Tensor<2>; 3]) -> Tensor<2> {
        let given = |values: &[f32]| tensor(values.to_vec(), values.len(), &x.device());
        let centred =
            x.clone() - if self.of_batch { x.clone().mean_dim(0) } else { given(&self.mean) };
        let variance = if self.of_batch {
            centred.clone().square().mean_dim(0)
        } else {
            given(&self.variance)
        };
        centred / (variance + EPSILON).sqrt() * gain + bias
    }

    fn forward(&self, [x, gain, bias]: [Matrix; 3], _: bool) -> Output {
        let scale: Vec<f32> =
            self.inverse().zip(gain.values).map(|(inverse, gain)| inverse * gain).collect();
        let shift = (0..x.columns).map(|at| bias.values[at] - self.mean[at] * scale[at]).collect();
        Output {
            values: combine(x, x, [scale, vec![0.0; x.columns], shift]),
            columns: x.columns,
            saved: Vec::new(),
        }
    }

    fn backward(
        &self,
        [x, gain, _]: [Matrix; 3],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 3],
    ) -> [Gradient; 3] {
        let [mean, covariance] = column_means(gradient, x, [&vec![0.0; x.columns], &self.mean]);
        let (inverse, through): (Vec<f32>, _) =
            (self.inverse().collect(), f32::from(u8::from(self.of_batch)));
        let each = |value: &dyn Fn(usize) -> f32| (0..x.columns).map(value).collect::<Vec<f32>>();
        let scale = each(&|at| inverse[at] * gain.values[at]);
        let slope = each(&|at| -through * scale[at] * covariance[at] * inverse[at] * inverse[at]);
        let shift = each(&|at| -through * scale[at] * mean[at] - slope[at] * self.mean[at]);
        let rows = x.rows as f32;
        [
            combine(gradient, x, [scale, slope, shift]),
            each(&|at| rows * covariance[at] * inverse[at]),
            each(&|at| rows * mean[at]),
        ]
        .map(Gradient::Values)
    }
}
