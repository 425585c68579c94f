//! Layer normalisation.
//!
//! The forward pass saves nothing: the backward pass finds each row's mean and spread again.

use burn::tensor::Tensor;

use super::{Gradient, Kernel, Output, total};
use crate::base::matrix::{Matrix, TASK_ROWS, by_rows, in_tasks};
use crate::base::simd::{self, Simd, V, dispatch};

pub const EPSILON: f32 = 1e-5;

/// `(x - mean) / sqrt(variance + ε) ⊙ gain + bias`, over each row.
///
/// # Shapes
/// x `[rows, width]`, gain and bias `[1, width]`.
#[derive(Debug, Clone)]
pub struct Normalise;

/// Writes a row without its mean, and returns the inverse of its spread.
#[inline(always)]
fn centre<S: Simd>(s: S, row: &[f32], out: &mut [f32]) -> f32 {
    let mean = simd::sum(s, row) / row.len() as f32;
    for (out, lanes) in out.chunks_mut(V::<S>::LANES).zip(row.chunks(V::<S>::LANES)) {
        (V::load(s, lanes) - mean).store(out);
    }

    let variance = simd::dot(s, out, out) / row.len() as f32;
    (variance + EPSILON).sqrt().recip()
}

#[inline(always)]
fn forward_rows<S: Simd>(s: S, x: &[f32], gain: &[f32], bias: &[f32], out: &mut [f32]) {
    let width = gain.len();
    for (row, out) in x.chunks_exact(width).zip(out.chunks_exact_mut(width)) {
        let inverse_sd = centre(s, row, out);
        for at in (0..width).step_by(V::<S>::LANES) {
            let normal = V::load(s, &out[at..]) * inverse_sd;
            let value = normal.mul_add(V::load(s, &gain[at..]), V::load(s, &bias[at..]));
            value.store(&mut out[at..]);
        }
    }
}

/// Writes the gradient of as many rows as `out` holds. Returns their share of the gain's gradient,
/// followed by the bias's.
#[inline(always)]
fn backward_rows<S: Simd>(
    s: S,
    x: &[f32],
    gain: &[f32],
    gradient: &[f32],
    out: &mut [f32],
) -> Vec<f32> {
    let width = gain.len();
    let mut sums = vec![0.0; 2 * width];
    let (of_gain, of_bias) = sums.split_at_mut(width);

    let rows = x.chunks_exact(width).zip(gradient.chunks_exact(width));
    for ((row, gradient), out) in rows.zip(out.chunks_exact_mut(width)) {
        let inverse_sd = centre(s, row, out);

        let mut sum = V::splat(s, 0.0);
        let mut sum_of_products = V::splat(s, 0.0);
        for at in (0..width).step_by(V::<S>::LANES) {
            let normal = V::load(s, &out[at..]) * inverse_sd;
            let gradient = V::load(s, &gradient[at..]);
            gradient.mul_add(normal, V::load(s, &of_gain[at..])).store(&mut of_gain[at..]);
            (gradient + V::load(s, &of_bias[at..])).store(&mut of_bias[at..]);

            let of_normal = gradient * V::load(s, &gain[at..]);
            sum += of_normal;
            sum_of_products += of_normal * normal;
        }

        // Shifting or stretching a row changes no output, so those two parts are taken out.
        let mean = sum.sum() / width as f32;
        let slope = sum_of_products.sum() / width as f32 * inverse_sd;
        for at in (0..width).step_by(V::<S>::LANES) {
            let of_normal = V::load(s, &gradient[at..]) * V::load(s, &gain[at..]);
            let centred = V::load(s, &out[at..]);
            ((of_normal - mean - centred * slope) * inverse_sd).store(&mut out[at..]);
        }
    }
    sums
}

impl Kernel<3> for Normalise {
    fn plain(&self, [x, gain, bias]: [Tensor<2>; 3]) -> Tensor<2> {
        let centred = x.clone() - x.mean_dim(1);
        centred.clone() / (centred.square().mean_dim(1) + EPSILON).sqrt() * gain + bias
    }

    fn forward(&self, [x, gain, bias]: [Matrix; 3], _: bool) -> Output {
        let values = by_rows(x.rows, x.columns, TASK_ROWS, |rows, out| {
            dispatch!(s => forward_rows(s, x.slice(rows), gain.values, bias.values, out));
        });
        Output { values, columns: x.columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x, gain, _]: [Matrix; 3],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 3],
    ) -> [Gradient; 3] {
        let piece = TASK_ROWS * x.columns;
        let ([of_x], sums) = in_tasks([x.values.len()], piece, |task, [out]| {
            let x = &x.values[task * piece..];
            let gradient = &gradient.values[task * piece..];
            dispatch!(s => backward_rows(s, x, gain.values, gradient, out))
        });

        let mut of_gain = total(sums);
        let of_bias = of_gain.split_off(x.columns);
        [of_x, of_gain, of_bias].map(Gradient::Values)
    }
}
