//! EEGNet's two blocks and its classifier.
//!
//! # Shapes
//! With `maps = filters * depth`:
//! - input: `[windows * samples, channels]`
//! - after the first block: `[windows * samples / 4, maps]`
//! - features: `[windows, samples / 32 * maps]`

use burn::module::Module;
use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation::{Elu, Identity};
use crate::nn::kernels::depthwise::Depthwise;
use crate::nn::kernels::linear::Dense;
use crate::nn::kernels::pool::Pool;
use crate::nn::layers::{BatchNorm, Init, Parameter, assign};
use crate::nn::{tensor, values};
use crate::training::classifier::eeg_network::{EegNetwork, Shape, by_time};
use crate::training::step::Step;

const FIRST_POOL: usize = 4;
const SECOND_POOL: usize = 8;
/// The samples that both poolings turn into one step.
const POOLED: usize = FIRST_POOL * SECOND_POOL;
const SEPARABLE_TAPS: usize = 16;
/// The largest norm of a spatial filter, and of a class's weights.
const MAX_SPATIAL_NORM: f32 = 1.0;
const MAX_CLASS_NORM: f32 = 0.25;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Config {
    /// The paper's F1.
    pub filters: usize,
    /// The paper's D.
    pub depth: usize,
    pub filter_s: f64,
    pub dropout: f32,
}

/// A filter in each column, without a bias.
#[derive(Module, Debug)]
struct Filters {
    weight: Parameter,
}

impl Filters {
    fn new(shape: [usize; 2], init: &mut Init) -> Self {
        Self { weight: init.uniform(shape, (shape[0] as f32).sqrt().recip()) }
    }

    /// `x · weight`.
    fn mix(&self, x: Tensor<2>) -> Tensor<2> {
        let weight = self.weight.val();
        let no_bias = Tensor::zeros([1, weight.dims()[1]], &x.device());
        Dense(Identity).apply([x, weight, no_bias])
    }

    /// Shrinks each filter whose norm is above `max_norm` to that norm.
    fn limit_columns(&mut self, max_norm: f32) {
        let weight = self.weight.val().without_autodiff();
        let norms = weight.clone().square().sum_dim(0).sqrt().clamp_min(max_norm);
        assign(&mut self.weight, values(weight * max_norm / norms));
    }
}

#[derive(Module, Debug)]
pub struct Eegnet {
    spatial: Filters,
    temporal: Filters,
    first_norm: BatchNorm,
    depthwise: Filters,
    pointwise: Filters,
    second_norm: BatchNorm,
    classifier: Filters,
    bias: Parameter,
    #[module(skip)]
    config: Config,
    #[module(skip)]
    shape: Shape,
}

/// The samples that both poolings divide evenly.
fn used_samples(shape: Shape) -> usize {
    shape.samples / POOLED * POOLED
}

impl EegNetwork for Eegnet {
    type Config = Config;
    type Input = Tensor<2>;

    fn new(config: &Config, shape: Shape, init: &mut Init) -> Result<Self, String> {
        let steps = shape.samples / POOLED;
        if steps == 0 {
            return Err(format!("EEGNet needs windows of at least {POOLED} samples"));
        }

        let maps = config.filters * config.depth;
        let taps = ((config.filter_s * shape.rate_hz).round() as usize).clamp(1, shape.samples);
        Ok(Self {
            spatial: Filters::new([shape.channels, maps], init),
            temporal: Filters::new([taps, config.filters], init),
            first_norm: BatchNorm::new(maps, init),
            depthwise: Filters::new([SEPARABLE_TAPS, maps], init),
            pointwise: Filters::new([maps, maps], init),
            second_norm: BatchNorm::new(maps, init),
            classifier: Filters::new([steps * maps, init.outputs], init),
            bias: init.constant([1, init.outputs], 0.0),
            config: config.clone(),
            shape,
        })
    }

    fn input(&self, windows: &[f32]) -> Tensor<2> {
        let device = self.bias.val().device().without_autodiff();
        let rows = by_time(windows, self.shape, used_samples(self.shape), 1);
        tensor(rows, self.shape.channels, &device)
    }

    fn features(&mut self, x: Tensor<2>, step: &mut Step) -> Tensor<2> {
        let steps = used_samples(self.shape);
        let windows = x.dims()[0] / steps;
        let learning = step.learning.then(|| step.shard.clone());

        // Block 1. Each temporal filter serves `depth` spatial ones.
        let temporal = Tensor::cat(vec![self.temporal.weight.val(); self.config.depth], 1);
        let x = Depthwise { steps }.apply([self.spatial.mix(x), temporal]);
        let x = Elu.apply([self.first_norm.forward(x, learning.as_ref())]);
        let x = step.dropout(Pool(FIRST_POOL).apply([x]), self.config.dropout);

        // Block 2: the separable convolution.
        let x = Depthwise { steps: steps / FIRST_POOL }.apply([x, self.depthwise.weight.val()]);
        let x = self.pointwise.mix(x);
        let x = Elu.apply([self.second_norm.forward(x, learning.as_ref())]);
        let x = step.dropout(Pool(SECOND_POOL).apply([x]), self.config.dropout);

        x.reshape([windows as i32, -1])
    }

    fn logits(&self, features: Tensor<2>, _: &mut Step) -> Tensor<2> {
        Dense(Identity).apply([features, self.classifier.weight.val(), self.bias.val()])
    }

    fn constrain(&mut self) {
        self.spatial.limit_columns(MAX_SPATIAL_NORM);
        self.classifier.limit_columns(MAX_CLASS_NORM);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::kernels::loss::CrossEntropy;
    use crate::testing::{assert_close, reference};
    use crate::training::step::Tally;
    use crate::training::testing::{compare, network, pattern};

    #[test]
    fn it_matches_pytorch_with_the_layers_in_the_papers_order() {
        let expected = reference("eeg_networks");
        let config = Config { filters: 4, depth: 2, filter_s: 0.25, dropout: 0.0 };
        let shape = Shape { channels: 3, samples: 100, rate_hz: 64.0, people: 4 };
        let logits = |network: &mut Eegnet, step: &mut Step| {
            let features = network.features(network.input(&pattern("eeg", 5 * 300)), step);
            network.logits(features, step)
        };

        let eegnet = network(|init| Eegnet::new(&config, shape, init).unwrap());
        let mut trained = compare(&expected, "eegnet", 5, eegnet, |network, step| {
            let loss = CrossEntropy::new([0, 1, 1, 0, 1]).apply([logits(network, step)]);
            step.term("loss", loss)
        });

        trained.constrain();
        let scored = logits(&mut trained.valid(), &mut Step::scoring(&mut Tally::default(), 5));
        assert_close(&values(scored), &expected.floats("eegnet_scored"), 1e-4);
    }
}
