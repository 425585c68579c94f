//! The table `<stage>_connectivity`, and the worker that fills it.
//!
//! All pairs of a pool rest on the same windows, so a channel that is flat in one of them has no
//! values.

use arrow::datatypes::SchemaRef;

use super::item::Item;
use super::pools::{Pool, pools};
use crate::base::error::Result;
use crate::engine::tables::Site;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::features::Measures;
use crate::features::connectivity::{CrossSpectra, Link, pairs};
use crate::features::eeg::Flatness;
use crate::features::reason::Reason;
use crate::lake::rows::{Row, row};
use crate::recording::Modality;
use crate::training::windows::{Indexer, read_one};

row! {
    /// `<stage>_connectivity`, of a `features` stage: one row per recording, task, kind of event,
    /// pair of EEG channels and band. [Features](features.md#connectivity) defines the measures.
    pub struct LinkRow {
        /// As in the stage's windows.
        recording_id: String,
        /// Whose recording it is.
        subject: String,
        /// The visit, if the source names one.
        session: Option<String>,
        /// That of the pooled windows.
        task: Option<String>,
        /// Their kind of event; null unless they were cut `around` events.
        event: Option<String>,
        /// Of the two channels, the one that comes first in the windows.
        channel_a: String,
        /// The other. A pair has no second row with the two exchanged.
        channel_b: String,
        /// One of the stage's `bands`.
        band: String,
        /// How many windows were pooled. With fewer, all three measures are higher by chance.
        windows: i32,
        /// The magnitude of coherency, from 0 to 1; not squared.
        coherence: Option<f32>,
        /// The phase-locking value, from 0 to 1.
        plv: Option<f32>,
        /// The weighted phase lag index, from 0 to 1. It ignores coupling without a lag.
        wpli: Option<f32>,
        /// Why a measure is null: `flat_channel`, `too_few_windows` or `undefined`.
        null_reason: Option<String>,
    }
}

pub(super) struct Linker {
    measures: Measures,
    indexer: Indexer,
}

impl Linker {
    fn rows(&self, item: &Item, pool: &Pool) -> Result<Vec<LinkRow>> {
        let Some(channels) = &pool.windows[0].0.eeg_channels else { return Ok(Vec::new()) };
        let Self { measures, indexer } = self;
        let flatness = Flatness::new(channels, &item.flat);

        let mut spectra = None;
        let mut is_flat = vec![false; channels.len()];
        for (window, ends) in &pool.windows {
            let eeg = read_one(&indexer.store, &item.span, window, *ends, Modality::Eeg)?;
            let Some(eeg) = eeg else { continue };

            spectra.get_or_insert_with(|| CrossSpectra::new(&measures.bands, &eeg)).add(&eeg);
            for (at, samples) in eeg.rows().enumerate() {
                is_flat[at] |= flatness.holds(at, samples);
            }
        }

        let too_few = measures.are_too_few(pool.windows.len()).then_some(Reason::TooFewWindows);
        let mut rows = Vec::new();
        for ([a, b], links) in pairs(channels.len()).zip(spectra.iter().flat_map(|own| own.links()))
        {
            let lack = (is_flat[a] || is_flat[b]).then_some(Reason::FlatChannel).or(too_few);
            let defined = |value: f32| (lack.is_none() && value.is_finite()).then_some(value);

            for (band, Link { coherence, plv, wpli }) in measures.bands.keys().zip(links) {
                let values @ [coherence, plv, wpli] = [coherence, plv, wpli].map(defined);
                let reason = values.contains(&None).then(|| lack.unwrap_or(Reason::Undefined));
                rows.push(LinkRow {
                    recording_id: pool.key.recording_id.clone(),
                    subject: pool.key.subject.clone(),
                    session: pool.key.session.clone(),
                    task: pool.key.task.clone(),
                    event: pool.event.clone(),
                    channel_a: channels[a].clone(),
                    channel_b: channels[b].clone(),
                    band: band.clone(),
                    windows: pool.windows.len() as i32,
                    coherence,
                    plv,
                    wpli,
                    null_reason: reason.map(|reason| reason.code().to_owned()),
                });
            }
        }
        Ok(rows)
    }
}

impl Worker for Linker {
    const NAME: &str = "connectivity";
    type Brief = Measures;
    type Item = Item;

    fn new(measures: Measures, site: &Site) -> Result<Self> {
        Ok(Self { measures, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(LinkRow::schema())
    }

    fn process(&self, item: &Item, emit: Emit) -> Result<Note> {
        let windows = self.indexer.windows(&item.span)?;
        for pool in pools(&windows, &self.measures) {
            emit(LinkRow::batch(&self.rows(item, &pool)?))?;
        }
        Ok(Note::default())
    }
}
