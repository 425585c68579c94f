//! Multi-head self-attention.
//!
//! Scores are held with one key per row and the queries across the lanes, so the softmax needs no
//! sums within a register. The backward pass computes them again, which is cheaper than storing them.

use burn::tensor::{Tensor, activation};

use super::{Gradient, Kernel, Output};
use crate::matrix::{Matrix, Panel, by_rows};
use crate::simd::{Simd, V, dispatch};

/// `softmax(q · kᵀ / √d) · v` within each sequence and head.
///
/// # Shapes
/// The input is `[sequences * tokens, 3 * width]`: queries, keys and values side by side, each head
/// after head. The output is `[sequences * tokens, width]`.
#[derive(Debug, Clone)]
pub struct Attend {
    pub tokens: usize,
    pub heads: usize,
}

#[derive(Default)]
struct Scratch {
    factor: Panel,
    weights: Panel,
    slopes: Panel,
}

#[inline(always)]
fn softmax_columns<S: Simd>(s: S, scores: &mut Panel, scale: f32) {
    for column in (0..scores.step).step_by(V::<S>::LANES) {
        let lanes = column..column + V::<S>::LANES;
        let (mut top, mut sum) = (V::splat(s, f32::NEG_INFINITY), V::splat(s, 0.0));
        for row in scores.values.chunks_exact(scores.step) {
            top = top.max(V::load(s, &row[lanes.clone()]));
        }
        for row in scores.values.chunks_exact_mut(scores.step) {
            let weight = ((V::load(s, &row[lanes.clone()]) - top) * scale).exp();
            weight.store(&mut row[lanes.clone()]);
            sum += weight;
        }
        let inverse = V::splat(s, 1.0) / sum;
        for row in scores.values.chunks_exact_mut(scores.step) {
            (V::load(s, &row[lanes.clone()]) * inverse).store(&mut row[lanes.clone()]);
        }
    }
}

/// Turns the gradient of the weights into that of the scores.
#[inline(always)]
fn softmax_backward<S: Simd>(s: S, weights: &Panel, slopes: &mut Panel, scale: f32) {
    let step = weights.step;
    for column in (0..step).step_by(V::<S>::LANES) {
        let lanes = column..column + V::<S>::LANES;
        let mut mean = V::splat(s, 0.0);
        for (weights, slopes) in weights.values.chunks_exact(step).zip(slopes.values.chunks_exact(step)) {
            mean += V::load(s, &weights[lanes.clone()]) * V::load(s, &slopes[lanes.clone()]);
        }
        for (weights, slopes) in weights.values.chunks_exact(step).zip(slopes.values.chunks_exact_mut(step)) {
            ((V::load(s, &slopes[lanes.clone()]) - mean) * V::load(s, &weights[lanes.clone()]) * scale)
                .store(&mut slopes[lanes.clone()]);
        }
    }
}

/// Writes `rows · columnsᵀ` to `out`.
fn outer(rows: Matrix, columns: Matrix, factor: &mut Panel, out: &mut Panel) {
    factor.fill(columns.t());
    out.resize(rows.rows, columns.rows);
    factor.multiply(rows, &mut out.values, out.step, false);
}

impl Attend {
    /// One head's queries, keys and values. Its attention weights are left in `scratch`.
    fn head<'a>(&self, sequence: Matrix<'a>, head: usize, scratch: &mut Scratch) -> [Matrix<'a>; 3] {
        let size = sequence.columns / 3 / self.heads;
        let [queries, keys, values] =
            [0, 1, 2].map(|part| (part * self.heads + head) * size).map(|start| sequence.column_range(start..start + size));
        outer(keys, queries, &mut scratch.factor, &mut scratch.weights);
        dispatch!(s => softmax_columns(s, &mut scratch.weights, (size as f32).sqrt().recip()));
        [queries, keys, values]
    }
}

impl Kernel<1> for Attend {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        let [rows, columns] = x.dims();
        let (width, size) = (columns / 3, columns / 3 / self.heads);
        let part = |part: usize| {
            x.clone().narrow(1, part * width, width).reshape([rows / self.tokens, self.tokens, self.heads, size]).swap_dims(1, 2)
        };
        let weights = activation::softmax(part(0).matmul(part(1).transpose()) / (size as f32).sqrt(), 3);
        weights.matmul(part(2)).swap_dims(1, 2).reshape([rows, width])
    }

    fn forward(&self, [x]: [Matrix; 1], _: bool) -> Output {
        let width = x.columns / 3;
        let out = by_rows(x.rows, width, self.tokens, |rows, out| {
            let (sequence, scratch) = (x.slice(rows), &mut Scratch::default());
            for head in 0..self.heads {
                let [.., values] = self.head(Matrix::new(sequence, x.columns), head, scratch);
                scratch.factor.fill(values);
                scratch.factor.multiply(scratch.weights.matrix().t(), &mut out[head * values.columns..], width, false);
            }
        });
        Output { values: out, columns: width, saved: Vec::new() }
    }

    fn backward(&self, [x]: [Matrix; 1], _: &[f32], gradient: Matrix, _: [bool; 1]) -> [Gradient; 1] {
        let width = gradient.columns;
        let out = by_rows(x.rows, x.columns, self.tokens, |rows, out| {
            let (sequence, gradient, scratch) = (x.slice(rows.clone()), gradient.slice(rows), &mut Scratch::default());
            for head in 0..self.heads {
                let [queries, keys, values] = self.head(Matrix::new(sequence, x.columns), head, scratch);
                let Scratch { factor, weights, slopes } = scratch;
                let size = values.columns;
                let gradient = Matrix::new(gradient, width).column_range(head * size..(head + 1) * size);
                outer(values, gradient, factor, slopes);
                dispatch!(s => softmax_backward(s, weights, slopes, (size as f32).sqrt().recip()));
                let products = [(slopes.matrix().t(), keys), (slopes.matrix(), queries), (weights.matrix(), gradient)];
                for (part, (left, right)) in products.into_iter().enumerate() {
                    factor.fill(right);
                    factor.multiply(left, &mut out[part * width + head * size..], x.columns, false);
                }
            }
        });
        [Gradient::Values(out)]
    }
}
