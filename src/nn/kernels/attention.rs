//! Multi-head attention, within sequences and across.
//!
//! Scores are held with one key per row and the queries across the lanes, so the softmax needs no
//! sums within a register. The backward pass computes them again, which is cheaper than storing
//! them.

use std::ops::Range;

use burn::tensor::{Tensor, activation};

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, Panel, by_rows};
use crate::base::simd::{Simd, V, dispatch};

/// A head with more scores than this takes its queries `BLOCK_QUERIES` at a time.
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

/// Memory that a sequence's heads and blocks use in turn.
#[derive(Default)]
struct Scratch {
    /// The right-hand factor of the latest product.
    factor: Panel,
    /// The attention weights, `[keys, queries]`.
    weights: Panel,
    /// The gradient of the weights, and then of the scores.
    slopes: Panel,
}

/// Replaces each column by `softmax(scale · column)`.
#[inline(always)]
pub(super) fn softmax_columns<S: Simd>(s: S, scores: &mut Panel, scale: f32) {
    for column in (0..scores.step).step_by(V::<S>::LANES) {
        let lanes = column..column + V::<S>::LANES;

        let mut top = V::splat(s, f32::NEG_INFINITY);
        for row in scores.values.chunks_exact(scores.step) {
            top = top.max(V::load(s, &row[lanes.clone()]));
        }

        let mut sum = V::splat(s, 0.0);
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
pub(super) fn softmax_backward<S: Simd>(s: S, weights: &Panel, slopes: &mut Panel, scale: f32) {
    let step = weights.step;
    for column in (0..step).step_by(V::<S>::LANES) {
        let lanes = column..column + V::<S>::LANES;

        let mut mean = V::splat(s, 0.0);
        let rows = weights.values.chunks_exact(step).zip(slopes.values.chunks_exact(step));
        for (weights, slopes) in rows {
            mean += V::load(s, &weights[lanes.clone()]) * V::load(s, &slopes[lanes.clone()]);
        }

        let rows = weights.values.chunks_exact(step).zip(slopes.values.chunks_exact_mut(step));
        for (weights, slopes) in rows {
            let slope = V::load(s, &slopes[lanes.clone()]);
            let weight = V::load(s, &weights[lanes.clone()]);
            ((slope - mean) * weight * scale).store(&mut slopes[lanes.clone()]);
        }
    }
}

/// Writes `rows · columnsᵀ` to `out`.
fn outer(rows: Matrix, columns: Matrix, factor: &mut Panel, out: &mut Panel) {
    factor.fill(columns.t());
    out.resize(rows.rows, columns.rows);
    factor.multiply(rows, &mut out.values, out.step, false);
}

/// One of `count` equal ranges of columns: a head, or the queries, keys or values.
pub(super) fn column_part(all: Matrix, part: usize, count: usize) -> Matrix {
    all.column_range(part * all.columns / count..(part + 1) * all.columns / count)
}

/// `1 / √d`, for a head `d` wide.
pub(super) fn score_scale(head_width: usize) -> f32 {
    (head_width as f32).sqrt().recip()
}

/// Where a matrix begins in a buffer, and how far apart its rows are.
#[derive(Clone, Copy)]
struct Place {
    start: usize,
    step: usize,
}

/// One sequence's queries, keys and values.
#[derive(Clone, Copy)]
struct Sequence<'a> {
    queries: Matrix<'a>,
    keys: Matrix<'a>,
    values: Matrix<'a>,
    heads: usize,
}

impl<'a> Sequence<'a> {
    /// Each head with each block of queries. The scores of a long sequence would not fit in the
    /// cache all at once.
    fn blocks(self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let queries = self.queries.rows;
        let scores = queries * self.keys.rows;
        let size = if scores > WHOLE_SCORES { BLOCK_QUERIES } else { queries.max(1) };

        (0..self.heads).flat_map(move |head| {
            (0..queries).step_by(size).map(move |first| (head, first..queries.min(first + size)))
        })
    }

    /// Leaves one head's attention weights for a block in `scratch`, and returns its queries of
    /// that block, its keys and its values.
    fn weigh(self, head: usize, block: Range<usize>, scratch: &mut Scratch) -> [Matrix<'a>; 3] {
        let queries = column_part(self.queries.row_range(block), head, self.heads);
        let keys = column_part(self.keys, head, self.heads);
        let values = column_part(self.values, head, self.heads);

        outer(keys, queries, &mut scratch.factor, &mut scratch.weights);
        dispatch!(s => softmax_columns(s, &mut scratch.weights, score_scale(keys.columns)));
        [queries, keys, values]
    }

    fn forward(self, out: &mut [f32]) {
        let mut scratch = Scratch::default();
        let width = self.queries.columns;

        for (head, block) in self.blocks() {
            let [.., values] = self.weigh(head, block.clone(), &mut scratch);
            let out = &mut out[block.start * width + head * values.columns..];
            scratch.factor.fill(values);
            scratch.factor.multiply(scratch.weights.matrix().t(), out, width, false);
        }
    }

    /// Writes the gradients of the queries, keys and values to their `places` in `out`.
    fn backward(self, gradient: Matrix, out: &mut [f32], places: [Place; 3]) {
        let [of_queries, of_keys, of_values] = places;
        let mut scratch = Scratch::default();

        for (head, block) in self.blocks() {
            let [queries, keys, values] = self.weigh(head, block.clone(), &mut scratch);
            let gradient = column_part(gradient.row_range(block.clone()), head, self.heads);

            let Scratch { factor, weights, slopes } = &mut scratch;
            outer(values, gradient, factor, slopes);
            dispatch!(s => softmax_backward(s, weights, slopes, score_scale(keys.columns)));

            let mut multiply = |left, right, place: Place, first_row: usize, add| {
                let start = place.start + first_row * place.step + head * keys.columns;
                factor.fill(right);
                factor.multiply(left, &mut out[start..], place.step, add);
            };

            // A block has its own queries, and adds to the gradients of all keys and values.
            let add = block.start > 0;
            multiply(slopes.matrix().t(), keys, of_queries, block.start, false);
            multiply(slopes.matrix(), queries, of_keys, 0, add);
            multiply(weights.matrix(), gradient, of_values, 0, add);
        }
    }
}

/// Attention in Burn's operations, from queries, keys and values.
fn plain(parts: [Tensor<2>; 3], sequences: usize, heads: usize) -> Tensor<2> {
    let [rows, width] = parts[0].dims();
    let head_width = width / heads;

    // Each becomes `[sequences, heads, tokens, head_width]`.
    let shape = [sequences as i32, -1, heads as i32, head_width as i32];
    let [queries, keys, values] = parts.map(|part| part.reshape(shape).swap_dims(1, 2));

    let scores = queries.matmul(keys.transpose()) / (head_width as f32).sqrt();
    let weights = activation::softmax(scores, 3);
    weights.matmul(values).swap_dims(1, 2).reshape([rows, width])
}

impl Attend {
    fn sequence<'a>(&self, x: Matrix<'a>, rows: Range<usize>) -> Sequence<'a> {
        let own = x.row_range(rows);
        let [queries, keys, values] = [0, 1, 2].map(|part| column_part(own, part, 3));
        Sequence { queries, keys, values, heads: self.heads }
    }
}

impl Kernel<1> for Attend {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        let [rows, columns] = x.dims();
        let parts = [0, 1, 2].map(|part| x.clone().narrow(1, part * columns / 3, columns / 3));
        plain(parts, rows / self.tokens, self.heads)
    }

    fn forward(&self, [x]: [Matrix; 1], _: bool) -> Output {
        let columns = x.columns / 3;
        let values = by_rows(x.rows, columns, self.tokens, |rows, out| {
            self.sequence(x, rows).forward(out);
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x]: [Matrix; 1],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 1],
    ) -> [Gradient; 1] {
        let places =
            [0, 1, 2].map(|part| Place { start: part * gradient.columns, step: x.columns });
        let of_x = by_rows(x.rows, x.columns, self.tokens, |rows, out| {
            self.sequence(x, rows.clone()).backward(gradient.row_range(rows), out, places);
        });
        [Gradient::Values(of_x)]
    }
}

/// Attention from each sequence to one of other tokens.
///
/// # Shapes
/// Queries `[sequences * tokens, width]`, and keys beside values
/// `[sequences * other tokens, 2 * width]`. The output has the shape of the queries.
#[derive(Debug, Clone)]
pub struct AttendTo {
    pub sequences: usize,
    pub heads: usize,
}

impl AttendTo {
    /// One sequence's rows.
    fn rows<'a>(&self, all: Matrix<'a>, sequence: usize) -> Matrix<'a> {
        let start = sequence * all.rows / self.sequences;
        let end = (sequence + 1) * all.rows / self.sequences;
        all.row_range(start..end)
    }

    fn sequence<'a>(&self, inputs: [Matrix<'a>; 2], sequence: usize) -> Sequence<'a> {
        let [queries, others] = inputs.map(|all| self.rows(all, sequence));
        let [keys, values] = [0, 1].map(|part| column_part(others, part, 2));
        Sequence { queries, keys, values, heads: self.heads }
    }
}

impl Kernel<2> for AttendTo {
    fn plain(&self, [queries, others]: [Tensor<2>; 2]) -> Tensor<2> {
        let width = queries.dims()[1];
        let keys = others.clone().narrow(1, 0, width);
        let values = others.narrow(1, width, width);
        plain([queries, keys, values], self.sequences, self.heads)
    }

    fn forward(&self, inputs @ [queries, _]: [Matrix; 2], _: bool) -> Output {
        let each = queries.values.len() / self.sequences;
        let values = by_rows(self.sequences, each, 1, |one, out| {
            self.sequence(inputs, one.start).forward(out);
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
        let width = gradient.columns;
        let [query_length, other_length] = inputs.map(|all| all.values.len() / self.sequences);
        let length = query_length + other_length;

        // A task writes one sequence's two gradients end to end. They are parted afterwards.
        let places = [
            Place { start: 0, step: width },
            Place { start: query_length, step: 2 * width },
            Place { start: query_length + width, step: 2 * width },
        ];
        let both = by_rows(self.sequences, length, 1, |one, out| {
            self.sequence(inputs, one.start).backward(self.rows(gradient, one.start), out, places);
        });

        let (of_queries, of_others): (Vec<_>, Vec<_>) =
            both.chunks_exact(length).map(|own| own.split_at(query_length)).unzip();
        [of_queries.concat(), of_others.concat()].map(Gradient::Values)
    }
}
