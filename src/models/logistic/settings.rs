//! The settings of `model: logistic`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::wide::Reading;
use crate::base::settings::Several;
use crate::engine::stage::Graph;
use crate::stages::features::Features;
use crate::training::classifier::settings;

fn default_c() -> f64 {
    0.1
}

/// Logistic regression on standardised features, or on a frozen network's vectors. A missing value
/// counts as the training mean.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Logistic {
    /// A `features` or `embeddings` stage, or a list of such stages on the same windows.
    pub input: Several<String>,
    /// The feature columns, each taken from every channel. Default: all.
    #[serde(default)]
    pub columns: Vec<String>,
    /// The inverse strength of the L2 penalty, as in scikit-learn with one row for each person: a
    /// person's windows together weigh 1.
    #[serde(default = "default_c", alias = "C")]
    pub c: f64,
    /// Gives all classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
    /// Columns of the participants sheet, like `[age, sex]`, as further inputs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub covariates: Vec<String>,
    /// A column of the participants sheet, like `site`, whose effect ComBat takes out of the features.
    #[serde(default, alias = "harmonize", skip_serializing_if = "Option::is_none")]
    pub harmonise: Option<String>,
}

impl Logistic {
    /// What is read of each input in one fold. A network has a space of its own in each fold, unless
    /// it was fitted once.
    pub(super) fn readings(&self, graph: &Graph, fold: usize) -> Vec<Reading> {
        let reading = |input: &String| match graph.get::<Features>(input) {
            Some(features) => Reading::Features { columns: self.columns_among(features.columns()) },
            None if graph.stages[input].is_fitted_once(graph) => Reading::Vectors { fold: 0 },
            None => Reading::Vectors { fold },
        };
        self.input.iter().map(reading).collect()
    }

    /// Those that are listed, or else all.
    fn columns_among(&self, mut present: Vec<String>) -> Vec<String> {
        present.retain(|column| self.columns.is_empty() || self.columns.contains(column));
        present
    }
}
