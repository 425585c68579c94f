//! A features table has a row per window and channel. Here it becomes a row per window, made of the
//! channels' features side by side.

use std::collections::BTreeSet;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::Float32Type;

use crate::base::error::{Error, Result};
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, cells};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::electrodes;
use crate::training::windows::WindowKey;

/// One input of the model: a canonical channel name, and a feature column.
pub type Cell = (String, String);

/// One recording's features.
pub struct Wide {
    pub cells: Vec<Cell>,
    /// `[windows, cells]`; NaN where there is no value.
    pub values: Vec<f32>,
}

/// One recording's values as the table lists them.
#[derive(Default)]
struct Long {
    windows: Vec<WindowKey>,
    channels: Vec<String>,
    entries: Vec<Entry>,
}

struct Entry {
    window: usize,
    /// `channel * columns + column`.
    cell: usize,
    value: f32,
}

impl Long {
    fn read(store: &Store, span: &Span, columns: &[String]) -> Result<Self> {
        let file = FileReader::open(store, &span.path, span.size)?;
        let mut long = Self::default();
        for batch in file.read(vec![span.rows.clone()], |field| !field.data_type().is_nested())? {
            long.add(&batch?, columns)?;
        }
        Ok(long)
    }

    fn add(&mut self, batch: &RecordBatch, columns: &[String]) -> Result<()> {
        let column = |name: &String| batch.column_by_name(name)?.as_primitive_opt::<Float32Type>();
        let Some(arrays) = columns.iter().map(column).collect::<Option<Vec<_>>>() else {
            return Err(Error::failed("the features table lacks a column of the model"));
        };
        let keys = WindowKey::read(batch)?;
        let channels = cells::<String>(batch, "channel")?;

        for (row, (key, channel)) in keys.into_iter().zip(channels).enumerate() {
            if self.windows.last().is_none_or(|last| last.window_index != key.window_index) {
                self.windows.push(key);
            }
            let window = self.windows.len() - 1;
            let first_cell = self.number(channel) * columns.len();

            for (cell, array) in (first_cell..).zip(&arrays) {
                if array.is_valid(row) {
                    self.entries.push(Entry { window, cell, value: array.value(row) });
                }
            }
        }
        Ok(())
    }

    /// A channel's place in `channels`, where a new one is added.
    fn number(&mut self, channel: String) -> usize {
        if let Some(known) = self.channels.iter().position(|known| *known == channel) {
            return known;
        }
        self.channels.push(channel);
        self.channels.len() - 1
    }
}

/// Canonical names. Two signals of one electrode, like C3-A1 and C3-A2, keep their own.
fn distinct_names(channels: &[String]) -> Vec<String> {
    let canonical: Vec<String> = channels.iter().map(|name| electrodes::canonical(name)).collect();
    let is_shared = |name: &String| canonical.iter().filter(|other| *other == name).count() > 1;
    let pairs = channels.iter().zip(&canonical);
    pairs.map(|(own, name)| if is_shared(name) { own } else { name }).cloned().collect()
}

impl Wide {
    /// Cells that have no value in any window are left out.
    pub fn read(store: &Store, span: &Span, columns: &[String]) -> Result<(Vec<WindowKey>, Self)> {
        let Long { windows, channels, entries } = Long::read(store, span, columns)?;
        let used: BTreeSet<usize> = entries.iter().map(|entry| entry.cell).collect();
        let used: Vec<usize> = used.into_iter().collect();

        let mut values = vec![f32::NAN; windows.len() * used.len()];
        for Entry { window, cell, value } in entries {
            let place = used.partition_point(|&other| other < cell);
            values[window * used.len() + place] = value;
        }

        let names = distinct_names(&channels);
        let named = |cell: usize| {
            (names[cell / columns.len()].clone(), columns[cell % columns.len()].clone())
        };
        Ok((windows, Self { cells: used.into_iter().map(named).collect(), values }))
    }
}

/// Rows of `cells` as rows of `layout`, which is sorted. A cell that they lack is NaN.
pub fn arrange(cells: &[Cell], values: &[f32], layout: &[Cell]) -> Vec<f32> {
    let places: Vec<_> = cells.iter().map(|cell| layout.binary_search(cell).ok()).collect();

    let mut out = vec![f32::NAN; values.len() / cells.len() * layout.len()];
    for (row, out) in values.chunks_exact(cells.len()).zip(out.chunks_exact_mut(layout.len())) {
        for (&place, &value) in places.iter().zip(row) {
            if let Some(place) = place {
                out[place] = value;
            }
        }
    }
    out
}
