//! `model: linear`: ridge regression. It is the logistic model with a squared error for its loss.

use burn::tensor::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings::Logistic;
use crate::base::error::Result;
use crate::base::settings::{Check, Several, require};
use crate::engine::stage::{Context, Graph};
use crate::eval::endpoint::LabelKind;
use crate::nn::weights::Weights;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::Scorer;
use crate::training::recipe::Recipe;

fn default_alpha() -> f64 {
    10.0
}

/// Ridge regression of a score on standardised features, or on a frozen network's vectors. A
/// missing value counts as the training mean. Where `labels.threshold` makes two classes of a score,
/// it predicts that score.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Linear {
    /// A `features`, `embeddings` or `text_embeddings` stage, or a list of such stages on the same windows.
    pub input: Several<String>,
    /// The feature columns, each taken from every channel. Default: all.
    #[serde(default)]
    pub columns: Vec<String>,
    /// The strength of the L2 penalty, as in scikit-learn's `Ridge` with one row for each person: a
    /// person's windows together weigh 1.
    #[serde(default = "default_alpha")]
    pub alpha: f64,
    /// Columns of the participants sheet, like `[age, sex]`, as further inputs.
    #[serde(default)]
    pub covariates: Vec<String>,
    /// A column of the participants sheet, like `site`, whose effect ComBat takes out of the features.
    #[serde(default, alias = "harmonize")]
    pub harmonise: Option<String>,
}

impl Linear {
    fn general(&self) -> Logistic {
        Logistic {
            input: self.input.clone(),
            columns: self.columns.clone(),
            c: self.alpha.recip(),
            balance: false,
            covariates: self.covariates.clone(),
            harmonise: self.harmonise.clone(),
        }
    }
}

impl Model for Linear {
    fn input(&self) -> &str {
        self.input.first().map_or("", String::as_str)
    }

    fn beside(&self) -> &[String] {
        self.input.get(1..).unwrap_or_default()
    }

    fn check(&self, graph: &Graph) -> Check {
        require(self.alpha > 0.0 && self.alpha.is_finite(), "alpha", "must be above 0")?;
        self.general().check(graph)
    }

    fn check_labels(&self, kind: LabelKind) -> Check {
        let message = "`linear` needs `labels.target: score` or a `labels.threshold`; \
                       for classes, use `logistic`";
        require(kind == LabelKind::Score, "model", message)
    }

    fn predicts_score(&self) -> bool {
        true
    }

    fn covariates(&self) -> Vec<String> {
        self.general().covariates()
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        self.general().identity(context)
    }

    fn recipe(&self) -> Option<Recipe> {
        None
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        Ok(self.general().into_fitter(context))
    }

    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>> {
        self.general().scorer(weights, device)
    }
}
