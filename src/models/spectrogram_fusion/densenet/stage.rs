//! `kind: densenet` as a stage. Its fingerprint has the content of the weights file, not its path.

use super::embedder::ImageEmbedder;
use super::settings::Densenet;
use super::weights::{self, HOW_TO_GET};
use crate::base::error::Result;
use crate::base::settings::{Check, require, under};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::recording::Modality;

const ALGORITHM: u32 = 1;

impl Kind for Densenet {
    fn register(registry: &mut Registry) {
        registry.worker::<ImageEmbedder>();
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        let has = |modality| graph.require_modality("input", &self.input, modality);
        has(Modality::Eeg).or(has(Modality::Audio))?;

        require(self.weights.is_some(), "weights", HOW_TO_GET)?;
        under("eeg", self.eeg.check())?;
        under("audio", self.audio.check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let weights = match self.file()? {
            Some(file) => Some(blake3::hash(&weights::content(&file)?).to_hex().to_string()),
            None => None,
        };
        let settings = SettingsHash::new(ALGORITHM, &(weights, self.cap(), &self.eeg, &self.audio));
        Ok(vec![context.follow(name, &settings, &self.input)])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let brief = (self.clone(), self.file()?);
        work::run_on::<ImageEmbedder>(context.tables, &targets[0], brief, &self.input)
    }

    fn size(&self, context: &Context) -> String {
        format!("up to {} images", context.estimate(&self.input).channels)
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        let weights = if self.is_random() { " with random weights" } else { "" };
        Some(format!(
            "Spectrograms of {sources} went through a frozen DenseNet-121{weights} (`{name}`)."
        ))
    }
}
