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
/// The keys that all candidates must share.
const FIXED_KEYS: [&str; 7] =
    ["model", "input", "from", "balance", "covariates", "harmonise", "harmonize"];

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

/// A value as a label has it: YAML on one line.
fn shown(node: &Node) -> String {
    match &node.value {
        Value::Null => "null".to_owned(),
        Value::Text(text) => text.clone(),
        Value::List(items) => {
            let items: Vec<String> = items.iter().map(shown).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Map(entries) => {
            let entry = |(key, value): &(Node, Node)| format!("{}: {}", shown(key), shown(value));
            let entries: Vec<String> = entries.iter().map(entry).collect();
            format!("{{{}}}", entries.join(", "))
        }
    }
}

/// Gives the setting at a dotted `path` a value. `key` is where the path stands in the file.
fn set(settings: &mut Node, path: &str, key: &Node, value: &Node) -> Result<(), Mistake> {
    let at_key = |value| Node { value, place: key.place };
    let (first, inner) = match path.split_once('.') {
        Some((first, rest)) => {
            let mut inner = settings.take(first).unwrap_or(at_key(Value::Null));
            set(&mut inner, rest, key, value)?;
            (first, inner)
        }
        None => {
            settings.take(path);
            (path, value.clone())
        }
    };

    let mut entries = settings.entries()?.to_vec();
    entries.push((at_key(Value::Text(first.to_owned())), inner));
    settings.value = Value::Map(entries);
    Ok(())
}

/// The settings with a value for each of the grid's keys so far.
#[derive(Clone)]
struct Combination {
    /// Like `c=0.1`, one for each key.
    labels: Vec<String>,
    settings: Node,
}

/// Every combination of the grid's values, laid over `settings`. The last key varies fastest.
pub fn candidates(
    settings: &Node,
    grid: &Node,
    registry: &Registry,
) -> Result<Vec<Candidate>, Mistake> {
    let mut combinations = vec![Combination { labels: Vec::new(), settings: settings.clone() }];
    for (key, values) in grid.entries()? {
        let path: String = key.parse()?;
        let values = match &values.value {
            Value::List(values) if !values.is_empty() => values,
            _ => return Err(values.mistake("expected a list of the values to try")),
        };
        if FIXED_KEYS.contains(&path.as_str()) {
            let message = format!("`{path}` cannot be in a grid; write one stage for each");
            return Err(key.mistake(message));
        }
        if combinations.len() * values.len() > MAX_CANDIDATES {
            return Err(key.mistake(format!("a grid has at most {MAX_CANDIDATES} combinations")));
        }

        for shorter in std::mem::take(&mut combinations) {
            for value in values {
                let mut combination = shorter.clone();
                set(&mut combination.settings, &path, key, value)?;
                combination.labels.push(format!("{path}={}", shown(value)));
                combinations.push(combination);
            }
        }
    }

    if combinations.len() < 2 {
        return Err(grid.mistake("a grid needs at least two combinations"));
    }
    let candidate = |Combination { labels, settings }| {
        Ok(Candidate { label: labels.join(", "), model: registry.parse(settings)? })
    };
    combinations.into_iter().map(candidate).collect()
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

/// The rows of `<stage>_grid`, from the losses that each fold's weights record.
pub fn rows(candidates: &[Candidate], folds: &[Weights]) -> Result<Vec<GridRow>> {
    let mut rows = Vec::new();
    for (fold, weights) in (0..).zip(folds) {
        let losses: Vec<f64> = weights.fact(CANDIDATE_LOSSES)?;
        let best = (0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b]));

        for (at, (candidate, &validation_loss)) in candidates.iter().zip(&losses).enumerate() {
            let chosen = i32::from(Some(at) == best);
            rows.push(GridRow {
                fold,
                candidate: candidate.label.clone(),
                validation_loss,
                chosen,
            });
        }
    }
    Ok(rows)
}
