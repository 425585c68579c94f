//! ELPG-DTFS (Qiu et al.): a BiLSTM over each electrode's band features, then a graph network over
//! electrodes and regions. Equation numbers are the paper's.
//!
//! - The Bernoulli mask enters by its mean, so training draws nothing.
//! - The global adjacency is the mean over heads, of which each node keeps its strongest quarter.

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::{relu, sigmoid, softmax};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::priors::{ENCODED, Priors};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation::Relu;
use crate::nn::kernels::lstm::Lstm;
use crate::nn::layers::{Init, Linear, Parameter, add_to_each};
use crate::nn::{tensor, values};
use crate::training::step::Step;

const HEADS: usize = 6;
const KEPT_EDGES: f64 = 0.25;
/// p₀: the prior probability that a channel's band matters.
const PRIOR_SHARE: f32 = 0.2;
/// The gates of equation 3 start nearly shut.
const GATE_BIAS: f32 = -4.0;

/// A module that can be left out. The first four are the paper's Table 2.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "ElpgModule")]
pub enum Part {
    /// The distance prior, the region nodes, the positional encoding and the gates. No positions are needed then.
    Prior,
    /// The mask on the Pearson adjacency.
    LearnableAdjacency,
    /// The cross-band features.
    MutualInformation,
    /// The channel-band mask and its KL term.
    Attention,
    /// The six-head attention's edges.
    GlobalAttention,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Config {
    /// Of each direction of the LSTM, and of the graph layers.
    pub hidden: usize,
    /// β, the weight of the KL term.
    pub sparsity: f32,
    pub dropout: f32,
    pub without: Vec<Part>,
    pub channels: usize,
    pub bands: usize,
    pub priors: Option<Priors>,
}

impl Config {
    /// The values of one channel in one window: each band's entropy, then each pair's mutual information.
    pub fn features(&self) -> usize {
        self.bands
            + if self.without.contains(&Part::MutualInformation) {
                0
            } else {
                self.bands * (self.bands - 1) / 2
            }
    }
}

/// Sequences of equal length.
pub struct Input {
    /// `[sequences * channels * steps, features]`, standardised.
    pub features: Tensor<2>,
    /// `[sequences * channels, channels]`: |ρ|.
    pub seed: Tensor<2>,
}

/// Equation 4.
#[derive(Module, Debug)]
struct Mask {
    channel: Parameter,
    band: Parameter,
}

#[derive(Module, Debug)]
struct Direction {
    weight: Parameter,
    bias: Parameter,
}

/// Sections 2.5 and 2.6, and equation 3.
#[derive(Module, Debug)]
struct Knowledge {
    pool: Linear,
    query: Parameter,
    position: Linear,
    prior: Linear,
    gates: Vec<Linear>,
    /// [`Priors::descriptions`], [`Priors::adjacency`] and [`Priors::outside`].
    #[module(skip)]
    constants: [Tensor<2>; 3],
}

#[derive(Module, Debug)]
pub struct ElpgDtfs {
    mask: Option<Mask>,
    lstm: Vec<Direction>,
    edges: Option<Parameter>,
    knowledge: Option<Knowledge>,
    attention: Option<Linear>,
    layers: Vec<Linear>,
    hidden: Linear,
    out: Linear,
    #[module(skip)]
    config: Config,
}

impl Knowledge {
    fn new(priors: &Priors, hidden: usize, init: &mut Init) -> Self {
        let (described, device) =
            (ENCODED + priors.regions.len(), init.device.clone().without_autodiff());
        let constants = [
            (priors.descriptions(), described),
            (priors.adjacency(), priors.nodes()),
            (priors.outside(), priors.positions.len()),
        ];
        Self {
            pool: Linear::scaled(2 * hidden, hidden, init),
            query: init.normal([hidden, 1], 0.1),
            position: Linear::new(ENCODED, 2 * hidden, 0.02, init),
            prior: Linear::scaled(described, hidden, init),
            gates: (0..2)
                .map(|_| Linear::scaled(hidden, hidden, init).with_bias(GATE_BIAS))
                .collect(),
            constants: constants.map(|(values, columns)| tensor(values, columns, &device)),
        }
    }

    /// The electrodes' states followed by the regions', each with its position's encoding.
    fn nodes(&self, x: Tensor<2>) -> Tensor<2> {
        let [descriptions, _, outside] = self.constants.clone();
        let ([rows, width], [regions, channels]) = (x.dims(), outside.dims());
        let scores = self.pool.forward(x.clone()).tanh().matmul(self.query.val()).reshape([
            rows / channels,
            1,
            channels,
        ]);
        let x = x.reshape([rows / channels, channels, width]);
        let pooled = softmax(scores + outside.unsqueeze::<3>(), 2).matmul(x.clone());
        let nodes = Tensor::cat(vec![x, pooled], 1)
            .reshape([rows / channels * (channels + regions), width]);
        add_to_each(nodes, self.position.forward(descriptions.narrow(1, 0, ENCODED)))
    }
}

/// Sets all but the strongest quarter of each row to zero.
fn strongest(edges: Tensor<3>) -> Tensor<3> {
    let (shape, mut keep) = (edges.dims(), values(edges.clone()));
    let (count, mut order) = ((shape[2] as f64 * KEPT_EDGES).ceil() as usize, Vec::new());
    for row in keep.chunks_exact_mut(shape[2]) {
        row.clone_into(&mut order);
        let least = *order.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a)).1;
        row.iter_mut().for_each(|edge| *edge = f32::from(*edge >= least));
    }
    tensor(keep, shape[2], &edges.device()).reshape(shape) * edges
}

impl ElpgDtfs {
    pub fn new(config: &Config, init: &mut Init) -> Self {
        let (&Config { hidden, channels, .. }, has) =
            (config, |part| !config.without.contains(&part));
        let direction = |init: &mut Init| {
            let mut bias = init.constant([1, 4 * hidden], 0.0);
            // An open forget gate lets early windows count from the start.
            crate::nn::layers::assign(
                &mut bias,
                (0..4 * hidden).map(|at| f32::from(at / hidden == 1)).collect(),
            );
            Direction {
                weight: init.uniform(
                    [config.features() + hidden, 4 * hidden],
                    (hidden as f32).sqrt().recip(),
                ),
                bias,
            }
        };
        Self {
            mask: has(Part::Attention).then(|| Mask {
                channel: init.constant([channels, 1], 1.0),
                band: init.constant([1, config.bands], 1.0),
            }),
            lstm: vec![direction(init), direction(init)],
            edges: has(Part::LearnableAdjacency).then(|| init.constant([channels, channels], 0.0)),
            knowledge: config.priors.as_ref().map(|priors| Knowledge::new(priors, hidden, init)),
            attention: has(Part::GlobalAttention)
                .then(|| Linear::scaled(2 * hidden, 2 * HEADS * hidden.div_ceil(4), init)),
            layers: [2 * hidden, hidden]
                .map(|inputs| Linear::new(inputs, hidden, (2.0 / inputs as f32).sqrt(), init))
                .into(),
            hidden: Linear::new(hidden, hidden, (2.0 / hidden as f32).sqrt(), init),
            out: Linear::scaled(hidden, 2, init),
            config: config.clone(),
        }
    }

    /// The weight of each channel `[channels, 1]` and each band `[1, bands]`, from 0 to 1.
    pub fn weights(&self) -> Option<[Tensor<2>; 2]> {
        self.mask.as_ref().map(|mask| [mask.channel.val(), mask.band.val()].map(sigmoid))
    }

    /// Wα of equation 5.
    pub fn edge_mask(&self) -> Option<Tensor<2>> {
        self.edges.as_ref().map(|edges| sigmoid(edges.val()))
    }

    /// β times the mean KL divergence of the mask from its sparse prior.
    pub fn penalty(&self, step: &mut Step) -> Option<Tensor<2>> {
        let [channel, band] = self.weights()?;
        let (on, part) = ((channel * band).clamp(1e-6, 1.0 - 1e-6), |q: Tensor<2>, p: f32| {
            q.clone() * (q / p).log()
        });
        let divergence = part(on.clone(), PRIOR_SHARE) + part(-on + 1.0, 1.0 - PRIOR_SHARE);
        Some(step.term("kl_loss", divergence.mean().unsqueeze() * self.config.sparsity))
    }

    /// Section 2.2: a row for each sequence and electrode.
    fn electrodes(&self, mut x: Tensor<2>, sequences: usize) -> Tensor<2> {
        let ([rows, features], Config { channels, bands, .. }) = (x.dims(), &self.config);
        let steps = rows / sequences / channels;
        if let Some([channel, band]) = self.weights() {
            let unmasked = (features > *bands)
                .then(|| Tensor::ones([*channels, features - bands], &x.device()));
            let mask = Tensor::cat([channel * band].into_iter().chain(unmasked).collect(), 1);
            let mask = mask.repeat_dim(1, steps).reshape([1, channels * steps * features]);
            x = (x.reshape([sequences, channels * steps * features]) * mask)
                .reshape([rows, features]);
        }
        let read = |(direction, backwards): (&Direction, bool)| {
            Lstm { steps, backwards }.apply([
                x.clone(),
                direction.weight.val(),
                direction.bias.val(),
            ])
        };
        Tensor::cat(self.lstm.iter().zip([false, true]).map(read).collect(), 1)
    }

    /// The normalised adjacency of equation 1, from equations 5 and 6 and section 2.6.
    fn adjacency(&self, seed: Tensor<2>, x: Tensor<2>, sequences: usize) -> Tensor<3> {
        let (channels, nodes) = (self.config.channels, x.dims()[0] / sequences);
        let mut edges = seed.reshape([sequences, channels, channels]);
        if let Some(mask) = self.edge_mask() {
            edges = edges * mask.unsqueeze::<3>();
        }
        if let Some(knowledge) = &self.knowledge {
            let zeros = |rows, columns| Tensor::zeros([sequences, rows, columns], &x.device());
            edges = Tensor::cat(
                vec![
                    Tensor::cat(vec![edges, zeros(channels, nodes - channels)], 2),
                    zeros(nodes - channels, nodes),
                ],
                1,
            );
            edges = edges + knowledge.constants[1].clone().unsqueeze::<3>();
        }
        if let Some(attention) = &self.attention {
            let (both, size) = (attention.forward(x), self.config.hidden.div_ceil(4));
            let part = |at| {
                both.clone()
                    .narrow(1, at * HEADS * size, HEADS * size)
                    .reshape([sequences, nodes, HEADS, size])
                    .swap_dims(1, 2)
            };
            let weights = softmax((part(0) / (size as f32).sqrt()).matmul(part(1).transpose()), 3);
            edges = edges + strongest(weights.mean_dim(1).reshape([sequences, nodes, nodes]));
        }
        let scale = (edges.clone().sum_dim(2) + 1e-6).sqrt().recip();
        edges * scale.clone() * scale.transpose()
    }

    /// The negative and the positive class, a row per sequence.
    pub fn logits(&self, Input { features, seed }: Input, step: &mut Step) -> Tensor<2> {
        let (sequences, hidden) = (seed.dims()[0] / self.config.channels, self.config.hidden);
        let mut x = self
            .knowledge
            .iter()
            .fold(self.electrodes(features, sequences), |x, knowledge| knowledge.nodes(x));
        let (nodes, adjacency) =
            (x.dims()[0] / sequences, self.adjacency(seed, x.clone(), sequences));
        let prior = self.knowledge.as_ref().map(|knowledge| {
            (&knowledge.gates, knowledge.prior.forward(knowledge.constants[0].clone()))
        });
        for (depth, layer) in self.layers.iter().enumerate() {
            x = relu(
                adjacency.clone().matmul(layer.forward(x).reshape([sequences, nodes, hidden])),
            )
            .reshape([sequences * nodes, hidden]);
            if let Some((gates, prior)) = &prior {
                x = add_to_each(x, sigmoid(gates[depth].forward(prior.clone())) * prior.clone());
            }
        }
        let pooled = x.reshape([sequences, nodes, hidden]).max_dim(1).reshape([sequences, hidden]);
        self.out.forward(self.hidden.activated(step.dropout(pooled, self.config.dropout), Relu))
    }
}

#[cfg(test)]
mod tests;
