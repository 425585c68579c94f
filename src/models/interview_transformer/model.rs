//! `model: interview_transformer` as the `train` and `score` stages see it.

use burn::tensor::Device;

use super::config::Config;
use super::fitting::Fitting;
use super::scoring::{EXPLANATIONS, Stored};
use super::settings::{Interview, MODALITIES};
use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::nn::weights::Weights;
use crate::recording::Modality;
use crate::stages::text_embeddings::TextEmbeddings;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::Scorer;
use crate::training::classifier::settings::{self};
use crate::training::recipe::Recipe;

const ALGORITHM: u32 = 1;
/// Added for a model that reads words, so that a change to those refits no other.
const WORDS_ALGORITHM: u32 = 1;

impl Interview {
    fn reads_words(&self, graph: &Graph) -> bool {
        self.modalities(graph).contains(&Modality::Transcript)
    }

    fn check_text(&self, graph: &Graph) -> Check {
        let Some(text) = &self.text else { return Ok(()) };
        let stage = graph.expect("text", text, &["text_embeddings"])?;
        let fits = stage.downcast::<TextEmbeddings>().is_some_and(|own| own.input == self.input);
        require(fits, "text", format!("`{text}` is not of the windows `{}`", self.input))?;

        require(self.reads_words(graph), "text", "needs `transcript` among the `modalities`")?;
        let learns = self.tokenizer.is_some() || self.vocabulary.is_some();
        require(!learns, "text", "takes the place of `tokenizer` and `vocabulary`")
    }
}

impl Model for Interview {
    fn input(&self) -> &str {
        &self.input
    }

    fn beside(&self) -> &[String] {
        self.text.as_slice()
    }

    fn check(&self, graph: &Graph) -> Check {
        let config = self.config();
        graph.expect("input", &self.input, &["windows"])?;
        settings::check_modalities(&MODALITIES, self.modalities.as_deref(), graph, &self.input)?;
        self.check_text(graph)?;

        let sizes = [
            ("frames", config.frames, 256),
            ("tokens", config.tokens, 4096),
            ("width", config.width, 4096),
            ("heads", config.heads, 64),
        ];
        settings::check_sizes(&sizes, config.dropout)?;
        // `blocks` is checked as it is written, even where `without` leaves it unused.
        let counts = [
            ("blocks", self.blocks.unwrap_or(1), 64),
            ("vocabulary", self.vocabulary_limit(), 1_000_000),
        ];
        settings::check_sizes(&counts, 0.0)?;

        let Config { width, heads, reach, frames, .. } = config;
        require(width.is_multiple_of(heads), "heads", format!("must divide the width, {width}"))?;
        require(reach < frames, "reach", format!("must be below the {frames} frames"))?;
        let is_share = (0.0..1.0).contains(&self.modality_dropout());
        require(is_share, "modality_dropout", "must be from 0 to below 1")
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let (tokenizer, _) = self.tokenizer()?;
        let network = (
            self.modalities(context.graph),
            self.config(),
            fingerprint(&tokenizer),
            self.vocabulary,
            self.modality_dropout(),
        );
        let settings = ("interview_transformer", network, self.balance, self.resolved_recipe());
        let of_words = if self.reads_words(context.graph) { WORDS_ALGORITHM } else { 0 };
        Ok(SettingsHash::new(ALGORITHM + of_words, &settings).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.resolved_recipe())
    }

    fn pairs_by_person(&self) -> bool {
        true
    }

    fn explanations(&self) -> &'static [&'static str] {
        &EXPLANATIONS
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let fitting = Fitting::new(self, context)?;
        Ok(Box::new(move |job| fitting.fit(job)))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(Stored::new(weights, device)?))
    }
}
