//! `kind: text_embeddings`: each window's words through a frozen sentence encoder, once, into a table
//! of vectors. Its fingerprint has the content of the model's files, and not their place.
//!
//! | File | Holds |
//! |---|---|
//! | `files` | what a sentence-transformers model says of itself |
//! | `encoder` | a text to its vector |

mod encoder;
mod files;

use arrow::datatypes::SchemaRef;
use rayon::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::encoder::Encoder;
use self::files::ModelFiles;
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::table::Span;
use crate::recording::{Finding, Modality, Severity};
use crate::training::vectors;
use crate::training::windows::{Indexer, WindowKey};

const ALGORITHM: u32 = 1;
/// Texts are small and the encoder is slow, so each window claims this much of a partition.
const WINDOW_BYTES: u64 = 1 << 17;
const BATCH_WINDOWS: usize = 256;

/// Writes `text_embedding`, a frozen sentence encoder's vector of the words in each window. The
/// encoder has seen nobody here, so `fold` is 0 and `role` is `new`. It runs on the CPU.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TextEmbeddings {
    /// A `windows` stage with words.
    pub input: String,
    /// A BERT model: its name on the Hugging Face hub, like
    /// `sentence-transformers/all-MiniLM-L6-v2`, or its folder.
    pub weights: String,
}

impl Kind for TextEmbeddings {
    fn register(registry: &mut Registry) {
        registry.worker::<TextEmbedder>();
        registry.add(vectors::docs_of_texts());
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        graph.require_modality("input", &self.input, Modality::Transcript)?;
        require(!self.weights.is_empty(), "weights", "name a model on the hub, or its folder")
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = SettingsHash::new(ALGORITHM, &ModelFiles::of(&self.weights)?.identity());
        Ok(vec![context.follow(name, &settings, &self.input)])
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let files = ModelFiles::of(&self.weights)?.for_workers(&context.tables.lake)?;
        let input = context.tables.get(&self.input)?;
        let input = input.borrow();
        let spans = input.spans();
        work::run::<TextEmbedder>(context.tables, name, &targets[0], files, |id| {
            (spans[id].clone(), spans[id].rows.len() as u64 * WINDOW_BYTES)
        })
    }

    fn size(&self, _: &Context) -> String {
        format!("the vectors of each window's words in `{}`", self.input)
    }

    fn has_vectors(&self) -> bool {
        true
    }

    fn is_fitted_once(&self, _: &Graph) -> bool {
        true
    }

    fn pretrained(&self) -> Option<&str> {
        Some(&self.weights)
    }

    fn modalities(&self, _: &Graph) -> Vec<Modality> {
        vec![Modality::Transcript]
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        let weights = &self.weights;
        Some(format!(
            "The words of {sources} went through the frozen encoder `{weights}` (`{name}`)."
        ))
    }
}

struct TextEmbedder {
    encoder: Encoder,
    indexer: Indexer,
}

impl Worker for TextEmbedder {
    const NAME: &str = "text_embeddings";
    type Brief = ModelFiles;
    type Item = Span;

    fn new(files: ModelFiles, site: &Site) -> Result<Self> {
        Ok(Self { encoder: Encoder::load(&files)?, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(vectors::of_texts(&[], Vec::new())?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let windows = self.indexer.windows(span)?;
        let mut texts: Vec<(WindowKey, &str)> = windows
            .iter()
            .filter_map(|(window, _)| Some((window.into(), window.text.as_deref()?)))
            .collect();
        let transcribed = texts.len();
        texts.retain(|(_, text)| !text.is_empty());

        for batch in texts.chunks(BATCH_WINDOWS) {
            let values: Vec<Vec<f32>> = batch
                .par_iter()
                .map(|(_, text)| self.encoder.vector(text))
                .collect::<Result<_>>()?;
            let keys: Vec<WindowKey> = batch.iter().map(|(key, _)| key.clone()).collect();
            emit(vectors::of_texts(&keys, values.concat())?)?;
        }

        let mut note = Note::default();
        let silent = transcribed - texts.len();
        if silent > 0 {
            let message =
                format!("{silent} of its {transcribed} windows have no words, and no vector");
            note.findings.push(Finding::new(Severity::Info, "no_words", message));
        }
        Ok(note)
    }
}
