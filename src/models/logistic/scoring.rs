//! Scores a recording with one stored fold. Absent channels are flagged, and a recording that has
//! none of the model's is refused.

use std::collections::BTreeSet;

use super::inputs::Inputs;
use super::wide::{Cell, Reading, Wide, arrange};
use crate::base::error::{Error, Result};
use crate::nn::weights::Weights;
use crate::training::classifier::scored::{Scored, Scorer, ToScore};
use crate::training::linear::regression::Regression;

/// One stored fold.
pub struct Stored {
    regression: Regression,
    layout: Vec<Cell>,
    readings: Vec<Reading>,
    inputs: Inputs,
}

impl Stored {
    pub fn new(weights: &Weights) -> Result<Self> {
        let layout: Vec<Cell> = weights.fact("cells")?;

        // Weights that state no readings are of one features table.
        let readings = weights.fact::<Option<Vec<Reading>>>("readings")?.unwrap_or_else(|| {
            let columns: BTreeSet<&String> = layout.iter().map(|(_, column)| column).collect();
            vec![Reading::Features { columns: columns.into_iter().cloned().collect() }]
        });
        let inputs = weights.fact::<Option<Inputs>>("inputs")?.unwrap_or_default();
        Ok(Self { regression: Regression::from_weights(weights)?, layout, readings, inputs })
    }
}

impl Scorer for Stored {
    fn score(
        &self,
        &ToScore { indexer, rows, beside, covariates, .. }: &ToScore,
    ) -> Result<Vec<Scored>> {
        let wide = Wide::read(&indexer.store, [rows].into_iter().chain(beside), &self.readings)?;
        if !wide.cells.iter().any(|cell| self.layout.binary_search(cell).is_ok()) {
            let why = "it has none of the channels that the model was trained on";
            return Err(Error::input("unlike_training", why));
        }

        let channels = |cells: &[Cell]| -> BTreeSet<String> {
            cells.iter().map(|(channel, _)| channel.clone()).collect()
        };
        let absent = &channels(&self.layout) - &channels(&wide.cells);
        let mut flags = self.inputs.flags(covariates);
        if !absent.is_empty() {
            let names: Vec<String> = absent.into_iter().collect();
            flags.push(format!("no values for {}", names.join(", ")));
        }

        let values = arrange(&wide.cells, &wide.values, &self.layout);
        let values = self.inputs.rows(values, self.layout.len(), covariates);
        let score = |(window, row)| Scored::new(window, self.regression.outputs(row), &flags);
        Ok(wide
            .windows
            .into_iter()
            .zip(values.chunks_exact(self.layout.len() + self.inputs.width()))
            .map(score)
            .collect())
    }
}
