//! A grid over a classifier's settings, of which each fold keeps the best on its validation people.

use serde::{Deserialize, Serialize};

use super::Classifier;
use crate::base::error::{Error, Result};
use crate::base::settings::node::{Mistake, Node, Value};
use crate::lake::rows::row;
use crate::nn::weights::Weights;
use crate::train::fit::Measure;

const MAX_CANDIDATES: usize = 1000;

row! {
    /// `<stage>_grid`, of a `train` stage with a `grid`: one row per fold and candidate.
    pub struct GridRow {
        fold: i32,
        /// The candidate's values, like `c=0.1`.
        candidate: String,
        /// On the fold's validation people, at the epoch that was kept.
        validation_loss: f64,
        /// 1 for the candidate whose weights the fold has, else 0.
        chosen: i32,
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Candidate {
    pub label: String,
    pub model: Classifier,
}

fn shown(node: &Node) -> String {
    match &node.value {
        Value::Null => "null".to_owned(),
        Value::Text(text) => text.clone(),
        Value::List(items) => {
            format!("[{}]", items.iter().map(shown).collect::<Vec<_>>().join(", "))
        }
        Value::Map(entries) => {
            format!(
                "{{{}}}",
                entries
                    .iter()
                    .map(|(key, value)| format!("{}: {}", shown(key), shown(value)))
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        }
    }
}

/// Gives the setting at a dotted `path` a value. `key` is where the path stands in the file.
fn set(settings: &mut Node, path: &str, key: &Node, value: &Node) -> Result<(), Mistake> {
    let (first, rest) =
        path.split_once('.').map_or((path, None), |(first, rest)| (first, Some(rest)));
    let mut inner = settings.take(first).unwrap_or(Node { value: Value::Null, place: key.place });
    match rest {
        Some(rest) => set(&mut inner, rest, key, value)?,
        None => inner = value.clone(),
    }
    let name = Node { value: Value::Text(first.to_owned()), place: key.place };
    settings.value =
        Value::Map(settings.entries()?.iter().cloned().chain([(name, inner)]).collect());
    Ok(())
}

/// Every combination of the grid's values, laid over `settings`.
pub fn candidates(settings: &Node, grid: &Node) -> Result<Vec<Candidate>, Mistake> {
    let mut found = vec![(Vec::new(), settings.clone())];
    for (key, values) in grid.entries()? {
        let path: String = key.parse()?;
        let values = match &values.value {
            Value::List(values) if !values.is_empty() => values,
            _ => return Err(values.mistake("expected a list of the values to try")),
        };
        if ["model", "input", "from", "balance"].contains(&path.as_str()) {
            return Err(
                key.mistake(format!("`{path}` cannot be in a grid; write one stage for each"))
            );
        } else if found.len() * values.len() > MAX_CANDIDATES {
            return Err(key.mistake(format!("a grid has at most {MAX_CANDIDATES} combinations")));
        }
        let mut longer = Vec::new();
        for ((labels, settings), value) in
            found.iter().flat_map(|shorter| values.iter().map(move |value| (shorter, value)))
        {
            let mut settings = settings.clone();
            set(&mut settings, &path, key, value)?;
            longer.push(([&labels[..], &[format!("{path}={}", shown(value))]].concat(), settings));
        }
        found = longer;
    }
    if found.len() < 2 {
        return Err(grid.mistake("a grid needs at least two combinations"));
    }
    found
        .into_iter()
        .map(|(labels, settings)| {
            Ok(Candidate { label: labels.join(", "), model: Classifier::parse(settings)? })
        })
        .collect()
}

fn validation_loss(weights: &Weights) -> Result<f64> {
    let log: Vec<Measure> = weights.fact("log")?;
    let kept = log
        .iter()
        .find(|measure| measure.name == "kept")
        .or(log.last())
        .map(|measure| measure.epoch);
    let loss =
        log.iter().find(|measure| measure.name == "validation_loss" && Some(measure.epoch) == kept);
    loss.map(|loss| loss.value).ok_or_else(|| {
        Error::failed("a grid is chosen on validation people of both classes; raise their share")
    })
}

/// The weights with the lowest validation loss, the first of equals, with all losses as the fact `grid`.
pub fn choose(candidates: impl Iterator<Item = Result<Weights>>) -> Result<Weights> {
    let (mut best, mut losses) = (Weights::default(), Vec::new());
    for weights in candidates {
        let weights = weights?;
        let loss = validation_loss(&weights)?;
        if losses.iter().all(|&earlier| loss < earlier) {
            best = weights;
        }
        losses.push(loss);
    }
    Ok(best.with("grid", &losses))
}

pub fn rows(candidates: &[Candidate], folds: &[Weights]) -> Result<Vec<GridRow>> {
    let mut rows = Vec::new();
    for (fold, weights) in (0..).zip(folds) {
        let losses: Vec<f64> = weights.fact("grid")?;
        let best = (0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b]));
        rows.extend(candidates.iter().zip(&losses).enumerate().map(
            |(at, (candidate, &validation_loss))| GridRow {
                fold,
                candidate: candidate.label.clone(),
                validation_loss,
                chosen: i32::from(Some(at) == best),
            },
        ));
    }
    Ok(rows)
}
