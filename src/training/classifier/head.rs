//! What a model's last layer stands for: the logit of each class, or one standardised score.

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::eval::endpoint::Endpoint;
use crate::nn::weights::Weights;

/// The fact that holds it. Weights for two classes have none.
const FACT: &str = "head";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Head {
    #[default]
    Binary,
    Classes(Vec<String>),
    /// The mean and spread of the training scores.
    Score {
        mean: f64,
        sd: f64,
    },
}

impl Head {
    /// For these true values of the training rows in the table `input`. Fails unless they differ.
    pub fn fit(endpoint: &Endpoint, truths: &[f64], input: &str) -> Result<Self> {
        if truths.iter().all(|truth| *truth == truths[0]) {
            let found = match (truths.is_empty(), endpoint) {
                (true, Endpoint::Score) => "have no score",
                (false, Endpoint::Score) => "all have the same score",
                (true, _) => "are of no class",
                (false, _) => "are of only one class",
            };
            return Err(Error::failed(format!(
                "the training people with rows in `{input}` {found}; see the `problems` table"
            )));
        }

        Ok(match endpoint {
            Endpoint::Binary => Self::Binary,
            Endpoint::Classes(names) => Self::Classes(names.clone()),
            Endpoint::Score => {
                let count = truths.len() as f64;
                let mean = truths.iter().sum::<f64>() / count;
                let squares: f64 = truths.iter().map(|truth| (truth - mean).powi(2)).sum();
                Self::Score { mean, sd: (squares / count).sqrt() }
            }
        })
    }

    pub fn of(weights: &Weights) -> Result<Self> {
        Ok(weights.fact::<Option<Self>>(FACT)?.unwrap_or_default())
    }

    pub fn store(&self, weights: Weights) -> Weights {
        if *self == Self::Binary { weights } else { weights.with(FACT, self) }
    }

    pub fn is_score(&self) -> bool {
        matches!(self, Self::Score { .. })
    }

    pub fn outputs(&self) -> usize {
        match self {
            Self::Binary => 2,
            Self::Classes(names) => names.len(),
            Self::Score { .. } => 1,
        }
    }

    /// What the model is to learn for a true value.
    pub fn encode(&self, truth: f64) -> f64 {
        match self {
            Self::Score { mean, sd } => (truth - mean) / sd,
            _ => truth,
        }
    }

    /// From each class's probability, or the standardised score, to a prediction as [`Endpoint`]
    /// describes it.
    pub fn decode(&self, outputs: &[f64]) -> Vec<f64> {
        match self {
            Self::Binary => vec![outputs[1]],
            Self::Classes(_) => outputs.to_vec(),
            Self::Score { mean, sd } => vec![mean + sd * outputs[0]],
        }
    }

    /// The weight of each class, or a single one for a score. With `balance`, every class among
    /// `truths`, each of which has a weight of its own, gets the same total.
    pub fn class_weights(
        &self,
        truths: impl Iterator<Item = (f64, f64)>,
        balance: bool,
    ) -> Vec<f32> {
        if !balance || self.is_score() {
            return vec![1.0; self.outputs()];
        }

        let mut counts = vec![0.0; self.outputs()];
        for (truth, weight) in truths {
            counts[truth as usize] += weight;
        }
        let total = counts.iter().sum::<f64>() as f32;
        let classes = counts.iter().filter(|&&count| count > 0.0).count().max(2) as f32;
        let weight = |count: f64| total / (classes * if count > 0.0 { count as f32 } else { 1.0 });
        counts.into_iter().map(weight).collect()
    }

    /// The position of a true value in [`Self::class_weights`].
    pub fn class(&self, truth: f64) -> usize {
        if self.is_score() { 0 } else { truth as usize }
    }
}
