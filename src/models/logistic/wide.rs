//! A features table has a row per window and channel, and a table of vectors a list per window. Here
//! any of them become one row per window, with all their values side by side.

use std::collections::{BTreeMap, HashMap};

use arrow::array::{Array, AsArray};
use arrow::datatypes::Float32Type;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, cells};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::electrodes;
use crate::training::vectors;
use crate::training::windows::WindowKey;

/// One input of the model: a canonical channel name, and a feature's name or a place in a vector.
pub type Cell = (String, String);

/// What is read of one of the model's tables.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reading {
    Features { columns: Vec<String> },
    Vectors { fold: usize },
}

/// One recording's values.
pub struct Wide {
    pub windows: Vec<WindowKey>,
    pub cells: Vec<Cell>,
    /// `[windows, cells]`; NaN where there is no value.
    pub values: Vec<f32>,
}

/// One channel's values in one table.
struct Series {
    channel: String,
    /// Each kind of event has cells of its own.
    event: Option<String>,
    /// By `window_index`.
    rows: Vec<(i32, Vec<f32>)>,
}

/// One recording's values as one table lists them.
#[derive(Default)]
struct Long {
    windows: BTreeMap<i32, WindowKey>,
    series: Vec<Series>,
    place_of_channel: HashMap<(String, Option<String>), usize>,
}

impl Long {
    fn read(store: &Store, span: &Span, reading: &Reading) -> Result<Self> {
        let mut long = Self::default();
        match reading {
            _ if span.rows.is_empty() => {}
            Reading::Features { columns } => long.read_features(store, span, columns)?,
            Reading::Vectors { fold } => {
                vectors::read(store, span, *fold, |window, channel, vector| {
                    long.add(window, (channel.to_owned(), None), vector.to_vec());
                })?;
            }
        }
        Ok(long)
    }

    fn read_features(&mut self, store: &Store, span: &Span, columns: &[String]) -> Result<()> {
        let file = FileReader::open(store, &span.path, span.size)?;
        for batch in file.read(vec![span.rows.clone()], |field| !field.data_type().is_nested())? {
            let batch = batch?;
            let column =
                |name: &String| batch.column_by_name(name)?.as_primitive_opt::<Float32Type>();
            let Some(arrays) = columns.iter().map(column).collect::<Option<Vec<_>>>() else {
                return Err(Error::failed("the features table lacks a column of the model"));
            };

            let channels = cells::<String>(&batch, "channel")?.zip(cells(&batch, "event")?);
            for (row, (key, channel)) in WindowKey::read(&batch)?.iter().zip(channels).enumerate() {
                let values = arrays
                    .iter()
                    .map(|array| if array.is_valid(row) { array.value(row) } else { f32::NAN });
                self.add(key, channel, values.collect());
            }
        }
        Ok(())
    }

    fn add(&mut self, window: &WindowKey, key: (String, Option<String>), values: Vec<f32>) {
        self.windows.entry(window.window_index).or_insert_with(|| window.clone());
        let place = self.place_of_channel.entry(key).or_insert_with_key(|(channel, event)| {
            let series =
                Series { channel: channel.clone(), event: event.clone(), rows: Vec::new() };
            self.series.push(series);
            self.series.len() - 1
        });
        self.series[*place].rows.push((window.window_index, values));
    }

    /// Canonical names. Two signals of one electrode, like C3-A1 and C3-A2, keep their own.
    fn distinct_names(&self) -> Vec<String> {
        let channels = || self.series.iter().map(|series| &series.channel);
        let canonical: Vec<String> = channels().map(|name| electrodes::canonical(name)).collect();
        let pairs = channels().zip(&canonical);
        let is_shared = |own, name| pairs.clone().any(|other| other.0 != own && other.1 == name);
        pairs
            .clone()
            .map(|(own, name)| if is_shared(own, name) { own } else { name })
            .cloned()
            .collect()
    }
}

/// The second half of a [`Cell`]. After the first table, the table's number tells columns apart.
fn column_name(table: usize, reading: &Reading, column: usize) -> String {
    let name = match reading {
        Reading::Features { columns } => columns[column].clone(),
        Reading::Vectors { .. } => format!("{column:03}"),
    };
    if table == 0 { name } else { format!("{table}:{name}") }
}

impl Wide {
    /// Reads a recording's rows in each table. Cells that have no value in any window are left out.
    pub fn read<'a>(
        store: &Store,
        spans: impl IntoIterator<Item = &'a Span>,
        readings: &[Reading],
    ) -> Result<Self> {
        let read = |(span, reading)| Long::read(store, span, reading);
        let tables: Vec<Long> = spans.into_iter().zip(readings).map(read).collect::<Result<_>>()?;
        let windows: BTreeMap<&i32, &WindowKey> =
            tables.iter().flat_map(|table| &table.windows).collect();
        let indices: Vec<i32> = windows.keys().map(|&&index| index).collect();

        let mut cells = Vec::new();
        let mut sources = Vec::new();
        for (at, (table, reading)) in tables.iter().zip(readings).enumerate() {
            for (series, channel) in table.series.iter().zip(table.distinct_names()) {
                let has_value =
                    |&column: &usize| series.rows.iter().any(|row| !row.1[column].is_nan());
                let columns: Vec<usize> = (0..series.rows[0].1.len()).filter(has_value).collect();
                let event = series.event.as_ref().map_or(String::new(), |name| format!("@{name}"));
                let cell =
                    |&column: &usize| (channel.clone(), column_name(at, reading, column) + &event);
                sources.push((series, cells.len(), columns.clone()));
                cells.extend(columns.iter().map(cell));
            }
        }

        let mut values = vec![f32::NAN; indices.len() * cells.len()];
        for (series, first_cell, columns) in sources {
            for (index, row) in &series.rows {
                let window = indices.partition_point(|other| other < index);
                let out = &mut values[window * cells.len() + first_cell..];
                for (out, &column) in out.iter_mut().zip(&columns) {
                    *out = row[column];
                }
            }
        }
        Ok(Self { windows: windows.into_values().cloned().collect(), cells, values })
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
