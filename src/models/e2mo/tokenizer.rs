//! The vector-quantised tokenizer of one modality (the paper's Figure 3a, and equations 1 and 2).

use burn::module::Module;
use burn::tensor::Tensor;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Architecture;
use super::backbone::{Backbone, Embeddings};
use super::codebook::Codebook;
use super::input::{EEG_BINS, Input, RATES_HZ};
use super::transformer::Transformer;
use crate::base::hash::Random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::gather::select;
use crate::nn::kernels::loss::SquaredError;
use crate::nn::layers::{Init, Linear, unit_rows};
use crate::recording::Modality;
use crate::training::step::Step;

const EYE_FEATURES: usize = 31;

/// What the decoder rebuilds from the codes.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// Each patch's samples.
    Signal,
    /// Each EEG patch's FFT magnitudes.
    Spectrum,
    /// Each eye window's 31 features.
    Features,
}

#[derive(Module, Debug)]
pub struct Tokenizer {
    backbone: Backbone,
    to_code: Linear,
    codebook: Codebook,
    from_code: Linear,
    embeddings: Embeddings,
    decoder: Transformer,
    signal: Option<Linear>,
    spectrum: Option<Linear>,
    features: Option<Linear>,
    #[module(skip)]
    modality: Modality,
}

impl Tokenizer {
    /// `architecture` has one modality.
    pub fn new(
        architecture: &Architecture,
        codebook: usize,
        targets: &[Target],
        init: &mut Init,
    ) -> Self {
        let (size, modality) = (architecture.size.dimensions(), architecture.modalities[0]);
        let outputs = [
            (Target::Signal, RATES_HZ[modality as usize]),
            (Target::Spectrum, EEG_BINS),
            (Target::Features, EYE_FEATURES),
        ];
        let [signal, spectrum, features] = outputs.map(|(target, width)| {
            targets.contains(&target).then(|| Linear::new(size.width, width, 0.02, init))
        });
        Self {
            backbone: Backbone::new(architecture, init),
            to_code: Linear::new(size.width, size.code_width, size.init_sd, init),
            codebook: Codebook::new(codebook, size.code_width, init),
            from_code: Linear::new(size.code_width, size.width, 0.2, init),
            embeddings: Embeddings::new(architecture, modality, init),
            decoder: Transformer::new(&size, size.decoder_blocks, &[modality], init),
            signal,
            spectrum,
            features,
            modality,
        }
    }

    /// ℓ₂(h): a unit vector for each patch.
    fn vectors(&self, input: &Input) -> Tensor<2> {
        let encoded = self
            .backbone
            .encode(input)
            .into_iter()
            .flatten()
            .next()
            .expect("the batch has the tokenizer's modality");
        let tokens = encoded.tokens(None);
        let rows: Vec<usize> = (0..encoded.patches.count())
            .map(|patch| tokens.patch_row(self.modality, patch))
            .collect();
        unit_rows(self.to_code.forward(self.backbone.transformer.forward(&tokens, &rows, None)))
    }

    /// The code of each patch.
    pub fn tokenize(&self, input: &Input) -> Vec<u32> {
        self.codebook.nearest(&self.vectors(input))
    }

    /// Starts the codebook by k-means on these batches.
    pub fn start(&mut self, batches: impl Iterator<Item = Input>, random: &mut Random) {
        let frozen = self.valid();
        self.codebook
            .start(&Tensor::cat(batches.map(|input| frozen.vectors(&input)).collect(), 0), random);
    }

    /// `features` are standardised, a row per window, and NaN where undefined. While learning, the
    /// codebook moves by its average, which takes the place of the equations' third term.
    pub fn loss(
        &mut self,
        input: &Input,
        features: Option<Tensor<2>>,
        step: &mut Step,
    ) -> Tensor<2> {
        let patches =
            input[self.modality as usize].as_ref().expect("the batch has the tokenizer's modality");
        let vectors = self.vectors(input);
        let codes = self.codebook.nearest(&vectors);
        step.tally.add_codes(self.modality.name(), self.codebook.size(), &codes);
        let chosen = select(self.codebook.codes.val(), codes.iter().map(|&code| code as usize));
        let mut loss =
            step.term("commitment_loss", SquaredError.apply([vectors.clone(), chosen.clone()]));
        if step.learning {
            self.codebook.update(&vectors, &codes, &step.shard, &mut step.random);
        }
        // Straight through: the decoder sees the code, and the encoder gets the code's gradient.
        let quantised = vectors.clone() + (chosen - vectors).detach();

        let tokens =
            self.embeddings.tokens(self.modality, self.from_code.forward(quantised), patches, None);
        let rows: Vec<usize> = (0..patches.count())
            .map(|patch| tokens.patch_row(self.modality, patch))
            .chain(tokens.cls_rows(self.modality))
            .collect();
        let states = self.decoder.forward(&tokens, &rows, None);
        let per_patch = select(states.clone(), 0..patches.count());
        for (name, head, states, target) in [
            ("signal_loss", &self.signal, per_patch.clone(), Some(patches.signal.clone())),
            ("spectrum_loss", &self.spectrum, per_patch, Some(patches.views[0][1].clone())),
            (
                "features_loss",
                &self.features,
                select(states, patches.count()..rows.len()),
                features,
            ),
        ] {
            if let Some((head, target)) = head.as_ref().zip(target) {
                loss = loss + step.term(name, SquaredError.apply([head.forward(states), target]));
            }
        }
        loss
    }
}
