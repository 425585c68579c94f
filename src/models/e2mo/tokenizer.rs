//! The vector-quantised tokenizer of one modality (the paper's Figure 3a, and equations 1 and 2).
//!
//! ```text
//! h = ℓ₂(Backbone(patch))
//! v = the code that is nearest to h
//! loss = |h - v|² + Σ |Decoder(v) - target|²      mean squares; the sum is over the targets
//! ```

use burn::module::Module;
use burn::tensor::Tensor;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::architecture::Architecture;
use super::backbone::{Backbone, Embeddings};
use super::codebook::Codebook;
use super::input::{EEG_BINS, Input, Patches, RATES_HZ};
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
    // The decoder's head for each target that is rebuilt.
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
        let size = architecture.size.dimensions();
        let modality = architecture.modalities[0];

        let mut head = |target: Target, outputs: usize| {
            targets.contains(&target).then(|| Linear::new(size.width, outputs, 0.02, init))
        };
        let signal = head(Target::Signal, RATES_HZ[modality]);
        let spectrum = head(Target::Spectrum, EEG_BINS);
        let features = head(Target::Features, EYE_FEATURES);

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

    /// `h`, a unit vector for each patch.
    ///
    /// # Shapes
    /// - output: `[windows × patches, code width]`
    fn vectors(&self, input: &Input) -> Tensor<2> {
        let encoded = self.backbone.encode(input)[self.modality].take();
        let encoded = encoded.expect("the batch has the tokenizer's modality");
        let tokens = encoded.tokens(None);

        let patches = 0..encoded.patches.count();
        let rows: Vec<usize> = patches.map(|at| tokens.patch_row(self.modality, at)).collect();
        let states = self.backbone.transformer.forward(&tokens, &rows, None);
        unit_rows(self.to_code.forward(states))
    }

    /// The code of each patch.
    pub fn tokenize(&self, input: &Input) -> Vec<u32> {
        self.codebook.nearest(&self.vectors(input))
    }

    /// Starts the codebook by k-means on these batches.
    pub fn start(&mut self, batches: impl Iterator<Item = Input>, random: &mut Random) {
        let frozen = self.valid();
        let vectors = batches.map(|input| frozen.vectors(&input)).collect();
        self.codebook.start(&Tensor::cat(vectors, 0), random);
    }

    /// `features` are standardised, a row per window, and NaN where undefined. While learning, the
    /// codebook moves by its average, which takes the place of the equations' third term.
    pub fn loss(
        &mut self,
        input: &Input,
        features: Option<Tensor<2>>,
        signal_weight: f32,
        step: &mut Step,
    ) -> Tensor<2> {
        let patches = input[self.modality].as_ref();
        let patches = patches.expect("the batch has the tokenizer's modality");

        let vectors = self.vectors(input);
        let codes = self.codebook.nearest(&vectors);
        step.tally.add_codes(self.modality.name(), self.codebook.size(), &codes);

        let chosen = select(self.codebook.codes.val(), codes.iter().map(|&code| code as usize));
        let commitment = SquaredError.apply([vectors.clone(), chosen.clone()]);
        let mut loss = step.term("commitment_loss", commitment);
        if step.learning {
            self.codebook.update(&vectors, &codes, &step.shard, &mut step.random);
        }

        // Straight through: the decoder sees the code, and the encoder gets the code's gradient.
        let quantised = vectors.clone() + (chosen - vectors).detach();
        let (per_patch, per_window) = self.decode(quantised, patches);

        let spectrum = patches.views[0].second.clone();
        for (name, weight, head, states, target) in [
            (
                "signal_loss",
                signal_weight,
                &self.signal,
                per_patch.clone(),
                Some(patches.signal.clone()),
            ),
            ("spectrum_loss", 1.0, &self.spectrum, per_patch, Some(spectrum)),
            ("features_loss", 1.0, &self.features, per_window, features),
        ] {
            if let (Some(head), Some(target)) = (head, target) {
                let error = SquaredError.apply([head.forward(states), target]);
                loss = loss + step.term(name, error) * weight;
            }
        }
        loss
    }

    /// The decoder's final states: of each patch, and of each window's CLS token.
    fn decode(&self, quantised: Tensor<2>, patches: &Patches) -> (Tensor<2>, Tensor<2>) {
        let encoded = self.from_code.forward(quantised);
        let tokens = self.embeddings.tokens(self.modality, encoded, patches, None);

        let count = patches.count();
        let patch_rows = (0..count).map(|patch| tokens.patch_row(self.modality, patch));
        let rows: Vec<usize> = patch_rows.chain(tokens.cls_rows(self.modality)).collect();
        let states = self.decoder.forward(&tokens, &rows, None);
        (select(states.clone(), 0..count), select(states, count..rows.len()))
    }
}
