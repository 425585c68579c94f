//! Average pooling, over runs of rows that do not overlap.

use burn::tensor::Tensor;

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, TASK_ROWS, add_to, by_rows};
use crate::base::simd::vectorised;

/// The mean of each run of this many rows.
///
/// # Shapes
/// `[runs * length, width]` to `[runs, width]`.
#[derive(Debug, Clone)]
pub struct Pool(pub usize);

impl Pool {
    /// The runs that one task takes.
    fn task_runs(&self) -> usize {
        (8 * TASK_ROWS).div_ceil(self.0)
    }
}

impl Kernel<1> for Pool {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        let Self(length) = *self;
        let [rows, columns] = x.dims();
        let runs = rows / length;
        x.reshape([runs, length, columns]).mean_dim(1).reshape([runs, columns])
    }

    fn forward(&self, [x]: [Matrix; 1], _: bool) -> Output {
        let Self(length) = *self;
        let share = (length as f32).recip();

        let values = by_rows(x.rows / length, x.columns, self.task_runs(), |runs, out| {
            vectorised!(for (run, out) in runs.zip(out.chunks_exact_mut(x.columns)) {
                for row in x.slice(run * length..(run + 1) * length).chunks_exact(x.columns) {
                    add_to(out, row);
                }
                for sum in out {
                    *sum *= share;
                }
            });
        });
        Output { values, columns: x.columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x]: [Matrix; 1],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 1],
    ) -> [Gradient; 1] {
        let Self(length) = *self;
        let share = (length as f32).recip();
        let run_values = length * x.columns;

        let of_x = by_rows(gradient.rows, run_values, self.task_runs(), |runs, out| {
            vectorised!(for (run, out) in runs.zip(out.chunks_exact_mut(run_values)) {
                for row in out.chunks_exact_mut(x.columns) {
                    for (out, gradient) in row.iter_mut().zip(gradient.row(run)) {
                        *out = gradient * share;
                    }
                }
            });
        });
        [Gradient::Values(of_x)]
    }
}
