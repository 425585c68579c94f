//! A features table as ELPG-DTFS reads it: sequences of windows, each with its mean correlations.

use std::ops::Range;

use arrow::array::{Array, AsArray, RecordBatch};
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
        let file = FileReader::open(store, &span.path, span.size)?;
        let mut recording = Recording::default();
        for batch in file.read(vec![span.rows.clone()], |field| field.name() != PEARSON_CHANNELS)? {
            recording.add(&batch?, &self.columns)?;
        }
        Ok(recording)
    }

    /// The windows of each sequence. None spans two tasks, the last of a task ends with it, and a
    /// shorter task is one sequence.
    pub fn sequences(&self, recording: &Recording) -> Vec<Range<usize>> {
        let mut sequences = Vec::new();
        let mut first = 0;
        for task in recording.windows.chunk_by(|a, b| a.task == b.task) {
            let length = self.length.min(task.len());
            let last = first + task.len() - length;
            for start in (first..last).step_by(self.hop).chain([last]) {
                sequences.push(start..start + length);
            }
            first += task.len();
        }
        sequences
    }
}

impl Recording {
    /// Adds the rows that have correlations. The first window's rows name the channels.
    fn add(&mut self, batch: &RecordBatch, columns: &[String]) -> Result<()> {
        let column = |name: &String| batch.column_by_name(name)?.as_primitive_opt::<Float32Type>();
        let arrays: Option<Vec<_>> = columns.iter().map(column).collect();
        let lists = batch.column_by_name(PEARSON).and_then(|lists| lists.as_list_opt::<i32>());
        let (Some(arrays), Some(lists)) = (arrays, lists) else {
            return Err(Error::failed("the features table lacks a column of the model"));
        };
        let keys = WindowKey::read(batch)?;
        let channels = cells::<String>(batch, "channel")?;

        for (row, (key, channel)) in keys.into_iter().zip(channels).enumerate() {
            if !lists.is_valid(row) {
                continue;
            }
            if self.windows.last().is_none_or(|last| last.window_index != key.window_index) {
                self.windows.push(key);
            }
            if self.windows.len() == 1 {
                self.channels.push(channel);
            }

            for array in &arrays {
                self.features.push(if array.is_valid(row) { array.value(row) } else { f32::NAN });
            }
            self.correlations.extend(lists.value(row).as_primitive::<Float32Type>().values());
        }
        Ok(())
    }

    /// One sequence: its features by window, channel and column, followed by the absolute mean
    /// correlations.
    pub fn sequence(&self, windows: Range<usize>) -> Vec<f32> {
        let pairs = self.channels.len().pow(2);
        let mut sums = vec![0.0; pairs];
        for window in windows.clone() {
            add_to(&mut sums, &self.correlations[window * pairs..]);
        }
        let seed = sums.into_iter().map(|sum| sum.abs() / windows.len() as f32);

        let per_window = self.features.len() / self.windows.len();
        let features = &self.features[windows.start * per_window..windows.end * per_window];
        features.iter().copied().chain(seed).collect()
    }
}

/// One sequence, with the model's channels. An absent channel has NaN and no edges.
pub struct Arranged {
    /// By channel, window and column.
    pub features: Vec<f32>,
    /// By channel and channel: |ρ|.
    pub seed: Vec<f32>,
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
    /// Takes the model's channels from a [`Recording::sequence`] that has these `channels`.
    pub fn arrange(&self, channels: &[String], sequence: &[f32]) -> Arranged {
        let places = self.cap.places(channels);
        let count = channels.len();
        let width = self.reading.columns.len();
        let (windows, correlations) = sequence.split_at(sequence.len() - count * count);

        let mut features = Vec::with_capacity(windows.len());
        for place in &places {
            for window in windows.chunks_exact(count * width) {
                match place {
                    Some(place) => features.extend_from_slice(&window[place * width..][..width]),
                    None => features.resize(features.len() + width, f32::NAN),
                }
            }
        }

        let mut seed = Vec::with_capacity(places.len().pow(2));
        for &a in &places {
            for &b in &places {
                seed.push(a.zip(b).map_or(0.0, |(a, b)| correlations[a * count + b]));
            }
        }
        Arranged { features, seed }
    }

    /// A batch of arranged sequences of one length. A missing value counts as the training mean.
    pub fn input(&self, sequences: impl Iterator<Item = Arranged>, device: &Device) -> Input {
        let width = self.reading.columns.len();
        let channels = self.cap.0.len();

        let mut features = Vec::new();
        let mut seed = Vec::new();
        for mut sequence in sequences {
            let per_channel = sequence.features.len() / channels;
            let by_channel = sequence.features.chunks_exact_mut(per_channel);
            for (channel, scales) in by_channel.zip(self.scales.chunks_exact(width)) {
                for (value, &scale) in channel.iter_mut().zip(scales.iter().cycle()) {
                    *value = standardised(*value, scale);
                }
            }
            features.extend(sequence.features);
            seed.extend(sequence.seed);
        }
        Input { features: tensor(features, width, device), seed: tensor(seed, channels, device) }
    }
}
