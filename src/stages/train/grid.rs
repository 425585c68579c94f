//! A grid over a classifier's settings, of which each fold keeps the best on its validation people.

use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::settings::node::{Mistake, Node, Value};
use crate::engine::registry::Registry;
use crate::lake::rows::row;
use crate::nn::weights::Weights;
use crate::training::classifier::model::Classifier;
use crate::training::fitted::CANDIDATE_LOSSES;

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

#[derive(Debug, Clone, Serialize)]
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
pub fn candidates(
    settings: &Node,
    grid: &Node,
    registry: &Registry,
) -> Result<Vec<Candidate>, Mistake> {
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
            Ok(Candidate { label: labels.join(", "), model: registry.parse(settings)? })
        })
        .collect()
}

/// Reads a serialised list of candidates, or null for none.
pub fn restore(json: serde_json::Value, registry: &Registry) -> Result<Vec<Candidate>> {
    #[derive(Deserialize)]
    struct Stored {
        label: String,
        model: serde_json::Value,
    }

    let stored: Option<Vec<Stored>> = serde_json::from_value(json)?;
    let restore =
        |Stored { label, model }| Ok(Candidate { label, model: registry.restore(model)? });
    stored.into_iter().flatten().map(restore).collect()
}

pub fn rows(candidates: &[Candidate], folds: &[Weights]) -> Result<Vec<GridRow>> {
    let mut rows = Vec::new();
    for (fold, weights) in (0..).zip(folds) {
        let losses: Vec<f64> = weights.fact(CANDIDATE_LOSSES)?;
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
