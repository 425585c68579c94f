//! Linear layers, fused with what follows them.
//!
//! A task multiplies a block of rows, and finishes it while it is still in the cache.

use std::ops::Range;

use burn::tensor::Tensor;

use super::activation::{Activation, through};
use super::{Gradient, Kernel, Output};
use crate::base::matrix::{
    Matrix, Packed, TASK_ROWS, add_to, by_rows, in_tasks, product, transposed_product,
};
use crate::base::simd::{dispatch, vectorised};

/// `x · weight + bias`, then an activation.
///
/// # Shapes
/// x `[rows, inputs]`, weight `[inputs, outputs]`, bias `[1, outputs]`.
#[derive(Debug, Clone)]
pub struct Dense(pub Activation);

/// The gradients of `x`, the weight and the bias in `x · weight + bias`.
fn dense_backward(
    x: Matrix,
    weight: Matrix,
    gradient: Matrix,
    wants_x: bool,
) -> (Gradient, Vec<f32>, Vec<f32>) {
    let (of_weight, of_bias) = transposed_product(x, gradient);
    let of_x =
        if wants_x { Gradient::Values(product(gradient, weight.t())) } else { Gradient::None };
    (of_x, of_weight, of_bias)
}

impl Kernel<3> for Dense {
    fn plain(&self, [x, weight, bias]: [Tensor<2>; 3]) -> Tensor<2> {
        self.0.plain([x.matmul(weight) + bias])
    }

    fn forward(&self, [x, weight, bias]: [Matrix; 3], learning: bool) -> Output {
        let packed = Packed::new(weight);
        let columns = weight.columns;
        let count = x.rows * columns;
        let lengths = [count, self.0.slope_count(count, learning)];

        let ([values, saved], _) = in_tasks(lengths, TASK_ROWS * columns, |task, [out, slopes]| {
            packed.multiply(x, task * TASK_ROWS, out);
            dispatch!(s => {
                for row in out.chunks_exact_mut(columns) {
                    add_to(row, bias.values);
                }
                self.0.run(s, out, slopes);
            });
        });
        Output { values, columns, saved }
    }

    fn backward(
        &self,
        [x, weight, _]: [Matrix; 3],
        slopes: &[f32],
        gradient: Matrix,
        wanted: [bool; 3],
    ) -> [Gradient; 3] {
        let before = through(gradient.values, slopes);
        let gradient =
            if slopes.is_empty() { gradient } else { Matrix::new(&before, gradient.columns) };

        let (of_x, of_weight, of_bias) = dense_backward(x, weight, gradient, wanted[0]);
        [of_x, Gradient::Values(of_weight), Gradient::Values(of_bias)]
    }
}

/// The end of a residual branch: `skip + keep · scale ⊙ (x · weight + bias)`, with LayerScale's
/// `scale` and drop-path's `keep`.
///
/// # Shapes
/// x `[rows, inputs]`, weight `[inputs, outputs]`, bias and scale `[1, outputs]`, skip
/// `[rows, outputs]`.
#[derive(Debug, Clone)]
pub struct Residual {
    /// A factor for each row; one if absent.
    pub keep: Option<Vec<f32>>,
}

/// A copy of `matrix` with each row multiplied by its factor.
fn scaled_rows(matrix: Matrix, factors: &[f32]) -> Vec<f32> {
    by_rows(matrix.rows, matrix.columns, TASK_ROWS, |rows, out| {
        for (row, out) in rows.zip(out.chunks_exact_mut(matrix.columns)) {
            let factor = factors[row];
            for (out, value) in out.iter_mut().zip(matrix.row(row)) {
                *out = value * factor;
            }
        }
    })
}

/// Multiplies each column by its factor.
fn scale_columns(values: &mut [f32], factors: &[f32]) {
    vectorised!(for row in values.chunks_exact_mut(factors.len()) {
        for (value, factor) in row.iter_mut().zip(factors) {
            *value *= factor;
        }
    });
}

/// Adds each column's sum of `a ⊙ b` to `sums`.
fn add_column_products(sums: &mut [f32], a: &[f32], b: &[f32]) {
    let columns = sums.len();
    vectorised!(for (a, b) in a.chunks_exact(columns).zip(b.chunks_exact(columns)) {
        for ((sum, a), b) in sums.iter_mut().zip(a).zip(b) {
            *sum += a * b;
        }
    });
}

/// A copy of `weight` with each column multiplied by its scale.
pub(super) fn scaled_columns(weight: Matrix, scale: Matrix) -> Vec<f32> {
    let mut scaled = weight.values.to_vec();
    scale_columns(&mut scaled, scale.values);
    scaled
}

/// The gradients of the weight, the bias and the scale, from the first two as they would be without
/// a scale. So the branch's output need not be kept.
pub(super) fn with_scale(
    [weight, bias, scale]: [Matrix; 3],
    mut of_weight: Vec<f32>,
    mut of_bias: Vec<f32>,
) -> [Gradient; 3] {
    let mut of_scale = vec![0.0; weight.columns];
    add_column_products(&mut of_scale, weight.values, &of_weight);
    add_column_products(&mut of_scale, bias.values, &of_bias);

    scale_columns(&mut of_weight, scale.values);
    scale_columns(&mut of_bias, scale.values);
    [of_weight, of_bias, of_scale].map(Gradient::Values)
}

impl Residual {
    /// Turns some rows of `x · weight` into those of the output.
    pub(super) fn join(
        &self,
        rows: Range<usize>,
        [bias, scale, skip]: [Matrix; 3],
        out: &mut [f32],
    ) {
        vectorised!(for (row, out) in rows.zip(out.chunks_exact_mut(skip.columns)) {
            let keep = self.keep.as_ref().map_or(1.0, |keep| keep[row]);
            let terms = out.iter_mut().zip(bias.values).zip(scale.values).zip(skip.row(row));
            for (((out, bias), scale), skip) in terms {
                *out = skip + keep * scale * (*out + bias);
            }
        });
    }
}

impl Kernel<5> for Residual {
    fn plain(&self, [x, weight, bias, scale, skip]: [Tensor<2>; 5]) -> Tensor<2> {
        let branch = (x.matmul(weight) + bias) * scale;
        match &self.keep {
            Some(keep) => branch * crate::nn::tensor(keep.clone(), 1, &skip.device()) + skip,
            None => branch + skip,
        }
    }

    fn forward(&self, [x, weight, bias, scale, skip]: [Matrix; 5], _: bool) -> Output {
        let packed = Packed::new(weight);
        let columns = weight.columns;

        let values = by_rows(x.rows, columns, TASK_ROWS, |rows, out| {
            packed.multiply(x, rows.start, out);
            self.join(rows, [bias, scale, skip], out);
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x, weight, bias, scale, _]: [Matrix; 5],
        _: &[f32],
        gradient: Matrix,
        wanted: [bool; 5],
    ) -> [Gradient; 5] {
        let columns = weight.columns;
        let kept = self.keep.as_ref().map(|keep| scaled_rows(gradient, keep));
        let gradient = kept.as_ref().map_or(gradient, |kept| Matrix::new(kept, columns));

        let scaled = scaled_columns(weight, scale);
        let (of_x, of_weight, of_bias) =
            dense_backward(x, Matrix::new(&scaled, columns), gradient, wanted[0]);

        let [of_weight, of_bias, of_scale] = with_scale([weight, bias, scale], of_weight, of_bias);
        [of_x, of_weight, of_bias, of_scale, Gradient::Passed]
    }
}
