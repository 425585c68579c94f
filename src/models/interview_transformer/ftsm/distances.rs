//! The warping distance between each two channels of a recording, in a few of its windows. Nothing
//! here is fitted, so all folds share the rows.

use arrow::datatypes::SchemaRef;

use super::settings::Ftsm;
use crate::base::error::Result;
use crate::base::matrix::add_to;
use crate::base::settings::Seconds;
use crate::dsp::stats::Moments;
use crate::dsp::warp;
use crate::engine::tables::Site;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::rows::{Row, row};
use crate::lake::table::Span;
use crate::recording::{Modality, Signal};
use crate::training::windows::WindowRow;
use crate::training::windows::{self, Indexer};

/// A path is traced only where its cost matrix has at most this many cells.
const MAX_PATH_CELLS: usize = 1 << 24;

row! {
    /// `<stage>_distances`, of an `ftsm` stage: one row per recording and ordered pair of channels
    /// that are not flat.
    pub struct DistanceRow {
        recording_id: String,
        subject: String,
        channel: String,
        /// The channel that it is compared with.
        other: String,
        /// The cost per sample of warping one standardised signal onto the other, averaged over the
        /// windows.
        distance: f32,
        /// For the nearest `other` only: how far it trails `channel` on average, along the first
        /// window's path.
        lag_s: Option<f32>,
    }
}

/// Some windows of one recording, with each pair of channels compared.
struct Comparison {
    /// Standardised. There is at least one.
    signals: Vec<Signal>,
    /// How many samples apart matched samples may be.
    band: usize,
    /// The channels that are flat in none of the windows.
    live: Vec<usize>,
    /// Each two of them, sorted, and their cost per sample.
    pairs: Vec<[usize; 2]>,
    distances: Vec<f32>,
}

impl Comparison {
    /// The cost is averaged over `windows`, the number that were picked.
    fn new(mut signals: Vec<Signal>, windows: usize, band: Option<Seconds>) -> Self {
        let length = signals[0].samples();
        let rate_hz = signals[0].rate_hz;
        let band = band.map_or(usize::MAX, |band| (band.0 * rate_hz).round() as usize);

        let varies = |signal: &Signal, channel: usize| {
            Moments::of(&signal.values[channel * length..][..length]).sd() > 0.0
        };
        let live: Vec<usize> = (0..signals[0].channels.len())
            .filter(|&channel| signals.iter().all(|signal| varies(signal, channel)))
            .collect();
        let mut pairs = Vec::new();
        for (at, &channel) in live.iter().enumerate() {
            pairs.extend(live[at + 1..].iter().map(|&other| [channel, other]));
        }

        let mut sums = vec![0.0; pairs.len()];
        for signal in &mut signals {
            for row in signal.values.chunks_exact_mut(length) {
                Moments::of(row).standardise(row);
            }
            let rows: Vec<&[f32]> = signal.rows().collect();
            add_to(&mut sums, &warp::distances(&rows, &pairs, band));
        }
        let distances = sums.into_iter().map(|sum| sum / (windows * length) as f32).collect();
        Self { signals, band, live, pairs, distances }
    }

    fn distance(&self, a: usize, b: usize) -> f32 {
        let found = self.pairs.binary_search(&[a.min(b), a.max(b)]);
        found.map_or(f32::NAN, |pair| self.distances[pair])
    }

    /// How far `other` trails `channel` in the first window, unless the path is too costly to
    /// trace.
    fn lag_s(&self, channel: usize, other: usize) -> Option<f32> {
        let first = &self.signals[0];
        let length = first.samples();
        if length * length.min(self.band.saturating_mul(2)) > MAX_PATH_CELLS {
            return None;
        }

        let rows: Vec<&[f32]> = first.rows().collect();
        let path = warp::path(rows[channel], rows[other], self.band);
        let total: f64 = path.iter().map(|&[own, other]| other as f64 - own as f64).sum();
        Some((total / path.len() as f64 / first.rate_hz) as f32)
    }

    /// `window` is any window of the recording.
    fn rows(&self, window: &WindowRow) -> Vec<DistanceRow> {
        let names = &self.signals[0].channels;
        let mut rows = Vec::new();
        for &channel in &self.live {
            let distance = |other: usize| self.distance(channel, other);
            let others = self.live.iter().copied().filter(|&other| other != channel);
            let nearest = others.clone().min_by(|&a, &b| distance(a).total_cmp(&distance(b)));

            for other in others {
                rows.push(DistanceRow {
                    recording_id: window.recording_id.clone(),
                    subject: window.subject.clone(),
                    channel: names[channel].clone(),
                    other: names[other].clone(),
                    distance: distance(other),
                    lag_s: if Some(other) == nearest { self.lag_s(channel, other) } else { None },
                });
            }
        }
        rows
    }
}

pub struct Warper {
    settings: Ftsm,
    indexer: Indexer,
}

impl Worker for Warper {
    const NAME: &str = "ftsm";
    type Brief = Ftsm;
    type Item = Span;

    fn new(settings: Ftsm, site: &Site) -> Result<Self> {
        Ok(Self { settings, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(DistanceRow::schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let mut all = self.indexer.windows(span)?;
        all.retain(|(window, _)| window.eeg_channels.is_some());

        // The window in the middle of each of `count` equal stretches.
        let count = self.settings.windows.min(all.len());
        let store = &self.indexer.store;
        let mut signals = Vec::new();
        for stretch in 0..count {
            let (window, ends) = &all[(2 * stretch + 1) * all.len() / (2 * count)];
            signals.extend(windows::read_one(store, span, window, *ends, Modality::Eeg)?);
        }

        if !signals.is_empty() {
            let (first, _) = &all[0];
            let comparison = Comparison::new(signals, count, self.settings.band);
            emit(DistanceRow::batch(&comparison.rows(first)))?;
        }
        Ok(Note::default())
    }
}
