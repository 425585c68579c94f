//! The mixture-of-modality-experts transformer: shared attention, and an MLP per kind of input.

use burn::module::Module;
use burn::tensor::Tensor;

use super::Dimensions;

use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation;
use crate::nn::kernels::attention::Attend;
use crate::nn::kernels::gather::{Gather, select};
use crate::nn::layers::{Init, LayerNorm, Linear, Parameter};
use crate::recording::Modality;

const LAYER_SCALE: f32 = 0.1;
const MLP_RATIO: usize = 4;

/// Sequences, one after another. In each, the EEG tokens come before the eye tokens.
#[derive(Clone)]
pub struct Tokens {
    pub x: Tensor<2>,
    /// Tokens per sequence of each modality, its CLS first.
    pub counts: [usize; 2],
}

impl Tokens {
    pub fn length(&self) -> usize {
        self.counts[0] + self.counts[1]
    }

    pub fn sequences(&self) -> usize {
        self.x.dims()[0] / self.length()
    }

    /// The row of one modality's CLS token in each sequence.
    pub fn cls_rows(&self, modality: Modality) -> impl Iterator<Item = usize> + use<> {
        let (length, start) =
            (self.length(), if modality == Modality::Eye { self.counts[0] } else { 0 });
        (0..self.sequences()).map(move |sequence| sequence * length + start)
    }

    /// The row of the `patch`-th of one modality's patches.
    pub fn patch_row(&self, modality: Modality, patch: usize) -> usize {
        let per_sequence = self.counts[modality as usize] - 1;
        patch / per_sequence * self.length()
            + if modality == Modality::Eye { self.counts[0] } else { 0 }
            + 1
            + patch % per_sequence
    }

    /// One sequence for each pair of an EEG sequence and an eye sequence.
    pub fn paired(eeg: &Self, eye: &Self, pairs: impl Iterator<Item = (usize, usize)>) -> Self {
        let rows = |tokens: &Self, sequence: usize| {
            (sequence * tokens.length()) as u32..((sequence + 1) * tokens.length()) as u32
        };
        let rows = pairs.flat_map(|(first, second)| {
            rows(eeg, first)
                .map(|row| [Some(row), None])
                .chain(rows(eye, second).map(|row| [None, Some(row)]))
        });
        Self {
            x: Gather(rows.collect()).apply([eeg.x.clone(), eye.x.clone()]),
            counts: [eeg.length(), eye.length()],
        }
    }

    /// Both modalities of the same windows, or the one that there is.
    pub fn joined(parts: [Option<Self>; 2]) -> Self {
        match parts {
            [Some(eeg), Some(eye)] => {
                Self::paired(&eeg, &eye, (0..eeg.sequences()).map(|sequence| (sequence, sequence)))
            }
            [eeg, eye] => eeg.or(eye).expect("a batch has a modality that the network reads"),
        }
    }
}

/// Stochastic depth: its rate in the last block, and what draws a number from 0 to 1 for each sequence.
pub type DropPath<'a> = Option<(f32, &'a mut dyn FnMut() -> Vec<f32>)>;

#[derive(Module, Debug)]
struct Expert {
    norm: LayerNorm,
    up: Linear,
    down: Linear,
    scale: Parameter,
}

impl Expert {
    fn forward(&self, x: Tensor<2>, keep: Option<Vec<f32>>) -> Tensor<2> {
        self.down.forward_residual(
            self.up.activated(self.norm.forward(x.clone()), Activation::Gelu),
            &self.scale,
            x,
            keep,
        )
    }
}

#[derive(Module, Debug)]
struct Block {
    norm: LayerNorm,
    qkv: Linear,
    out: Linear,
    scale: Parameter,
    eeg: Option<Expert>,
    eye: Option<Expert>,
    joint: Option<Expert>,
}

impl Block {
    /// Sends each row of `x` through its expert. `rows` says which rows of `tokens` they are.
    fn experts(
        &self,
        x: Tensor<2>,
        rows: &[usize],
        tokens: &Tokens,
        keep: Option<Vec<f32>>,
    ) -> Tensor<2> {
        if let Some(joint) = self.joint.as_ref().filter(|_| !tokens.counts.contains(&0)) {
            return joint.forward(x, keep);
        }
        let experts = [&self.eeg, &self.eye].map(Option::as_ref);
        let expert =
            |side: usize| experts[side].expect("the input has only the network's modalities");
        let (mut members, mut merged) = ([Vec::new(), Vec::new()], vec![[None; 2]; rows.len()]);
        for (at, row) in rows.iter().enumerate() {
            let side = usize::from(row % tokens.length() >= tokens.counts[0]);
            merged[at][side] = Some(members[side].len() as u32);
            members[side].push(at);
        }
        if let Some(empty) = members.iter().position(Vec::is_empty) {
            return expert(1 - empty).forward(x, keep);
        }
        let part = |side: usize| {
            let keep = keep.as_ref().map(|keep| members[side].iter().map(|&at| keep[at]).collect());
            expert(side).forward(select(x.clone(), members[side].iter().copied()), keep)
        };
        Gather(merged).apply([part(0), part(1)])
    }
}

#[derive(Module, Debug)]
pub struct Transformer {
    blocks: Vec<Block>,
    norm: LayerNorm,
    heads: usize,
}

impl Transformer {
    pub(super) fn new(
        size: &Dimensions,
        blocks: usize,
        modalities: &[Modality],
        init: &mut Init,
    ) -> Self {
        let Dimensions { width, init_sd, .. } = *size;
        let expert = |wanted: bool, init: &mut Init| {
            wanted.then(|| Expert {
                norm: LayerNorm::new(width, init),
                up: Linear::new(width, MLP_RATIO * width, init_sd, init),
                down: Linear::new(MLP_RATIO * width, width, init_sd, init),
                scale: init.constant([1, width], LAYER_SCALE),
            })
        };
        let block = |depth: usize| Block {
            norm: LayerNorm::new(width, init),
            qkv: Linear::new(width, 3 * width, init_sd, init),
            out: Linear::new(width, width, init_sd, init),
            scale: init.constant([1, width], LAYER_SCALE),
            eeg: expert(modalities.contains(&Modality::Eeg), init),
            eye: expert(modalities.contains(&Modality::Eye), init),
            joint: expert(modalities.len() > 1 && depth + size.joint_blocks >= blocks, init),
        };
        Self {
            blocks: (0..blocks).map(block).collect(),
            norm: LayerNorm::new(width, init),
            heads: size.heads,
        }
    }

    /// The final states of the rows `wanted`, in that order.
    pub fn forward(&self, tokens: &Tokens, wanted: &[usize], mut drop_path: DropPath) -> Tensor<2> {
        let (mut x, length) = (tokens.x.clone(), tokens.length());
        let all: Vec<usize> = (0..x.dims()[0]).collect();
        for (depth, block) in self.blocks.iter().enumerate() {
            let mut mixed = Attend { tokens: length, heads: self.heads }
                .apply([block.qkv.for_attention(block.norm.forward(x.clone()))]);
            let mut rows = &all[..];
            if depth + 1 == self.blocks.len() {
                [mixed, x] = [mixed, x].map(|states| select(states, wanted.iter().copied()));
                rows = wanted;
            }
            let mut keep = || {
                let (top_rate, draw) =
                    drop_path.as_mut().filter(|(rate, _)| *rate > 0.0 && depth > 0)?;
                let rate = *top_rate * depth as f32 / (self.blocks.len() - 1) as f32;
                let factors: Vec<f32> = draw()
                    .into_iter()
                    .map(|drawn| if drawn < rate { 0.0 } else { 1.0 / (1.0 - rate) })
                    .collect();
                Some(rows.iter().map(|row| factors[row / length]).collect())
            };
            x = block.out.forward_residual(mixed, &block.scale, x, keep());
            x = block.experts(x, rows, tokens, keep());
        }
        self.norm.forward(x)
    }
}
