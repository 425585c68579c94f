//! Matrix products on slices.
//!
//! The kernels need what a general routine does not offer: to finish a block of rows (bias, GELU,
//! residual) while it is in the cache, and no set-up cost for attention's small products. Work is
//! divided by shape alone, so results do not depend on the number of threads.

use std::mem::MaybeUninit;
use std::ops::Range;

use rayon::prelude::*;

use crate::base::simd::{MAX_LANES, Simd, V, dispatch, vectorised};
use crate::recording::pieces;

/// Rows that one task of a row-wise kernel takes.
pub const TASK_ROWS: usize = 96;
/// The tile of the result that stays in registers: this many rows, and up to four registers wide.
const TILE_ROWS: usize = 6;
const PANEL_COLUMNS: usize = 4 * MAX_LANES;
/// The depth at which a panel still fits the first-level cache.
const DEPTH: usize = 128;

/// A transposed product has about this many tasks, each with at least so many rows and at most so many panels.
const TASKS: usize = 8;
const SHARE_ROWS: usize = 512;
const GROUP_PANELS: usize = 8;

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

/// A right-hand factor, copied so that each row is whole registers.
#[derive(Default)]
pub struct Panel {
    pub values: Vec<f32>,
    columns: usize,
    /// The padded length of a row.
    pub step: usize,
}

impl Panel {
    /// Gives the panel a shape. Its values are left over from before.
    pub fn resize(&mut self, rows: usize, columns: usize) {
        (self.columns, self.step) = (columns, columns.next_multiple_of(MAX_LANES));
        self.values.resize(rows * self.step, 0.0);
    }

    pub fn fill(&mut self, from: Matrix) {
        self.resize(from.rows, from.columns);
        let step = self.step;
        if from.column_step == 1 {
            dispatch!(s => copy_rows(s, from, &mut self.values, step));
            return;
        }
        self.values.fill(0.0);
        for column in 0..from.columns {
            for (out, &value) in self.values.chunks_exact_mut(step).zip(from.t().row(column)) {
                out[column] = value;
            }
        }
    }

    pub fn matrix(&self) -> Matrix<'_> {
        Matrix::new(&self.values, self.step).column_range(0..self.columns)
    }

    /// Writes, or with `add` adds, `left · self` to `out`, whose rows are `out_step` apart.
    #[inline(never)]
    pub fn multiply(&self, left: Matrix, out: &mut [f32], out_step: usize, add: bool) {
        if left.rows == 0 {
            return;
        }
        assert!(left.columns > 0 && self.values.len() == left.columns * self.step);
        assert!(
            left.values.len()
                > (left.rows - 1) * left.row_step + (left.columns - 1) * left.column_step
        );
        dispatch!(s => self.tiles(s, left, out, out_step, add));
    }

    #[inline(always)]
    fn tiles<S: Simd>(&self, s: S, left: Matrix, out: &mut [f32], out_step: usize, add: bool) {
        let lanes = V::<S>::LANES;
        let widest = if S::REGISTER_COUNT >= 32 { 4 } else { 2 };
        let mut column = 0;
        while column < self.columns {
            let remaining = (self.columns - column).div_ceil(lanes);
            let width = remaining.div_ceil(remaining.div_ceil(widest));
            for row in (0..left.rows).step_by(TILE_ROWS) {
                let at = Tile { left, right: self, row, column, out_step, add };
                match width {
                    1 => at.compute::<S, 1>(s, out),
                    2 => at.compute::<S, 2>(s, out),
                    3 => at.compute::<S, 3>(s, out),
                    _ => at.compute::<S, 4>(s, out),
                }
            }
            column += width * lanes;
        }
    }
}

#[inline(always)]
fn copy_rows<S: Simd>(s: S, from: Matrix, to: &mut [f32], step: usize) {
    for (row, out) in to.chunks_exact_mut(step).enumerate() {
        let row = from.row(row);
        for (at, out) in out.chunks_exact_mut(V::<S>::LANES).enumerate() {
            V::load(s, row.get(at * V::<S>::LANES..).unwrap_or_default()).store(out);
        }
    }
}

struct Tile<'a> {
    left: Matrix<'a>,
    right: &'a Panel,
    row: usize,
    column: usize,
    out_step: usize,
    add: bool,
}

impl Tile<'_> {
    #[inline(always)]
    fn compute<S: Simd, const WIDTH: usize>(&self, s: S, out: &mut [f32]) {
        let (left, right, lanes) = (self.left, self.right, V::<S>::LANES);
        assert!(self.column + WIDTH * lanes <= right.step);
        // A tile that overhangs the last row repeats it, and stores nothing for the repeats.
        let mut starts = [0; TILE_ROWS];
        for (row, start) in starts.iter_mut().enumerate() {
            *start = (self.row + row).min(left.rows - 1) * left.row_step;
        }
        let mut sums = [[V::splat(s, 0.0); WIDTH]; TILE_ROWS];
        for depth in 0..left.columns {
            // SAFETY: `multiply` checked that the panel has `left.columns` rows and that `left` holds
            // its last element; the assertion above keeps these registers inside a row.
            let factors = unsafe {
                right
                    .values
                    .as_ptr()
                    .add(depth * right.step + self.column)
                    .cast::<[S::f32s; WIDTH]>()
                    .read_unaligned()
            };
            for (sums, start) in sums.iter_mut().zip(starts) {
                // SAFETY: as above.
                let scalar = V::splat(s, unsafe {
                    *left.values.get_unchecked(start + depth * left.column_step)
                });
                for (sum, factor) in sums.iter_mut().zip(factors) {
                    *sum = scalar.mul_add(V(s, factor), *sum);
                }
            }
        }
        for (row, sums) in sums.into_iter().enumerate() {
            if self.row + row < left.rows {
                let out = &mut out[(self.row + row) * self.out_step..][self.column..right.columns];
                for (at, sum) in sums.into_iter().enumerate() {
                    let out = &mut out[at * lanes..];
                    (if self.add { sum + V::load(s, out) } else { sum }).store(out);
                }
            }
        }
    }
}

/// Ranges of columns of nearly equal width, each at most one tile wide.
fn panel_columns(columns: usize) -> Vec<Range<usize>> {
    let (registers, panels) = (columns.div_ceil(MAX_LANES), columns.div_ceil(PANEL_COLUMNS));
    let edge = |panel: usize| ((panel * registers).div_ceil(panels) * MAX_LANES).min(columns);
    (0..panels).map(|panel| edge(panel)..edge(panel + 1)).collect()
}

/// A whole right-hand factor, ready to multiply many blocks of rows.
pub struct Packed {
    pub columns: usize,
    /// Each panel's first column, and its rows.
    panels: Vec<(usize, Range<usize>, Panel)>,
}

impl Packed {
    pub fn new(right: Matrix) -> Self {
        let depth = right.rows.div_ceil(right.rows.div_ceil(2 * DEPTH));
        let parts = panel_columns(right.columns)
            .into_iter()
            .flat_map(|columns| pieces(right.rows, depth).map(move |rows| (columns.clone(), rows)));
        let pack = |(columns, rows): (Range<usize>, Range<usize>)| {
            let mut panel = Panel::default();
            panel.fill(right.row_range(rows.clone()).column_range(columns.clone()));
            (columns.start, rows, panel)
        };
        Self {
            columns: right.columns,
            panels: parts.collect::<Vec<_>>().into_par_iter().with_min_len(2).map(pack).collect(),
        }
    }

    /// Writes to `out` the rows of `left · self` from `first` on, as many as fit.
    pub fn multiply(&self, left: Matrix, first: usize, out: &mut [f32]) {
        let left = left.row_range(first..first + out.len() / self.columns);
        for (column, rows, panel) in &self.panels {
            panel.multiply(
                left.column_range(rows.clone()),
                &mut out[*column..],
                self.columns,
                rows.start > 0,
            );
        }
    }
}

/// Makes `N` buffers of these lengths in parallel. Each task gets its number and its piece of each
/// buffer, zeroed just then: zeroing whole buffers first would be one thread's work, and a trip to memory.
pub fn in_tasks<const N: usize, R: Send>(
    lengths: [usize; N],
    piece: usize,
    task: impl Fn(usize, [&mut [f32]; N]) -> R + Sync,
) -> ([Vec<f32>; N], Vec<R>) {
    let mut buffers = lengths.map(Vec::<f32>::with_capacity);
    let mut spare: Vec<_> = buffers
        .iter_mut()
        .zip(lengths)
        .map(|(buffer, length)| buffer.spare_capacity_mut()[..length].chunks_mut(piece))
        .collect();
    let count = lengths.into_iter().max().unwrap_or(0).div_ceil(piece);
    let tasks: Vec<[&mut [MaybeUninit<f32>]; N]> = (0..count)
        .map(|_| std::array::from_fn(|at| spare[at].next().unwrap_or_default()))
        .collect();
    let results = tasks
        .into_par_iter()
        .enumerate()
        .map(|(number, pieces)| task(number, pieces.map(zeroed)))
        .collect();
    for (buffer, length) in buffers.iter_mut().zip(lengths) {
        // SAFETY: the pieces cover these elements, and `zeroed` has been through every piece.
        unsafe { buffer.set_len(length) };
    }
    (buffers, results)
}

fn zeroed(piece: &mut [MaybeUninit<f32>]) -> &mut [f32] {
    piece.fill(MaybeUninit::new(0.0));
    // SAFETY: every element has just been written.
    unsafe { piece.assume_init_mut() }
}

/// [`in_tasks`] for one matrix. Each task gets a range of `task_rows` rows, and their values.
pub fn by_rows(
    rows: usize,
    columns: usize,
    task_rows: usize,
    task: impl Fn(Range<usize>, &mut [f32]) + Sync,
) -> Vec<f32> {
    let ([values], _) = in_tasks([rows * columns], task_rows * columns, |number, [out]| {
        task(number * task_rows..number * task_rows + out.len() / columns, out)
    });
    values
}

/// `left · right`.
pub fn product(left: Matrix, right: Matrix) -> Vec<f32> {
    let packed = Packed::new(right);
    by_rows(left.rows, right.columns, TASK_ROWS, |rows, out| packed.multiply(left, rows.start, out))
}

/// `leftᵀ · right` for two matrices of many rows, and the sums of the columns of `right`: a linear
/// layer's weight and bias gradients.
pub fn transposed_product(left: Matrix, right: Matrix) -> (Vec<f32>, Vec<f32>) {
    // Tall matrices do not fit the cache. They are divided by rows first, so that each is read from memory once.
    let shares = (right.rows / SHARE_ROWS).clamp(1, TASKS);
    let panels = panel_columns(right.columns);
    let groups = panels.chunks(panels.len().div_ceil(TASKS.div_ceil(shares)).min(GROUP_PANELS));
    let spans = |group: &[Range<usize>]| group[0].start..group[group.len() - 1].end;
    let tasks: Vec<_> = pieces(right.rows, right.rows.div_ceil(shares))
        .flat_map(|rows| groups.clone().map(move |group| (rows.clone(), spans(group), group)))
        .collect();
    // A task's result has one more row, for the column sums.
    let partial = |(rows, span, group): &(Range<usize>, Range<usize>, &[Range<usize>])| {
        let mut out = vec![0.0; (left.columns + 1) * span.len()];
        let (out_rows, sums) = out.split_at_mut(left.columns * span.len());
        let mut panel = Panel::default();
        for piece in pieces(rows.len(), DEPTH) {
            let piece = rows.start + piece.start..rows.start + piece.end;
            // Tiles walk down columns, which no prefetcher follows; one pass along the rows fetches them.
            std::hint::black_box(
                left.slice(piece.clone())
                    .iter()
                    .step_by(16)
                    .fold(0, |bits, value| bits | value.to_bits()),
            );
            for columns in *group {
                let at = columns.start - span.start;
                panel.fill(right.row_range(piece.clone()).column_range(columns.clone()));
                panel.multiply(
                    left.row_range(piece.clone()).t(),
                    &mut out_rows[at..],
                    span.len(),
                    true,
                );
                vectorised!(for row in panel.values.chunks_exact(panel.step) {
                    add_to(&mut sums[at..at + columns.len()], row);
                });
            }
        }
        out
    };
    let partials: Vec<Vec<f32>> = tasks.par_iter().map(partial).collect();
    let mut out =
        by_rows(left.columns + 1, right.columns, 1 + (1 << 14) / right.columns, |rows, out| {
            vectorised!(for (row, out) in rows.zip(out.chunks_exact_mut(right.columns)) {
                for ((_, columns, _), partial) in tasks.iter().zip(&partials) {
                    add_to(&mut out[columns.start..columns.end], &partial[row * columns.len()..]);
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

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn products_of_any_shape_equal_the_definition(rows in 1usize..120, depth in 1usize..1300, columns in 1usize..150) {
            // Sums of products of small whole numbers are exact in any order.
            let whole = |length, seed| noise(length, seed).into_iter().map(|value| (9.0 * value).round()).collect::<Vec<f32>>();
            let (a, b) = (whole(rows * depth, 0), whole(depth * columns, 1));
            let cell = |at: usize| (0..depth).map(|k| a[at / columns * depth + k] * b[k * columns + at % columns]).sum();
            let expected: Vec<f32> = (0..rows * columns).map(cell).collect();
            assert_close(&product(Matrix::new(&a, depth), Matrix::new(&b, columns)), &expected, 0.0);

            let transposed: Vec<f32> = (0..depth * rows).map(|at| a[at % rows * depth + at / rows]).collect();
            let (found, sums) = transposed_product(Matrix::new(&transposed, rows), Matrix::new(&b, columns));
            assert_close(&found, &expected, 0.0);
            assert_close(&sums, &product(Matrix::new(&vec![1.0; depth], depth), Matrix::new(&b, columns)), 0.0);
        }
    }
}
