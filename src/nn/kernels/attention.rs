//! Multi-head attention, within sequences and across.
//!
//! Scores are held with one key per row and the queries across the lanes, so the softmax needs no
//! sums within a register. The backward pass computes them again, which is cheaper than storing them.

use std::ops::Range;

use burn::tensor::{Tensor, activation};

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, Panel, by_rows};
use crate::base::simd::{Simd, V, dispatch};

const WHOLE_SCORES: usize = 256 * 256;
const BLOCK_QUERIES: usize = 64;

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
        for (weights, slopes) in
            weights.values.chunks_exact(step).zip(slopes.values.chunks_exact(step))
        {
            mean += V::load(s, &weights[lanes.clone()]) * V::load(s, &slopes[lanes.clone()]);
        }
        for (weights, slopes) in
            weights.values.chunks_exact(step).zip(slopes.values.chunks_exact_mut(step))
        {
            ((V::load(s, &slopes[lanes.clone()]) - mean)
                * V::load(s, &weights[lanes.clone()])
                * scale)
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

/// One head's columns.
fn head(all: Matrix, head: usize, heads: usize) -> Matrix {
    all.column_range(head * all.columns / heads..(head + 1) * all.columns / heads)
}

/// One sequence's queries, keys and values.
#[derive(Clone, Copy)]
struct Sequence<'a> {
    parts: [Matrix<'a>; 3],
    heads: usize,
}

impl<'a> Sequence<'a> {
    /// Each head with each block of queries. The scores of a long sequence would not fit in the cache all at once.
    fn blocks(self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let [queries, keys, _] = self.parts.map(|part| part.rows);
        let size = if queries * keys > WHOLE_SCORES { BLOCK_QUERIES } else { queries.max(1) };
        (0..self.heads).flat_map(move |at| {
            (0..queries).step_by(size).map(move |first| (at, first..queries.min(first + size)))
        })
    }

    /// One head's queries of a block, keys and values. Their attention weights are left in `scratch`.
    fn head(self, at: usize, block: Range<usize>, scratch: &mut Scratch) -> [Matrix<'a>; 3] {
        let [queries, keys, values] =
            [self.parts[0].row_range(block), self.parts[1], self.parts[2]]
                .map(|part| head(part, at, self.heads));
        outer(keys, queries, &mut scratch.factor, &mut scratch.weights);
        dispatch!(s => softmax_columns(s, &mut scratch.weights, (keys.columns as f32).sqrt().recip()));
        [queries, keys, values]
    }

    fn forward(self, out: &mut [f32]) {
        let (scratch, step) = (&mut Scratch::default(), self.parts[0].columns);
        for (at, block) in self.blocks() {
            let [.., values] = self.head(at, block.clone(), scratch);
            scratch.factor.fill(values);
            scratch.factor.multiply(
                scratch.weights.matrix().t(),
                &mut out[block.start * step + at * values.columns..],
                step,
                false,
            );
        }
    }

    /// `places` has, for each of the three gradients, where it begins in `out` and how far apart its rows are.
    fn backward(self, gradient: Matrix, out: &mut [f32], places: [(usize, usize); 3]) {
        let scratch = &mut Scratch::default();
        for (at, block) in self.blocks() {
            let ([queries, keys, values], gradient) = (
                self.head(at, block.clone(), scratch),
                head(gradient.row_range(block.clone()), at, self.heads),
            );
            let Scratch { factor, weights, slopes } = scratch;
            outer(values, gradient, factor, slopes);
            dispatch!(s => softmax_backward(s, weights, slopes, (keys.columns as f32).sqrt().recip()));
            // A block has its own queries, and adds to the gradients of all keys and values.
            let later = block.start > 0;
            let products = [
                (slopes.matrix().t(), keys, block.start, false),
                (slopes.matrix(), queries, 0, later),
                (weights.matrix(), gradient, 0, later),
            ];
            for ((left, right, row, add), (start, step)) in products.into_iter().zip(places) {
                factor.fill(right);
                factor.multiply(
                    left,
                    &mut out[start + row * step + at * keys.columns..],
                    step,
                    add,
                );
            }
        }
    }
}

fn plain(parts: [Tensor<2>; 3], sequences: usize, heads: usize) -> Tensor<2> {
    let [rows, width] = parts[0].dims();
    let [queries, keys, values] = parts.map(|part| {
        part.reshape([sequences as i32, -1, heads as i32, (width / heads) as i32]).swap_dims(1, 2)
    });
    let weights =
        activation::softmax(queries.matmul(keys.transpose()) / ((width / heads) as f32).sqrt(), 3);
    weights.matmul(values).swap_dims(1, 2).reshape([rows, width])
}

impl Attend {
    fn sequence<'a>(&self, x: Matrix<'a>, rows: Range<usize>) -> Sequence<'a> {
        Sequence {
            parts: [0, 1, 2].map(|part| head(x.row_range(rows.clone()), part, 3)),
            heads: self.heads,
        }
    }
}

impl Kernel<1> for Attend {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        let [rows, columns] = x.dims();
        plain(
            [0, 1, 2].map(|part| x.clone().narrow(1, part * columns / 3, columns / 3)),
            rows / self.tokens,
            self.heads,
        )
    }

    fn forward(&self, [x]: [Matrix; 1], _: bool) -> Output {
        let columns = x.columns / 3;
        Output {
            values: by_rows(x.rows, columns, self.tokens, |rows, out| {
                self.sequence(x, rows).forward(out)
            }),
            columns,
            saved: Vec::new(),
        }
    }

    fn backward(
        &self,
        [x]: [Matrix; 1],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 1],
    ) -> [Gradient; 1] {
        let places = [0, 1, 2].map(|part| (part * gradient.columns, x.columns));
        [Gradient::Values(by_rows(x.rows, x.columns, self.tokens, |rows, out| {
            self.sequence(x, rows.clone()).backward(gradient.row_range(rows), out, places)
        }))]
    }
}

/// Attention from each sequence to one of other tokens.
///
/// # Shapes
/// Queries `[sequences * tokens, width]`, and keys beside values `[sequences * other tokens, 2 * width]`.
#[derive(Debug, Clone)]
pub struct AttendTo {
    pub sequences: usize,
    pub heads: usize,
}

impl AttendTo {
    fn rows<'a>(&self, all: Matrix<'a>, sequence: usize) -> Matrix<'a> {
        all.row_range(
            sequence * all.rows / self.sequences..(sequence + 1) * all.rows / self.sequences,
        )
    }

    fn sequence<'a>(&self, inputs: [Matrix<'a>; 2], sequence: usize) -> Sequence<'a> {
        let [queries, others] = inputs.map(|all| self.rows(all, sequence));
        Sequence { parts: [queries, head(others, 0, 2), head(others, 1, 2)], heads: self.heads }
    }
}

impl Kernel<2> for AttendTo {
    fn plain(&self, [queries, others]: [Tensor<2>; 2]) -> Tensor<2> {
        let width = queries.dims()[1];
        plain(
            [queries, others.clone().narrow(1, 0, width), others.narrow(1, width, width)],
            self.sequences,
            self.heads,
        )
    }

    fn forward(&self, inputs @ [queries, _]: [Matrix; 2], _: bool) -> Output {
        let values =
            by_rows(self.sequences, queries.values.len() / self.sequences, 1, |one, out| {
                self.sequence(inputs, one.start).forward(out)
            });
        Output { values, columns: queries.columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        inputs: [Matrix; 2],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 2],
    ) -> [Gradient; 2] {
        let ([first, second], width) =
            (inputs.map(|all| all.values.len() / self.sequences), gradient.columns);
        let places = [(0, width), (first, 2 * width), (first + width, 2 * width)];
        let both = by_rows(self.sequences, first + second, 1, |one, out| {
            self.sequence(inputs, one.start).backward(self.rows(gradient, one.start), out, places)
        });
        [0..first, first..first + second].map(|part| {
            Gradient::Values(
                both.chunks_exact(first + second)
                    .map(|own| &own[part.clone()])
                    .collect::<Vec<_>>()
                    .concat(),
            )
        })
    }
}
