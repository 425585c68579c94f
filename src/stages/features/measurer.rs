//! The worker that computes a recording's features. It holds one window's samples at a time.

use arrow::datatypes::SchemaRef;

use super::item::Item;
use super::nulls::Nulls;
use super::pools::{Pool, pools};
use super::rows::{EYE_CHANNEL, Row, Rows};
use crate::base::error::Result;
use crate::engine::tables::Site;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::features::behaviour::Behaviour;
use crate::features::eeg::Extractor;
use crate::features::{Family, Measures, coupling};
use crate::lake::store::Store;
use crate::recording::Modality;
use crate::training::windows::{AUDIO_CHANNEL, Indexer, read_one};

const BATCH_POOLS: usize = 512;
/// Correlations grow with the square of the channels, so their batches have fewer windows.
const CORRELATED_BATCH_POOLS: usize = BATCH_POOLS / 16;

pub(super) struct Measurer {
    measures: Measures,
    indexer: Indexer,
}

/// The work on one recording.
struct Measuring<'a> {
    measures: &'a Measures,
    store: &'a Store,
    item: &'a Item,
    /// Made for the first window of EEG. The others of the recording have its rate and length.
    extractor: Option<Extractor<'a>>,
    nulls: Nulls,
}

impl Measuring<'_> {
    fn add_eeg<'r>(&mut self, pool: &'r Pool, rows: &mut Rows<'r>) -> Result<()> {
        let Self { measures, store, item, extractor, nulls } = self;

        let mut layout = None;
        let mut correlations = Vec::new();
        for (window, ends) in &pool.windows {
            let Some(eeg) = read_one(store, &item.span, window, *ends, Modality::Eeg)? else {
                continue;
            };
            extractor.get_or_insert_with(|| Extractor::new(measures, &eeg, &item.flat)).add(&eeg);
            layout = window.layout(Modality::Eeg);
            if measures.families.contains(&Family::Correlation) {
                correlations = coupling::correlations(&eeg);
            }
        }
        let Some(((channels, rate_hz), extractor)) = layout.zip(extractor.as_mut()) else {
            return Ok(());
        };

        let mut correlations = correlations.chunks(channels.len());
        for (at, channel) in channels.iter().enumerate() {
            rows.add(Modality::Eeg, |values| {
                let reasons = extractor.extract(at, values);
                Row {
                    channel,
                    windows: extractor.windows(at),
                    null_reason: nulls.note(channel, &reasons),
                    correlations: correlations.next().unwrap_or_default().to_vec(),
                    partners: Some(channels),
                    wave: if measures.keeps_waves() { extractor.wave(at) } else { Vec::new() },
                    rate_hz: Some(rate_hz),
                }
            });
        }
        extractor.clear();
        Ok(())
    }

    fn add_behaviour(&mut self, modality: Modality, pool: &Pool, rows: &mut Rows) -> Result<()> {
        let mut behaviour = Behaviour::new(self.measures, modality, self.item.screen);
        for (window, ends) in &pool.windows {
            if let Some(signal) = read_one(self.store, &self.item.span, window, *ends, modality)? {
                let event_s = window.event_onset_s.map_or(0.0, |onset_s| onset_s - window.start_s);
                behaviour.add(&signal, event_s);
            }
        }
        if behaviour.windows == 0 {
            return Ok(());
        }

        let channel = if modality == Modality::Eye { EYE_CHANNEL } else { AUDIO_CHANNEL };
        rows.add(modality, |values| {
            let null_reason = self.nulls.note(channel, &behaviour.extract(values));
            Row { channel, windows: behaviour.windows, null_reason, ..Row::default() }
        });
        Ok(())
    }
}

impl Worker for Measurer {
    const NAME: &str = "features";
    type Brief = Measures;
    type Item = Item;

    fn new(measures: Measures, site: &Site) -> Result<Self> {
        Ok(Self { measures, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(Rows::new(&self.measures).into_batch()?.schema())
    }

    fn process(&self, item: &Item, emit: Emit) -> Result<Note> {
        let Self { measures, indexer } = self;
        let reads = |modality| measures.families.iter().any(|family| family.modality() == modality);
        let correlates = measures.families.contains(&Family::Correlation);
        let together = if correlates { CORRELATED_BATCH_POOLS } else { BATCH_POOLS };

        let store = &indexer.store;
        let mut work =
            Measuring { measures, store, item, extractor: None, nulls: Nulls::default() };
        let windows = indexer.windows(&item.span)?;
        for pools in pools(&windows, measures).chunks(together) {
            let mut rows = Rows::new(measures);
            for pool in pools {
                for modality in Modality::ALL.into_iter().filter(|&modality| reads(modality)) {
                    match modality {
                        Modality::Eeg => work.add_eeg(pool, &mut rows)?,
                        _ => work.add_behaviour(modality, pool, &mut rows)?,
                    }
                }
                rows.end_pool(pool);
            }
            emit(rows.into_batch()?)?;
        }
        Ok(Note::with_findings(work.nulls.findings()))
    }
}
