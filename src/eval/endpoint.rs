//! What a study predicts: one of two classes, one of several, or a score.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the labels are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LabelKind {
    /// Positive or negative.
    #[default]
    Binary,
    /// One of several classes.
    Classes,
    /// A number, like the PHQ-9.
    Score,
}

impl LabelKind {
    pub fn is_binary(&self) -> bool {
        *self == Self::Binary
    }
}

/// A true value is a number in every case: 0 or 1, the position of a class, or the score. A
/// prediction is the probability of 1, each class's probability, or the score.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Endpoint {
    #[default]
    Binary,
    Classes(Vec<String>),
    Score,
}

impl Endpoint {
    /// The classes that a prediction gives the probabilities of, in its order.
    pub fn predicted_classes(&self) -> std::ops::Range<usize> {
        match self {
            Self::Binary => 1..2,
            Self::Classes(names) => 0..names.len(),
            Self::Score => 0..0,
        }
    }
}

/// The position of the highest probability, the first of equals.
pub fn likeliest(probabilities: &[f64]) -> usize {
    let positions = (0..probabilities.len()).rev();
    positions.max_by(|&a, &b| probabilities[a].total_cmp(&probabilities[b])).unwrap_or(0)
}
