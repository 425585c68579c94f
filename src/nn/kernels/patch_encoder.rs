//! Three rounds of convolution, GroupNorm and GELU over short patches, as one kernel.
//!
//! Each lane of a register holds another patch, so every loop is scalar code over whole registers,
//! and a register's worth of patches goes through all three layers inside the cache. The backward
//! pass runs the forward pass again instead of storing it.

use burn::tensor::ops::ConvOptions;
use burn::tensor::{Tensor, activation, module};
use rayon::prelude::*;

use super::norm::EPSILON;
use super::{Gradient, Kernel, Output, total};
use crate::base::matrix::{Matrix, by_rows};
use crate::base::simd::{MAX_LANES, Simd, V, dispatch};

pub const CHANNELS: usize = 8;
const GROUPS: usize = 4;
const TASK_PATCHES: usize = 8 * MAX_LANES;

/// A convolution's kernel size, stride and padding.
pub type Geometry = [usize; 3];

/// # Shapes
/// Patches `[patches, length]`, which get no gradient; then for each layer its weight
/// `[kernel * input channels, 8]`, and its bias, gain and shift, each `[1, 8]`.
/// The output is `[patches, steps * 8]`, step after step.
#[derive(Debug, Clone)]
pub struct Encode(pub [Geometry; 3]);

/// One layer's parameters and activations for a register of patches. Activations are by step, then channel.
struct Layer<'a, S: Simd> {
    weight: &'a [[f32; CHANNELS]],
    bias: &'a [f32],
    gain: &'a [f32],
    shift: &'a [f32],
    /// Input values between one step's window and the next.
    hop: usize,
    /// With zeros at both ends; `unpadded` is the rest.
    input: Vec<V<S>>,
    unpadded: std::ops::Range<usize>,
    normal: Vec<[V<S>; CHANNELS]>,
    /// GELU's derivative, and then, in the backward pass, the gradient at each stage.
    slope: Vec<[V<S>; CHANNELS]>,
    inverse_sd: [V<S>; GROUPS],
    /// The gradients of the weight's rows, then of bias, gain and shift, still by lane.
    sums: Vec<[V<S>; CHANNELS]>,
}

fn steps(length: usize, [kernel, stride, padding]: Geometry) -> usize {
    (length + 2 * padding - kernel) / stride + 1
}

impl<'a, S: Simd> Layer<'a, S> {
    #[inline(always)]
    fn new(s: S, parameters: &[Matrix<'a>], length: usize, geometry: Geometry) -> Self {
        let zero = V::splat(s, 0.0);
        let ([kernel, stride, padding], weight) = (geometry, parameters[0].values.as_chunks().0);
        let channels = weight.len() / kernel;
        Self {
            weight,
            bias: parameters[1].values,
            gain: parameters[2].values,
            shift: parameters[3].values,
            hop: stride * channels,
            input: vec![zero; (length + 2 * padding) * channels],
            unpadded: padding * channels..(padding + length) * channels,
            normal: vec![[zero; CHANNELS]; steps(length, geometry)],
            slope: vec![[zero; CHANNELS]; steps(length, geometry)],
            inverse_sd: [zero; GROUPS],
            sums: vec![[zero; CHANNELS]; weight.len() + 3],
        }
    }

    #[inline(always)]
    fn forward(&mut self, s: S, out: &mut [V<S>]) {
        let zero = V::splat(s, 0.0);
        let mut means = [zero; GROUPS];
        for (step, normal) in self.normal.iter_mut().enumerate() {
            let mut sums = [zero; CHANNELS];
            for (x, weights) in self.input[step * self.hop..].iter().zip(self.weight) {
                for (sum, &weight) in sums.iter_mut().zip(weights) {
                    *sum = x.mul_add(V::splat(s, weight), *sum);
                }
            }
            for channel in 0..CHANNELS {
                normal[channel] = sums[channel] + self.bias[channel];
                means[channel / 2] += normal[channel];
            }
        }
        let share = 0.5 / self.normal.len() as f32;
        let mut squares = [zero; GROUPS];
        for normal in &mut self.normal {
            for channel in 0..CHANNELS {
                normal[channel] = normal[channel] - means[channel / 2] * share;
                squares[channel / 2] += normal[channel] * normal[channel];
            }
        }
        for (inverse, square) in self.inverse_sd.iter_mut().zip(squares) {
            *inverse = V::splat(s, 1.0) / (square * share + EPSILON).sqrt();
        }
        for ((normal, slope), out) in
            self.normal.iter_mut().zip(&mut self.slope).zip(out.chunks_exact_mut(CHANNELS))
        {
            for channel in 0..CHANNELS {
                normal[channel] = normal[channel] * self.inverse_sd[channel / 2];
                (out[channel], slope[channel]) =
                    (normal[channel] * self.gain[channel] + self.shift[channel]).gelu();
            }
        }
    }

    /// Adds to the parameters' gradients. With `pass_on`, leaves the input's gradient in its place.
    #[inline(always)]
    fn backward(&mut self, s: S, gradient: &[V<S>], pass_on: bool) {
        let zero = V::splat(s, 0.0);
        let (of_weight, rest) = self.sums.split_at_mut(self.weight.len());
        let [of_bias, of_gain, of_shift] = rest else { unreachable!("`new` adds three rows") };
        let (mut means, mut slopes) = ([zero; GROUPS], [zero; GROUPS]);
        for ((slope, normal), gradient) in
            self.slope.iter_mut().zip(&self.normal).zip(gradient.chunks_exact(CHANNELS))
        {
            for channel in 0..CHANNELS {
                let before_gelu = gradient[channel] * slope[channel];
                of_shift[channel] += before_gelu;
                of_gain[channel] += before_gelu * normal[channel];
                slope[channel] = before_gelu * self.gain[channel];
                means[channel / 2] += slope[channel];
                slopes[channel / 2] += slope[channel] * normal[channel];
            }
        }
        let share = 0.5 / self.normal.len() as f32;
        for (slope, normal) in self.slope.iter_mut().zip(&self.normal) {
            for channel in 0..CHANNELS {
                let group = channel / 2;
                slope[channel] = (slope[channel]
                    - normal[channel].mul_add(slopes[group], means[group]) * share)
                    * self.inverse_sd[group];
                of_bias[channel] += slope[channel];
            }
        }
        for (tap, of_weight) in of_weight.iter_mut().enumerate() {
            let mut sums = *of_weight;
            for (step, slope) in self.slope.iter().enumerate() {
                let x = self.input[step * self.hop + tap];
                for (sum, &slope) in sums.iter_mut().zip(slope) {
                    *sum = x.mul_add(slope, *sum);
                }
            }
            *of_weight = sums;
        }
        if pass_on {
            self.input.fill(zero);
            for (step, &slope) in self.slope.iter().enumerate() {
                for (x, weights) in self.input[step * self.hop..].iter_mut().zip(self.weight) {
                    for (slope, &weight) in slope.iter().zip(weights) {
                        *x = slope.mul_add(V::splat(s, weight), *x);
                    }
                }
            }
            self.input[..self.unpadded.start].fill(zero);
            self.input[self.unpadded.end..].fill(zero);
        }
    }
}

/// Copies `rows` by `columns` values across. Inlined, this would become gather instructions, which are slower.
#[inline(never)]
fn transpose(
    from: &[f32],
    from_step: usize,
    to: &mut [f32],
    to_step: usize,
    [rows, columns]: [usize; 2],
) {
    for (row, from) in from.chunks_exact(from_step).take(rows).enumerate() {
        for (to, &value) in to.chunks_exact_mut(to_step).zip(&from[..columns]) {
            to[row] = value;
        }
    }
}

/// Turns up to a register's worth of rows into one register per column.
#[inline(always)]
fn to_lanes<S: Simd>(s: S, rows: &[f32], out: &mut [V<S>], buffer: &mut Vec<f32>) {
    buffer.clear();
    buffer.resize(out.len() * V::<S>::LANES, 0.0);
    transpose(rows, out.len(), buffer, V::<S>::LANES, [rows.len() / out.len(), out.len()]);
    for (out, lanes) in out.iter_mut().zip(buffer.chunks_exact(V::<S>::LANES)) {
        *out = V::load(s, lanes);
    }
}

#[inline(always)]
fn from_lanes<S: Simd>(columns: &[V<S>], rows: &mut [f32], buffer: &mut Vec<f32>) {
    buffer.resize(columns.len() * V::<S>::LANES, 0.0);
    for (column, lanes) in columns.iter().zip(buffer.chunks_exact_mut(V::<S>::LANES)) {
        column.store(lanes);
    }
    let count = rows.len() / columns.len();
    transpose(buffer, V::<S>::LANES, rows, columns.len(), [columns.len(), count]);
}

/// What a task does after the forward pass.
enum Then<'a> {
    Store(&'a mut [f32]),
    Differentiate(&'a [f32]),
}

impl Encode {
    /// The length before each layer, and after the last.
    fn lengths(&self, length: usize) -> [usize; 4] {
        let mut lengths = [length; 4];
        (0..3).for_each(|layer| lengths[layer + 1] = steps(lengths[layer], self.0[layer]));
        lengths
    }

    /// Returns the gradients of all parameters, end to end, if it is asked to differentiate.
    #[inline(always)]
    fn run<S: Simd>(
        &self,
        s: S,
        inputs: &[Matrix; 13],
        patches: &[f32],
        mut then: Then,
    ) -> Vec<f32> {
        let lengths = self.lengths(inputs[0].columns);
        let mut layers = Vec::with_capacity(3);
        for layer in 0..3 {
            layers.push(Layer::new(s, &inputs[1 + 4 * layer..], lengths[layer], self.0[layer]));
        }
        let (mut out, mut buffer) = (vec![V::splat(s, 0.0); lengths[3] * CHANNELS], Vec::new());
        for (group, patches) in patches.chunks(V::<S>::LANES * lengths[0]).enumerate() {
            let start = group * V::<S>::LANES * out.len();
            let rows = start..start + patches.len() / lengths[0] * out.len();
            let Layer { input, unpadded, .. } = &mut layers[0];
            to_lanes(s, patches, &mut input[unpadded.clone()], &mut buffer);
            for layer in 0..3 {
                let (done, later) = layers.split_at_mut(layer + 1);
                done[layer].forward(
                    s,
                    later
                        .first_mut()
                        .map_or(&mut out[..], |next| &mut next.input[next.unpadded.clone()]),
                );
            }
            match &mut then {
                Then::Store(values) => from_lanes(&out, &mut values[rows], &mut buffer),
                Then::Differentiate(gradient) => {
                    to_lanes(s, &gradient[rows], &mut out, &mut buffer);
                    for layer in (0..3).rev() {
                        let (earlier, later) = layers.split_at_mut(layer + 1);
                        earlier[layer].backward(
                            s,
                            later
                                .first()
                                .map_or(&out[..], |next| &next.input[next.unpadded.clone()]),
                            layer > 0,
                        );
                    }
                }
            }
        }
        let mut gradients = Vec::new();
        if let Then::Differentiate(_) = then {
            for layer in &layers {
                for sum in layer.sums.as_flattened() {
                    gradients.push(sum.sum());
                }
            }
        }
        gradients
    }
}

impl Kernel<13> for Encode {
    fn plain(&self, [patches, parameters @ ..]: [Tensor<2>; 13]) -> Tensor<2> {
        let count = patches.dims()[0];
        let mut x: Tensor<3> = patches.detach().unsqueeze_dim(1);
        for (&[kernel, stride, padding], parameters) in self.0.iter().zip(parameters.chunks(4)) {
            let weight =
                parameters[0].clone().reshape([kernel, x.dims()[1], CHANNELS]).swap_dims(0, 2);
            let [bias, gain, shift] =
                [1, 2, 3].map(|at| parameters[at].clone().reshape([1, CHANNELS, 1]));
            let convolved =
                module::conv1d(x, weight, None, ConvOptions::new([stride], [padding], [1], 1))
                    + bias;
            let steps = convolved.dims()[2];
            let groups = convolved.reshape([count, GROUPS, 2 * steps]);
            let centred = groups.clone() - groups.mean_dim(2);
            let normal = centred.clone() / (centred.square().mean_dim(2) + EPSILON).sqrt();
            x = activation::gelu(normal.reshape([count, CHANNELS, steps]) * gain + shift);
        }
        x.swap_dims(1, 2).flatten(1, 2)
    }

    fn forward(&self, inputs: [Matrix; 13], _: bool) -> Output {
        let (patches, columns) = (inputs[0], self.lengths(inputs[0].columns)[3] * CHANNELS);
        let values = by_rows(patches.rows, columns, TASK_PATCHES, |rows, out| {
            dispatch!(s => self.run(s, &inputs, patches.slice(rows), Then::Store(out)));
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        inputs: [Matrix; 13],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 13],
    ) -> [Gradient; 13] {
        let tasks = inputs[0]
            .values
            .par_chunks(TASK_PATCHES * inputs[0].columns)
            .zip(gradient.values.par_chunks(TASK_PATCHES * gradient.columns));
        let mut all = total(
            tasks
                .map(|(patches, gradient)| dispatch!(s => self.run(s, &inputs, patches, Then::Differentiate(gradient))))
                .collect(),
        );
        std::array::from_fn(|at| {
            if at == 0 {
                Gradient::None
            } else {
                Gradient::Values(all.drain(..inputs[at].values.len()).collect())
            }
        })
    }
}
