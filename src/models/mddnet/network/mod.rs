//! MDDNet (Liu et al.): a temporal transformer beside a squeeze-and-excitation spatial transformer,
//! trained against a classifier of people. Equation numbers are the paper's.
//!
//! - A temporal token is `patch` samples of all channels; the paper's has one.
//! - A spatial token is one channel: the mean over time of learned filters' rectified outputs. The mean
//!   of the raw signal, which equation 5 would take, is zero after a high-pass filter.

use burn::module::Module;
use burn::tensor::{Tensor, activation};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation::{Elu, Relu};
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::nn::kernels::pool::Pool;
use crate::nn::kernels::scale::ScaleGradient;
use crate::nn::layers::{Init, LayerNorm, Linear, Parameter, add_to_each};
use crate::nn::tensor;
use crate::nn::transformer::Block;
use crate::training::classifier::eeg_network::{EegNetwork, Shape, by_time};
use crate::training::step::Step;

/// The length of the spatial encoder's filters.
const FILTER_S: f64 = 0.125;
const MLP_RATIO: usize = 2;

/// A module that the paper's ablation leaves out.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "MddnetModule")]
pub enum Part {
    /// Domain-adversarial learning; without it, the paper's variant 1.
    Adversary,
    /// The temporal encoder; variant 2.
    Temporal,
    /// The spatial encoder; variant 3.
    Spatial,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Config {
    pub patch: usize,
    pub width: usize,
    pub heads: usize,
    pub temporal_blocks: usize,
    pub spatial_blocks: usize,
    pub dropout: f32,
    /// The value that λ rises to.
    pub reversal: f32,
    pub without: Vec<Part>,
}

/// Equations 5 to 7: a weight for each channel, from the means of all channels' tokens.
#[derive(Module, Debug)]
struct Excitation {
    squeeze: Linear,
    excite: Linear,
}

impl Excitation {
    fn forward(&self, x: Tensor<2>, channels: usize) -> Tensor<2> {
        let rows = x.dims()[0];
        let means = x.clone().mean_dim(1).reshape([rows / channels, channels]);
        x * activation::sigmoid(self.excite.forward(self.squeeze.activated(means, Relu)))
            .reshape([rows, 1])
    }
}

/// Equations 1 to 4 over some tokens, with an excitation before each block for the spatial encoder.
#[derive(Module, Debug)]
struct Encoder {
    embed: Linear,
    position: Parameter,
    excitations: Vec<Excitation>,
    blocks: Vec<Block>,
    norm: LayerNorm,
}

impl Encoder {
    fn new(
        config: &Config,
        inputs: usize,
        tokens: usize,
        [blocks, excitations]: [usize; 2],
        init: &mut Init,
    ) -> Self {
        let (width, squeezed) = (config.width, tokens.div_ceil(2));
        let excitation = |_| Excitation {
            squeeze: Linear::scaled(tokens, squeezed, init),
            excite: Linear::scaled(squeezed, tokens, init),
        };
        Self {
            excitations: (0..excitations).map(excitation).collect(),
            embed: Linear::new(inputs, width, (inputs as f32).sqrt().recip(), init),
            position: init.normal([tokens, width], 0.1),
            blocks: (0..blocks)
                .map(|_| Block::new(width, MLP_RATIO * width, config.heads, Elu, init))
                .collect(),
            norm: LayerNorm::new(width, init),
        }
    }

    fn forward(&self, embedded: Tensor<2>, dropout: f32, step: &mut Step) -> Tensor<2> {
        let tokens = self.position.val().dims()[0];
        let mut x = add_to_each(embedded, self.position.val());
        for (depth, block) in self.blocks.iter().enumerate() {
            x = self
                .excitations
                .get(depth)
                .into_iter()
                .fold(x, |x, excitation| excitation.forward(x, tokens));
            x = block.forward(x, tokens, &mut |branch| step.dropout(branch, dropout));
        }
        self.norm.forward(Pool(tokens).apply([x]))
    }
}

/// Two linear layers: the label predictor (equation 10), or the domain classifier (11).
#[derive(Module, Debug)]
struct Head {
    hidden: Linear,
    out: Linear,
}

impl Head {
    fn forward(&self, features: Tensor<2>) -> Tensor<2> {
        self.out.forward(self.hidden.activated(features, Elu))
    }
}

#[derive(Module, Debug)]
pub struct Mddnet {
    temporal: Option<Encoder>,
    spatial: Option<Encoder>,
    label: Head,
    domain: Option<Head>,
    #[module(skip)]
    config: Config,
    #[module(skip)]
    shape: Shape,
}

/// The strength of the reversal, from 0 to 1 as training goes from 0 to 1.
fn ramp(progress: f64) -> f32 {
    (2.0 / (1.0 + (-10.0 * progress).exp()) - 1.0) as f32
}

fn filter_samples(shape: Shape) -> usize {
    ((FILTER_S * shape.rate_hz).round() as usize).clamp(1, shape.samples)
}

impl EegNetwork for Mddnet {
    type Config = Config;
    /// For the temporal and the spatial encoder.
    type Input = [Option<Tensor<2>>; 2];

    fn new(config: &Config, shape: Shape, init: &mut Init) -> Result<Self, String> {
        if config.patch > shape.samples {
            return Err(format!("`patch` is longer than a window of {} samples", shape.samples));
        }
        let (has, steps) = (|part| !config.without.contains(&part), shape.samples / config.patch);
        let temporal = has(Part::Temporal).then(|| {
            Encoder::new(
                config,
                shape.channels * config.patch,
                steps,
                [config.temporal_blocks, 0],
                init,
            )
        });
        let spatial = has(Part::Spatial).then(|| {
            Encoder::new(
                config,
                filter_samples(shape),
                shape.channels,
                [config.spatial_blocks; 2],
                init,
            )
        });
        let features = config.width * temporal.iter().chain(&spatial).count();
        let mut head = |classes| Head {
            hidden: Linear::scaled(features, config.width, init),
            out: Linear::scaled(config.width, classes, init),
        };
        Ok(Self {
            temporal,
            spatial,
            label: head(2),
            domain: has(Part::Adversary).then(|| head(shape.people)),
            config: config.clone(),
            shape,
        })
    }

    fn input(&self, windows: &[f32]) -> Self::Input {
        let (Shape { channels, samples, .. }, patch, filter) =
            (self.shape, self.config.patch, filter_samples(self.shape));
        let device = self.label.out.devices()[0].clone().without_autodiff();
        let pieces = || {
            windows
                .chunks_exact(samples)
                .map(|signal| &signal[..samples / filter * filter])
                .collect::<Vec<_>>()
                .concat()
        };
        [
            self.temporal.as_ref().map(|_| {
                tensor(
                    by_time(windows, self.shape, samples / patch, patch),
                    channels * patch,
                    &device,
                )
            }),
            self.spatial.as_ref().map(|_| tensor(pieces(), filter, &device)),
        ]
    }

    /// Equation 8.
    fn features(&mut self, [by_time, by_channel]: Self::Input, step: &mut Step) -> Tensor<2> {
        let (dropout, pieces) =
            (self.config.dropout, self.shape.samples / filter_samples(self.shape));
        let temporal = self
            .temporal
            .as_ref()
            .zip(by_time)
            .map(|(encoder, x)| (encoder, encoder.embed.forward(x)));
        let spatial =
            self.spatial.as_ref().zip(by_channel).map(|(encoder, x)| {
                (encoder, Pool(pieces).apply([encoder.embed.activated(x, Relu)]))
            });
        Tensor::cat(
            temporal
                .into_iter()
                .chain(spatial)
                .map(|(encoder, tokens)| encoder.forward(tokens, dropout, step))
                .collect(),
            1,
        )
    }

    fn logits(&self, features: Tensor<2>, step: &mut Step) -> Tensor<2> {
        self.label.forward(step.dropout(features, self.config.dropout))
    }

    /// Equations 13 to 16: the domain classifier descends its loss, and the encoders climb it.
    fn penalty(&self, features: Tensor<2>, people: Vec<u32>, step: &mut Step) -> Option<Tensor<2>> {
        let logits = self
            .domain
            .as_ref()?
            .forward(ScaleGradient(-self.config.reversal * ramp(step.progress)).apply([features]));
        step.tally.add_accuracy("domain_accuracy", &argmax(&logits), &people);
        Some(step.term("domain_loss", CrossEntropy::new(people).apply([logits])))
    }
}

#[cfg(test)]
mod tests;
