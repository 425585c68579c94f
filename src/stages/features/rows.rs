//! The rows of a `features` table, while they are gathered.
//!
//! Each EEG channel has a row, and the eye data and the sound have one each. All rows share the
//! columns, which are null where they are another modality's.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float32Array, Float64Array, Int32Array, RecordBatch, StringArray};

use super::pools::Pool;
use crate::base::error::Result;
use crate::features::{Family, Measures, erp};
use crate::lake::rows::{Cell, Names};
use crate::lake::signals;
use crate::recording::Modality;
use crate::training::windows::WindowKey;

/// The `channel` of the row that holds a window's eye features.
pub const EYE_CHANNEL: &str = "eye";
/// The columns of a channel's correlations, and of the channels that they are with.
pub const PEARSON: &str = "pearson";
pub const PEARSON_CHANNELS: &str = "pearson_channels";

/// All of a row but its single values.
#[derive(Default)]
pub struct Row<'a> {
    pub channel: &'a str,
    pub windows: usize,
    pub null_reason: Option<String>,
    /// Its correlations, and the channels that they are with.
    pub correlations: Vec<f32>,
    pub partners: Option<&'a Names>,
    /// Its mean over windows that were cut at events, and the rate of that.
    pub wave: Vec<f32>,
    pub rate_hz: Option<f64>,
}

pub struct Rows<'a> {
    measures: &'a Measures,
    /// The feature columns, each with its modality.
    names: Vec<(Modality, String)>,
    pools: Vec<&'a Pool<'a>>,
    /// For each row, its position in `pools`.
    pool_of: Vec<u32>,
    rows: Vec<Row<'a>>,
    /// Row by row, with NaN in the columns of other modalities.
    values: Vec<f32>,
}

/// A column of lists, in which an empty one is null.
fn lists<'r>(lists: impl Iterator<Item = &'r Vec<f32>> + Clone) -> ArrayRef {
    let lengths: Vec<usize> = lists.clone().map(Vec::len).collect();
    signals::column(lists.flatten().copied().collect(), &lengths)
}

impl<'a> Rows<'a> {
    pub fn new(measures: &'a Measures) -> Self {
        let of =
            |modality| measures.columns(modality).into_iter().map(move |name| (modality, name));
        Self {
            measures,
            names: Modality::ALL.into_iter().flat_map(of).collect(),
            pools: Vec::new(),
            pool_of: Vec::new(),
            rows: Vec::new(),
            values: Vec::new(),
        }
    }

    /// Adds a row. `fill` appends the values of its modality, or fewer, and returns the rest of it.
    pub fn add(&mut self, modality: Modality, fill: impl FnOnce(&mut Vec<f32>) -> Row<'a>) {
        let skipped = self.names.partition_point(|(own, _)| *own < modality);
        self.values.resize(self.values.len() + skipped, f32::NAN);
        self.rows.push(fill(&mut self.values));
        self.values.resize(self.rows.len() * self.names.len(), f32::NAN);
    }

    /// Gives the rows since the last pool to this one.
    pub fn end_pool(&mut self, pool: &'a Pool) {
        self.pool_of.resize(self.rows.len(), self.pools.len() as u32);
        self.pools.push(pool);
    }

    pub fn into_batch(self) -> Result<RecordBatch> {
        let Self { measures, names, pools, pool_of, rows, values } = self;
        let mut columns: Vec<(String, ArrayRef)> = Vec::new();
        let mut put = |name: &str, array: ArrayRef| columns.push((name.to_owned(), array));

        put("channel", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.channel))));
        if measures.event_from_s.is_some() {
            put(
                "event",
                String::array(pool_of.iter().map(|&at| pools[at as usize].event.as_ref())),
            );
        }
        if measures.is_pooled() {
            let counts = rows.iter().map(|row| row.windows as i32);
            put("windows", Arc::new(Int32Array::from_iter_values(counts)));
        }

        for (at, (_, name)) in names.iter().enumerate() {
            let own = values.iter().skip(at).step_by(names.len());
            let cells: Float32Array =
                own.map(|&value| value.is_finite().then_some(value)).collect();
            put(name, Arc::new(cells));
        }

        if measures.families.contains(&Family::Correlation) {
            put(PEARSON, lists(rows.iter().map(|row| &row.correlations)));
            put(PEARSON_CHANNELS, Names::array(rows.iter().map(|row| row.partners)));
        }
        if let Some(from_s) = measures.event_from_s.filter(|_| measures.keeps_waves()) {
            let start_s = |row: &Row| row.rate_hz.map(|hz| erp::first_sample_s(from_s, hz));
            put("erp_wave", lists(rows.iter().map(|row| &row.wave)));
            put("erp_start_s", Arc::new(Float64Array::from_iter(rows.iter().map(start_s))));
            put("erp_rate_hz", f64::array(rows.iter().map(|row| row.rate_hz.as_ref())));
        }
        if measures.gives_reasons() {
            put("null_reason", String::array(rows.iter().map(|row| row.null_reason.as_ref())));
        }

        let keys: Vec<WindowKey> = pools.iter().map(|pool| pool.key.clone()).collect();
        WindowKey::batch_with(&keys, pool_of, columns)
    }
}
