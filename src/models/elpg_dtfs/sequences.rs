//! A features table as ELPG-DTFS reads it: sequences of windows, each with its mean correlations.

use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Float32Type;
use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use super::network::Input;
use crate::base::error::{Error, Result};
use crate::base::matrix::add_to;
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, cells};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::tensor;
use crate::stages::features::{PEARSON, PEARSON_CHANNELS};
use crate::training::cap::Cap;
use crate::training::scale::standardised;
use crate::training::windows::WindowKey;

/// What is read, and how it is cut.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reading {
    pub columns: Vec<String>,
    /// The windows in a sequence, and from one's start to the next.
    pub length: usize,
    pub hop: usize,
}

/// One recording's EEG rows.
#[derive(Default)]
pub struct Recording {
    pub windows: Vec<WindowKey>,
    pub channels: Vec<String>,
    /// By window, channel and column; NaN where undefined.
    features: Vec<f32>,
    /// By window, channel and channel.
    correlations: Vec<f32>,
}

impl Reading {
    pub fn read(&self, store: &Store, span: &Span) -> Result<Recording> {
        let mut found = Recording::default();
        let lacking = || Error::failed("the features table lacks a column of the model");
        for batch in FileReader::open(store, &span.path, span.size)?
            .read(vec![span.rows.clone()], |field| field.name() != PEARSON_CHANNELS)?
        {
            let batch = batch?;
            let column =
                |name: &String| batch.column_by_name(name)?.as_primitive_opt::<Float32Type>();
            let columns: Vec<_> =
                self.columns.iter().map(column).collect::<Option<_>>().ok_or_else(lacking)?;
            let lists = batch
                .column_by_name(PEARSON)
                .and_then(|lists| lists.as_list_opt::<i32>())
                .ok_or_else(lacking)?;
            let rows = WindowKey::read(&batch)?
                .into_iter()
                .zip(cells::<String>(&batch, "channel")?)
                .enumerate();
            for (row, (window, channel)) in rows.filter(|(row, _)| lists.is_valid(*row)) {
                if found.windows.last().is_none_or(|last| last.window_index != window.window_index)
                {
                    found.windows.push(window);
                }
                found.channels.extend((found.windows.len() == 1).then_some(channel));
                found.features.extend(
                    columns.iter().map(|column| {
                        if column.is_valid(row) { column.value(row) } else { f32::NAN }
                    }),
                );
                found.correlations.extend(lists.value(row).as_primitive::<Float32Type>().values());
            }
        }
        Ok(found)
    }

    /// The windows of each sequence. None spans two tasks, the last of a task ends with it, and a shorter task is one sequence.
    pub fn sequences(&self, recording: &Recording) -> Vec<Range<usize>> {
        let (mut found, mut first) = (Vec::new(), 0);
        for task in recording.windows.chunk_by(|a, b| a.task == b.task) {
            let length = self.length.min(task.len());
            let starts = (0..task.len() - length).step_by(self.hop).chain([task.len() - length]);
            found.extend(starts.map(|start| first + start..first + start + length));
            first += task.len();
        }
        found
    }
}

impl Recording {
    /// One sequence: its features by window, channel and column, followed by the absolute mean correlations.
    pub fn sequence(&self, windows: Range<usize>) -> Vec<f32> {
        let (each, square) = (self.features.len() / self.windows.len(), self.channels.len().pow(2));
        let mut seed = vec![0.0; square];
        windows.clone().for_each(|window| add_to(&mut seed, &self.correlations[window * square..]));
        let seed = seed.into_iter().map(|sum| sum.abs() / windows.len() as f32);
        self.features[windows.start * each..windows.end * each]
            .iter()
            .copied()
            .chain(seed)
            .collect()
    }
}

/// What the training sequences were like.
#[derive(Debug, Serialize, Deserialize)]
pub struct Layout {
    pub reading: Reading,
    pub cap: Cap,
    pub bands: Vec<String>,
    /// The mean and spread of each channel's each column.
    pub scales: Vec<[f32; 2]>,
    /// The mean seed adjacency.
    pub correlations: Vec<f32>,
}

impl Layout {
    /// A [`Recording::sequence`] of these channels for the model's: features by channel, window and
    /// column, and correlations. Absent channels have NaN and no edges.
    pub fn arrange(&self, channels: &[String], sequence: &[f32]) -> [Vec<f32>; 2] {
        let (places, count, width) =
            (self.cap.places(channels), channels.len(), self.reading.columns.len());
        let (features, seed) = sequence.split_at(sequence.len() - count * count);
        let mut arranged = Vec::with_capacity(features.len());
        for (place, window) in places.iter().flat_map(|place| {
            features.chunks_exact(count * width).map(move |window| (place, window))
        }) {
            match place {
                Some(place) => arranged.extend_from_slice(&window[place * width..][..width]),
                None => arranged.resize(arranged.len() + width, f32::NAN),
            }
        }
        let edges = places.iter().flat_map(|a| {
            places.iter().map(move |b| a.zip(*b).map_or(0.0, |(a, b)| seed[a * count + b]))
        });
        [arranged, edges.collect()]
    }

    /// A batch of arranged sequences of one length. A missing value counts as the training mean.
    pub fn input(&self, sequences: impl Iterator<Item = [Vec<f32>; 2]>, device: &Device) -> Input {
        let (width, channels, mut features, mut seed) =
            (self.reading.columns.len(), self.cap.0.len(), Vec::new(), Vec::new());
        for [mut own, edges] in sequences {
            let each = own.len() / channels;
            for (channel, scales) in own.chunks_exact_mut(each).zip(self.scales.chunks_exact(width))
            {
                for (value, &scale) in channel.iter_mut().zip(scales.iter().cycle()) {
                    *value = standardised(*value, scale);
                }
            }
            features.extend(own);
            seed.extend(edges);
        }
        Input { features: tensor(features, width, device), seed: tensor(seed, channels, device) }
    }
}
