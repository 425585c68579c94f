//! `model: elpg_dtfs` as the `train` and `score` stages see it.

use burn::tensor::Device;

use super::fitting::Fitting;
use super::learned;
use super::scoring::Stored;
use super::settings::ElpgDtfs;
use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::nn::weights::Weights;
use crate::stages::features::Features;
use crate::training::classifier::model::{Fitter, Identity, Model, SideTable};
use crate::training::classifier::scored::Scorer;
use crate::training::classifier::settings::{self};
use crate::training::recipe::Recipe;

const ALGORITHM: u32 = 1;

impl Model for ElpgDtfs {
    fn register(registry: &mut Registry) {
        registry.table::<learned::WeightRow>("weights");
        registry.table::<learned::EdgeRow>("adjacency");
    }

    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let stage = graph.expect("input", &self.input, &["features"])?;
        let Some(features) = stage.downcast::<Features>() else {
            return Ok(());
        };
        for family in self.families() {
            let name = serde_json::to_string(&family).unwrap_or_default().replace('"', "`");
            let advice = format!("add {name} to what `{}` computes", self.input);
            require(features.compute.contains(&family), "input", advice)?;
        }

        let reading = self.reading(graph);
        let config = self.config(graph);
        let sizes = [
            ("sequence", reading.length, 100_000),
            ("hop", reading.hop, 100_000),
            ("hidden", config.hidden, 1024),
        ];
        settings::check_sizes(&sizes, config.dropout)?;
        require(config.sparsity >= 0.0, "sparsity", "must not be negative")?;

        let has_regions = self.regions.as_ref().is_none_or(|regions| !regions.is_empty());
        require(has_regions, "regions", "name at least one")
    }

    fn identity(&self, Context { graph, .. }: &Context) -> Result<Identity> {
        let montage = graph.sources.montage()?;
        let network = (self.reading(graph), self.config(graph), &self.regions, montage);
        let settings = ("elpg_dtfs", network, self.balance, self.resolved_recipe());
        Ok(SettingsHash::new(ALGORITHM, &settings).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        Some(self.resolved_recipe())
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let fitting = Fitting::new(self, context)?;
        Ok(Box::new(move |job| fitting.fit(job)))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(Stored::new(weights, device)?))
    }

    fn predicts_per(&self) -> &'static str {
        "sequence"
    }

    fn side_tables(&self) -> Vec<SideTable> {
        vec![
            SideTable { ending: "weights", rows: learned::weights },
            SideTable { ending: "adjacency", rows: learned::adjacency },
        ]
    }
}
