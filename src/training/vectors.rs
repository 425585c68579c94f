//! The layout of a table of vectors: what a network makes of each window, in each of its folds.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::Float32Type;

use super::windows::WindowKey;
use crate::base::error::Result;
use crate::engine::registry::TableDocs;
use crate::lake::file::FileReader;
use crate::lake::rows::{Cell, Names, Row, cells};
use crate::lake::signals;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Modality, Paired};

const FOLD: &str = "fold";
const VECTORS: Paired<&str> = Paired { eeg: "eeg_embedding", eye: "eye_embedding" };
const CHANNELS: Paired<&str> = Paired { eeg: "eeg_channels", eye: "eye_channels" };
/// Of the table, and then of each column. Those of [`WindowKey`] have their usual meaning.
#[rustfmt::skip]
const DESCRIPTIONS: &[&str] = &[
    "An `embeddings` stage: one row per window and fold.",
    "", "", "", "", "", "",
    "The fold whose network made the vectors. Compare vectors within one fold only.",
    "`train`, `validation` or `test` in that fold, or `new` for someone who took no part in it.",
    "The EEG's vector, or with `readout: channels` one for each channel in turn; null without EEG.",
    "The same for the eye data.",
    "The channels of `eeg_embedding`, in order. Only `readout: channels` writes it.",
    "The same for `eye_embedding`.",
];

/// The vectors of some windows that have the same channels.
#[derive(Default)]
pub struct Vectors {
    pub windows: Vec<WindowKey>,
    /// Window after window; empty for a modality that they lack.
    pub values: Paired<Vec<f32>>,
    /// Where each channel has a vector of its own, their names in order.
    pub channels: Option<Paired<Option<Names>>>,
}

impl Vectors {
    /// The table as the reference pages show it.
    pub fn docs() -> TableDocs {
        let empty = Self { channels: Some(Paired::default()), ..Self::default() };
        let schema = empty.batch(0, "").expect("an empty batch is valid").schema();
        TableDocs { name: "embeddings", schema, descriptions: DESCRIPTIONS }
    }

    pub fn batch(self, fold: usize, role: &str) -> Result<RecordBatch> {
        let count = self.windows.len();
        let mut columns: Vec<(String, ArrayRef)> = vec![
            (FOLD.to_owned(), Arc::new(Int32Array::from(vec![fold as i32; count]))),
            ("role".to_owned(), Arc::new(StringArray::from(vec![role; count]))),
            (VECTORS.eeg.to_owned(), signals::even_column(self.values.eeg, count)),
            (VECTORS.eye.to_owned(), signals::even_column(self.values.eye, count)),
        ];
        if let Some(channels) = &self.channels {
            for modality in Modality::PAIR {
                let names = std::iter::repeat_n(channels[modality].as_ref(), count);
                columns.push((CHANNELS[modality].to_owned(), Names::array(names)));
            }
        }
        WindowKey::batch_with(&self.windows, (0..count as u32).collect(), columns)
    }
}

/// Shows `visit` each vector that one fold has for a recording: its window, its channel (or its
/// modality, where that has one vector) and its values.
pub fn read(
    store: &Store,
    span: &Span,
    fold: usize,
    mut visit: impl FnMut(&WindowKey, &str, &[f32]),
) -> Result<()> {
    let file = FileReader::open(store, &span.path, span.size)?;
    for batch in file.read(vec![span.rows.clone()], |_| true)? {
        let batch = batch?;
        let windows = WindowKey::read(&batch)?;
        let folds: Vec<i32> = cells(&batch, FOLD)?.collect();

        for modality in Modality::PAIR {
            let column = batch.column_by_name(VECTORS[modality]);
            let Some(lists) = column.and_then(|lists| lists.as_list_opt::<i32>()) else { continue };
            let channels = cells::<Option<Names>>(&batch, CHANNELS[modality])?;
            for (row, channels) in channels.enumerate() {
                if folds[row] as usize != fold || lists.is_null(row) {
                    continue;
                }

                let names = channels.unwrap_or_else(|| [modality.name().to_owned()].into());
                let list = lists.value(row);
                let values = list.as_primitive::<Float32Type>().values();
                for (name, vector) in names.iter().zip(values.chunks(values.len() / names.len())) {
                    visit(&windows[row], name, vector);
                }
            }
        }
    }
    Ok(())
}
