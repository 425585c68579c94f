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
const GROUP_CHANNELS: usize = CHANNELS / GROUPS;
const LAYERS: usize = 3;
/// A layer's weight, bias, gain and shift.
const LAYER_INPUTS: usize = 4;
/// The patches, then each layer's parameters.
const INPUTS: usize = 1 + LAYERS * LAYER_INPUTS;
const TASK_PATCHES: usize = 8 * MAX_LANES;

/// A convolution's kernel size, stride and padding.
pub type Geometry = [usize; 3];

/// `x = gelu(group_norm(convolve(x, weight) + bias) ⊙ gain + shift)`, three times over.
///
/// # Shapes
/// Patches `[patches, length]`, which get no gradient; then for each layer its weight
/// `[kernel * input channels, 8]`, and its bias, gain and shift, each `[1, 8]`.
/// The output is `[patches, steps * 8]`, step after step.
#[derive(Debug, Clone)]
pub struct Encode(pub [Geometry; LAYERS]);

/// One layer's parameters and activations for a register of patches. Activations are by step, then
/// channel.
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
    /// The convolution's output, which is then normalised in place.
    normal: Vec<[V<S>; CHANNELS]>,
    /// GELU's derivative, and then, in the backward pass, the gradient at each stage.
    slope: Vec<[V<S>; CHANNELS]>,
    inverse_sd: [V<S>; GROUPS],
    /// The gradients of the weight's rows, then of bias, gain and shift, still by lane.
    sums: Vec<[V<S>; CHANNELS]>,
}

/// The length of a convolution's output.
fn steps(length: usize, [kernel, stride, padding]: Geometry) -> usize {
    (length + 2 * padding - kernel) / stride + 1
}

impl<'a, S: Simd> Layer<'a, S> {
    #[inline(always)]
    fn new(s: S, parameters: &[Matrix<'a>], length: usize, geometry: Geometry) -> Self {
        let zero = V::splat(s, 0.0);
        let [kernel, stride, padding] = geometry;
        let (weight, _) = parameters[0].values.as_chunks();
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

    /// What one value counts for in the mean of its group.
    #[inline(always)]
    fn share(&self) -> f32 {
        1.0 / GROUP_CHANNELS as f32 / self.normal.len() as f32
    }

    #[inline(always)]
    fn forward(&mut self, s: S, out: &mut [V<S>]) {
        let group_sums = self.convolve(s);
        self.centre(s, group_sums);
        self.activate(out);
    }

    /// Fills `normal`, and returns the sum of each group.
    #[inline(always)]
    fn convolve(&mut self, s: S) -> [V<S>; GROUPS] {
        let zero = V::splat(s, 0.0);
        let mut group_sums = [zero; GROUPS];

        for (step, normal) in self.normal.iter_mut().enumerate() {
            let mut sums = [zero; CHANNELS];
            for (x, weights) in self.input[step * self.hop..].iter().zip(self.weight) {
                for (sum, &weight) in sums.iter_mut().zip(weights) {
                    *sum = x.mul_add(V::splat(s, weight), *sum);
                }
            }

            for channel in 0..CHANNELS {
                normal[channel] = sums[channel] + self.bias[channel];
                group_sums[channel / GROUP_CHANNELS] += normal[channel];
            }
        }
        group_sums
    }

    /// Takes each group's mean out of `normal`, and finds its spread.
    #[inline(always)]
    fn centre(&mut self, s: S, group_sums: [V<S>; GROUPS]) {
        let share = self.share();
        let mut squares = [V::splat(s, 0.0); GROUPS];
        for normal in &mut self.normal {
            for (channel, normal) in normal.iter_mut().enumerate() {
                let group = channel / GROUP_CHANNELS;
                *normal = *normal - group_sums[group] * share;
                squares[group] += *normal * *normal;
            }
        }

        for (inverse, square) in self.inverse_sd.iter_mut().zip(squares) {
            *inverse = V::splat(s, 1.0) / (square * share + EPSILON).sqrt();
        }
    }

    /// Divides `normal` by its spread, and writes the layer's output and GELU's slopes.
    #[inline(always)]
    fn activate(&mut self, out: &mut [V<S>]) {
        let steps = self.normal.iter_mut().zip(&mut self.slope);
        for ((normal, slope), out) in steps.zip(out.chunks_exact_mut(CHANNELS)) {
            for channel in 0..CHANNELS {
                normal[channel] = normal[channel] * self.inverse_sd[channel / GROUP_CHANNELS];
                let before_gelu = normal[channel] * self.gain[channel] + self.shift[channel];
                (out[channel], slope[channel]) = before_gelu.gelu();
            }
        }
    }

    /// Adds to the parameters' gradients. With `pass_on`, leaves the input's gradient in its place.
    #[inline(always)]
    fn backward(&mut self, s: S, gradient: &[V<S>], pass_on: bool) {
        self.norm_backward(s, gradient);
        self.add_weight_gradient();
        if pass_on {
            self.replace_input_by_gradient(s);
        }
    }

    /// Goes back through GELU and GroupNorm. Leaves the gradient of the convolution's output in
    /// `slope`, and adds to those of bias, gain and shift.
    #[inline(always)]
    fn norm_backward(&mut self, s: S, gradient: &[V<S>]) {
        let share = self.share();
        let [of_bias, of_gain, of_shift] = &mut self.sums[self.weight.len()..] else {
            unreachable!("`new` adds three rows")
        };

        let mut group_sums = [V::splat(s, 0.0); GROUPS];
        let mut group_products = [V::splat(s, 0.0); GROUPS];
        let steps = self.slope.iter_mut().zip(&self.normal);
        for ((slope, normal), gradient) in steps.zip(gradient.chunks_exact(CHANNELS)) {
            for channel in 0..CHANNELS {
                let before_gelu = gradient[channel] * slope[channel];
                of_shift[channel] += before_gelu;
                of_gain[channel] += before_gelu * normal[channel];

                let group = channel / GROUP_CHANNELS;
                slope[channel] = before_gelu * self.gain[channel];
                group_sums[group] += slope[channel];
                group_products[group] += slope[channel] * normal[channel];
            }
        }

        // Shifting or stretching a group changes no output, so those two parts are taken out.
        for (slope, normal) in self.slope.iter_mut().zip(&self.normal) {
            for channel in 0..CHANNELS {
                let group = channel / GROUP_CHANNELS;
                let common = normal[channel].mul_add(group_products[group], group_sums[group]);
                slope[channel] = (slope[channel] - common * share) * self.inverse_sd[group];
                of_bias[channel] += slope[channel];
            }
        }
    }

    #[inline(always)]
    fn add_weight_gradient(&mut self) {
        for (tap, of_weight) in self.sums[..self.weight.len()].iter_mut().enumerate() {
            let mut sums = *of_weight;
            for (step, slope) in self.slope.iter().enumerate() {
                let x = self.input[step * self.hop + tap];
                for (sum, &slope) in sums.iter_mut().zip(slope) {
                    *sum = x.mul_add(slope, *sum);
                }
            }
            *of_weight = sums;
        }
    }

    #[inline(always)]
    fn replace_input_by_gradient(&mut self, s: S) {
        let zero = V::splat(s, 0.0);
        self.input.fill(zero);
        for (step, &slope) in self.slope.iter().enumerate() {
            for (x, weights) in self.input[step * self.hop..].iter_mut().zip(self.weight) {
                for (slope, &weight) in slope.iter().zip(weights) {
                    *x = slope.mul_add(V::splat(s, weight), *x);
                }
            }
        }

        // The next register of patches needs zeros at both ends again.
        self.input[..self.unpadded.start].fill(zero);
        self.input[self.unpadded.end..].fill(zero);
    }
}

/// Copies `rows` by `columns` values across. Inlined, this would become gather instructions, which
/// are slower.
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

/// The reverse of [`to_lanes`].
#[inline(always)]
fn from_lanes<S: Simd>(columns: &[V<S>], rows: &mut [f32], buffer: &mut Vec<f32>) {
    buffer.resize(columns.len() * V::<S>::LANES, 0.0);
    for (column, lanes) in columns.iter().zip(buffer.chunks_exact_mut(V::<S>::LANES)) {
        column.store(lanes);
    }

    let count = rows.len() / columns.len();
    transpose(buffer, V::<S>::LANES, rows, columns.len(), [columns.len(), count]);
}

/// Runs the layers in turn. Each writes the next one's input, and the last writes `out`.
#[inline(always)]
fn forward_layers<S: Simd>(s: S, layers: &mut [Layer<S>], out: &mut [V<S>]) {
    for layer in 0..LAYERS {
        let (done, later) = layers.split_at_mut(layer + 1);
        let out = match later.first_mut() {
            Some(next) => &mut next.input[next.unpadded.clone()],
            None => &mut *out,
        };
        done[layer].forward(s, out);
    }
}

/// Goes back through the layers. Each finds its output's gradient in place of the next one's input.
#[inline(always)]
fn backward_layers<S: Simd>(s: S, layers: &mut [Layer<S>], of_out: &[V<S>]) {
    for layer in (0..LAYERS).rev() {
        let (earlier, later) = layers.split_at_mut(layer + 1);
        let gradient = match later.first() {
            Some(next) => &next.input[next.unpadded.clone()],
            None => of_out,
        };
        earlier[layer].backward(s, gradient, layer > 0);
    }
}

/// What a task does after the forward pass.
enum Then<'a> {
    Store(&'a mut [f32]),
    Differentiate(&'a [f32]),
}

impl Encode {
    /// The length before each layer, and after the last.
    fn lengths(&self, length: usize) -> [usize; LAYERS + 1] {
        let mut lengths = [length; LAYERS + 1];
        for layer in 0..LAYERS {
            lengths[layer + 1] = steps(lengths[layer], self.0[layer]);
        }
        lengths
    }

    /// Returns the gradients of all parameters, end to end, if it is asked to differentiate.
    #[inline(always)]
    fn run<S: Simd>(
        &self,
        s: S,
        inputs: &[Matrix; INPUTS],
        patches: &[f32],
        mut then: Then,
    ) -> Vec<f32> {
        let lengths = self.lengths(inputs[0].columns);
        let mut layers = Vec::with_capacity(LAYERS);
        for layer in 0..LAYERS {
            let parameters = &inputs[1 + LAYER_INPUTS * layer..];
            layers.push(Layer::new(s, parameters, lengths[layer], self.0[layer]));
        }

        let mut out = vec![V::splat(s, 0.0); lengths[LAYERS] * CHANNELS];
        let mut buffer = Vec::new();
        for (register, patches) in patches.chunks(V::<S>::LANES * lengths[0]).enumerate() {
            let Layer { input, unpadded, .. } = &mut layers[0];
            to_lanes(s, patches, &mut input[unpadded.clone()], &mut buffer);
            forward_layers(s, &mut layers, &mut out);

            let start = register * V::<S>::LANES * out.len();
            let own = start..start + patches.len() / lengths[0] * out.len();
            match &mut then {
                Then::Store(values) => from_lanes(&out, &mut values[own], &mut buffer),
                Then::Differentiate(gradient) => {
                    to_lanes(s, &gradient[own], &mut out, &mut buffer);
                    backward_layers(s, &mut layers, &out);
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

/// One layer in Burn's operations, on `[patches, channels, steps]`.
fn plain_layer(x: Tensor<3>, parameters: &[Tensor<2>], geometry: Geometry) -> Tensor<3> {
    let [kernel, stride, padding] = geometry;
    let [count, channels, _] = x.dims();
    let weight = parameters[0].clone().reshape([kernel, channels, CHANNELS]).swap_dims(0, 2);
    let [bias, gain, shift] = [1, 2, 3].map(|at| parameters[at].clone().reshape([1, CHANNELS, 1]));

    let options = ConvOptions::new([stride], [padding], [1], 1);
    let convolved = module::conv1d(x, weight, None, options) + bias;
    let steps = convolved.dims()[2];

    let groups = convolved.reshape([count, GROUPS, GROUP_CHANNELS * steps]);
    let centred = groups.clone() - groups.mean_dim(2);
    let normal = centred.clone() / (centred.square().mean_dim(2) + EPSILON).sqrt();
    activation::gelu(normal.reshape([count, CHANNELS, steps]) * gain + shift)
}

impl Kernel<INPUTS> for Encode {
    fn plain(&self, [patches, parameters @ ..]: [Tensor<2>; INPUTS]) -> Tensor<2> {
        let mut x: Tensor<3> = patches.detach().unsqueeze_dim(1);
        for (&geometry, parameters) in self.0.iter().zip(parameters.chunks(LAYER_INPUTS)) {
            x = plain_layer(x, parameters, geometry);
        }
        x.swap_dims(1, 2).flatten(1, 2)
    }

    fn forward(&self, inputs: [Matrix; INPUTS], _: bool) -> Output {
        let patches = inputs[0];
        let columns = self.lengths(patches.columns)[LAYERS] * CHANNELS;

        let values = by_rows(patches.rows, columns, TASK_PATCHES, |rows, out| {
            dispatch!(s => self.run(s, &inputs, patches.slice(rows), Then::Store(out)));
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        inputs: [Matrix; INPUTS],
        _: &[f32],
        gradient: Matrix,
        _: [bool; INPUTS],
    ) -> [Gradient; INPUTS] {
        let patches = inputs[0].values.par_chunks(TASK_PATCHES * inputs[0].columns);
        let gradients = gradient.values.par_chunks(TASK_PATCHES * gradient.columns);
        let parts = patches.zip(gradients).map(|(patches, gradient)| {
            dispatch!(s => self.run(s, &inputs, patches, Then::Differentiate(gradient)))
        });
        let mut all = total(parts.collect());

        let mut found = [const { Gradient::None }; INPUTS];
        for (found, parameter) in found.iter_mut().zip(&inputs).skip(1) {
            *found = Gradient::Values(all.drain(..parameter.values.len()).collect());
        }
        found
    }
}
