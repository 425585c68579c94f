//! Linear layers in bfloat16.
//!
//! A backward pass has two rounds. The first goes through the rows: it finds the input's gradient,
//! and leaves both factors of the weight's gradient paired. The second multiplies those.

use std::ops::Range;

use burn::tensor::Tensor;

use super::Bf16;
use crate::base::matrix::bf16::{Factor, pair_rows, scale_by_pairs, transposed_product};
use crate::base::matrix::{Matrix, TASK_ROWS, add_to, in_pieces};
use crate::base::simd::{dispatch, vectorised};
use crate::nn::kernels::activation::Activation;
use crate::nn::kernels::linear::{Dense, Residual, scaled_columns, with_scale};
use crate::nn::kernels::{Gradient, Kernel, Output, total};

/// What a buffer holds for each row of the input.
#[derive(Clone, Copy)]
enum Holds {
    Values(usize),
    /// So many columns, with two rows in one.
    Pairs(usize),
}

use Holds::{Pairs, Values};

/// Makes buffers in parallel. Each task gets a range of rows, and their piece of each buffer.
fn by_blocks<const N: usize, R: Send>(
    rows: usize,
    buffers: [Holds; N],
    task: impl Fn(Range<usize>, [&mut [f32]; N]) -> R + Sync,
) -> ([Vec<f32>; N], Vec<R>) {
    let lengths = |rows: usize| {
        buffers.map(|holds| match holds {
            Values(columns) => rows * columns,
            Pairs(columns) => rows.div_ceil(2) * columns,
        })
    };
    in_pieces(lengths(rows), lengths(TASK_ROWS), |number, pieces| {
        task(number * TASK_ROWS..rows.min((number + 1) * TASK_ROWS), pieces)
    })
}

/// The paired rows among `all` that belong to a task's `rows`.
fn own_pairs(all: &[f32], rows: Range<usize>, columns: usize) -> &[f32] {
    &all[rows.start / 2 * columns..rows.end.div_ceil(2) * columns]
}

/// Adds the bias and activates. Writes the slopes, paired, unless `slopes` is empty.
fn activate(activation: Activation, bias: &[f32], values: &mut [f32], slopes: &mut [f32]) {
    let columns = bias.len();
    let mut exact = vec![0.0; if slopes.is_empty() { 0 } else { 2 * columns }];

    for (at, two_rows) in values.chunks_mut(2 * columns).enumerate() {
        dispatch!(s => {
            for row in two_rows.chunks_exact_mut(columns) {
                add_to(row, bias);
            }
            activation.run(s, two_rows, &mut exact);
        });
        if !slopes.is_empty() {
            let exact = Matrix::new(&exact[..two_rows.len()], columns);
            pair_rows(exact, &mut slopes[at * columns..], columns);
        }
    }
}

/// Takes a block of the gradient back through a layer. Writes its input's gradient unless `of_x` is
/// empty, and the block as `pairs`. Returns its share of the bias's gradient.
fn step_back(
    gradient: Matrix,
    transposed: &Factor,
    of_x: &mut [f32],
    pairs: &mut [f32],
) -> Vec<f32> {
    let mut of_bias = vec![0.0; gradient.columns];
    for row in (0..gradient.rows).step_by(2) {
        let two_rows = gradient.row_range(row..gradient.rows.min(row + 2));
        pair_rows(two_rows, &mut pairs[row / 2 * gradient.columns..], gradient.columns);
        vectorised!(for row in 0..two_rows.rows {
            add_to(&mut of_bias, two_rows.row(row));
        });
    }

    if !of_x.is_empty() {
        transposed.multiply(gradient, of_x);
    }
    of_bias
}

fn weight_gradient(x_pairs: &[f32], gradient_pairs: &[f32], weight: Matrix) -> Vec<f32> {
    transposed_product(
        Matrix::new(x_pairs, weight.rows),
        Matrix::new(gradient_pairs, weight.columns),
    )
}

/// The gradients of `x`, the weight and the bias in `x · weight + bias`. `adjusted` gives some rows
/// of the gradient, where that has yet to be multiplied by something.
fn dense_backward(
    x: Matrix,
    weight: Matrix,
    gradient: Matrix,
    wants_x: bool,
    adjusted: impl Fn(Range<usize>) -> Option<Vec<f32>> + Sync,
) -> (Gradient, Vec<f32>, Vec<f32>) {
    let transposed = Factor::new(weight.t());
    let of_x = Values(if wants_x { x.columns } else { 0 });
    let buffers = [of_x, Pairs(x.columns), Pairs(weight.columns)];

    let ([of_x, x_pairs, pairs], of_bias) =
        by_blocks(x.rows, buffers, |rows, [of_x, x_pairs, pairs]| {
            pair_rows(x.row_range(rows.clone()), x_pairs, x.columns);
            let adjusted = adjusted(rows.clone());
            let own = adjusted.as_deref().unwrap_or(gradient.slice(rows));
            step_back(Matrix::new(own, weight.columns), &transposed, of_x, pairs)
        });

    let of_x = if wants_x { Gradient::Values(of_x) } else { Gradient::None };
    (of_x, weight_gradient(&x_pairs, &pairs, weight), total(of_bias))
}

impl Kernel<3> for Bf16<Dense> {
    fn plain(&self, inputs: [Tensor<2>; 3]) -> Tensor<2> {
        self.0.plain(inputs)
    }

    fn forward(&self, [x, weight, bias]: [Matrix; 3], learning: bool) -> Output {
        let Self(Dense(activation)) = *self;
        let factor = Factor::new(weight);
        let columns = weight.columns;
        let buffers = [Values(columns), Pairs(activation.slope_count(columns, learning))];

        let ([values, saved], _) = by_blocks(x.rows, buffers, |rows, [out, slopes]| {
            factor.multiply(x.row_range(rows), out);
            activate(activation, bias.values, out, slopes);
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
        let before_activation = |rows: Range<usize>| {
            (!slopes.is_empty()).then(|| {
                let mut own = gradient.slice(rows.clone()).to_vec();
                scale_by_pairs(&mut own, own_pairs(slopes, rows, weight.columns), weight.columns);
                own
            })
        };

        let (of_x, of_weight, of_bias) =
            dense_backward(x, weight, gradient, wanted[0], before_activation);
        [of_x, Gradient::Values(of_weight), Gradient::Values(of_bias)]
    }
}

impl Residual {
    /// Some rows of the gradient times their factors of `keep`, if there are any.
    fn kept(&self, gradient: Matrix, rows: Range<usize>) -> Option<Vec<f32>> {
        let keep = self.keep.as_ref()?;
        let mut own = gradient.slice(rows.clone()).to_vec();
        for (row, factor) in own.chunks_exact_mut(gradient.columns).zip(&keep[rows]) {
            row.iter_mut().for_each(|value| *value *= factor);
        }
        Some(own)
    }
}

impl Kernel<5> for Bf16<Residual> {
    fn plain(&self, inputs: [Tensor<2>; 5]) -> Tensor<2> {
        self.0.plain(inputs)
    }

    fn forward(&self, [x, weight, bias, scale, skip]: [Matrix; 5], _: bool) -> Output {
        let factor = Factor::new(weight);
        let ([values], _) = by_blocks(x.rows, [Values(weight.columns)], |rows, [out]| {
            factor.multiply(x.row_range(rows.clone()), out);
            self.0.join(rows, [bias, scale, skip], out);
        });
        Output { values, columns: weight.columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x, weight, bias, scale, _]: [Matrix; 5],
        _: &[f32],
        gradient: Matrix,
        wanted: [bool; 5],
    ) -> [Gradient; 5] {
        let scaled = scaled_columns(weight, scale);
        let scaled = Matrix::new(&scaled, weight.columns);
        let (of_x, of_weight, of_bias) =
            dense_backward(x, scaled, gradient, wanted[0], |rows| self.0.kept(gradient, rows));

        let [of_weight, of_bias, of_scale] = with_scale([weight, bias, scale], of_weight, of_bias);
        [of_x, of_weight, of_bias, of_scale, Gradient::Passed]
    }
}

/// A [`Dense`] layer and then a [`Residual`] one. The wide layer between them leaves the cache only
/// as bfloat16.
///
/// # Shapes
/// x, the first layer's weight and bias, and then the second's weight, bias, scale and skip.
#[derive(Debug, Clone)]
pub struct Mlp(pub Dense, pub Residual);

impl Kernel<7> for Bf16<Mlp> {
    fn plain(&self, [x, up, up_bias, down, bias, scale, skip]: [Tensor<2>; 7]) -> Tensor<2> {
        let Self(Mlp(dense, residual)) = self;
        residual.plain([dense.plain([x, up, up_bias]), down, bias, scale, skip])
    }

    /// Saves a paired matrix that has the hidden values, and beside them their slopes.
    fn forward(
        &self,
        [x, up, up_bias, down, bias, scale, skip]: [Matrix; 7],
        learning: bool,
    ) -> Output {
        let Self(Mlp(Dense(activation), residual)) = self;
        assert!(*activation != Activation::Identity);
        let (first, second) = rayon::join(|| Factor::new(up), || Factor::new(down));
        let wide = up.columns;
        let buffers = [Values(down.columns), Pairs(if learning { 2 * wide } else { 0 })];

        let ([values, saved], _) = by_blocks(x.rows, buffers, |rows, [out, saved]| {
            let mut hidden = vec![0.0; rows.len() * wide];
            first.multiply(x.row_range(rows.clone()), &mut hidden);

            let mut saved = saved.chunks_exact_mut(2 * wide);
            for two_rows in hidden.chunks_mut(2 * wide) {
                let Some(saved) = saved.next() else {
                    activate(*activation, up_bias.values, two_rows, &mut []);
                    continue;
                };
                activate(*activation, up_bias.values, two_rows, &mut saved[wide..]);
                pair_rows(Matrix::new(two_rows, wide), saved, wide);
            }

            second.multiply(Matrix::new(&hidden, wide), out);
            residual.join(rows, [bias, scale, skip], out);
        });
        Output { values, columns: down.columns, saved }
    }

    fn backward(
        &self,
        [x, up, _, down, bias, scale, _]: [Matrix; 7],
        saved: &[f32],
        gradient: Matrix,
        _: [bool; 7],
    ) -> [Gradient; 7] {
        let Self(Mlp(_, residual)) = self;
        let wide = up.columns;
        let saved = Matrix::new(saved, 2 * wide);
        let slopes = saved.column_range(wide..2 * wide);
        let (first, second) = rayon::join(
            || Factor::new(up.t()),
            || Factor::new(Matrix::new(&scaled_columns(down, scale), down.columns).t()),
        );

        let buffers = [Values(x.columns), Pairs(x.columns), Pairs(wide), Pairs(down.columns)];
        let ([of_x, x_pairs, wide_pairs, out_pairs], of_biases) =
            by_blocks(x.rows, buffers, |rows, [of_x, x_pairs, wide_pairs, out_pairs]| {
                let kept = residual.kept(gradient, rows.clone());
                let own = kept.as_deref().unwrap_or(gradient.slice(rows.clone()));
                let mut of_hidden = vec![0.0; rows.len() * wide];
                let of_bias =
                    step_back(Matrix::new(own, down.columns), &second, &mut of_hidden, out_pairs);

                for (at, two_rows) in of_hidden.chunks_mut(2 * wide).enumerate() {
                    scale_by_pairs(two_rows, slopes.row(rows.start / 2 + at), wide);
                }
                pair_rows(x.row_range(rows), x_pairs, x.columns);
                (step_back(Matrix::new(&of_hidden, wide), &first, of_x, wide_pairs), of_bias)
            });

        let (of_up_bias, of_bias): (Vec<_>, Vec<_>) = of_biases.into_iter().unzip();
        let (of_up, of_down) = rayon::join(
            || weight_gradient(&x_pairs, &wide_pairs, up),
            || {
                transposed_product(
                    saved.column_range(0..wide),
                    Matrix::new(&out_pairs, down.columns),
                )
            },
        );

        let [of_x, of_up, of_up_bias] = [of_x, of_up, total(of_up_bias)].map(Gradient::Values);
        let [of_down, of_bias, of_scale] = with_scale([down, bias, scale], of_down, total(of_bias));
        [of_x, of_up, of_up_bias, of_down, of_bias, of_scale, Gradient::Passed]
    }
}
