//! Layers with parameters. Their starting values come from a seeded stream, never from the device.

use burn::module::{Module, Param};
use burn::tensor::{Device, Tensor};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::kernels::Kernel;
use super::kernels::activation::Activation;
use super::kernels::attention::Attend;
use super::kernels::batch_norm::BatchNormalise;
use super::kernels::bf16::{Bf16, Mlp, Precision};
use super::kernels::gather::Gather;
use super::kernels::linear::{Dense, Residual};
use super::kernels::norm::Normalise;
use super::kernels::patch_encoder::{CHANNELS, Encode, Geometry};
use super::peers::Shard;
use super::values;
use crate::base::hash::Random;

pub type Parameter = Param<Tensor<2>>;

/// Makes parameters. All draw on one stream, so the order in which they are made sets their values.
pub struct Init {
    pub random: Random,
    pub device: Device,
    /// The width of a classifier's last layer: one for each class, or one for a score.
    pub outputs: usize,
    /// That of the layers' products.
    pub precision: Precision,
}

impl Init {
    /// With the outputs of two classes, in 32 bits.
    pub fn new(random: Random, device: Device) -> Self {
        Self { random, device, outputs: 2, precision: Precision::F32 }
    }

    fn filled(
        &mut self,
        [rows, columns]: [usize; 2],
        mut value: impl FnMut(&mut Random) -> f32,
    ) -> Parameter {
        let values = (0..rows * columns).map(|_| value(&mut self.random)).collect();
        Param::from_tensor(super::tensor(values, columns, &self.device))
    }

    pub fn constant(&mut self, shape: [usize; 2], value: f32) -> Parameter {
        self.filled(shape, |_| value)
    }

    /// Normal values, cut at twice their spread.
    pub fn normal(&mut self, shape: [usize; 2], sd: f32) -> Parameter {
        self.filled(shape, |random| {
            loop {
                let z: f32 = random.sample(StandardNormal);
                if z.abs() < 2.0 {
                    return sd * z;
                }
            }
        })
    }

    pub fn uniform(&mut self, shape: [usize; 2], bound: f32) -> Parameter {
        self.filled(shape, |random| random.random_range(-bound..bound))
    }

    /// State that is stored with the weights, and that no gradient changes.
    pub fn buffer(&mut self, shape: [usize; 2]) -> Parameter {
        self.constant(shape, 0.0).set_require_grad(false)
    }
}

/// Gives a parameter new values of the same shape.
pub fn assign(parameter: &mut Parameter, values: Vec<f32>) {
    *parameter = parameter.clone().map(|old| {
        super::tensor(values, old.dims()[1], &old.device()).set_require_grad(old.is_require_grad())
    });
}

/// `x · weight + bias`.
///
/// # Shapes
/// `[rows, inputs]` to `[rows, outputs]`.
#[derive(Module, Debug)]
pub struct Linear {
    weight: Parameter,
    bias: Parameter,
    #[module(skip)]
    precision: Precision,
}

impl Linear {
    pub fn new(inputs: usize, outputs: usize, sd: f32, init: &mut Init) -> Self {
        Self {
            weight: init.normal([inputs, outputs], sd),
            bias: init.constant([1, outputs], 0.0),
            precision: init.precision,
        }
    }

    /// With weights about as wide as PyTorch's.
    pub fn scaled(inputs: usize, outputs: usize, init: &mut Init) -> Self {
        Self::new(inputs, outputs, (2.0 * inputs as f32).sqrt().recip(), init)
    }

    pub fn with_bias(mut self, bias: f32) -> Self {
        let outputs = self.bias.val().dims()[1];
        assign(&mut self.bias, vec![bias; outputs]);
        self
    }

    pub fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        self.activated(x, Activation::Identity)
    }

    /// Queries, keys and values side by side. A bias on the keys changes no attention, so its
    /// gradient is rounding error, which Adam would turn into full steps. It is left out.
    fn for_attention(&self, x: Tensor<2>) -> Tensor<2> {
        let outputs = self.bias.val().dims()[1];
        let is_key = |column: usize| 3 * column / outputs == 1;
        let kept = (0..outputs).map(|column| f32::from(!is_key(column))).collect();
        let kept = super::tensor(kept, outputs, &x.device());

        let inputs = [x, self.weight.val(), self.bias.val() * kept];
        self.precision.apply(Dense(Activation::Identity), inputs)
    }

    /// Self-attention on the queries, keys and values that this layer gives.
    pub fn attend(&self, x: Tensor<2>, attention: Attend) -> Tensor<2> {
        self.precision.apply(attention, [self.for_attention(x)])
    }

    pub fn activated(&self, x: Tensor<2>, activation: Activation) -> Tensor<2> {
        self.precision.apply(Dense(activation), [x, self.weight.val(), self.bias.val()])
    }

    /// `skip + keep · scale ⊙ self(x)`, where `keep` has a factor for each row.
    pub fn forward_residual(
        &self,
        x: Tensor<2>,
        scale: &Parameter,
        skip: Tensor<2>,
        keep: Option<Vec<f32>>,
    ) -> Tensor<2> {
        let inputs = [x, self.weight.val(), self.bias.val(), scale.val(), skip];
        self.precision.apply(Residual { keep }, inputs)
    }

    /// [`Self::forward_residual`] of `gelu(up(x))`.
    pub fn mlp_residual(
        &self,
        up: &Self,
        x: Tensor<2>,
        scale: &Parameter,
        skip: Tensor<2>,
        keep: Option<Vec<f32>>,
    ) -> Tensor<2> {
        if self.precision == Precision::F32 {
            return self.forward_residual(up.activated(x, Activation::Gelu), scale, skip, keep);
        }

        let [up_weight, up_bias, weight, bias, scale] =
            [&up.weight, &up.bias, &self.weight, &self.bias, scale].map(Param::val);
        let kernel = Bf16(Mlp(Dense(Activation::Gelu), Residual { keep }));
        kernel.apply([x, up_weight, up_bias, weight, bias, scale, skip])
    }
}

/// `(x - mean) / sqrt(variance + ε) ⊙ gain + bias`, with the mean and variance of each row.
///
/// # Shapes
/// `[rows, width]` to the same.
#[derive(Module, Debug)]
pub struct LayerNorm {
    gain: Parameter,
    bias: Parameter,
}

impl LayerNorm {
    pub fn new(width: usize, init: &mut Init) -> Self {
        Self { gain: init.constant([1, width], 1.0), bias: init.constant([1, width], 0.0) }
    }

    pub fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        Normalise.apply([x, self.gain.val(), self.bias.val()])
    }
}

/// `(x - mean) / sqrt(variance + ε) ⊙ gain + bias`, with the mean and variance of each column: the
/// batch's while learning, and else running averages.
///
/// # Shapes
/// `[rows, width]` to the same.
#[derive(Module, Debug)]
pub struct BatchNorm {
    gain: Parameter,
    bias: Parameter,
    mean: Parameter,
    variance: Parameter,
}

impl BatchNorm {
    const MOMENTUM: f32 = 0.1;

    pub fn new(width: usize, init: &mut Init) -> Self {
        Self {
            gain: init.constant([1, width], 1.0),
            bias: init.constant([1, width], 0.0),
            mean: init.buffer([1, width]),
            variance: init.constant([1, width], 1.0).set_require_grad(false),
        }
    }

    /// Each process normalises by its own shard, and the running averages take the mean over all.
    pub fn forward(&mut self, x: Tensor<2>, learning: Option<&Shard>) -> Tensor<2> {
        let Some(shard) = learning else {
            let running = BatchNormalise {
                mean: values(self.mean.val()),
                variance: values(self.variance.val()),
                of_batch: false,
            };
            return running.apply([x, self.gain.val(), self.bias.val()]);
        };

        let batch = BatchNormalise::of_batch(&x);
        let rows = x.dims()[0] as f32;
        let unbiased = rows / (rows - 1.0).max(1.0);
        Self::track(&mut self.mean, &batch.mean, 1.0, shard);
        Self::track(&mut self.variance, &batch.variance, unbiased, shard);

        batch.apply([x, self.gain.val(), self.bias.val()])
    }

    /// Moves a running average towards the mean, over all processes, of `own · factor`.
    fn track(running: &mut Parameter, own: &[f32], factor: f32, shard: &Shard) {
        let share = own.iter().map(|value| value * factor * shard.weight()).collect();
        let latest = shard.peers.sum(share);

        let mut averages = values(running.val());
        for (average, latest) in averages.iter_mut().zip(latest) {
            *average += Self::MOMENTUM * (latest - *average);
        }
        assign(running, averages);
    }
}

/// One layer of a [`PatchEncoder`]: a convolution, and its GroupNorm's gain and shift.
#[derive(Module, Debug)]
struct Convolution {
    weight: Parameter,
    bias: Parameter,
    gain: Parameter,
    shift: Parameter,
}

impl Convolution {
    fn new(kernel: usize, input_channels: usize, init: &mut Init) -> Self {
        let inputs = kernel * input_channels;
        let bound = (inputs as f32).sqrt().recip();
        Self {
            weight: init.uniform([inputs, CHANNELS], bound),
            bias: init.uniform([1, CHANNELS], bound),
            gain: init.constant([1, CHANNELS], 1.0),
            shift: init.constant([1, CHANNELS], 0.0),
        }
    }
}

/// Three convolutions of 8 channels, each followed by GroupNorm (4 groups) and GELU.
///
/// # Shapes
/// `[patches, length]` to `[patches, steps * 8]`.
#[derive(Module, Debug)]
pub struct PatchEncoder {
    layers: Vec<Convolution>,
    #[module(skip)]
    geometry: [Geometry; 3],
}

impl PatchEncoder {
    pub fn new(geometry: [Geometry; 3], init: &mut Init) -> Self {
        let mut layers = Vec::new();
        for ([kernel, ..], input_channels) in geometry.into_iter().zip([1, CHANNELS, CHANNELS]) {
            layers.push(Convolution::new(kernel, input_channels, init));
        }
        Self { layers, geometry }
    }

    pub fn forward(&self, patches: Tensor<2>) -> Tensor<2> {
        let mut inputs = vec![patches];
        for layer in &self.layers {
            inputs.extend([&layer.weight, &layer.bias, &layer.gain, &layer.shift].map(Param::val));
        }
        Encode(self.geometry).apply(inputs.try_into().expect("there are three layers"))
    }
}

/// Adds the same rows to each sequence of as many rows.
pub fn add_to_each(sequences: Tensor<2>, rows: Tensor<2>) -> Tensor<2> {
    let count = sequences.dims()[0] as u32;
    let length = rows.dims()[0] as u32;
    let sources = (0..count).map(|row| [Some(row), Some(row % length)]).collect();
    Gather(sources).apply([sequences, rows])
}

/// Each row divided by its length.
pub fn unit_rows(x: Tensor<2>) -> Tensor<2> {
    x.clone() / (x.square().sum_dim(1) + 1e-12).sqrt()
}
