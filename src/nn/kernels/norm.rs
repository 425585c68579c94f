//! Layer normalisation.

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
    (simd::dot(s, out, out) / row.len() as f32 + EPSILON).sqrt().recip()
}

#[inline(always)]
fn forward_rows<S: Simd>(s: S, x: &[f32], gain: &[f32], bias: &[f32], out: &mut [f32]) {
    for (row, out) in x.chunks_exact(gain.len()).zip(out.chunks_exact_mut(gain.len())) {
        let inverse = centre(s, row, out);
        for at in (0..gain.len()).step_by(V::<S>::LANES) {
            (V::load(s, &out[at..]) * inverse)
                .mul_add(V::load(s, &gain[at..]), V::load(s, &bias[at..]))
                .store(&mut out[at..]);
        }
    }
}

/// Returns these rows' share of the gain's gradient, followed by the bias's.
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
    for ((row, gradient), out) in
        x.chunks_exact(width).zip(gradient.chunks_exact(width)).zip(out.chunks_exact_mut(width))
    {
        let inverse = centre(s, row, out);
        let (mut mean, mut slope) = (V::splat(s, 0.0), V::splat(s, 0.0));
        for at in (0..width).step_by(V::<S>::LANES) {
            let (normal, gradient) =
                (V::load(s, &out[at..]) * inverse, V::load(s, &gradient[at..]));
            gradient.mul_add(normal, V::load(s, &of_gain[at..])).store(&mut of_gain[at..]);
            (gradient + V::load(s, &of_bias[at..])).store(&mut of_bias[at..]);
            let gained = gradient * V::load(s, &gain[at..]);
            mean += gained;
            slope += gained * normal;
        }
        let (mean, slope) = (mean.sum() / width as f32, slope.sum() / width as f32 * inverse);
        for at in (0..width).step_by(V::<S>::LANES) {
            let gained = V::load(s, &gradient[at..]) * V::load(s, &gain[at..]);
            ((gained - mean - V::load(s, &out[at..]) * slope) * inverse).store(&mut out[at..]);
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
        let values = by_rows(
            x.rows,
            x.columns,
            TASK_ROWS,
            |rows, out| dispatch!(s => forward_rows(s, x.slice(rows), gain.values, bias.values, out)),
        );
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
        let ([of_x], sums) = in_tasks(
            [x.values.len()],
            piece,
            |task, [out]| dispatch!(s => backward_rows(s, &x.values[task * piece..], gain.values, &gradient.values[task * piece..], out)),
        );
        let mut of_gain = total(sums);
        let of_bias = of_gain.split_off(x.columns);
        [of_x, of_gain, of_bias].map(Gradient::Values)
    }
}
