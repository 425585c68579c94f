//! What a model says of its own scores, from windows to recordings to subjects.
//!
//! Each recording's sums are kept in the note of its predictions, so a subject's mean needs no
//! window to be scored again.

use std::collections::{BTreeMap, HashMap};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::engine::work::note::Noted;
use crate::lake::file::Unit;
use crate::lake::rows::row;
use crate::lake::schema::PredictionRow;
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

/// A sum over some windows, and their number. Notes hold it as a list of the two.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "[f64; 2]", into = "[f64; 2]")]
struct Sum {
    total: f64,
    count: f64,
}

impl From<[f64; 2]> for Sum {
    fn from([total, count]: [f64; 2]) -> Self {
        Self { total, count }
    }
}

impl From<Sum> for [f64; 2] {
    fn from(sum: Sum) -> Self {
        [sum.total, sum.count]
    }
}

impl Sum {
    fn add(&mut self, other: Self) {
        self.total += other.total;
        self.count += other.count;
    }
}

/// The sums for one table, with names in the order in which the model first gave them.
type ByName = IndexMap<String, Sum>;

/// One recording's sums, by the ending of their table's name.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sums(BTreeMap<String, ByName>);

impl Noted for Sums {
    const KEY: &str = "explained";
}

impl Sums {
    /// `None` if no window has a finite explanation.
    pub fn of(scored: &[Scored]) -> Option<Self> {
        let mut tables: BTreeMap<String, ByName> = BTreeMap::new();
        for explanation in scored.iter().flat_map(|scored| &scored.explained) {
            if explanation.value.is_finite() {
                let table = tables.entry(explanation.table.to_owned()).or_default();
                let sum = table.entry(explanation.name.clone()).or_default();
                sum.add(Sum { total: explanation.value, count: 1.0 });
            }
        }
        (!tables.is_empty()).then_some(Self(tables))
    }
}

/// One table's rows for the subjects of some predictions, from the notes of their `units`, which are
/// by recording id.
pub fn rows(
    table: &str,
    units: &HashMap<&str, &Unit>,
    predictions: &[PredictionRow],
) -> Vec<ExplanationRow> {
    // In the order of the recordings' ids, so that sums do not depend on the order of commits.
    let of_recording: BTreeMap<&str, &PredictionRow> =
        predictions.iter().map(|row| (row.recording_id.as_str(), row)).collect();

    let mut subjects: BTreeMap<_, ByName> = BTreeMap::new();
    for (id, prediction) in of_recording {
        let noted = units.get(id).and_then(|unit| Sums::of_unit(unit));
        let Some(sums) = noted.and_then(|mut sums| sums.0.remove(table)) else { continue };

        let of_subject = subjects.entry((&prediction.subject, &prediction.role)).or_default();
        for (name, sum) in sums {
            of_subject.entry(name).or_default().add(sum);
        }
    }

    let mut rows = Vec::new();
    for ((subject, role), sums) in subjects {
        for (name, sum) in sums {
            let value = sum.total / sum.count;
            rows.push(ExplanationRow { subject: subject.clone(), role: role.clone(), name, value });
        }
    }
    rows
}
