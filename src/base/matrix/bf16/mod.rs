//! Matrix products whose factors are rounded to bfloat16, and whose sums keep 32 bits.
//!
//! The processor multiplies *pairs*: two bfloat16 numbers in one 32-bit word, which are neighbours
//! along the depth of the product. So a left factor has its columns paired, a right one its rows,
//! and both are half as deep. Words are held as `f32`, so that [`Matrix`] can view them; they are
//! only ever copied.
//!
//! Every function works on any processor, and is fast only where [`is_native`].

#[cfg(target_arch = "x86_64")]
mod avx512;
mod portable;

use std::ops::Range;
use std::sync::LazyLock;

use rayon::prelude::*;

use super::{
    Matrix, SHARE_ROWS, SUM_TASK_VALUES, TASKS, add_to, by_rows, panel_columns, transpose,
};
use crate::base::ranges::pieces;
use crate::base::simd::{MAX_LANES, vectorised};

/// The depth, in pairs, at which a panel still fits the first-level cache.
const DEPTH: usize = 136;
/// The most rows of a transposed product that one task computes.
const TASK_ROWS: usize = 256;

/// Whether this processor multiplies bfloat16 itself.
pub fn is_native() -> bool {
    static NATIVE: LazyLock<bool> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        if let crate::base::simd::Arch::Avx512(_) = *crate::base::simd::ARCH {
            return is_x86_feature_detected!("avx512bf16");
        }
        false
    });
    *NATIVE
}

/// Calls a function of `avx512` where that is possible, and else its twin in `portable`.
macro_rules! on_this_processor {
    ($function:ident($($argument:expr),*)) => {{
        #[cfg(target_arch = "x86_64")]
        if is_native() {
            // SAFETY: the processor has the instructions that the function is compiled with.
            return unsafe { avx512::$function($($argument),*) };
        }
        portable::$function($($argument),*)
    }};
}

/// Writes `from` as a left factor, in rows of `columns.div_ceil(2)` words.
pub fn pair_columns(from: Matrix, to: &mut [f32]) {
    assert!(from.column_step == 1 && to.len() >= from.rows * from.columns.div_ceil(2));
    on_this_processor!(pair_columns(from, to))
}

/// Writes `from` as a right factor, in `rows.div_ceil(2)` rows that are `step` apart. Transposed,
/// that is also `fromᵀ` as a left factor.
pub fn pair_rows(from: Matrix, to: &mut [f32], step: usize) {
    assert!(from.column_step == 1);
    on_this_processor!(pair_rows(from, to, step))
}

/// Writes, or with `add` adds, the product of two paired factors to `out`, whose rows are
/// `out_step` apart.
pub fn multiply(left: Matrix, right: Matrix, out: &mut [f32], out_step: usize, add: bool) {
    assert!(left.columns == right.rows && left.columns > 0 && right.column_step == 1);
    if left.rows > 0 && right.columns > 0 {
        on_this_processor!(multiply(left, right, out, out_step, add))
    }
}

/// Multiplies each value by its counterpart in a matrix that [`pair_rows`] has written.
pub fn scale_by_pairs(values: &mut [f32], pairs: &[f32], columns: usize) {
    vectorised!(for (rows, pairs) in values.chunks_mut(2 * columns).zip(pairs.chunks(columns)) {
        let (first, second) = rows.split_at_mut(columns);
        for (value, &pair) in first.iter_mut().zip(pairs) {
            *value *= portable::halves(pair).0;
        }
        for (value, &pair) in second.iter_mut().zip(pairs) {
            *value *= portable::halves(pair).1;
        }
    });
}

/// A whole right-hand factor, ready to multiply many blocks of rows.
pub struct Factor {
    pub columns: usize,
    panels: Vec<Panel>,
}

/// Some columns of a factor, in rows of whole registers.
struct Panel {
    columns: Range<usize>,
    words: Vec<f32>,
}

impl Panel {
    fn new(right: Matrix, columns: Range<usize>) -> Self {
        let own = right.column_range(columns.clone());
        let depth = right.rows.div_ceil(2);
        let step = columns.len().next_multiple_of(MAX_LANES);

        let mut words = vec![0.0; depth * step];
        if own.column_step == 1 {
            pair_rows(own, &mut words, step);
        } else {
            let mut across = vec![0.0; columns.len() * depth];
            pair_columns(own.t(), &mut across);
            transpose(Matrix::new(&across, depth), &mut words, step);
        }
        Self { columns, words }
    }

    fn matrix(&self) -> Matrix<'_> {
        let width = self.columns.len();
        Matrix::new(&self.words, width.next_multiple_of(MAX_LANES)).column_range(0..width)
    }
}

/// Ranges of nearly equal length, each at most `longest`.
fn even_pieces(length: usize, longest: usize) -> impl Iterator<Item = Range<usize>> {
    pieces(length, length.div_ceil(length.div_ceil(longest).max(1)))
}

impl Factor {
    pub fn new(right: Matrix) -> Self {
        let columns = panel_columns(right.columns).into_par_iter().with_min_len(2);
        let panels = columns.map(|columns| Panel::new(right, columns)).collect();
        Self { columns: right.columns, panels }
    }

    /// Writes `left · self` to `out`. `left` is a block of ordinary values.
    pub fn multiply(&self, left: Matrix, out: &mut [f32]) {
        let mut words = vec![0.0; left.rows * left.columns.min(8 * DEPTH).div_ceil(2)];
        for depth in even_pieces(left.columns.div_ceil(2), 4 * DEPTH) {
            let columns = 2 * depth.start..left.columns.min(2 * depth.end);
            pair_columns(left.column_range(columns), &mut words);
            let paired = Matrix::new(&words[..left.rows * depth.len()], depth.len());

            for panel in &self.panels {
                let right = panel.matrix().row_range(depth.clone());
                let out = &mut out[panel.columns.start..];
                multiply(paired, right, out, self.columns, depth.start > 0);
            }
        }
    }
}

/// One task of a transposed product: a block of the result, over some of the depth.
struct Share {
    depth: Range<usize>,
    rows: Range<usize>,
    columns: Range<usize>,
}

impl Share {
    fn compute(&self, left: Matrix, right: Matrix) -> Vec<f32> {
        let left = left.row_range(self.depth.clone()).column_range(self.rows.clone());
        let right = right.row_range(self.depth.clone()).column_range(self.columns.clone());

        let mut out = vec![0.0; left.columns * right.columns];
        let mut panel = super::Panel::default();
        for depth in even_pieces(left.rows, DEPTH) {
            panel.fill(right.row_range(depth.clone()));
            multiply(left.row_range(depth).t(), panel.matrix(), &mut out, right.columns, true);
        }
        out
    }
}

/// `leftᵀ · right` for two matrices that [`pair_rows`] has written: a linear layer's weight
/// gradient.
pub fn transposed_product(left: Matrix, right: Matrix) -> Vec<f32> {
    let panels = panel_columns(right.columns);
    let row_ranges: Vec<_> = even_pieces(left.columns, TASK_ROWS).collect();
    // Only a small result is also divided by depth, since the parts must then be added.
    let blocks = panels.len() * row_ranges.len();
    let depth_groups = TASKS.div_ceil(blocks).min(2 * right.rows / SHARE_ROWS).max(1);

    let mut shares = Vec::new();
    for depth in pieces(right.rows, right.rows.div_ceil(depth_groups)) {
        for rows in &row_ranges {
            for columns in panels.iter().cloned() {
                shares.push(Share { depth: depth.clone(), rows: rows.clone(), columns });
            }
        }
    }
    let partials: Vec<Vec<f32>> =
        shares.par_iter().map(|share| share.compute(left, right)).collect();

    // The partial results are added in the order of their shares, whichever finished first.
    by_rows(left.columns, right.columns, 1 + SUM_TASK_VALUES / right.columns, |own, out| {
        vectorised!(for (Share { rows, columns, .. }, partial) in shares.iter().zip(&partials) {
            for row in own.start.max(rows.start)..own.end.min(rows.end) {
                let out = &mut out[(row - own.start) * right.columns..][columns.clone()];
                add_to(out, &partial[(row - rows.start) * columns.len()..]);
            }
        });
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::matrix::product;
    use crate::testing::{assert_close, noise, quick};

    /// Small whole numbers fit bfloat16, and the sums of their products are exact in any order.
    fn whole_numbers(length: usize, seed: u64) -> Vec<f32> {
        noise(length, seed).into_iter().map(|value| (9.0 * value).round()).collect()
    }

    fn transposed(matrix: Matrix) -> Vec<f32> {
        let cell = |at: usize| matrix.row(at % matrix.rows)[at / matrix.rows];
        (0..matrix.values.len()).map(cell).collect()
    }

    fn with_paired_rows(matrix: Matrix) -> Vec<f32> {
        let mut words = vec![0.0; matrix.rows.div_ceil(2) * matrix.columns];
        pair_rows(matrix, &mut words, matrix.columns);
        words
    }

    fn assert_exact(rows: usize, depth: usize, columns: usize) {
        let a = whole_numbers(rows * depth, 0);
        let b = whole_numbers(depth * columns, 1);
        let left = Matrix::new(&a, depth);
        let right = Matrix::new(&b, columns);
        let expected = product(left, right);

        let across = transposed(right);
        for right in [right, Matrix::new(&across, depth).t()] {
            let mut found = vec![f32::NAN; rows * columns];
            Factor::new(right).multiply(left, &mut found);
            assert_close(&found, &expected, 0.0);
        }

        let tall = with_paired_rows(Matrix::new(&transposed(left), rows));
        let paired = with_paired_rows(right);
        let found = transposed_product(Matrix::new(&tall, rows), Matrix::new(&paired, columns));
        assert_close(&found, &expected, 0.0);
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn products_of_any_shape_equal_those_in_32_bits(
            rows in 1usize..30,
            depth in 1usize..70,
            columns in 1usize..150,
        ) {
            assert_exact(rows, depth, columns);
        }
    }

    #[test]
    fn so_do_products_that_are_cut_into_blocks() {
        assert_exact(9, 1301, 70);
        assert_exact(301, 9, 70);
    }

    /// The expected values are those of PyTorch's `Tensor.bfloat16`.
    #[test]
    fn values_round_to_the_nearest_and_ties_to_even() {
        let values = [1.003_906_3, 1.011_718_8, 1.004, -0.1, 3.4e38, f32::NAN];
        let expected = [1.0, 1.015_625, 1.007_812_5, -0.100_097_656, f32::INFINITY];

        let mut found = [1.0; 6];
        scale_by_pairs(&mut found, &with_paired_rows(Matrix::new(&values, 3)), 3);
        assert_eq!(found[..5], expected);
        assert!(found[5].is_nan());
    }
}
