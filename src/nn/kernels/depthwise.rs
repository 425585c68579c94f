//! A convolution over time, of each column alone.
//!
//! A task takes one sequence, with its columns across the lanes. The output and both gradients are
//! the same correlation of two padded copies.

use burn::tensor::Tensor;

use super::{Gradient, Kernel, Output, total};
use crate::base::matrix::{Matrix, by_rows, in_tasks};
use crate::base::simd::{MAX_LANES, Simd, V, dispatch};

/// Outputs that stay in registers together.
const TILE: usize = 8;

/// `y[t] = Σ weight[k] ⊙ x[t + k - (taps - 1) / 2]` within each sequence, with zeros beyond its
/// ends.
///
/// # Shapes
/// x `[sequences * steps, width]`, weight `[taps, width]`.
#[derive(Debug, Clone)]
pub struct Depthwise {
    pub steps: usize,
}

type Lanes = [f32; MAX_LANES];

/// Up to `MAX_LANES` columns from `first` on, with rows of zeros before them and up to `length`.
fn padded(rows: &[f32], width: usize, first: usize, before: usize, length: usize) -> Vec<Lanes> {
    let count = (width - first).min(MAX_LANES);
    let mut out = vec![[0.0; MAX_LANES]; length];

    for (out, row) in out[before..].iter_mut().zip(rows.chunks_exact(width)) {
        match row[first..].first_chunk() {
            Some(whole) => *out = *whole,
            None => out[..count].copy_from_slice(&row[first..]),
        }
    }
    out
}

/// `out[t] = Σ taps[k] ⊙ signal[t + k]`. The signal reaches `TILE` rows further than that needs.
#[inline(always)]
fn correlate<S: Simd>(
    s: S,
    signal: &[Lanes],
    taps: &[Lanes],
    out: &mut [f32],
    width: usize,
    first: usize,
) {
    for lane in (0..(width - first).min(MAX_LANES)).step_by(V::<S>::LANES) {
        for (tile, out) in out.chunks_mut(TILE * width).enumerate() {
            let mut sums = [V::splat(s, 0.0); TILE];
            for (tap, rows) in taps.iter().zip(signal[tile * TILE..].array_windows::<TILE>()) {
                let tap = V::load(s, &tap[lane..]);
                for (sum, row) in sums.iter_mut().zip(rows) {
                    *sum = V::load(s, &row[lane..]).mul_add(tap, *sum);
                }
            }

            for (sum, out) in sums.into_iter().zip(out.chunks_exact_mut(width)) {
                sum.store(&mut out[first + lane..]);
            }
        }
    }
}

impl Kernel<2> for Depthwise {
    fn plain(&self, [x, weight]: [Tensor<2>; 2]) -> Tensor<2> {
        let [rows, width] = x.dims();
        let [taps, _] = weight.dims();
        let sequences = rows / self.steps;

        // One more row of zeros on each side keeps both parts from being empty.
        let zeros = |count| Tensor::<3>::zeros([sequences, count, width], &x.device());
        let before = zeros((taps - 1) / 2 + 1);
        let signal = x.clone().reshape([sequences, self.steps, width]);
        let signal = Tensor::cat(vec![before, signal, zeros(taps)], 1);

        let term = |tap| {
            let shifted = signal.clone().narrow(1, tap + 1, self.steps).reshape([rows, width]);
            shifted * weight.clone().narrow(0, tap, 1)
        };
        (0..taps).map(term).reduce(|sum, term| sum + term).expect("there is a tap")
    }

    fn forward(&self, [x, weight]: [Matrix; 2], _: bool) -> Output {
        let width = x.columns;
        let taps = weight.rows;
        let length = self.steps + taps + TILE;

        let values = by_rows(x.rows, width, self.steps, |rows, out| {
            for first in (0..width).step_by(MAX_LANES) {
                let signal = padded(x.slice(rows.clone()), width, first, (taps - 1) / 2, length);
                let weight = padded(weight.values, width, first, 0, taps);
                dispatch!(s => correlate(s, &signal, &weight, out, width, first));
            }
        });
        Output { values, columns: width, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x, weight]: [Matrix; 2],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 2],
    ) -> [Gradient; 2] {
        let width = x.columns;
        let taps = weight.rows;
        let length = self.steps + taps + TILE;

        let ([of_x], parts) = in_tasks([x.values.len()], self.steps * width, |sequence, [of_x]| {
            let rows = sequence * self.steps..(sequence + 1) * self.steps;
            let mut of_weight = vec![0.0; taps * width];

            for first in (0..width).step_by(MAX_LANES) {
                let signal = padded(x.slice(rows.clone()), width, first, (taps - 1) / 2, length);
                let gradient = padded(gradient.slice(rows.clone()), width, first, taps / 2, length);
                let unpadded = &gradient[taps / 2..][..self.steps];
                let mut reversed = padded(weight.values, width, first, 0, taps);
                reversed.reverse();

                dispatch!(s => {
                    correlate(s, &gradient, &reversed, of_x, width, first);
                    correlate(s, &signal, unpadded, &mut of_weight, width, first);
                });
            }
            of_weight
        });
        [of_x, total(parts)].map(Gradient::Values)
    }
}
