//! A frozen image network as a stage. Its fingerprint has the content of the weights file, not its
//! path.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use super::embedder::ImageEmbedder;
use super::layers::Network;
use super::settings::Images;
use crate::base::error::Result;
use crate::base::settings::{Check, require, under};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::recording::Modality;

const ALGORITHM: u32 = 1;
/// The network that released lakes have, whose fingerprints do not name it.
const UNNAMED: &str = "densenet";

/// The settings, for the network `N`.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct ImageStage<N> {
    settings: Images,
    #[serde(skip)]
    network: PhantomData<N>,
}

impl<N> fmt::Debug for ImageStage<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

impl<N> JsonSchema for ImageStage<N> {
    fn schema_name() -> Cow<'static, str> {
        Images::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Images::json_schema(generator)
    }
}

impl<N: Network> Kind for ImageStage<N> {
    fn register(registry: &mut Registry) {
        registry.worker::<ImageEmbedder<N>>();
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.settings.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        let Images { input, weights, eeg, audio, .. } = &self.settings;
        graph.expect("input", input, &["windows"])?;
        let has = |modality| graph.require_modality("input", input, modality);
        has(Modality::Eeg).or(has(Modality::Audio))?;

        let advice = format!(
            "name {}'s ImageNet weights: `{}` downloads them from the Hugging Face hub, and a file \
             of torchvision's serves too. `weights: random` runs without them, to try a pipeline",
            N::TITLE,
            N::ON_HUB
        );
        require(weights.as_ref().is_some_and(|weights| !weights.is_empty()), "weights", advice)?;
        under("eeg", eeg.check())?;
        under("audio", audio.check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let Images { input, eeg, audio, .. } = &self.settings;
        let weights = self.settings.file()?.map(|file| file.hash);
        let read = (weights, self.settings.cap(), eeg, audio);

        let settings = match N::KIND {
            UNNAMED => SettingsHash::new(ALGORITHM, &read),
            kind => SettingsHash::new(ALGORITHM, &(kind, read)),
        };
        Ok(vec![context.follow(name, &settings, input)])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let file = self.settings.file()?.map(|file| file.for_workers(&context.tables.lake));
        let brief = (self.settings.clone(), file.transpose()?);
        work::run_on::<ImageEmbedder<N>>(context.tables, &targets[0], brief, &self.settings.input)
    }

    fn size(&self, context: &Context) -> String {
        format!("up to {} images", context.estimate(&self.settings.input).channels)
    }

    fn pretrained(&self) -> Option<&str> {
        self.settings.location()
    }

    fn method(&self, name: &str, sources: &str) -> Option<String> {
        let network = N::TITLE;
        let weights = if self.pretrained().is_none() { " with random weights" } else { "" };
        Some(format!(
            "Spectrograms of {sources} went through a frozen {network}{weights} (`{name}`)."
        ))
    }
}
