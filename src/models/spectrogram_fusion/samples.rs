//! A table of images' features as the linear layer reads it: a row per window, with each branch's features.

use arrow::array::AsArray;
use arrow::datatypes::Float32Type;
use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::images::EMBEDDING;
use crate::base::error::{Error, Result};
use crate::base::matrix::add_to;
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, cells};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::tensor;
use crate::recording::Modality;
use crate::training::cap::Cap;
use crate::training::classifier::partners::Partners;
use crate::training::classifier::partners::{Part, Parts};
use crate::training::scale::standardised;
use crate::training::spool::{Spool, Ticket};
use crate::training::windows::{AUDIO_CHANNEL, WindowKey};

/// One window's embeddings, which wait in the spool.
pub struct Embedded {
    pub key: WindowKey,
    pub channels: Vec<String>,
    /// One for each of `channels`.
    eeg: Vec<Ticket>,
    audio: Option<Ticket>,
}

/// The windows of some recordings.
pub struct Samples {
    pub windows: Vec<Embedded>,
    /// The length of an embedding.
    pub features: usize,
    spool: Spool,
}

impl Samples {
    pub fn new(features: usize) -> Result<Self> {
        Ok(Self { windows: Vec::new(), features, spool: Spool::new()? })
    }

    /// Adds one recording's windows.
    pub fn add(&mut self, store: &Store, span: &Span) -> Result<()> {
        let Self { windows, spool, .. } = self;
        let file = FileReader::open(store, &span.path, span.size)?;
        for batch in file.read(vec![span.rows.clone()], |_| true)? {
            let batch = batch?;
            let lists = batch
                .column_by_name(EMBEDDING)
                .and_then(|lists| lists.as_list_opt::<i32>())
                .ok_or_else(|| Error::failed("the table has no embeddings"))?;
            let keys = WindowKey::read(&batch)?;
            let channels = cells::<String>(&batch, "channel")?;

            for (row, (key, channel)) in keys.into_iter().zip(channels).enumerate() {
                if windows.last().is_none_or(|last| last.key != key) {
                    windows.push(Embedded {
                        key,
                        channels: Vec::new(),
                        eeg: Vec::new(),
                        audio: None,
                    });
                }
                let window = windows.last_mut().expect("one was just added");

                let ticket = spool.push(lists.value(row).as_primitive::<Float32Type>().values())?;
                if channel == AUDIO_CHANNEL {
                    window.audio = Some(ticket);
                } else {
                    window.channels.push(channel);
                    window.eeg.push(ticket);
                }
            }
        }
        Ok(())
    }
}

/// What the training windows were like.
#[derive(Serialize, Deserialize)]
pub struct Layout {
    pub modalities: Vec<Modality>,
    pub cap: Cap,
    /// The mean and spread of each feature of each modality.
    pub scales: Vec<[f32; 2]>,
}

/// The embeddings of a window that one fold uses. Each branch reads the mean of its own.
#[derive(Default)]
struct Used {
    eeg: Vec<Ticket>,
    audio: Vec<Ticket>,
}

impl Used {
    fn parts(&self) -> Parts {
        Parts::those(|part| match part {
            Part::Eeg => !self.eeg.is_empty(),
            Part::Sound => !self.audio.is_empty(),
            Part::Words => false,
        })
    }
}

/// Windows as one fold reads them: with its modalities and its electrodes.
pub struct View<'a> {
    pub partners: Partners<'a>,
    used: Vec<Used>,
    modalities: &'a [Modality],
    samples: &'a Samples,
}

impl<'a> View<'a> {
    pub fn new(samples: &'a Samples, modalities: &'a [Modality], cap: &Cap) -> Self {
        let mut used = Vec::new();
        let mut parts = Vec::new();
        for window in &samples.windows {
            let mut own = Used::default();
            if modalities.contains(&Modality::Eeg) {
                let places = cap.places(&window.channels).into_iter().flatten();
                own.eeg.extend(places.map(|place| window.eeg[place]));
            }
            if modalities.contains(&Modality::Audio) {
                own.audio.extend(window.audio);
            }
            parts.push((window.key.subject.as_str(), own.parts()));
            used.push(own);
        }
        Self { partners: Partners::new(parts), used, modalities, samples }
    }

    /// The features of a completed window; NaN for a modality that its subject lacks.
    pub fn features(&self, window: usize, draw: usize) -> Result<Vec<f32>> {
        let sources = self.partners.complete(window, draw);

        let mut features = Vec::new();
        if self.modalities.contains(&Modality::Eeg) {
            let tickets = sources.eeg.map(|source| self.used[source].eeg.as_slice());
            features.extend(self.mean(tickets.unwrap_or_default())?);
        }
        if self.modalities.contains(&Modality::Audio) {
            let tickets = sources.sound.map(|source| self.used[source].audio.as_slice());
            features.extend(self.mean(tickets.unwrap_or_default())?);
        }
        Ok(features)
    }

    /// The mean of some embeddings, which is NaN if there are none.
    fn mean(&self, tickets: &[Ticket]) -> Result<Vec<f32>> {
        let mut sums = vec![0.0; self.samples.features];
        for &ticket in tickets {
            add_to(&mut sums, &self.samples.spool.get(ticket)?);
        }
        Ok(sums.into_iter().map(|sum| sum / tickets.len() as f32).collect())
    }

    /// A standardised row for each window, which comes with the draw that picks its partner.
    pub fn input(
        &self,
        drawn: impl Iterator<Item = (usize, usize)>,
        scales: &[[f32; 2]],
        device: &Device,
    ) -> Result<Tensor<2>> {
        let mut rows = Vec::new();
        for (window, draw) in drawn {
            let features = self.features(window, draw)?.into_iter();
            rows.extend(features.zip(scales).map(|(value, &scale)| standardised(value, scale)));
        }
        Ok(tensor(rows, scales.len(), device))
    }
}
