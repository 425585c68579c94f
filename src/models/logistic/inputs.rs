//! What the sheet adds to a recording's rows: their harmonisation by site, and then the covariates
//! as further columns. Both are fitted on a fold's training people, and stored with its weights.

use serde::{Deserialize, Serialize};

use crate::engine::truths::Covariates;
use crate::formats::text;
use crate::training::linear::combat::Combat;
use crate::training::linear::covariates::Design;

#[derive(Default, Serialize, Deserialize)]
pub struct Inputs {
    pub design: Design,
    /// The column of sites, and their effects.
    pub harmonisation: Option<(String, Combat)>,
}

/// Empty if it is not known.
pub fn site(covariates: &Covariates, column: &str) -> String {
    covariates.get(column).map(|cell| text::fold(cell)).unwrap_or_default()
}

impl Inputs {
    pub fn is_empty(&self) -> bool {
        self.design.is_empty() && self.harmonisation.is_none()
    }

    /// How many columns it adds.
    pub fn width(&self) -> usize {
        self.design.row(&Covariates::new()).len()
    }

    /// What the regression reads for rows of `width` features.
    pub fn rows(&self, mut features: Vec<f32>, width: usize, covariates: &Covariates) -> Vec<f32> {
        let further = self.design.row(covariates);
        if let Some((column, combat)) = &self.harmonisation {
            combat.apply(&mut features, &site(covariates, column), &further);
        }

        if further.is_empty() {
            return features;
        }
        features.chunks_exact(width).flat_map(|row| row.iter().chain(&further)).copied().collect()
    }

    pub fn flags(&self, covariates: &Covariates) -> Vec<String> {
        let mut flags = self.design.flags(covariates);
        if let Some((column, combat)) = &self.harmonisation
            && !combat.knows(&site(covariates, column))
        {
            flags.push(format!("not harmonised, as too few of its {column} trained"));
        }
        flags
    }
}
