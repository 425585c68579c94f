//! `model: spectrogram_fusion` as the `train` and `score` stages see it.

use burn::tensor::Device;

use super::fitting::Fitting;
use super::scoring::Stored;
use super::settings::{BRANCHES, SpectrogramFusion};
use crate::base::error::Result;
use crate::base::settings::Check;
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::nn::weights::Weights;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::Scorer;
use crate::training::classifier::settings;
use crate::training::recipe::Recipe;

const ALGORITHM: u32 = 1;

impl Model for SpectrogramFusion {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["densenet", "resnet"])?;
        settings::check_modalities(&BRANCHES, self.modalities.as_deref(), graph, &self.input)
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let modalities = self.modalities(context.graph);
        let settings = ("spectrogram_fusion", modalities, self.balance, self.resolved_recipe());
        Ok(SettingsHash::new(ALGORITHM, &settings).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.resolved_recipe())
    }

    fn pairs_by_person(&self) -> bool {
        true
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let fitting = Fitting::new(self, context)?;
        Ok(Box::new(move |job| fitting.fit(job)))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(Stored::new(weights, device)?))
    }
}
