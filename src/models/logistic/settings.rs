//! The settings of `model: logistic`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::engine::stage::Graph;
use crate::stages::features::Features;
use crate::training::classifier::settings;

fn default_c() -> f64 {
    0.1
}

/// Logistic regression on standardised features. A missing value counts as the training mean.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Logistic {
    /// A `features` stage.
    pub input: String,
    /// The feature columns, each taken from every channel. Default: all.
    #[serde(default)]
    pub columns: Vec<String>,
    /// The inverse strength of the L2 penalty, as in scikit-learn.
    #[serde(default = "default_c", alias = "C")]
    pub c: f64,
    /// Gives both classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
}

impl Logistic {
    /// The columns that are listed, or else all that the input has.
    pub(super) fn columns(&self, graph: &Graph) -> Vec<String> {
        match graph.get::<Features>(&self.input) {
            Some(features) if self.columns.is_empty() => features.columns(),
            _ => self.columns.clone(),
        }
    }
}
