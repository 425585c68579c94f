//! What a model says of its own scores, from windows to recordings to subjects.

use std::collections::{BTreeMap, HashMap};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::engine::work::note::Noted;
use crate::lake::file::Unit;
use crate::lake::rows::row;
use crate::lake::schema::{PredictionRow, split_key};
use crate::training::classifier::scored::Scored;

row! {
    /// The tables that `score` writes for a model that explains its scores, like `<model>_shapley`:
    /// one row per subject and name. The model's [keys](pipeline-keys.md) say what each holds.
    pub struct ExplanationRow {
        subject: String,
        role: String,
        /// A modality, a channel, or an offset like `+2.00s`.
        name: String,
        /// The mean over the subject's windows.
        value: f64,
    }
}

/// For each table and name, the sum over some windows, and their number.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sums(BTreeMap<String, IndexMap<String, [f64; 2]>>);

impl Noted for Sums {
    const KEY: &str = "explained";
}

impl Sums {
    pub fn of(scored: &[Scored]) -> Option<Self> {
        let mut sums = Self::default();
        scored
            .iter()
            .flat_map(|scored| &scored.explained)
            .filter(|own| own.value.is_finite())
            .for_each(|own| sums.add(own.table, &own.name, [own.value, 1.0]));
        Some(sums).filter(|sums| !sums.0.is_empty())
    }

    fn add(&mut self, table: &str, name: &str, [sum, count]: [f64; 2]) {
        let own = self.0.entry(table.to_owned()).or_default().entry(name.to_owned()).or_default();
        *own = [own[0] + sum, own[1] + count];
    }
}

/// One table's rows, from the notes on a model's units of `predictions`.
pub fn rows<'a>(
    table: &str,
    units: impl Iterator<Item = &'a Unit>,
    predictions: &[PredictionRow],
) -> Vec<ExplanationRow> {
    let of_recording: HashMap<&str, &PredictionRow> =
        predictions.iter().map(|row| (row.recording_id.as_str(), row)).collect();
    let (units, mut subjects) = (
        BTreeMap::from_iter(units.map(|unit| (split_key(&unit.key).1, unit))),
        BTreeMap::<_, Sums>::new(),
    );
    for (row, unit) in
        units.into_iter().filter_map(|(id, unit)| Some((of_recording.get(id)?, unit)))
    {
        let own = subjects.entry((&row.subject, &row.role)).or_default();
        Sums::of_unit(unit)
            .and_then(|mut sums| sums.0.remove(table))
            .into_iter()
            .flatten()
            .for_each(|(name, sum)| own.add(table, &name, sum));
    }
    let mut rows = Vec::new();
    for ((subject, role), sums) in subjects {
        let row = |(name, [sum, count]): (String, [f64; 2])| ExplanationRow {
            subject: subject.clone(),
            role: role.clone(),
            name,
            value: sum / count,
        };
        rows.extend(sums.0.into_values().flatten().map(row));
    }
    rows
}
