//! Layers with parameters. Their starting values come from a seeded stream, never from the device.

use burn::module::{Module, Param};
use burn::tensor::{Device, Tensor};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::kernels::Kernel;
use super::kernels::activation::Activation;
use super::kernels::batch_norm::BatchNormalise;
use super::kernels::gather::Gather;
use super::kernels::linear::{Dense, Residual};
use super::kernels::norm::Normalise;
use super::kernels::patch_encoder::{CHANNELS, Encode, Geometry};
use super::peers::Shard;
use super::values;
use crate::base::hash::Random;

pub type Parameter = Param<Tensor<2>>;

/// Makes parameters.
pub struct Init {
    pub random: Random,
    pub device: Device,
}

impl Init {
    fn filled(
        &mut self,
        [rows, columns]: [usize; 2],
        mut value: impl FnMut(&mut Random) -> f32,
    ) -> Parameter {
        Param::from_tensor(super::tensor(
            (0..rows * columns).map(|_| value(&mut self.random)).collect(),
            columns,
            &self.device,
        ))
    }

    pub fn constant(&mut self, shape: [usize; 2], value: f32) -> Parameter {
        self.filled(shape, |_| value)
    }

    /// Normal values, cut at twice their spread.
    pub fn normal(&mut self, shape: [usize; 2], sd: f32) -> Parameter {
        self.filled(shape, |random| {
            sd * std::iter::repeat_with(|| random.sample::<f32, _>(StandardNormal))
                .find(|z| z.abs() < 2.0)
                .unwrap_or(0.0)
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
#[derive(Module, Debug)]
pub struct Linear {
    weight: Parameter,
    bias: Parameter,
}

impl Linear {
    pub fn new(inputs: usize, outputs: usize, sd: f32, init: &mut Init) -> Self {
        Self { weight: init.normal([inputs, outputs], sd), bias: init.constant([1, outputs], 0.0) }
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

    /// Queries, keys and values side by side. A bias on the keys changes no attention, so its gradient is rounding error,
    /// which Adam would turn into full steps. It is left out.
    pub fn for_attention(&self, x: Tensor<2>) -> Tensor<2> {
        let outputs = self.bias.val().dims()[1];
        let kept = super::tensor(
            (0..outputs).map(|at| f32::from(3 * at / outputs != 1)).collect(),
            outputs,
            &x.device(),
        );
        Dense(Activation::Identity).apply([x, self.weight.val(), self.bias.val() * kept])
    }

    pub fn activated(&self, x: Tensor<2>, activation: Activation) -> Tensor<2> {
        Dense(activation).apply([x, self.weight.val(), self.bias.val()])
    }

    /// `skip + keep · scale ⊙ self(x)`, where `keep` has a factor for each row.
    pub fn forward_residual(
        &self,
        x: Tensor<2>,
        scale: &Parameter,
        skip: Tensor<2>,
        keep: Option<Vec<f32>>,
    ) -> Tensor<2> {
        Residual { keep }.apply([x, self.weight.val(), self.bias.val(), scale.val(), skip])
    }
}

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

/// Normalises each column: by the batch while learning, and else by running averages.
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
        let [gain, bias, mean, variance] =
            [1.0, 0.0, 0.0, 1.0].map(|value| init.constant([1, width], value));
        Self {
            gain,
            bias,
            mean: mean.set_require_grad(false),
            variance: variance.set_require_grad(false),
        }
    }

    /// Each process normalises by its own shard, and the running averages take the mean over all.
    pub fn forward(&mut self, x: Tensor<2>, learning: Option<&Shard>) -> Tensor<2> {
        let [mean, variance] = [&self.mean, &self.variance].map(|running| values(running.val()));
        let Some(shard) = learning else {
            return BatchNormalise { mean, variance, of_batch: false }.apply([
                x,
                self.gain.val(),
                self.bias.val(),
            ]);
        };
        let (batch, rows) = (BatchNormalise::of_batch(&x), x.dims()[0] as f32);
        let unbiased = rows / (rows - 1.0).max(1.0);
        for (running, old, new, factor) in [
            (&mut self.mean, mean, &batch.mean, 1.0),
            (&mut self.variance, variance, &batch.variance, unbiased),
        ] {
            let new =
                shard.peers.sum(new.iter().map(|value| value * factor * shard.weight()).collect());
            assign(
                running,
                old.into_iter()
                    .zip(new)
                    .map(|(old, new)| old + Self::MOMENTUM * (new - old))
                    .collect(),
            );
        }
        batch.apply([x, self.gain.val(), self.bias.val()])
    }
}

#[derive(Module, Debug)]
struct Convolution {
    weight: Parameter,
    bias: Parameter,
    gain: Parameter,
    shift: Parameter,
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
        let layer = |([kernel, ..], channels): (Geometry, usize)| {
            let bound = ((kernel * channels) as f32).sqrt().recip();
            Convolution {
                weight: init.uniform([kernel * channels, CHANNELS], bound),
                bias: init.uniform([1, CHANNELS], bound),
                gain: init.constant([1, CHANNELS], 1.0),
                shift: init.constant([1, CHANNELS], 0.0),
            }
        };
        Self {
            layers: geometry.into_iter().zip([1, CHANNELS, CHANNELS]).map(layer).collect(),
            geometry,
        }
    }

    pub fn forward(&self, patches: Tensor<2>) -> Tensor<2> {
        let mut parameters = self
            .layers
            .iter()
            .flat_map(|layer| [&layer.weight, &layer.bias, &layer.gain, &layer.shift]);
        let input = |at| {
            if at == 0 {
                patches.clone()
            } else {
                parameters.next().expect("there are three layers").val()
            }
        };
        Encode(self.geometry).apply(std::array::from_fn(input))
    }
}

/// Adds the same rows to each sequence of as many rows.
pub fn add_to_each(sequences: Tensor<2>, rows: Tensor<2>) -> Tensor<2> {
    let ([count, _], [length, _]) = (sequences.dims(), rows.dims());
    Gather((0..count as u32).map(|row| [Some(row), Some(row % length as u32)]).collect())
        .apply([sequences, rows])
}

/// Each row divided by its length.
pub fn unit_rows(x: Tensor<2>) -> Tensor<2> {
    x.clone() / (x.square().sum_dim(1) + 1e-12).sqrt()
}
