//! What a trained model says of a recording's windows.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use burn::tensor::Tensor;
use burn::tensor::activation::softmax;

use super::head::Head;
use super::partners::{Part, Parts};
use crate::base::error::Result;
use crate::engine::truths::Covariates;
use crate::lake::table::Span;
use crate::nn::values;
use crate::recording::Modality;
use crate::training::windows::{Indexer, WindowKey};

/// One stored fold of a model.
pub trait Scorer: Send + Sync {
    /// Scores the windows that it can read. An error of kind `Input` costs the recording.
    fn score(&self, recording: &ToScore) -> Result<Vec<Scored>>;
}

/// One recording in a model's input table.
pub struct ToScore<'a> {
    /// Has the lake's store, and lists the rows of a windows table.
    pub indexer: &'a Indexer,
    pub rows: &'a Span,
    /// Its rows in each further table that the model reads.
    pub beside: &'a [Span],
    /// For a model that pairs by person, the subject's other recordings.
    pub others: &'a [Span],
    /// Those that the model reads.
    pub covariates: &'a Covariates,
}

/// One window's score.
pub struct Scored {
    pub window: WindowKey,
    /// From a [`Scorer`], a row of [`outputs`]. From [`mean_of_folds`], a prediction.
    pub outputs: Vec<f64>,
    /// What the model found amiss in its input.
    pub flags: Vec<String>,
    pub explained: Vec<Explanation>,
}

/// One value that explains a window's score.
pub struct Explanation {
    /// The ending of its table's name.
    pub table: &'static str,
    pub name: String,
    pub value: f64,
}

impl Scored {
    pub fn new(window: WindowKey, outputs: Vec<f64>, flags: &[String]) -> Self {
        let flags = flags.to_vec();
        Self { window, outputs, flags, explained: Vec::new() }
    }

    fn add(&mut self, mut other: Self) {
        for (sum, output) in self.outputs.iter_mut().zip(other.outputs) {
            *sum += output;
        }
        other.flags.retain(|flag| !self.flags.contains(flag));
        self.flags.extend(other.flags);
        self.explained.extend(other.explained);
    }
}

/// One score per window, in order: the mean over the folds that scored it, with all their flags and
/// explanations.
pub fn mean_of_folds<'a>(
    folds: impl Iterator<Item = (&'a dyn Scorer, &'a Head)>,
    recording: &ToScore,
) -> Result<Vec<Scored>> {
    let mut sums = BTreeMap::<i32, (Scored, usize)>::new();
    for (fold, head) in folds {
        for mut scored in fold.score(recording)? {
            scored.outputs = head.decode(&scored.outputs);
            match sums.entry(scored.window.window_index) {
                Entry::Vacant(entry) => {
                    entry.insert((scored, 1));
                }
                Entry::Occupied(entry) => {
                    let (sum, count) = entry.into_mut();
                    sum.add(scored);
                    *count += 1;
                }
            }
        }
    }

    let mean = |(sum, count): (Scored, usize)| Scored {
        outputs: sum.outputs.iter().map(|sum| sum / count as f64).collect(),
        ..sum
    };
    Ok(sums.into_values().map(mean).collect())
}

/// For each row of a last layer, each class's probability, or the standardised score.
pub fn outputs(logits: Tensor<2>) -> Vec<Vec<f64>> {
    let [_, width] = logits.dims();
    let all = values(if width > 1 { softmax(logits, 1) } else { logits });
    all.chunks_exact(width).map(|row| row.iter().copied().map(f64::from).collect()).collect()
}

/// The flags for the `wanted` modalities that a completed window lacks.
pub fn lacking(wanted: &[Modality], present: Parts) -> Vec<String> {
    let mut flags = Vec::new();
    for part in Part::ALL {
        if wanted.contains(&part.modality()) && !present.contains(part) {
            flags.push(format!("no {} data", part.modality().name()));
        }
    }
    flags
}
