//! `model: logistic` as the `train` and `score` stages see it.

use burn::tensor::Device;

use super::fitting::Fitting;
use super::scoring::Stored;
use super::settings::Logistic;
use crate::base::error::{Result, suggest};
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::nn::weights::Weights;
use crate::stages::features::Features;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::Scorer;
use crate::training::recipe::Recipe;

const ALGORITHM: u32 = 1;

impl Model for Logistic {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let input = &self.input;
        let stage = graph.expect("input", input, &["features"])?;
        let Some(features) = stage.downcast::<Features>() else {
            return Ok(());
        };

        let known = features.columns();
        require(!known.is_empty(), "input", format!("`{input}` has no column of single values"))?;
        for (at, column) in self.columns.iter().enumerate() {
            let key = format!("columns.{at}");
            let unknown = format!("`{input}` has no column `{column}`{}", suggest(column, &known));
            require(known.contains(column), key.clone(), unknown)?;
            require(!self.columns[..at].contains(column), key, "is named twice")?;
        }
        require(self.c > 0.0, "c", "must be above 0")
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let settings = ("logistic", self.columns(context.graph), self.c, self.balance);
        Ok(SettingsHash::new(ALGORITHM, &settings).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        None
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let fitting = Fitting::new(self, context)?;
        Ok(Box::new(move |job| fitting.fit(&job.people)))
    }

    fn scorer(&self, weights: &Weights, _: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(Stored::new(weights)?))
    }
}
