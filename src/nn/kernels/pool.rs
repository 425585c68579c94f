//! Average pooling.

use burn::tensor::Tensor;

use super::{Gradient, Kernel, Output};
use crate::base::matrix::{Matrix, TASK_ROWS, add_to, by_rows};
use crate::base::simd::vectorised;

/// The mean of each run of this many rows.
#[derive(Debug, Clone)]
pub struct Pool(pub usize);

impl Kernel<1> for Pool {
    fn plain(&self, [x]: [Tensor<2>; 1]) -> Tensor<2> {
        let [rows, columns] = x.dims();
        x.reshape([rows / self.0, self.0, columns]).mean_dim(1).reshape([rows / self.0, columns])
    }

    fn forward(&self, [x]: [Matrix; 1], _: bool) -> Output {
        let values =
            by_rows(x.rows / self.0, x.columns, (8 * TASK_ROWS).div_ceil(self.0), |runs, out| {
                vectorised!(for (run, out) in runs.zip(out.chunks_exact_mut(x.columns)) {
                    for row in x.slice(run * self.0..(run + 1) * self.0).chunks_exact(x.columns) {
                        add_to(out, row);
                    }
                    for sum in out {
                        *sum *= (self.0 as f32).recip();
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
        [Gradient::Values(by_rows(
            gradient.rows,
            self.0 * x.columns,
            (8 * TASK_ROWS).div_ceil(self.0),
            |runs, out| {
                vectorised!(for (run, out) in runs.zip(out.chunks_exact_mut(self.0 * x.columns)) {
                    for out in out.chunks_exact_mut(x.columns) {
                        for (out, gradient) in out.iter_mut().zip(gradient.row(run)) {
                            *out = gradient * (self.0 as f32).recip();
                        }
                    }
                });
            },
        ))]
    }
}
