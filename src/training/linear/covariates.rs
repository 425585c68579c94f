//! Columns of the participants sheet as a model's inputs. How each is read follows from the training
//! people alone.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::engine::truths::Covariates;
use crate::formats::text;

/// Covariates whose numbers are only names.
pub const NOMINAL: [&str; 4] = ["site", "centre", "center", "cohort"];

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Coding {
    /// One input.
    Number,
    /// An input for each of these values, which is 1 or 0.
    Levels(Vec<String>),
}

/// Each covariate's name and coding.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Design(Vec<(String, Coding)>);

impl Design {
    /// A column is read as numbers if all its values are, and else as words.
    pub fn fit(names: &[String], train: &[&Covariates]) -> Self {
        let coding = |name: &String| {
            let cells = train.iter().filter_map(|own| own.get(name));
            let values: BTreeSet<String> = cells.map(|cell| text::fold(cell)).collect();
            let are_numbers = values.iter().all(|value| text::number(value).is_some());
            if are_numbers && !NOMINAL.contains(&name.as_str()) {
                Coding::Number
            } else {
                Coding::Levels(values.into_iter().collect())
            }
        };
        Self(names.iter().map(|name| (name.clone(), coding(name))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// NaN for a value that is missing, or that no training person had.
    pub fn row(&self, covariates: &Covariates) -> Vec<f32> {
        self.0.iter().flat_map(|(name, coding)| coding.inputs(covariates.get(name))).collect()
    }

    /// A flag for each covariate that [`Self::row`] has NaN for.
    pub fn flags(&self, covariates: &Covariates) -> Vec<String> {
        let is_unknown = |(name, coding): &&(String, Coding)| {
            coding.inputs(covariates.get(name)).iter().any(|value| value.is_nan())
        };
        self.0.iter().filter(is_unknown).map(|(name, _)| format!("no known {name}")).collect()
    }
}

impl Coding {
    fn inputs(&self, cell: Option<&String>) -> Vec<f32> {
        let value = cell.map(|cell| text::fold(cell)).unwrap_or_default();
        match self {
            Self::Number => vec![text::number(&value).unwrap_or(f64::NAN) as f32],
            Self::Levels(levels) if levels.contains(&value) => {
                levels.iter().map(|level| f32::from(*level == value)).collect()
            }
            Self::Levels(levels) => vec![f32::NAN; levels.len()],
        }
    }
}
