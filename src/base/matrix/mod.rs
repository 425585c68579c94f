//! Matrix products on slices.
//!
//! The kernels need what a general routine does not offer: to finish a block of rows (bias, GELU,
//! residual) while it is in the cache, and no set-up cost for attention's small products. Work is
//! divided by shape alone, so results do not depend on the number of threads.

pub mod bf16;
mod panel;
mod tasks;
mod transpose;

use std::ops::Range;

use rayon::prelude::*;

use self::panel::PANEL_COLUMNS;
pub use self::panel::Panel;
pub use self::tasks::{by_rows, in_pieces, in_tasks};
pub use self::transpose::transpose;
use crate::base::ranges::pieces;
use crate::base::simd::{MAX_LANES, vectorised};

/// Rows that one task of a row-wise kernel takes.
pub const TASK_ROWS: usize = 96;
/// The depth at which a panel still fits the first-level cache.
const DEPTH: usize = 128;

/// A transposed product has about this many tasks, each with at least so many rows and at most so
/// many panels.
const TASKS: usize = 8;
const SHARE_ROWS: usize = 512;
const SHARE_PANELS: usize = 8;
/// A task that adds up their results takes about this many values.
const SUM_TASK_VALUES: usize = 1 << 14;

/// A view with strides.
#[derive(Debug, Clone, Copy)]
pub struct Matrix<'a> {
    pub values: &'a [f32],
    pub rows: usize,
    pub columns: usize,
    row_step: usize,
    column_step: usize,
}

impl<'a> Matrix<'a> {
    /// Rows laid end to end.
    pub fn new(values: &'a [f32], columns: usize) -> Self {
        Self { values, rows: values.len() / columns, columns, row_step: columns, column_step: 1 }
    }

    /// Rows that begin `step` apart, and so may share values.
    pub fn overlapping(values: &'a [f32], rows: usize, columns: usize, step: usize) -> Self {
        Self { values, rows, columns, row_step: step, column_step: 1 }
    }

    /// The transpose, as a view of the same values.
    pub fn t(self) -> Self {
        Self {
            rows: self.columns,
            columns: self.rows,
            row_step: self.column_step,
            column_step: self.row_step,
            ..self
        }
    }

    pub fn row_range(self, rows: Range<usize>) -> Self {
        Self { values: &self.values[rows.start * self.row_step..], rows: rows.len(), ..self }
    }

    pub fn column_range(self, columns: Range<usize>) -> Self {
        self.t().row_range(columns).t()
    }

    /// Some rows end to end. Only for a matrix as [`Self::new`] makes it.
    pub fn slice(&self, rows: Range<usize>) -> &'a [f32] {
        &self.values[rows.start * self.columns..rows.end * self.columns]
    }

    /// Only for a view that is not transposed.
    #[inline(always)]
    pub fn row(&self, row: usize) -> &'a [f32] {
        &self.values[row * self.row_step..][..self.columns]
    }
}

/// Ranges of columns of nearly equal width, each at most one tile wide.
fn panel_columns(columns: usize) -> Vec<Range<usize>> {
    let registers = columns.div_ceil(MAX_LANES);
    let panels = columns.div_ceil(PANEL_COLUMNS);
    let edge = |panel: usize| ((panel * registers).div_ceil(panels) * MAX_LANES).min(columns);
    (0..panels).map(|panel| edge(panel)..edge(panel + 1)).collect()
}

/// A whole right-hand factor, ready to multiply many blocks of rows.
pub struct Packed {
    pub columns: usize,
    blocks: Vec<Block>,
}

/// A panel, and its place in the whole factor.
struct Block {
    rows: Range<usize>,
    first_column: usize,
    panel: Panel,
}

impl Packed {
    pub fn new(right: Matrix) -> Self {
        // Blocks of nearly equal depth, at most twice `DEPTH`.
        let depth = right.rows.div_ceil(right.rows.div_ceil(2 * DEPTH));
        let mut places = Vec::new();
        for columns in panel_columns(right.columns) {
            for rows in pieces(right.rows, depth) {
                places.push((rows, columns.clone()));
            }
        }

        let pack = |(rows, columns): (Range<usize>, Range<usize>)| {
            let mut panel = Panel::default();
            panel.fill(right.row_range(rows.clone()).column_range(columns.clone()));
            Block { rows, first_column: columns.start, panel }
        };
        let blocks = places.into_par_iter().with_min_len(2).map(pack).collect();
        Self { columns: right.columns, blocks }
    }

    /// Writes to `out` the rows of `left · self` from `first` on, as many as fit.
    pub fn multiply(&self, left: Matrix, first: usize, out: &mut [f32]) {
        let left = left.row_range(first..first + out.len() / self.columns);
        for Block { rows, first_column, panel } in &self.blocks {
            // The top block of some columns writes them, and those below it add to them.
            let add = rows.start > 0;
            let out = &mut out[*first_column..];
            panel.multiply(left.column_range(rows.clone()), out, self.columns, add);
        }
    }
}

/// `left · right`.
pub fn product(left: Matrix, right: Matrix) -> Vec<f32> {
    let packed = Packed::new(right);
    by_rows(left.rows, right.columns, TASK_ROWS, |rows, out| packed.multiply(left, rows.start, out))
}

/// One task of a transposed product: some rows of both factors, and some columns of the right one.
struct Share<'a> {
    rows: Range<usize>,
    columns: Range<usize>,
    /// Those columns, panel by panel.
    panels: &'a [Range<usize>],
}

impl Share<'_> {
    /// What these rows add to these columns of `leftᵀ · right`, with one more row for the column
    /// sums.
    fn compute(&self, left: Matrix, right: Matrix) -> Vec<f32> {
        let width = self.columns.len();
        let mut out = vec![0.0; (left.columns + 1) * width];
        let (products, sums) = out.split_at_mut(left.columns * width);

        let mut panel = Panel::default();
        for piece in pieces(self.rows.len(), DEPTH) {
            let rows = self.rows.start + piece.start..self.rows.start + piece.end;
            // Tiles walk down columns, which no prefetcher follows.
            prefetch(left.slice(rows.clone()));

            for columns in self.panels {
                let at = columns.start - self.columns.start;
                panel.fill(right.row_range(rows.clone()).column_range(columns.clone()));
                panel.multiply(left.row_range(rows.clone()).t(), &mut products[at..], width, true);
                vectorised!(for row in panel.values.chunks_exact(panel.step) {
                    add_to(&mut sums[at..at + columns.len()], row);
                });
            }
        }
        out
    }
}

/// Brings values into the cache, by reading one in every 64 bytes.
fn prefetch(values: &[f32]) {
    std::hint::black_box(values.iter().step_by(16).fold(0, |bits, value| bits | value.to_bits()));
}

/// `leftᵀ · right` for two matrices of many rows, and the sums of the columns of `right`: a linear
/// layer's weight and bias gradients.
pub fn transposed_product(left: Matrix, right: Matrix) -> (Vec<f32>, Vec<f32>) {
    // Tall matrices do not fit the cache. They are divided by rows first, so that each is read
    // from memory once.
    let row_groups = (right.rows / SHARE_ROWS).clamp(1, TASKS);
    let column_groups = TASKS.div_ceil(row_groups);
    let all_panels = panel_columns(right.columns);
    let panels_per_share = all_panels.len().div_ceil(column_groups).min(SHARE_PANELS);

    let mut shares = Vec::new();
    for rows in pieces(right.rows, right.rows.div_ceil(row_groups)) {
        for panels in all_panels.chunks(panels_per_share) {
            let columns = panels[0].start..panels[panels.len() - 1].end;
            shares.push(Share { rows: rows.clone(), columns, panels });
        }
    }
    let partials: Vec<Vec<f32>> =
        shares.par_iter().map(|share| share.compute(left, right)).collect();

    // The partial results are added in the order of their shares, whichever finished first.
    let task_rows = 1 + SUM_TASK_VALUES / right.columns;
    let mut out = by_rows(left.columns + 1, right.columns, task_rows, |rows, out| {
        vectorised!(for (row, out) in rows.zip(out.chunks_exact_mut(right.columns)) {
            for (Share { columns, .. }, partial) in shares.iter().zip(&partials) {
                add_to(&mut out[columns.clone()], &partial[row * columns.len()..]);
            }
        });
    });
    let sums = out.split_off(left.columns * right.columns);
    (out, sums)
}

/// Adds as many terms as both slices have.
#[inline(always)]
pub fn add_to(sums: &mut [f32], terms: &[f32]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += term;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_close, noise, quick};

    /// Sums of products of small whole numbers are exact in any order.
    fn whole_numbers(length: usize, seed: u64) -> Vec<f32> {
        noise(length, seed).into_iter().map(|value| (9.0 * value).round()).collect()
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn products_of_any_shape_equal_the_definition(
            rows in 1usize..120,
            depth in 1usize..1300,
            columns in 1usize..150,
        ) {
            let a = whole_numbers(rows * depth, 0);
            let b = whole_numbers(depth * columns, 1);
            let cell = |row: usize, column: usize| {
                (0..depth).map(|k| a[row * depth + k] * b[k * columns + column]).sum()
            };
            let expected: Vec<f32> =
                (0..rows * columns).map(|at| cell(at / columns, at % columns)).collect();
            let right = Matrix::new(&b, columns);
            assert_close(&product(Matrix::new(&a, depth), right), &expected, 0.0);

            let transposed: Vec<f32> =
                (0..depth * rows).map(|at| a[at % rows * depth + at / rows]).collect();
            let (found, sums) = transposed_product(Matrix::new(&transposed, rows), right);
            assert_close(&found, &expected, 0.0);

            let ones = vec![1.0; depth];
            assert_close(&sums, &product(Matrix::new(&ones, depth), right), 0.0);
        }
    }
}
