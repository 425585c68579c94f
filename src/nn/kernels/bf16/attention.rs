//! Self-attention in bfloat16.
//!
//! Scores have one key per row, as in 32 bits. A sequence's queries, keys and values are paired
//! once for all heads. A head is narrower than a few registers, so whatever has a row per query is
//! computed transposed, with the queries across the lanes.

use std::ops::Range;

use burn::tensor::Tensor;

use super::Bf16;
use crate::base::matrix::bf16::{multiply, pair_columns, pair_rows};
use crate::base::matrix::{Matrix, Panel, by_rows, transpose};
use crate::base::ranges::pieces;
use crate::base::simd::dispatch;
use crate::nn::kernels::attention::{
    Attend, column_part, score_scale, softmax_backward, softmax_columns,
};
use crate::nn::kernels::{Gradient, Kernel, Output};

/// Queries are taken this many at a time, so that their scores stay in the cache.
const BLOCK_QUERIES: usize = 128;

/// A matrix with its columns paired, in `words`.
fn with_paired_columns<'a>(from: Matrix, words: &'a mut Vec<f32>) -> Matrix<'a> {
    let width = from.columns.div_ceil(2);
    words.resize(from.rows * width, 0.0);
    pair_columns(from, words);
    Matrix::new(words, width)
}

/// A matrix with its rows paired, in `panel`.
fn with_paired_rows<'a>(from: Matrix, panel: &'a mut Panel) -> Matrix<'a> {
    panel.resize(from.rows.div_ceil(2), from.columns);
    pair_rows(from, &mut panel.values, panel.step);
    panel.matrix()
}

/// `fromᵀ` as a right factor.
fn transposed_factor(from: Matrix) -> Panel {
    let mut panel = Panel::default();
    panel.fill(with_paired_columns(from, &mut Vec::new()).t());
    panel
}

/// Writes the product of two paired factors to `out`.
fn multiply_into(left: Matrix, right: Matrix, out: &mut Panel) {
    out.resize(left.rows, right.columns);
    multiply(left, right, &mut out.values, out.step, false);
}

/// One sequence.
struct Sequence<'a> {
    /// Queries, keys and values side by side.
    x: Matrix<'a>,
    heads: usize,
}

impl<'a> Sequence<'a> {
    fn width(&self) -> usize {
        self.x.columns / 3
    }

    /// Queries, keys and values.
    fn parts(&self) -> [Matrix<'a>; 3] {
        [0, 1, 2].map(|part| column_part(self.x, part, 3))
    }

    fn blocks(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let tokens = self.x.rows;
        (0..self.heads).flat_map(move |head| pieces(tokens, BLOCK_QUERIES).map(move |b| (head, b)))
    }

    fn scale(&self) -> f32 {
        score_scale(self.width() / self.heads)
    }

    /// One head's `rows · columnsᵀ` for a block of the latter, which is a [`transposed_factor`].
    fn outer(&self, rows: Matrix, columns: &Panel, at: (usize, Range<usize>), out: &mut Panel) {
        let (head, block) = at;
        let right = column_part(columns.matrix().t(), head, self.heads).t().column_range(block);
        multiply_into(column_part(rows, head, self.heads), right, out);
    }

    /// Writes one head's `tokensᵀ · weights` for a block, to a matrix with a column per query. The
    /// rows of both factors are paired.
    fn mix(&self, tokens: Matrix, weights: Matrix, at: (usize, Range<usize>), out: &mut Panel) {
        let (head, block) = at;
        let left = column_part(tokens, head, self.heads).t();
        let start = head * left.rows * out.step + block.start;
        multiply(left, weights, &mut out.values[start..], out.step, false);
    }

    fn forward(&self, out: &mut [f32]) {
        let [queries, keys, values] = self.parts();
        let queries = transposed_factor(queries);
        let mut key_words = Vec::new();
        let keys = with_paired_columns(keys, &mut key_words);
        let [mut value_words, mut weights, mut paired, mut mixed] = <[Panel; 4]>::default();
        let values = with_paired_rows(values, &mut value_words);

        mixed.resize(self.width(), self.x.rows);
        for at in self.blocks() {
            self.outer(keys, &queries, at.clone(), &mut weights);
            dispatch!(s => softmax_columns(s, &mut weights, self.scale()));
            self.mix(values, with_paired_rows(weights.matrix(), &mut paired), at, &mut mixed);
        }
        transpose(mixed.matrix(), out, self.width());
    }

    fn backward(&self, gradient: Matrix, out: &mut [f32]) {
        let width = self.width();
        let [mut words, mut left_words] = [Vec::new(), Vec::new()];
        let others = with_paired_columns(self.x.column_range(width..3 * width), &mut words);
        let [keys, values] = [0, 1].map(|part| column_part(others, part, 2));
        let queries_across = transposed_factor(self.x.column_range(0..width));
        let gradient_across = transposed_factor(gradient);

        let [mut x_words, mut gradient_words] = <[Panel; 2]>::default();
        let tall = with_paired_rows(self.x.column_range(0..2 * width), &mut x_words);
        let [tall_queries, tall_keys] = [0, 1].map(|part| column_part(tall, part, 2));
        let tall_gradient = with_paired_rows(gradient, &mut gradient_words);

        let [mut weights, mut slopes, mut paired, mut of_queries] = <[Panel; 4]>::default();
        of_queries.resize(width, self.x.rows);
        for at in self.blocks() {
            self.outer(keys, &queries_across, at.clone(), &mut weights);
            self.outer(values, &gradient_across, at.clone(), &mut slopes);
            dispatch!(s => {
                softmax_columns(s, &mut weights, self.scale());
                softmax_backward(s, &weights, &mut slopes, self.scale());
            });
            let of_scores = with_paired_rows(slopes.matrix(), &mut paired);
            self.mix(tall_keys, of_scores, at.clone(), &mut of_queries);

            // A block has its own queries, and adds to the gradients of all keys and values.
            let (head, block) = at;
            for (part, left, right) in [(1, &slopes, tall_queries), (2, &weights, tall_gradient)] {
                let left = with_paired_columns(left.matrix(), &mut left_words);
                let right = right.row_range(block.start / 2..block.end.div_ceil(2));
                let right = column_part(right, head, self.heads);
                let out = &mut out[part * width + head * right.columns..];
                multiply(left, right, out, 3 * width, block.start > 0);
            }
        }
        transpose(of_queries.matrix(), out, 3 * width);
    }
}

impl Bf16<Attend> {
    /// Whether pairs would reach from one head into the next. Such heads are left to 32 bits.
    fn has_odd_heads(&self, x: Matrix) -> bool {
        !x.columns.is_multiple_of(3 * 2 * self.0.heads)
    }
}

impl Kernel<1> for Bf16<Attend> {
    fn plain(&self, inputs: [Tensor<2>; 1]) -> Tensor<2> {
        self.0.plain(inputs)
    }

    fn forward(&self, [x]: [Matrix; 1], learning: bool) -> Output {
        if self.has_odd_heads(x) {
            return self.0.forward([x], learning);
        }

        let Self(Attend { tokens, heads }) = *self;
        let columns = x.columns / 3;
        let values = by_rows(x.rows, columns, tokens, |rows, out| {
            Sequence { x: x.row_range(rows), heads }.forward(out);
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x]: [Matrix; 1],
        saved: &[f32],
        gradient: Matrix,
        wanted: [bool; 1],
    ) -> [Gradient; 1] {
        if self.has_odd_heads(x) {
            return self.0.backward([x], saved, gradient, wanted);
        }

        let Self(Attend { tokens, heads }) = *self;
        let of_x = by_rows(x.rows, x.columns, tokens, |rows, out| {
            Sequence { x: x.row_range(rows.clone()), heads }
                .backward(gradient.row_range(rows), out);
        });
        [Gradient::Values(of_x)]
    }
}
