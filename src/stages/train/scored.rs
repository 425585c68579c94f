//! What a trained model says of a recording's windows.

use std::collections::BTreeMap;

use crate::base::error::Result;
use crate::lake::table::Span;
use crate::recording::Modality;
use crate::stages::tables::WindowKey;

pub trait Scorer: Send + Sync {
    /// Scores one recording's rows with the mean of `folds`. A model that pairs by person is given the subject's `others`.
    fn score(&self, rows: &Span, others: &[Span], folds: &[usize]) -> Result<Vec<Scored>>;
}

/// One window's score.
pub struct Scored {
    pub window: WindowKey,
    pub probability: f64,
    /// What the model found amiss in its input.
    pub flags: Vec<String>,
    /// The ending of a table's name, a name in it, and a value.
    pub explained: Vec<(&'static str, String, f64)>,
}

impl Scored {
    pub fn new(window: WindowKey, probability: f32, flags: &[String]) -> Self {
        Self {
            window,
            probability: probability.into(),
            flags: flags.to_vec(),
            explained: Vec::new(),
        }
    }

    /// One score per window, in order: the mean over the folds that scored it, with all their flags and explanations.
    pub fn merged(of_all_folds: Vec<Self>) -> Vec<Self> {
        let mut windows = BTreeMap::<i32, Vec<Self>>::new();
        of_all_folds
            .into_iter()
            .for_each(|scored| windows.entry(scored.window.window_index).or_default().push(scored));
        let mean = |same: Vec<Self>| {
            let count = same.len() as f64;
            let sum = same.into_iter().reduce(|mut sum, mut other| {
                other.flags.retain(|flag| !sum.flags.contains(flag));
                sum.flags.extend(other.flags);
                sum.explained.extend(other.explained);
                Self { probability: sum.probability + other.probability, ..sum }
            })?;
            Some(Self { probability: sum.probability / count, ..sum })
        };
        windows.into_values().filter_map(mean).collect()
    }
}

/// The flags for the `wanted` modalities that a window lacks. `present` has a bit for each of `parts`.
pub fn lacking(parts: &[Modality], wanted: &[Modality], present: usize) -> Vec<String> {
    let absent = parts
        .iter()
        .enumerate()
        .filter(|(bit, part)| wanted.contains(part) && present >> bit & 1 == 0);
    absent.map(|(_, part)| format!("no {} data", part.name())).collect()
}
