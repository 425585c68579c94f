//! Scores a recording with one stored fold. Absent channels are flagged, and a recording that has
//! none of the model's is refused.

use std::collections::BTreeSet;

use super::regression::Regression;
use super::wide::{Cell, Reading, Wide, arrange};
use crate::base::error::{Error, Result};
use crate::nn::weights::Weights;
use crate::training::classifier::scored::{Scored, Scorer, ToScore};

/// One stored fold.
pub struct Stored {
    regression: Regression,
    layout: Vec<Cell>,
    readings: Vec<Reading>,
}

impl Stored {
    pub fn new(weights: &Weights) -> Result<Self> {
        let layout: Vec<Cell> = weights.fact("cells")?;

        // Weights that state no readings are of one features table.
        let readings = weights.fact::<Option<Vec<Reading>>>("readings")?.unwrap_or_else(|| {
            let columns: BTreeSet<&String> = layout.iter().map(|(_, column)| column).collect();
            vec![Reading::Features { columns: columns.into_iter().cloned().collect() }]
        });
        Ok(Self { regression: Regression::from_weights(weights)?, layout, readings })
    }
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, beside, .. }: &ToScore) -> Result<Vec<Scored>> {
        let wide = Wide::read(&indexer.store, [rows].into_iter().chain(beside), &self.readings)?;
        if !wide.cells.iter().any(|cell| self.layout.binary_search(cell).is_ok()) {
            let why = "it has none of the channels that the model was trained on";
            return Err(Error::input("unlike_training", why));
        }

        let channels = |cells: &[Cell]| -> BTreeSet<String> {
            cells.iter().map(|(channel, _)| channel.clone()).collect()
        };
        let absent = &channels(&self.layout) - &channels(&wide.cells);
        let mut flags = Vec::new();
        if !absent.is_empty() {
            let names: Vec<String> = absent.into_iter().collect();
            flags.push(format!("no values for {}", names.join(", ")));
        }

        let values = arrange(&wide.cells, &wide.values, &self.layout);
        let score = |(window, row)| Scored::new(window, self.regression.probability(row), &flags);
        Ok(wide
            .windows
            .into_iter()
            .zip(values.chunks_exact(self.layout.len()))
            .map(score)
            .collect())
    }
}
