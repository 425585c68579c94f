//! The three pretraining objectives: masked modelling, contrast (equation 3) and matching (equation 4).

use std::collections::BTreeSet;

use burn::module::Module;
use burn::tensor::Tensor;
use rand::RngExt;
use rand::seq::index::sample;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Architecture;
use super::backbone::{Backbone, Encoded};
use super::input::Input;
use super::transformer::Tokens;
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::gather::select;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::nn::layers::{Init, Linear, Parameter, assign, unit_rows};
use crate::nn::peers::Shard;
use crate::nn::values;
use crate::recording::Modality;
use crate::training::fit::EVALUATION_BATCH;
use crate::training::step::{Step, balanced_weights};

const TEMPERATURE: f32 = 0.07;
const TEMPERATURE_RANGE: [f32; 2] = [0.001, 0.5];
/// Retrieval is measured among exactly this many windows, so chance is its inverse.
const RETRIEVAL_CANDIDATES: usize = EVALUATION_BATCH;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Objective {
    /// Predict the tokenizer's code of each masked patch.
    Masked,
    /// Bring the EEG and eye vectors of one window together, and those of others apart.
    Contrast,
    /// Tell a true EEG-eye pair from a hard negative.
    Matching,
}

/// The chance parts of one step, drawn beforehand so that a reference can be given the same.
#[derive(Debug, Clone, Default)]
pub struct Draws {
    /// For each masked pass and each modality, which patches are hidden.
    pub masks: Vec<[Vec<bool>; 2]>,
    /// For each direction and window, a number from 0 to 1 that picks its negative.
    pub negatives: [Vec<f32>; 2],
}

impl Draws {
    /// Hides `share` of each window's patches. With `complement`, a second pass hides the others.
    pub fn new(
        input: &Input,
        shard: &Shard,
        share: f64,
        complement: bool,
        random: &mut Random,
    ) -> Self {
        let mask = input.each_ref().map(|patches| {
            let Some(count) = patches.as_ref().map(|patches| patches.per_window()) else {
                return Vec::new();
            };
            let (mut mask, hidden) = (
                vec![false; shard.total * count],
                ((share * count as f64).round() as usize).min(count - 1).max(1),
            );
            for window in mask.chunks_mut(count) {
                sample(random, count, hidden).into_iter().for_each(|patch| window[patch] = true);
            }
            shard.own(&mask).to_vec()
        });
        let opposite = complement
            .then(|| mask.each_ref().map(|mask| mask.iter().map(|hidden| !hidden).collect()));
        Self {
            masks: [mask].into_iter().chain(opposite).collect(),
            negatives: [(); 2].map(|()| {
                shard.own(&(0..shard.total).map(|_| random.random()).collect::<Vec<_>>()).to_vec()
            }),
        }
    }
}

/// Gives one modality of these rows of the whole batch. A hard negative may be another process's.
pub type Fetch<'a> = &'a dyn Fn(Modality, &[usize]) -> Result<Input>;

#[derive(Module, Debug)]
struct Contrast {
    eeg: Linear,
    eye: Linear,
    temperature: Parameter,
}

impl Contrast {
    /// Both modalities' CLS vectors, projected into the shared space. The batch's mean is taken out
    /// first: untrained CLS vectors are nearly all alike, and a short training collapses onto that.
    fn project(&self, [eeg, eye]: [Tensor<2>; 2]) -> [Tensor<2>; 2] {
        [(&self.eeg, eeg), (&self.eye, eye)]
            .map(|(projection, cls)| unit_rows(projection.forward(cls.clone() - cls.mean_dim(0))))
    }
}

#[derive(Module, Debug)]
pub struct Pretrainer {
    backbone: Backbone,
    eeg_codes: Option<Linear>,
    eye_codes: Option<Linear>,
    contrast: Option<Contrast>,
    matching: Option<Linear>,
}

/// A window other than `own`, drawn with probability softmax(`similarities`) by the number `draw`.
fn negative(similarities: impl Iterator<Item = f32> + Clone, own: usize, draw: f32) -> usize {
    let others = similarities.enumerate().filter(|(other, _)| *other != own);
    let top = others.clone().fold(f32::MIN, |top, (_, similarity)| top.max(similarity));
    let weights = others.map(|(other, similarity)| (other, (similarity - top).exp()));
    let (mut rest, mut chosen) =
        (draw * weights.clone().map(|(_, weight)| weight).sum::<f32>(), own);
    for (other, weight) in weights {
        (chosen, rest) = (other, rest - weight);
        if rest < 0.0 {
            break;
        }
    }
    chosen
}

impl Pretrainer {
    /// `codebooks` has the size of each modality's codebook, if its patches are to be predicted.
    pub fn new(
        architecture: &Architecture,
        codebooks: [Option<usize>; 2],
        objectives: &[Objective],
        init: &mut Init,
    ) -> Self {
        let size = architecture.size.dimensions();
        let (width, sd) = (size.width, size.init_sd);
        let backbone = Backbone::new(architecture, init);
        let [eeg_codes, eye_codes] =
            codebooks.map(|codebook| Some(Linear::new(width, codebook?, 0.02, init)));
        let contrast = objectives.contains(&Objective::Contrast).then(|| Contrast {
            eeg: Linear::new(width, width, sd, init),
            eye: Linear::new(width, width, sd, init),
            temperature: init.constant([1, 1], TEMPERATURE),
        });
        let matching = objectives
            .contains(&Objective::Matching)
            .then(|| Linear::new(3 * width, 2, 0.002, init));
        Self { backbone, eeg_codes, eye_codes, contrast, matching }
    }

    /// The sum of the objectives that this batch allows, if any. `codes` are the tokenizers'.
    pub fn loss(
        &mut self,
        input: &Input,
        codes: &[Vec<u32>; 2],
        draws: &Draws,
        fetch: Fetch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        if let Some(Contrast { temperature, .. }) = &mut self.contrast {
            let clamped =
                values(temperature.val())[0].clamp(TEMPERATURE_RANGE[0], TEMPERATURE_RANGE[1]);
            assign(temperature, vec![clamped]);
        }
        let encoded = self.backbone.encode(input);
        let mut terms: Vec<Tensor<2>> = draws
            .masks
            .iter()
            .flat_map(|masks| self.masked(&encoded, codes, masks, step))
            .collect();
        if let ([Some(eeg), Some(eye)], Some(contrast), 2..) =
            (&encoded, &self.contrast, step.shard.total)
        {
            // Contrast and matching see whole windows.
            let whole = [eeg.tokens(None), eye.tokens(None)];
            let (loss, similarities) = self.contrast(contrast, &whole, step);
            terms.push(loss);
            if let Some(head) = &self.matching {
                terms.push(self.matching(
                    (head, contrast),
                    &whole,
                    &similarities,
                    draws,
                    fetch,
                    step,
                )?);
            }
        }
        Ok(terms.into_iter().reduce(|sum, term| sum + term))
    }

    fn masked(
        &self,
        encoded: &[Option<Encoded>; 2],
        codes: &[Vec<u32>; 2],
        masks: &[Vec<bool>; 2],
        step: &mut Step,
    ) -> Vec<Tensor<2>> {
        let parts = Modality::PAIR.into_iter().zip([&self.eeg_codes, &self.eye_codes]).filter_map(
            |(modality, head)| {
                let mask = masks[modality as usize].iter().enumerate();
                let hidden: Vec<usize> =
                    mask.filter(|(_, hidden)| **hidden).map(|(patch, _)| patch).collect();
                Some((modality, head.as_ref().filter(|_| !hidden.is_empty())?, hidden))
            },
        );
        let parts: Vec<_> = parts.collect();
        if parts.is_empty() {
            return Vec::new();
        }
        let tokens = Tokens::joined(
            [0, 1].map(|side| Some(encoded[side].as_ref()?.tokens(Some(&masks[side])))),
        );
        let rows: Vec<usize> = parts
            .iter()
            .flat_map(|(modality, _, hidden)| {
                hidden.iter().map(|&patch| tokens.patch_row(*modality, patch))
            })
            .collect();
        let states = self.backbone.transformer.forward(&tokens, &rows, None);
        let mut start = 0;
        let term = |(modality, head, hidden): (Modality, &Linear, Vec<usize>)| {
            let logits = head.forward(select(states.clone(), start..start + hidden.len()));
            start += hidden.len();
            let (name, targets) = (
                modality.name(),
                hidden.iter().map(|&patch| codes[modality as usize][patch]).collect::<Vec<_>>(),
            );
            if !step.learning {
                step.tally.add_accuracy(
                    &format!("{name}_masked_accuracy"),
                    &argmax(&logits),
                    &targets,
                );
                step.tally.add_codes(name, logits.dims()[1], &targets);
            }
            step.term(&format!("{name}_masked_loss"), CrossEntropy::new(targets).apply([logits]))
        };
        parts.into_iter().map(term).collect()
    }

    /// The loss, and the similarity of each window's EEG (rows) to each window's eyes, in the whole batch.
    fn contrast(
        &self,
        contrast: &Contrast,
        whole: &[Tokens; 2],
        step: &mut Step,
    ) -> (Tensor<2>, Vec<f32>) {
        let alone = |side: usize| {
            self.backbone.summaries(&whole[side], None)[side]
                .take()
                .expect("the tokens are of this modality")
        };
        let [eeg, eye] = contrast.project([0, 1].map(|side| step.shard.all_rows(alone(side))));
        let logits = eeg.matmul(eye.transpose()) / contrast.temperature.val();
        let own = CrossEntropy::new(0..step.shard.total as u32);
        if !step.learning && step.shard.total == RETRIEVAL_CANDIDATES {
            step.tally.add_accuracy("retrieval", &argmax(&logits), &own.targets);
        }
        let loss = own.clone().apply([logits.clone()]) + own.apply([logits.clone().transpose()]);
        (step.term("contrast_loss", loss), values(logits))
    }

    /// One modality's own sequences followed by those of other processes that `wanted` names, and where each wanted one is.
    fn with_others(
        &self,
        own: &Tokens,
        modality: Modality,
        wanted: Vec<usize>,
        fetch: Fetch,
        shard: &Shard,
    ) -> Result<(Tokens, Vec<usize>)> {
        let others: BTreeSet<usize> =
            wanted.iter().copied().filter(|row| !shard.rows.contains(row)).collect();
        let (others, mut tokens) = (Vec::from_iter(others), own.clone());
        if !others.is_empty() {
            let input = fetch(modality, &others)?;
            let fetched = self
                .backbone
                .encode(&input)
                .into_iter()
                .flatten()
                .map(|encoded| encoded.tokens(None).x);
            tokens.x = Tensor::cat([tokens.x].into_iter().chain(fetched).collect(), 0);
        }
        let place = |row: usize| {
            others
                .binary_search(&row)
                .map_or_else(|_| row - shard.rows.start, |at| shard.rows.len() + at)
        };
        Ok((tokens, wanted.into_iter().map(place).collect()))
    }

    fn matching(
        &self,
        (head, contrast): (&Linear, &Contrast),
        whole: &[Tokens; 2],
        similarities: &[f32],
        Draws { negatives: [eye_draws, eeg_draws], .. }: &Draws,
        fetch: Fetch,
        step: &mut Step,
    ) -> Result<Tensor<2>> {
        let shard = step.shard.clone();
        let (count, total) = (shard.rows.len(), shard.total);
        let wrong_eye = |(own, draw): (usize, &f32)| {
            negative(similarities[own * total..][..total].iter().copied(), own, *draw)
        };
        let wrong_eeg = |(own, draw): (usize, &f32)| {
            negative(similarities[own..].iter().step_by(total).copied(), own, *draw)
        };
        let wanted = shard.rows.clone().zip(eeg_draws).map(wrong_eeg).collect();
        let (eeg, wrong_eeg) = self.with_others(&whole[0], Modality::Eeg, wanted, fetch, &shard)?;
        let wanted = shard.rows.clone().zip(eye_draws).map(wrong_eye).collect();
        let (eye, wrong_eye) = self.with_others(&whole[1], Modality::Eye, wanted, fetch, &shard)?;
        // Besides both CLS vectors the head reads the product of their projections: a linear function
        // of the two alone can say nothing about their agreement until attention has learnt to compare them.
        let logits = |pairs: Vec<(usize, usize)>| {
            let summaries =
                self.backbone.summaries(&Tokens::paired(&eeg, &eye, pairs.into_iter()), None);
            let [eeg, eye] = summaries
                .map(|summary| shard.all_rows(summary.expect("a pair has both modalities")));
            let ([first, second], width) =
                (contrast.project([eeg.clone(), eye.clone()]), eeg.dims()[1] as f32);
            head.forward(Tensor::cat(vec![eeg, eye, first * second * width], 1))
        };
        let hard = logits(
            (0..count)
                .zip(0..)
                .chain((0..).zip(wrong_eye))
                .chain(wrong_eeg.into_iter().zip(0..))
                .collect(),
        );
        if !step.learning {
            let any_eye =
                |own: usize| (own, negative(std::iter::repeat_n(0.0, count), own, eye_draws[own]));
            let (guesses, on_random) =
                (argmax(&hard), argmax(&logits((0..count).map(any_eye).collect())));
            let rate = |guesses: &[u32], class: u32| {
                guesses.iter().filter(|&&guess| guess == class).count() as f64
                    / guesses.len() as f64
            };
            // Balanced, so that always saying no scores one half.
            for (name, on_false) in
                [("hard_matching_accuracy", &guesses[count..]), ("matching_accuracy", &on_random)]
            {
                step.tally.add(name, (rate(&guesses[..count], 1) + rate(on_false, 0)) / 2.0, count);
            }
        }
        let targets =
            shard.all(&(0..3 * count).map(|pair| u32::from(pair < count)).collect::<Vec<_>>());
        let loss = CrossEntropy { targets, class_weights: Some(balanced_weights([2, 1]).to_vec()) };
        Ok(step.term("matching_loss", loss.apply([hard])))
    }
}
