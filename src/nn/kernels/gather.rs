//! Rows picked from several tables and summed: embeddings, masking, selecting and merging tokens.
//!
//! A row may be picked many times, so one task adds up each table's whole gradient, in row order.

use burn::tensor::{Int, Tensor, TensorData};
use rayon::prelude::*;

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, TASK_ROWS, add_to, by_rows};
use crate::base::simd::vectorised;

/// For each output row, the row that each of `N` tables adds to it, if any.
///
/// # Shapes
/// Each table `[its rows, width]`, to `[output rows, width]`.
#[derive(Debug, Clone)]
pub struct Gather<const N: usize>(pub Vec<[Option<u32>; N]>);

/// These rows of `x`, in this order.
pub fn select(x: Tensor<2>, rows: impl IntoIterator<Item = usize>) -> Tensor<2> {
    Gather(rows.into_iter().map(|row| [Some(row as u32)]).collect()).apply([x])
}

impl<const N: usize> Kernel<N> for Gather<N> {
    fn plain(&self, tables: [Tensor<2>; N]) -> Tensor<2> {
        // Where a table adds nothing, its first row is picked and multiplied by zero.
        let term = |(at, table): (usize, Tensor<2>)| {
            let device = table.device();
            let rows: Vec<i32> = self.0.iter().map(|rows| rows[at].unwrap_or(0) as i32).collect();
            let rows = Tensor::<1, Int>::from_data(TensorData::new(rows, [self.0.len()]), &device);
            let used = self.0.iter().map(|rows| f32::from(rows[at].is_some())).collect();
            table.select(0, rows) * crate::nn::tensor(used, 1, &device)
        };

        let terms = tables.into_iter().enumerate().map(term);
        terms.reduce(|sum, term| sum + term).expect("there is a table")
    }

    fn forward(&self, tables: [Matrix; N], _: bool) -> Output {
        let columns = tables[0].columns;
        let values = by_rows(self.0.len(), columns, 2 * TASK_ROWS, |rows, out| {
            vectorised!(for (out, rows) in out.chunks_exact_mut(columns).zip(&self.0[rows]) {
                for (table, row) in tables.iter().zip(rows) {
                    if let Some(row) = row {
                        add_to(out, table.row(*row as usize));
                    }
                }
            });
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        tables: [Matrix; N],
        _: &[f32],
        gradient: Matrix,
        wanted: [bool; N],
    ) -> [Gradient; N] {
        let mut found = [const { Gradient::None }; N];
        found.par_iter_mut().enumerate().filter(|(at, _)| wanted[*at]).for_each(|(at, found)| {
            let mut sums = vec![0.0; tables[at].values.len()];
            let gradients = gradient.values.chunks_exact(gradient.columns);
            vectorised!(for (rows, gradient) in self.0.iter().zip(gradients) {
                if let Some(row) = rows[at] {
                    add_to(&mut sums[row as usize * gradient.len()..], gradient);
                }
            });
            *found = Gradient::Values(sums);
        });
        found
    }
}
