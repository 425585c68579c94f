//! Turns one recording's windows into images, and those into a row each of a network's features.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;

use super::layers::{Network, SIDE};
use super::settings::Images;
use super::weights;
use crate::base::error::Result;
use crate::dsp::image::picture;
use crate::engine::tables::Site;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::hub::Pinned;
use crate::lake::signals;
use crate::lake::table::Span;
use crate::recording::{Finding, Modality};
use crate::training::windows::{self, AUDIO_CHANNEL, Indexer, WindowKey};
use crate::training::windows::{Ends, WindowRow};

pub const EMBEDDING: &str = "embedding";
/// The spectrograms of this many windows are in memory at a time.
const BATCH_WINDOWS: usize = 16;

pub struct ImageEmbedder<N> {
    settings: Images,
    network: N,
    indexer: Indexer,
}

/// The power of one channel in one window.
struct Spectrogram {
    /// The window's place in its batch.
    window: u32,
    channel: String,
    /// `[frames, bins]`.
    power: Vec<f32>,
    bins: usize,
}

/// A row for each spectrogram.
fn rows(
    windows: &[WindowKey],
    spectrograms: &[Spectrogram],
    embeddings: Vec<f32>,
) -> Result<RecordBatch> {
    let window_of_row = spectrograms.iter().map(|one| one.window).collect();
    let channels: Vec<&str> = spectrograms.iter().map(|one| one.channel.as_str()).collect();
    let columns = vec![
        ("channel".to_owned(), Arc::new(StringArray::from(channels)) as ArrayRef),
        (EMBEDDING.to_owned(), signals::even_column(embeddings, spectrograms.len())),
    ];
    WindowKey::batch_with(windows, window_of_row, columns)
}

impl<N: Network> ImageEmbedder<N> {
    /// For each window, the STFT of each chosen EEG channel, and then the sound's Mel spectrogram.
    fn spectrograms(
        &self,
        span: &Span,
        batch: &[(WindowRow, Ends)],
        note: &mut Note,
    ) -> Result<Vec<Spectrogram>> {
        let Images { eeg, audio, .. } = &self.settings;
        let cap = self.settings.cap();

        let mut found = Vec::new();
        for (window, (row, ends)) in (0..).zip(batch) {
            let read =
                |modality| windows::read_one(&self.indexer.store, span, row, *ends, modality);

            if let Some(signal) = read(Modality::Eeg)? {
                let places = cap.places(&signal.channels);
                if places.iter().all(Option::is_none) {
                    let why = "its EEG has none of `channels`, and gives no image";
                    note.findings = vec![Finding::warning("missing_channel", why)];
                }

                let samples: Vec<&[f32]> = signal.rows().collect();
                for place in places.into_iter().flatten() {
                    let channel = signal.channels[place].clone();
                    let power = eeg.power(samples[place]);
                    found.push(Spectrogram { window, channel, power, bins: eeg.fft / 2 + 1 });
                }
            }

            if let Some(sound) = read(Modality::Audio)? {
                let channel = AUDIO_CHANNEL.to_owned();
                let power = audio.mel(&audio.power(&sound.values), sound.rate_hz);
                found.push(Spectrogram { window, channel, power, bins: audio.mels });
            }
        }
        Ok(found)
    }

    fn embed(&self, Spectrogram { power, bins, .. }: &Spectrogram) -> Vec<f32> {
        self.network.features(&picture(power, *bins, *bins, [SIDE; 2]))
    }
}

impl<N: Network> Worker for ImageEmbedder<N> {
    const NAME: &str = N::KIND;
    type Brief = (Images, Option<Pinned>);
    type Item = Span;

    fn new((settings, file): Self::Brief, site: &Site) -> Result<Self> {
        let network = match &file {
            Some(file) => weights::load(file)?,
            None => weights::untrained()?,
        };
        Ok(Self { settings, network, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(rows(&[], &[], Vec::new())?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let mut note = Note::default();
        for batch in self.indexer.windows(span)?.chunks(BATCH_WINDOWS) {
            let spectrograms = self.spectrograms(span, batch, &mut note)?;
            let embeddings = spectrograms.par_iter().flat_map_iter(|one| self.embed(one)).collect();

            let keys: Vec<WindowKey> = batch.iter().map(|(window, _)| window.into()).collect();
            emit(rows(&keys, &spectrograms, embeddings)?)?;
        }
        Ok(note)
    }
}
