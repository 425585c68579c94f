//! The pretraining objectives, which are summed with equal weights.
//!
//! - Masked modelling: the cross-entropy of each hidden patch's code.
//! - Contrast (equation 3): with `s = cos(EEG, eye) / temperature` for all pairs of windows in a
//!   batch, the cross-entropy of a window's own partner along the rows and the columns of `s`.
//! - Matching (equation 4): the cross-entropy of true pairs against false ones, drawn by `s`.
//!
//! - The recording contrast, which has a file of its own.
//!
//! Negatives come from the whole batch, however many processes share it. Those of the contrast also
//! come from the other batches of the update.

use std::collections::BTreeSet;

use burn::module::Module;
use burn::tensor::Tensor;
use rand::RngExt;
use rand::seq::index::sample;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::architecture::{Architecture, Dimensions};
use super::backbone::{Backbone, Encoded};
use super::input::Input;
use super::recording_contrast::RecordingContrast;
use super::transformer::Tokens;
use crate::base::error::Result;
use crate::base::hash::Random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::gather::select;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::nn::kernels::scale::ScaleGradient;
use crate::nn::layers::{Init, Linear, Parameter, assign, unit_rows};
use crate::nn::peers::Shard;
use crate::nn::values;
use crate::recording::{Modality, Paired};
use crate::training::fit::EVALUATION_BATCH;
use crate::training::step::{Step, balanced_weights};

const TEMPERATURE: f32 = 0.07;
const MIN_TEMPERATURE: f32 = 0.001;
const MAX_TEMPERATURE: f32 = 0.5;
/// Retrieval is measured among exactly this many windows, so chance is its inverse.
const RETRIEVAL_CANDIDATES: usize = EVALUATION_BATCH;

/// A task that a pretraining learns from.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Objective {
    /// Predict the tokenizer's code of each masked patch.
    Masked,
    /// Bring the EEG and eye vectors of one window together, and those of others apart.
    Contrast,
    /// Tell a true EEG-eye pair from a hard negative.
    Matching,
    /// At each electrode, bring the windows of one recording together, and those of others apart.
    /// The paper does not have it.
    Recording,
}

impl Objective {
    pub const OF_PAPER: [Self; 3] = [Self::Masked, Self::Contrast, Self::Matching];
}

/// The chance parts of one step, drawn beforehand so that a reference can be given the same.
#[derive(Debug, Clone, Default)]
pub struct Draws {
    /// For each masked pass, which patches are hidden.
    pub masks: Vec<Paired<Vec<bool>>>,
    /// For each window, a number from 0 to 1 that picks its false partner of that modality.
    pub negatives: Paired<Vec<f32>>,
}

impl Draws {
    /// Hides `share` of each window's patches. With `complement`, a second pass hides the others.
    /// Everything is drawn for the whole batch, so it does not depend on how that is shared out.
    pub fn new(
        input: &Input,
        shard: &Shard,
        share: f64,
        complement: bool,
        random: &mut Random,
    ) -> Self {
        let mut masks = vec![input.as_ref().map(|patches| match patches {
            Some(patches) => draw_mask(patches.per_window(), share, shard, random),
            None => Vec::new(),
        })];
        if complement {
            let others = masks[0].as_ref().map(|mask| mask.iter().map(|hidden| !hidden).collect());
            masks.push(others);
        }

        let mut per_window = || {
            let all: Vec<f32> = (0..shard.total).map(|_| random.random()).collect();
            shard.own(&all).to_vec()
        };
        let eye = per_window();
        let eeg = per_window();
        Self { masks, negatives: Paired { eeg, eye } }
    }
}

/// Hides `share` of each window's `patches`: at least one, and not all of several.
fn draw_mask(patches: usize, share: f64, shard: &Shard, random: &mut Random) -> Vec<bool> {
    let hidden = ((share * patches as f64).round() as usize).min(patches - 1).max(1);

    let mut mask = vec![false; shard.total * patches];
    for window in mask.chunks_mut(patches) {
        for patch in sample(random, patches, hidden) {
            window[patch] = true;
        }
    }
    shard.own(&mask).to_vec()
}

/// What a step needs to know of windows that are not its own.
pub struct Surroundings<'a> {
    /// Gives one modality of these rows of the whole batch. A hard negative may be another process's.
    pub fetch: Fetch<'a>,
    /// A number for the recording of each row of the whole batch.
    pub recordings: &'a [usize],
    /// The [`Pretrainer::contrast_vectors`] of the update's other batches.
    pub other_batches: &'a [Paired<Tensor<2>>],
    /// The number of batches whose gradients the update averages.
    pub batches: usize,
}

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
    fn project(&self, cls: Paired<Tensor<2>>) -> Paired<Tensor<2>> {
        let project = |projection: &Linear, cls: Tensor<2>| {
            unit_rows(projection.forward(cls.clone() - cls.mean_dim(0)))
        };
        Paired { eeg: project(&self.eeg, cls.eeg), eye: project(&self.eye, cls.eye) }
    }

    fn clamp_temperature(&mut self) {
        let clamped = values(self.temperature.val())[0].clamp(MIN_TEMPERATURE, MAX_TEMPERATURE);
        assign(&mut self.temperature, vec![clamped]);
    }
}

#[derive(Module, Debug)]
pub struct Pretrainer {
    backbone: Backbone,
    eeg_codes: Option<Linear>,
    eye_codes: Option<Linear>,
    contrast: Option<Contrast>,
    matching: Option<Linear>,
    recording: Option<RecordingContrast>,
}

/// The sequences of one modality that matching makes its pairs of.
struct Candidates {
    /// This process's own, followed by those of other processes that were drawn.
    tokens: Tokens,
    /// For each own window, the sequence that is its false partner.
    negatives: Vec<usize>,
}

impl Pretrainer {
    /// `codebooks` has the size of each modality's codebook, if its patches are to be predicted.
    pub fn new(
        architecture: &Architecture,
        codebooks: Paired<Option<usize>>,
        objectives: &[Objective],
        init: &mut Init,
    ) -> Self {
        let Dimensions { width, init_sd, .. } = architecture.size.dimensions();
        let backbone = Backbone::new(architecture, init);
        let heads = codebooks.map(|codebook| Some(Linear::new(width, codebook?, 0.02, init)));
        let contrast = objectives.contains(&Objective::Contrast).then(|| Contrast {
            eeg: Linear::new(width, width, init_sd, init),
            eye: Linear::new(width, width, init_sd, init),
            temperature: init.constant([1, 1], TEMPERATURE),
        });
        let matching = objectives
            .contains(&Objective::Matching)
            .then(|| Linear::new(3 * width, 2, 0.002, init));
        let recording =
            objectives.contains(&Objective::Recording).then(|| RecordingContrast::new(width, init));
        Self { backbone, eeg_codes: heads.eeg, eye_codes: heads.eye, contrast, matching, recording }
    }

    /// The sum of the objectives that this batch allows, if any. `codes` are the tokenizers'.
    pub fn loss(
        &mut self,
        input: &Input,
        codes: &Paired<Vec<u32>>,
        draws: &Draws,
        around: &Surroundings,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>> {
        if let Some(contrast) = &mut self.contrast {
            contrast.clamp_temperature();
        }

        let encoded = self.backbone.encode(input);
        let mut terms = Vec::new();
        for masks in &draws.masks {
            terms.extend(self.masked_losses(&encoded, codes, masks, step));
        }

        // Held-out people are evaluated one at a time, which leaves no negative.
        if let Some(eeg) = &encoded.eeg
            && let Some(contrast) = &self.recording
            && step.learning
        {
            let vectors =
                self.backbone.channel_vectors(&eeg.tokens(None), eeg.patches.seconds, None);
            let vectors = vectors.eeg.expect("the tokens are of EEG");
            terms.extend(contrast.loss(vectors, around.recordings, step));
        }

        // Contrast and matching see whole windows, and need a second one as a negative.
        if let Paired { eeg: Some(eeg), eye: Some(eye) } = &encoded
            && let Some(contrast) = &self.contrast
            && step.shard.total >= 2
        {
            let whole = Paired { eeg: eeg.tokens(None), eye: eye.tokens(None) };
            let (loss, similarities) = self.contrast_loss(contrast, &whole, around, step);
            terms.push(loss);

            if let Some(head) = &self.matching {
                let drawn = hard_negatives(&similarities, &draws.negatives, &step.shard);
                let candidates = |modality| {
                    self.candidates(
                        &whole[modality],
                        modality,
                        &drawn[modality],
                        around.fetch,
                        &step.shard,
                    )
                };
                let matching = Matching {
                    backbone: &self.backbone,
                    contrast,
                    head,
                    eeg: candidates(Modality::Eeg)?,
                    eye: candidates(Modality::Eye)?,
                };
                terms.push(matching.loss(&draws.negatives.eye, step));
            }
        }
        Ok(terms.into_iter().reduce(|sum, term| sum + term))
    }

    /// One masked pass, with a loss for each modality whose codes are predicted.
    fn masked_losses(
        &self,
        encoded: &Paired<Option<Encoded>>,
        codes: &Paired<Vec<u32>>,
        masks: &Paired<Vec<bool>>,
        step: &mut Step,
    ) -> Vec<Tensor<2>> {
        let heads = Paired { eeg: self.eeg_codes.as_ref(), eye: self.eye_codes.as_ref() };
        let mut predicted = Vec::new();
        for modality in Modality::PAIR {
            let mask = &masks[modality];
            let hidden: Vec<usize> = (0..mask.len()).filter(|&patch| mask[patch]).collect();
            if let Some(head) = heads[modality]
                && !hidden.is_empty()
            {
                predicted.push((modality, head, hidden));
            }
        }
        if predicted.is_empty() {
            return Vec::new();
        }

        let tokens = Tokens::joined(Paired::from_fn(|modality| {
            Some(encoded[modality].as_ref()?.tokens(Some(&masks[modality])))
        }));
        let mut rows = Vec::new();
        for (modality, _, hidden) in &predicted {
            rows.extend(hidden.iter().map(|&patch| tokens.patch_row(*modality, patch)));
        }
        let states = self.backbone.transformer.forward(&tokens, &rows, None);

        let mut losses = Vec::new();
        let mut start = 0;
        for (modality, head, hidden) in predicted {
            let logits = head.forward(select(states.clone(), start..start + hidden.len()));
            start += hidden.len();

            let targets = hidden.iter().map(|&patch| codes[modality][patch]).collect();
            losses.push(code_loss(modality.name(), logits, targets, step));
        }
        losses
    }

    /// The whole batch's CLS vectors, with each modality going through the backbone alone.
    fn separate_cls(&self, whole: &Paired<Tokens>, shard: &Shard) -> Paired<Tensor<2>> {
        Paired::from_fn(|modality| {
            let own = self.backbone.cls_vectors(&whole[modality], None)[modality].take();
            shard.all_rows(own.expect("the tokens are of this modality"))
        })
    }

    /// What the contrast compares of a batch, if that has both modalities.
    pub fn contrast_vectors(&self, input: &Input, shard: &Shard) -> Option<Paired<Tensor<2>>> {
        let Paired { eeg, eye } = self.backbone.encode(input);
        Some(self.separate_cls(&Paired { eeg: eeg?.tokens(None), eye: eye?.tokens(None) }, shard))
    }

    /// The loss over all windows of the update, and the similarity of each window's EEG (rows) to each
    /// window's eyes in this batch.
    fn contrast_loss(
        &self,
        contrast: &Contrast,
        whole: &Paired<Tokens>,
        around: &Surroundings,
        step: &mut Step,
    ) -> (Tensor<2>, Vec<f32>) {
        let mut cls = self.separate_cls(whole, &step.shard);
        if !around.other_batches.is_empty() {
            // Each batch finds the gradient through its own rows. Those must add up, and the update averages them.
            cls = Paired::from_fn(|modality| {
                let mut rows =
                    vec![ScaleGradient(around.batches as f32).apply([cls[modality].clone()])];
                rows.extend(around.other_batches.iter().map(|other| other[modality].clone()));
                Tensor::cat(rows, 0)
            });
        }
        let Paired { eeg, eye } = contrast.project(cls);
        let logits = eeg.matmul(eye.transpose()) / contrast.temperature.val();

        let own_partner = CrossEntropy::new(0..logits.dims()[0] as u32);
        if !step.learning && step.shard.total == RETRIEVAL_CANDIDATES {
            step.tally.add_accuracy("retrieval", &argmax(&logits), &own_partner.targets);
        }

        let eeg_to_eye = own_partner.clone().apply([logits.clone()]);
        let eye_to_eeg = own_partner.apply([logits.clone().transpose()]);
        let own = logits.narrow(0, 0, step.shard.total).narrow(1, 0, step.shard.total);
        (step.term("contrast_loss", eeg_to_eye + eye_to_eeg), values(own))
    }

    /// Adds to one modality's `own` sequences those of the `drawn` rows that other processes have.
    fn candidates(
        &self,
        own: &Tokens,
        modality: Modality,
        drawn: &[usize],
        fetch: Fetch,
        shard: &Shard,
    ) -> Result<Candidates> {
        let others: BTreeSet<usize> =
            drawn.iter().copied().filter(|row| !shard.rows.contains(row)).collect();
        let others: Vec<usize> = others.into_iter().collect();

        let mut tokens = own.clone();
        if !others.is_empty() {
            let input = fetch(modality, &others)?;
            let fetched = self.backbone.encode(&input)[modality].take();
            let fetched = fetched.expect("the windows of a batch have the same modalities");
            tokens.x = Tensor::cat(vec![tokens.x, fetched.tokens(None).x], 0);
        }

        let sequence = |row: &usize| match others.binary_search(row) {
            Ok(at) => shard.rows.len() + at,
            Err(_) => row - shard.rows.start,
        };
        Ok(Candidates { tokens, negatives: drawn.iter().map(sequence).collect() })
    }
}

/// The cross-entropy of one modality's hidden patches. On held-out people it is measured further.
fn code_loss(name: &str, logits: Tensor<2>, targets: Vec<u32>, step: &mut Step) -> Tensor<2> {
    if !step.learning {
        step.tally.add_accuracy(&format!("{name}_masked_accuracy"), &argmax(&logits), &targets);
        step.tally.add_codes(name, logits.dims()[1], &targets);
    }
    step.term(&format!("{name}_masked_loss"), CrossEntropy::new(targets).apply([logits]))
}

/// For each of this process's windows, the rows of the batch that lend it a false EEG and false
/// eye data. `similarities` has a row for each EEG and a column for each window's eyes.
fn hard_negatives(
    similarities: &[f32],
    draws: &Paired<Vec<f32>>,
    shard: &Shard,
) -> Paired<Vec<usize>> {
    let total = shard.total;
    let mut drawn = Paired::<Vec<usize>>::default();
    for (at, own) in shard.rows.clone().enumerate() {
        let column = similarities[own..].iter().step_by(total).copied();
        drawn.eeg.push(negative(column, own, draws.eeg[at]));

        let row = similarities[own * total..][..total].iter().copied();
        drawn.eye.push(negative(row, own, draws.eye[at]));
    }
    drawn
}

/// A window other than `own`, drawn with probability softmax(`similarities`) by the number `draw`.
fn negative(similarities: impl Iterator<Item = f32> + Clone, own: usize, draw: f32) -> usize {
    let others = similarities.enumerate().filter(|(other, _)| *other != own);
    let top = others.clone().fold(f32::MIN, |top, (_, similarity)| top.max(similarity));
    let weights = others.map(|(other, similarity)| (other, (similarity - top).exp()));

    let mut rest = draw * weights.clone().map(|(_, weight)| weight).sum::<f32>();
    let mut chosen = own;
    for (other, weight) in weights {
        chosen = other;
        rest -= weight;
        if rest < 0.0 {
            break;
        }
    }
    chosen
}

/// The matching objective on one batch.
struct Matching<'a> {
    backbone: &'a Backbone,
    contrast: &'a Contrast,
    head: &'a Linear,
    eeg: Candidates,
    eye: Candidates,
}

impl Matching<'_> {
    /// Each window gives a true pair, one with false eye data, and one with a false EEG.
    /// `eye_draws` pick the random negatives that held-out people are also measured against.
    fn loss(&self, eye_draws: &[f32], step: &mut Step) -> Tensor<2> {
        let count = step.shard.rows.len();
        let true_pairs = (0..count).map(|own| Paired { eeg: own, eye: own });
        let false_eye = (0..count).map(|own| Paired { eeg: own, eye: self.eye.negatives[own] });
        let false_eeg = (0..count).map(|own| Paired { eeg: self.eeg.negatives[own], eye: own });
        let logits = self.logits(true_pairs.chain(false_eye).chain(false_eeg), &step.shard);
        if !step.learning {
            self.measure(&logits, eye_draws, step);
        }

        let is_true: Vec<u32> = (0..3 * count).map(|pair| u32::from(pair < count)).collect();
        let cross_entropy = CrossEntropy {
            targets: step.shard.all(&is_true),
            class_weights: Some(balanced_weights([2, 1]).to_vec()),
        };
        step.term("matching_loss", cross_entropy.apply([logits]))
    }

    /// Besides both CLS vectors the head reads the product of their projections: a linear function
    /// of the two alone can say nothing about their agreement until attention has learnt to compare
    /// them.
    ///
    /// # Shapes
    /// - output: `[pairs of all processes, 2]`, false and true
    fn logits(&self, pairs: impl Iterator<Item = Paired<usize>>, shard: &Shard) -> Tensor<2> {
        let tokens = Tokens::paired(&self.eeg.tokens, &self.eye.tokens, pairs);
        let own = self.backbone.cls_vectors(&tokens, None);
        let cls = own.map(|own| shard.all_rows(own.expect("a pair has both modalities")));

        let width = cls.eeg.dims()[1] as f32;
        let projected = self.contrast.project(cls.clone());
        let agreement = projected.eeg * projected.eye * width;
        self.head.forward(Tensor::cat(vec![cls.eeg, cls.eye, agreement], 1))
    }

    /// Records the accuracy against the hard negatives of `logits`, and against random ones.
    fn measure(&self, logits: &Tensor<2>, eye_draws: &[f32], step: &mut Step) {
        let count = step.shard.rows.len();
        let guesses = argmax(logits);
        let (on_true, on_hard) = guesses.split_at(count);

        let any_eye = |own: usize| {
            let all_alike = std::iter::repeat_n(0.0, count);
            Paired { eeg: own, eye: negative(all_alike, own, eye_draws[own]) }
        };
        let on_random = argmax(&self.logits((0..count).map(any_eye), &step.shard));

        // Balanced, so that always saying no scores one half.
        let share = |guesses: &[u32], class: u32| {
            guesses.iter().filter(|&&guess| guess == class).count() as f64 / guesses.len() as f64
        };
        let accuracy = |on_false: &[u32]| (share(on_true, 1) + share(on_false, 0)) / 2.0;
        step.tally.add("hard_matching_accuracy", accuracy(on_hard), count);
        step.tally.add("matching_accuracy", accuracy(&on_random), count);
    }
}
