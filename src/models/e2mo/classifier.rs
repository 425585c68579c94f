//! Fine-tuning: a linear classifier on the CLS vectors, or on each channel's mean token.
//!
//! The classifier is a sum of one half per modality, so a window that lacks a modality is scored by
//! the other half.

use burn::module::Module;
use burn::tensor::Tensor;

use super::architecture::{Architecture, EYE_CHANNELS, Readout};
use super::backbone::Backbone;
use super::electrodes::UNPLACED_ROW;
use super::input::{Input, Patches};
use super::transformer::DropPath;
use crate::dsp::stats::Moments;
use crate::nn::kernels::gather::select;
use crate::nn::layers::{Init, Linear, Parameter, assign};
use crate::nn::{tensor, values};
use crate::recording::{Modality, Paired};

/// The channel head's output is scaled by this over the root of its inputs' number, so that a few
/// hundred updates can move a logit by several units at any width.
const HEAD_GAIN: f32 = 4.0;

/// A weight for each value of each channel's mean token, standardised on the training windows. A
/// channel that training never met has zero weights, and so no say.
///
/// # Shapes
/// Each table is `[rows of the channel embedding, width]`. With more than two classes, `weight` has
/// such a table for each, side by side.
#[derive(Module, Debug)]
struct ChannelHead {
    weight: Parameter,
    bias: Parameter,
    mean: Parameter,
    inverse_sd: Parameter,
}

impl ChannelHead {
    fn new(shape: [usize; 2], init: &mut Init) -> Self {
        // Two classes need only their log-odds.
        let sums = if init.outputs == 2 { 1 } else { init.outputs };
        Self {
            weight: init.constant([shape[0], sums * shape[1]], 0.0),
            bias: init.constant([1, sums], 0.0),
            mean: init.buffer(shape),
            inverse_sd: init.buffer(shape),
        }
    }

    /// The row of each window's each channel.
    fn rows(&self, patches: &Patches) -> Vec<usize> {
        let known = self.weight.val().dims()[0];
        let row = |&row: &u32| if (row as usize) < known { row as usize } else { UNPLACED_ROW };
        patches.channel_rows.iter().map(row).collect()
    }

    /// # Shapes
    /// `[windows × channels, width]` to `[windows, 1]`, or with more than two classes to a column for each.
    fn forward(&self, tokens: Tensor<2>, patches: &Patches) -> Tensor<2> {
        let width = tokens.dims()[1];
        let inputs = patches.channels * width;
        let rows = self.rows(patches);
        let of_channels = |table: &Parameter| select(table.val(), rows.iter().copied());

        let standardised = (tokens - of_channels(&self.mean)) * of_channels(&self.inverse_sd);
        let sum = |weights: Tensor<2>| {
            (standardised.clone() * weights).reshape([patches.windows, inputs]).sum_dim(1)
        };
        let weights = of_channels(&self.weight);
        let sums = match weights.dims()[1] / width {
            1 => sum(weights),
            count => Tensor::cat(weights.chunk(count, 1).into_iter().map(sum).collect(), 1),
        };
        sums * (HEAD_GAIN / (inputs as f32).sqrt()) + self.bias.val()
    }
}

#[derive(Module, Debug)]
pub struct Classifier {
    backbone: Backbone,
    // For each modality that it reads, the head of its readout.
    eeg_head: Option<Linear>,
    eye_head: Option<Linear>,
    eeg_channel_head: Option<ChannelHead>,
    eye_channel_head: Option<ChannelHead>,
    #[module(skip)]
    readout: Readout,
    #[module(skip)]
    outputs: usize,
}

impl Classifier {
    pub fn new(architecture: &Architecture, init: &mut Init) -> Self {
        let backbone = Backbone::new(architecture, init);
        let width = architecture.size.dimensions().width;
        let readout = architecture.readout;
        let has = |modality, wanted| architecture.reads(modality) && readout == wanted;

        let heads = Paired::from_fn(|modality| {
            has(modality, Readout::Cls).then(|| Linear::new(width, init.outputs, 0.002, init))
        });
        let rows = Paired { eeg: architecture.electrode_rows(), eye: EYE_CHANNELS };
        let channel_heads = Paired::from_fn(|modality| {
            has(modality, Readout::Channels)
                .then(|| ChannelHead::new([rows[modality], width], init))
        });
        Self {
            backbone,
            eeg_head: heads.eeg,
            eye_head: heads.eye,
            eeg_channel_head: channel_heads.eeg,
            eye_channel_head: channel_heads.eye,
            readout,
            outputs: init.outputs,
        }
    }

    /// Has the channel heads standardise their inputs as they are in these training batches.
    pub fn measure_scales(&mut self, batches: &[Input]) {
        let backbone = self.backbone.valid();
        let mut heads = Paired { eeg: &mut self.eeg_channel_head, eye: &mut self.eye_channel_head };
        let mut moments = heads.as_ref().map(|head| {
            let size = head.as_ref().map_or(0, |head| head.mean.val().shape().num_elements());
            vec![Moments::default(); size]
        });

        for input in batches {
            let tokens = backbone.read(input, Readout::Channels, None);
            for modality in Modality::PAIR {
                let Some(head) = heads[modality].as_ref() else { continue };
                let Some(patches) = &input[modality] else { continue };
                let tokens = tokens[modality].clone().expect("the network reads the modality");

                let width = tokens.dims()[1];
                for (token, row) in values(tokens).chunks(width).zip(head.rows(patches)) {
                    for (moments, &value) in moments[modality][row * width..].iter_mut().zip(token)
                    {
                        moments.add_one(value);
                    }
                }
            }
        }

        let mean = |own: &Moments| if own.count > 0 { own.mean() as f32 } else { 0.0 };
        let inverse_sd = |own: &Moments| if own.sd() > 0.0 { own.sd().recip() as f32 } else { 0.0 };
        for modality in Modality::PAIR {
            if let Some(head) = &mut heads[modality] {
                assign(&mut head.mean, moments[modality].iter().map(mean).collect());
                assign(&mut head.inverse_sd, moments[modality].iter().map(inverse_sd).collect());
            }
        }
    }

    /// # Shapes
    /// - output: `[windows, outputs]`
    pub fn logits(&self, input: &Input, drop_path: Option<DropPath>) -> Tensor<2> {
        self.heads(self.backbone.read(input, self.readout, drop_path), input)
    }

    /// [`Self::logits`], through which only the heads learn.
    pub fn probe_logits(&self, input: &Input) -> Tensor<2> {
        self.heads(self.backbone.valid().read(input, self.readout, None), input)
    }

    fn heads(&self, vectors: Paired<Option<Tensor<2>>>, input: &Input) -> Tensor<2> {
        let heads = Paired { eeg: &self.eeg_head, eye: &self.eye_head };
        let channel_heads = Paired { eeg: &self.eeg_channel_head, eye: &self.eye_channel_head };
        let half = |modality: Modality| {
            let vectors = vectors[modality].clone()?;
            match channel_heads[modality] {
                Some(head) => {
                    let sums = head.forward(vectors, input[modality].as_ref()?);
                    let signs = tensor(vec![-0.5, 0.5], 2, &sums.device());
                    Some(if self.outputs == 2 { sums * signs } else { sums })
                }
                None => Some(heads[modality].as_ref()?.forward(vectors)),
            }
        };

        let halves = Modality::PAIR.into_iter().filter_map(half);
        halves.reduce(|eeg, eye| eeg + eye).expect("the input has a modality")
    }
}
