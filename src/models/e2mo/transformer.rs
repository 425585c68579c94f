//! The mixture-of-modality-experts transformer: shared attention, and an MLP per kind of input.
//!
//! Each block computes, with learned scales γ:
//!
//! ```text
//! x ← x + γ₁ ⊙ Attention(LayerNorm(x))
//! x ← x + γ₂ ⊙ MLP(LayerNorm(x))         the expert of the token's modality, or the joint one
//! ```

use burn::module::Module;
use burn::tensor::Tensor;

use super::architecture::Dimensions;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::attention::Attend;
use crate::nn::kernels::gather::{Gather, select};
use crate::nn::layers::{Init, LayerNorm, Linear, Parameter};
use crate::recording::{Modality, Paired};

const LAYER_SCALE: f32 = 0.1;
const MLP_RATIO: usize = 4;

/// Sequences, one after another. In each, the EEG tokens come before the eye tokens.
#[derive(Clone)]
pub struct Tokens {
    /// `[sequences × length, width]`
    pub x: Tensor<2>,
    /// Tokens per sequence of each modality, its CLS first.
    pub counts: Paired<usize>,
}

impl Tokens {
    pub fn length(&self) -> usize {
        self.counts.eeg + self.counts.eye
    }

    pub fn sequences(&self) -> usize {
        self.x.dims()[0] / self.length()
    }

    /// Where in a sequence one modality's tokens begin.
    fn offset(&self, modality: Modality) -> usize {
        if modality == Modality::Eye { self.counts.eeg } else { 0 }
    }

    fn is_paired(&self) -> bool {
        self.counts.eeg > 0 && self.counts.eye > 0
    }

    /// The row of one modality's CLS token in each sequence.
    pub fn cls_rows(&self, modality: Modality) -> impl Iterator<Item = usize> + use<> {
        let length = self.length();
        let offset = self.offset(modality);
        (0..self.sequences()).map(move |sequence| sequence * length + offset)
    }

    /// The row of the `patch`-th of one modality's patches.
    pub fn patch_row(&self, modality: Modality, patch: usize) -> usize {
        let per_sequence = self.counts[modality] - 1;
        let cls_row = patch / per_sequence * self.length() + self.offset(modality);
        cls_row + 1 + patch % per_sequence
    }

    /// One sequence for each pair of an EEG sequence and an eye sequence.
    pub fn paired(eeg: &Self, eye: &Self, pairs: impl Iterator<Item = Paired<usize>>) -> Self {
        let rows_of = |tokens: &Self, sequence: usize| {
            (sequence * tokens.length()) as u32..((sequence + 1) * tokens.length()) as u32
        };
        let mut rows = Vec::new();
        for pair in pairs {
            rows.extend(rows_of(eeg, pair.eeg).map(|row| [Some(row), None]));
            rows.extend(rows_of(eye, pair.eye).map(|row| [None, Some(row)]));
        }

        Self {
            x: Gather(rows).apply([eeg.x.clone(), eye.x.clone()]),
            counts: Paired { eeg: eeg.length(), eye: eye.length() },
        }
    }

    /// Both modalities of the same windows, or the one that there is.
    pub fn joined(parts: Paired<Option<Self>>) -> Self {
        match (parts.eeg, parts.eye) {
            (Some(eeg), Some(eye)) => {
                let same = (0..eeg.sequences()).map(|window| Paired { eeg: window, eye: window });
                Self::paired(&eeg, &eye, same)
            }
            (eeg, eye) => eeg.or(eye).expect("a batch has a modality that the network reads"),
        }
    }
}

/// Stochastic depth: a sequence now and then skips a block's attention, or its MLP.
pub struct DropPath<'a> {
    /// In the last block. It rises evenly from zero in the first.
    pub rate: f32,
    /// Draws a number from 0 to 1 for each sequence.
    pub draw: &'a mut dyn FnMut() -> Vec<f32>,
}

impl DropPath<'_> {
    /// What each sequence's branch is multiplied by, where a block drops any.
    fn factors(&mut self, depth: usize, blocks: usize) -> Option<Vec<f32>> {
        (self.rate > 0.0 && depth > 0).then(|| {
            let rate = self.rate * depth as f32 / (blocks - 1) as f32;
            let factor = |drawn: f32| if drawn < rate { 0.0 } else { 1.0 / (1.0 - rate) };
            (self.draw)().into_iter().map(factor).collect()
        })
    }
}

#[derive(Module, Debug)]
struct Expert {
    norm: LayerNorm,
    up: Linear,
    down: Linear,
    scale: Parameter,
}

impl Expert {
    fn new(size: &Dimensions, init: &mut Init) -> Self {
        let Dimensions { width, init_sd, .. } = *size;
        Self {
            norm: LayerNorm::new(width, init),
            up: Linear::new(width, MLP_RATIO * width, init_sd, init),
            down: Linear::new(MLP_RATIO * width, width, init_sd, init),
            scale: init.constant([1, width], LAYER_SCALE),
        }
    }

    /// `keep` has each row's factor of stochastic depth.
    fn forward(&self, x: Tensor<2>, keep: Option<Vec<f32>>) -> Tensor<2> {
        self.down.mlp_residual(&self.up, self.norm.forward(x.clone()), &self.scale, x, keep)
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
    fn new(size: &Dimensions, modalities: &[Modality], joint: bool, init: &mut Init) -> Self {
        let Dimensions { width, init_sd, .. } = *size;
        Self {
            norm: LayerNorm::new(width, init),
            qkv: Linear::new(width, 3 * width, init_sd, init),
            out: Linear::new(width, width, init_sd, init),
            scale: init.constant([1, width], LAYER_SCALE),
            eeg: modalities.contains(&Modality::Eeg).then(|| Expert::new(size, init)),
            eye: modalities.contains(&Modality::Eye).then(|| Expert::new(size, init)),
            joint: joint.then(|| Expert::new(size, init)),
        }
    }

    fn expert(&self, modality: Modality) -> &Expert {
        let experts = Paired { eeg: self.eeg.as_ref(), eye: self.eye.as_ref() };
        experts[modality].expect("the input has only the network's modalities")
    }

    /// Sends each row of `x` through its expert. `rows` says which rows of `tokens` they are.
    fn experts(
        &self,
        x: Tensor<2>,
        rows: &[usize],
        tokens: &Tokens,
        keep: Option<Vec<f32>>,
    ) -> Tensor<2> {
        if let Some(joint) = &self.joint
            && tokens.is_paired()
        {
            return joint.forward(x, keep);
        }

        // The rows of `x` that each expert gets, and where each row is in the experts' outputs.
        let mut members = Paired::<Vec<usize>>::default();
        let mut merged = Vec::with_capacity(rows.len());
        for (at, row) in rows.iter().enumerate() {
            if row % tokens.length() < tokens.counts.eeg {
                merged.push([Some(members.eeg.len() as u32), None]);
                members.eeg.push(at);
            } else {
                merged.push([None, Some(members.eye.len() as u32)]);
                members.eye.push(at);
            }
        }
        if members.eeg.is_empty() {
            return self.expert(Modality::Eye).forward(x, keep);
        }
        if members.eye.is_empty() {
            return self.expert(Modality::Eeg).forward(x, keep);
        }

        let outputs = Paired::from_fn(|modality| {
            let own = &members[modality];
            let keep = keep.as_ref().map(|keep| own.iter().map(|&at| keep[at]).collect());
            self.expert(modality).forward(select(x.clone(), own.iter().copied()), keep)
        });
        Gather(merged).apply(outputs.into_array())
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
        let block = |depth: usize| {
            let joint = modalities.len() > 1 && depth + size.joint_blocks >= blocks;
            Block::new(size, modalities, joint, init)
        };
        Self {
            blocks: (0..blocks).map(block).collect(),
            norm: LayerNorm::new(size.width, init),
            heads: size.heads,
        }
    }

    /// The final states of the rows `wanted`, in that order.
    ///
    /// # Shapes
    /// - `tokens.x`: `[sequences × length, width]`
    /// - output: `[wanted.len(), width]`
    pub fn forward(
        &self,
        tokens: &Tokens,
        wanted: &[usize],
        mut drop_path: Option<DropPath>,
    ) -> Tensor<2> {
        let length = tokens.length();
        let mut x = tokens.x.clone();
        let all: Vec<usize> = (0..x.dims()[0]).collect();

        for (depth, block) in self.blocks.iter().enumerate() {
            let attention = Attend { tokens: length, heads: self.heads };
            let mut mixed = block.qkv.attend(block.norm.forward(x.clone()), attention);

            // After the last attention, no row depends on another.
            let mut rows = &all[..];
            if depth + 1 == self.blocks.len() {
                mixed = select(mixed, wanted.iter().copied());
                x = select(x, wanted.iter().copied());
                rows = wanted;
            }

            let mut keep = || {
                let factors = drop_path.as_mut()?.factors(depth, self.blocks.len())?;
                Some(rows.iter().map(|row| factors[row / length]).collect())
            };
            x = block.out.forward_residual(mixed, &block.scale, x, keep());
            x = block.experts(x, rows, tokens, keep());
        }
        self.norm.forward(x)
    }
}
