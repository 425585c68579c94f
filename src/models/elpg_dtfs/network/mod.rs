//! ELPG-DTFS's layers, from band features to logits.
//!
//! # Shapes
//! The nodes are the electrodes, and with priors a virtual node for each region.
//! - input: see [`Input`]
//! - after the BiLSTM: `[sequences * channels, 2 * hidden]`
//! - adjacency: `[sequences, nodes, nodes]`
//! - after a graph layer: `[sequences * nodes, hidden]`

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::{relu, sigmoid, softmax};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::priors::{ENCODED, Priors};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation::Relu;
use crate::nn::kernels::lstm::Lstm;
use crate::nn::layers::{Init, Linear, Parameter, add_to_each, assign};
use crate::nn::{tensor, values};
use crate::training::step::Step;

const HEADS: usize = 6;
/// The share of its attention edges that a node keeps.
const KEPT_EDGES: f64 = 0.25;
/// p₀: the prior probability that a channel's band matters.
const PRIOR_SHARE: f32 = 0.2;
/// The gates of equation 3 start nearly shut.
const GATE_BIAS: f32 = -4.0;

/// A module that can be left out. The first four are the paper's Table 2.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "ElpgModule")]
pub enum Ablation {
    /// The distance prior, the region nodes, the positional encoding and the gates. No positions
    /// are needed then.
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
    pub without: Vec<Ablation>,
    pub channels: usize,
    pub bands: usize,
    pub priors: Option<Priors>,
}

impl Config {
    fn has(&self, part: Ablation) -> bool {
        !self.without.contains(&part)
    }

    /// The values of one channel in one window: each band's entropy, then each pair's mutual
    /// information.
    pub fn features(&self) -> usize {
        if self.has(Ablation::MutualInformation) {
            self.bands + self.bands * (self.bands - 1) / 2
        } else {
            self.bands
        }
    }

    fn head_width(&self) -> usize {
        self.hidden.div_ceil(4)
    }
}

/// Sequences of equal length.
pub struct Input {
    /// `[sequences * channels * steps, features]`, standardised.
    pub features: Tensor<2>,
    /// `[sequences * channels, channels]`: |ρ|.
    pub seed: Tensor<2>,
}

/// Equation 4: a band of a channel weighs `σ(channel) · σ(band)`.
#[derive(Module, Debug)]
struct Mask {
    channel: Parameter,
    band: Parameter,
}

/// One direction of the BiLSTM.
#[derive(Module, Debug)]
struct Direction {
    weight: Parameter,
    bias: Parameter,
}

impl Direction {
    fn new(features: usize, hidden: usize, init: &mut Init) -> Self {
        // An open forget gate, the second of four, lets early windows count from the start.
        let mut bias = init.constant([1, 4 * hidden], 0.0);
        assign(&mut bias, (0..4 * hidden).map(|at| f32::from(at / hidden == 1)).collect());

        let weight = init.uniform([features + hidden, 4 * hidden], (hidden as f32).sqrt().recip());
        Self { weight, bias }
    }
}

/// The matrices of the [`Priors`] methods of these names. They are neither learned nor stored.
#[derive(Debug, Clone)]
struct Constants {
    descriptions: Tensor<2>,
    adjacency: Tensor<2>,
    outside: Tensor<2>,
}

/// Sections 2.5 and 2.6, and equation 3.
#[derive(Module, Debug)]
struct Knowledge {
    pool: Linear,
    query: Parameter,
    position: Linear,
    prior: Linear,
    gates: Vec<Linear>,
    #[module(skip)]
    constants: Constants,
}

impl Knowledge {
    fn new(priors: &Priors, hidden: usize, init: &mut Init) -> Self {
        let described = ENCODED + priors.regions.len();
        let device = init.device.clone().without_autodiff();
        let constants = Constants {
            descriptions: tensor(priors.descriptions(), described, &device),
            adjacency: tensor(priors.adjacency(), priors.nodes(), &device),
            outside: tensor(priors.outside(), priors.positions.len(), &device),
        };

        Self {
            pool: Linear::scaled(2 * hidden, hidden, init),
            query: init.normal([hidden, 1], 0.1),
            position: Linear::new(ENCODED, 2 * hidden, 0.02, init),
            prior: Linear::scaled(described, hidden, init),
            gates: (0..2)
                .map(|_| Linear::scaled(hidden, hidden, init).with_bias(GATE_BIAS))
                .collect(),
            constants,
        }
    }

    /// The electrodes' states followed by the regions', each with its position's encoding.
    fn nodes(&self, x: Tensor<2>) -> Tensor<2> {
        let Constants { descriptions, outside, .. } = self.constants.clone();
        let [rows, width] = x.dims();
        let [regions, channels] = outside.dims();
        let sequences = rows / channels;

        // A region's state is a mean of its electrodes', weighted by attention.
        let scores = self.pool.forward(x.clone()).tanh().matmul(self.query.val());
        let scores = scores.reshape([sequences, 1, channels]);
        let x = x.reshape([sequences, channels, width]);
        let pooled = softmax(scores + outside.unsqueeze::<3>(), 2).matmul(x.clone());

        let nodes = Tensor::cat(vec![x, pooled], 1);
        let nodes = nodes.reshape([sequences * (channels + regions), width]);
        add_to_each(nodes, self.position.forward(descriptions.narrow(1, 0, ENCODED)))
    }
}

/// Sets all but the strongest quarter of each row to zero.
fn strongest(edges: Tensor<3>) -> Tensor<3> {
    let shape = edges.dims();
    let nodes = shape[2];
    let count = (nodes as f64 * KEPT_EDGES).ceil() as usize;

    let mut keep = values(edges.clone());
    let mut order = Vec::new();
    for row in keep.chunks_exact_mut(nodes) {
        row.clone_into(&mut order);
        let (_, &mut least, _) = order.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a));
        for edge in row {
            *edge = f32::from(*edge >= least);
        }
    }
    tensor(keep, nodes, &edges.device()).reshape(shape) * edges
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

impl ElpgDtfs {
    pub fn new(config: &Config, init: &mut Init) -> Self {
        let Config { hidden, channels, .. } = *config;
        // He's initialisation, for a layer before a ReLU.
        let rectified = |inputs: usize, init: &mut Init| {
            Linear::new(inputs, hidden, (2.0 / inputs as f32).sqrt(), init)
        };

        let mask = config.has(Ablation::Attention).then(|| Mask {
            channel: init.constant([channels, 1], 1.0),
            band: init.constant([1, config.bands], 1.0),
        });
        let lstm = (0..2).map(|_| Direction::new(config.features(), hidden, init)).collect();
        let edges = config
            .has(Ablation::LearnableAdjacency)
            .then(|| init.constant([channels, channels], 0.0));
        let knowledge = config.priors.as_ref().map(|priors| Knowledge::new(priors, hidden, init));
        let attention = config
            .has(Ablation::GlobalAttention)
            .then(|| Linear::scaled(2 * hidden, 2 * HEADS * config.head_width(), init));

        Self {
            mask,
            lstm,
            edges,
            knowledge,
            attention,
            layers: vec![rectified(2 * hidden, init), rectified(hidden, init)],
            hidden: rectified(hidden, init),
            out: Linear::scaled(hidden, init.outputs, init),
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
        let on = (channel * band).clamp(1e-6, 1.0 - 1e-6);
        let term = |q: Tensor<2>, p: f32| q.clone() * (q / p).log();
        let divergence = term(on.clone(), PRIOR_SHARE) + term(-on + 1.0, 1.0 - PRIOR_SHARE);
        Some(step.term("kl_loss", divergence.mean().unsqueeze() * self.config.sparsity))
    }

    /// Section 2.2: a row for each sequence and electrode.
    fn electrodes(&self, mut x: Tensor<2>, sequences: usize) -> Tensor<2> {
        let Config { channels, bands, .. } = self.config;
        let [rows, features] = x.dims();
        let steps = rows / sequences / channels;

        if let Some([channel, band]) = self.weights() {
            // The mask weighs the entropies, and leaves the mutual information as it is.
            let mut mask = vec![channel * band];
            if features > bands {
                mask.push(Tensor::ones([channels, features - bands], &x.device()));
            }
            let per_sequence = channels * steps * features;
            let mask = Tensor::cat(mask, 1).repeat_dim(1, steps).reshape([1, per_sequence]);
            x = (x.reshape([sequences, per_sequence]) * mask).reshape([rows, features]);
        }

        let mut states = Vec::new();
        for (Direction { weight, bias }, backwards) in self.lstm.iter().zip([false, true]) {
            states.push(Lstm { steps, backwards }.apply([x.clone(), weight.val(), bias.val()]));
        }
        Tensor::cat(states, 1)
    }

    /// Section 2.6: how much each node attends to each other, as the mean over heads.
    fn attended(&self, attention: &Linear, x: Tensor<2>, sequences: usize) -> Tensor<3> {
        let nodes = x.dims()[0] / sequences;
        let width = self.config.head_width();
        let queries_and_keys = attention.forward(x);
        let by_head = |first_column: usize| {
            let half = queries_and_keys.clone().narrow(1, first_column, HEADS * width);
            half.reshape([sequences, nodes, HEADS, width]).swap_dims(1, 2)
        };

        let queries = by_head(0) / (width as f32).sqrt();
        let keys = by_head(HEADS * width);
        let weights = softmax(queries.matmul(keys.transpose()), 3);
        weights.mean_dim(1).reshape([sequences, nodes, nodes])
    }

    /// The normalised adjacency of equation 1, from equations 5 and 6 and section 2.6.
    fn adjacency(&self, seed: Tensor<2>, x: Tensor<2>, sequences: usize) -> Tensor<3> {
        let channels = self.config.channels;
        let nodes = x.dims()[0] / sequences;

        let mut edges = seed.reshape([sequences, channels, channels]);
        if let Some(mask) = self.edge_mask() {
            edges = edges * mask.unsqueeze::<3>();
        }
        if let Some(knowledge) = &self.knowledge {
            // Virtual nodes have no correlations, only the prior's edges.
            let zeros = |rows, columns| Tensor::zeros([sequences, rows, columns], &x.device());
            edges = Tensor::cat(vec![edges, zeros(channels, nodes - channels)], 2);
            edges = Tensor::cat(vec![edges, zeros(nodes - channels, nodes)], 1);
            edges = edges + knowledge.constants.adjacency.clone().unsqueeze::<3>();
        }
        if let Some(attention) = &self.attention {
            edges = edges + strongest(self.attended(attention, x, sequences));
        }

        // `D^(-1/2) · A · D^(-1/2)`, where D has the sums of the rows.
        let scale = (edges.clone().sum_dim(2) + 1e-6).sqrt().recip();
        edges * scale.clone() * scale.transpose()
    }

    /// The negative and the positive class, a row per sequence.
    pub fn logits(&self, Input { features, seed }: Input, step: &mut Step) -> Tensor<2> {
        let hidden = self.config.hidden;
        let sequences = seed.dims()[0] / self.config.channels;

        let mut x = self.electrodes(features, sequences);
        if let Some(knowledge) = &self.knowledge {
            x = knowledge.nodes(x);
        }
        let nodes = x.dims()[0] / sequences;
        let adjacency = self.adjacency(seed, x.clone(), sequences);

        // The graph layers, each followed by the gated prior of equation 3.
        let prior = self.knowledge.as_ref().map(|knowledge| {
            (&knowledge.gates, knowledge.prior.forward(knowledge.constants.descriptions.clone()))
        });
        for (depth, layer) in self.layers.iter().enumerate() {
            let messages = layer.forward(x).reshape([sequences, nodes, hidden]);
            x = relu(adjacency.clone().matmul(messages)).reshape([sequences * nodes, hidden]);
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
