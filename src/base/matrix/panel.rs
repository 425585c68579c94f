//! The innermost product: any matrix times a panel, one tile of registers at a time.

use super::{Matrix, transpose};
use crate::base::simd::{MAX_LANES, Simd, V, dispatch};

/// The tile of the result that stays in registers: this many rows, and up to four registers wide.
const TILE_ROWS: usize = 6;
pub(super) const PANEL_COLUMNS: usize = 4 * MAX_LANES;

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
        self.columns = columns;
        self.step = columns.next_multiple_of(MAX_LANES);
        self.values.resize(rows * self.step, 0.0);
    }

    /// Copies a matrix in, with zeros after the end of each row.
    pub fn fill(&mut self, from: Matrix) {
        self.resize(from.rows, from.columns);
        let step = self.step;
        if from.column_step == 1 {
            dispatch!(s => copy_rows(s, from, &mut self.values, step));
            return;
        }

        // A transposed view is read along its columns, which lie end to end.
        self.values.fill(0.0);
        transpose(from.t(), &mut self.values, step);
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

        // The tiles read without bounds checks, and rely on these two.
        assert!(left.columns > 0 && self.values.len() == left.columns * self.step);
        let last = (left.rows - 1) * left.row_step + (left.columns - 1) * left.column_step;
        assert!(last < left.values.len());

        dispatch!(s => self.tiles(s, left, out, out_step, add));
    }

    #[inline(always)]
    fn tiles<S: Simd>(&self, s: S, left: Matrix, out: &mut [f32], out_step: usize, add: bool) {
        let lanes = V::<S>::LANES;
        // A tile's sums and one row of the panel must all fit in registers.
        let widest = if S::REGISTER_COUNT >= 32 { 4 } else { 2 };

        let mut column = 0;
        while column < self.columns {
            // The registers that are left go into tiles of nearly equal width.
            let remaining = (self.columns - column).div_ceil(lanes);
            let width = remaining.div_ceil(remaining.div_ceil(widest));
            for row in (0..left.rows).step_by(TILE_ROWS) {
                let tile = Tile { left, right: self, row, column, out_step, add };
                match width {
                    1 => tile.compute::<S, 1>(s, out),
                    2 => tile.compute::<S, 2>(s, out),
                    3 => tile.compute::<S, 3>(s, out),
                    _ => tile.compute::<S, 4>(s, out),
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

/// The part of a product that begins at `row` and `column`.
struct Tile<'a> {
    left: Matrix<'a>,
    right: &'a Panel,
    row: usize,
    column: usize,
    out_step: usize,
    add: bool,
}

impl Tile<'_> {
    /// Computes [`TILE_ROWS`] rows of `WIDTH` registers.
    #[inline(always)]
    fn compute<S: Simd, const WIDTH: usize>(&self, s: S, out: &mut [f32]) {
        let Self { left, right, .. } = *self;
        let lanes = V::<S>::LANES;
        assert!(self.column + WIDTH * lanes <= right.step);

        // A tile that overhangs the last row repeats it, and stores nothing for the repeats.
        let mut starts = [0; TILE_ROWS];
        for (row, start) in starts.iter_mut().enumerate() {
            *start = (self.row + row).min(left.rows - 1) * left.row_step;
        }

        let mut sums = [[V::splat(s, 0.0); WIDTH]; TILE_ROWS];
        for depth in 0..left.columns {
            let offset = depth * right.step + self.column;
            // SAFETY: `multiply` checked that the panel has `left.columns` rows, and the assertion
            // above keeps these registers inside a row.
            let factors = unsafe {
                right.values.as_ptr().add(offset).cast::<[S::f32s; WIDTH]>().read_unaligned()
            };
            for (sums, start) in sums.iter_mut().zip(starts) {
                // SAFETY: this row and column are inside `left`, and `multiply` checked that its
                // values reach its last element.
                let value = unsafe { *left.values.get_unchecked(start + depth * left.column_step) };
                let scalar = V::splat(s, value);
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
                    let result = if self.add { sum + V::load(s, out) } else { sum };
                    result.store(out);
                }
            }
        }
    }
}
