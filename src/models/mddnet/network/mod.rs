//! MDDNet's encoders and heads.
//!
//! # Shapes
//! - input: see [`Input`]
//! - tokens: `[windows * tokens, width]`, with a token for each patch or each channel
//! - features: `[windows, width]` from each encoder, side by side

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
pub enum Ablation {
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
    pub without: Vec<Ablation>,
}

impl Config {
    pub fn has(&self, part: Ablation) -> bool {
        !self.without.contains(&part)
    }
}

/// The same windows, laid out for each encoder that the network has.
pub struct Input {
    /// `[windows * patches, channels * patch]`.
    temporal: Option<Tensor<2>>,
    /// `[windows * channels * pieces, filter]`: each channel in pieces as long as a filter.
    spatial: Option<Tensor<2>>,
}

/// Equations 5 to 7: a weight for each channel, from the means of all channels' tokens.
#[derive(Module, Debug)]
struct Excitation {
    squeeze: Linear,
    excite: Linear,
}

impl Excitation {
    fn new(channels: usize, init: &mut Init) -> Self {
        let squeezed = channels.div_ceil(2);
        Self {
            squeeze: Linear::scaled(channels, squeezed, init),
            excite: Linear::scaled(squeezed, channels, init),
        }
    }

    fn forward(&self, x: Tensor<2>, channels: usize) -> Tensor<2> {
        let rows = x.dims()[0];
        let means = x.clone().mean_dim(1).reshape([rows / channels, channels]);
        let weights = activation::sigmoid(self.excite.forward(self.squeeze.activated(means, Relu)));
        x * weights.reshape([rows, 1])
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
    fn temporal(config: &Config, shape: Shape, init: &mut Init) -> Self {
        let inputs = shape.channels * config.patch;
        Self::new(config, inputs, shape.samples / config.patch, config.temporal_blocks, init)
    }

    fn spatial(config: &Config, shape: Shape, init: &mut Init) -> Self {
        let blocks = config.spatial_blocks;
        let excitations = (0..blocks).map(|_| Excitation::new(shape.channels, init)).collect();
        let plain = Self::new(config, filter_samples(shape), shape.channels, blocks, init);
        Self { excitations, ..plain }
    }

    fn new(config: &Config, inputs: usize, tokens: usize, blocks: usize, init: &mut Init) -> Self {
        let width = config.width;
        Self {
            excitations: Vec::new(),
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
            if let Some(excitation) = self.excitations.get(depth) {
                x = excitation.forward(x, tokens);
            }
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
    type Input = Input;

    fn new(config: &Config, shape: Shape, init: &mut Init) -> Result<Self, String> {
        if config.patch > shape.samples {
            return Err(format!("`patch` is longer than a window of {} samples", shape.samples));
        }

        let temporal =
            config.has(Ablation::Temporal).then(|| Encoder::temporal(config, shape, init));
        let spatial = config.has(Ablation::Spatial).then(|| Encoder::spatial(config, shape, init));

        let features = config.width * temporal.iter().chain(&spatial).count();
        let outputs = init.outputs;
        let mut head = |classes| Head {
            hidden: Linear::scaled(features, config.width, init),
            out: Linear::scaled(config.width, classes, init),
        };
        let label = head(outputs);
        let domain = config.has(Ablation::Adversary).then(|| head(shape.people));
        Ok(Self { temporal, spatial, label, domain, config: config.clone(), shape })
    }

    fn input(&self, windows: &[f32]) -> Input {
        let Shape { channels, samples, .. } = self.shape;
        let device = self.label.out.devices()[0].clone().without_autodiff();

        let temporal = self.temporal.is_some().then(|| {
            let patch = self.config.patch;
            let patches = by_time(windows, self.shape, samples / patch, patch);
            tensor(patches, channels * patch, &device)
        });
        let spatial = self.spatial.is_some().then(|| {
            let filter = filter_samples(self.shape);
            let used = samples / filter * filter;
            let signals: Vec<_> = windows.chunks_exact(samples).map(|row| &row[..used]).collect();
            tensor(signals.concat(), filter, &device)
        });
        Input { temporal, spatial }
    }

    /// Equation 8.
    fn features(&mut self, input: Input, step: &mut Step) -> Tensor<2> {
        let mut embedded = Vec::new();
        if let (Some(encoder), Some(patches)) = (&self.temporal, input.temporal) {
            embedded.push((encoder, encoder.embed.forward(patches)));
        }
        if let (Some(encoder), Some(pieces)) = (&self.spatial, input.spatial) {
            let per_channel = self.shape.samples / filter_samples(self.shape);
            let filtered = encoder.embed.activated(pieces, Relu);
            embedded.push((encoder, Pool(per_channel).apply([filtered])));
        }

        let mut features = Vec::new();
        for (encoder, tokens) in embedded {
            features.push(encoder.forward(tokens, self.config.dropout, step));
        }
        Tensor::cat(features, 1)
    }

    fn logits(&self, features: Tensor<2>, step: &mut Step) -> Tensor<2> {
        self.label.forward(step.dropout(features, self.config.dropout))
    }

    /// Equations 13 to 16: the domain classifier descends its loss, and the encoders climb it.
    fn penalty(&self, features: Tensor<2>, people: Vec<u32>, step: &mut Step) -> Option<Tensor<2>> {
        let domain = self.domain.as_ref()?;
        let lambda = self.config.reversal * ramp(step.progress);
        let logits = domain.forward(ScaleGradient(-lambda).apply([features]));

        step.tally.add_accuracy("domain_accuracy", &argmax(&logits), &people);
        Some(step.term("domain_loss", CrossEntropy::new(people).apply([logits])))
    }
}

#[cfg(test)]
mod tests;
