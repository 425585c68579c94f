//! Windows as the interview transformer reads them. Their images wait in a spool, and become
//! tensors a batch at a time.

use std::collections::HashMap;

use burn::tensor::Device;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::config::{BANDS, Config};
use super::network::Input;
use super::vocabulary::{Splitter, Vocabulary};
use super::words::Words;
use crate::base::error::Result;
use crate::dsp::stats::Moments;
use crate::lake::rows::Names;
use crate::lake::table::Span;
use crate::nn::tensor;
use crate::recording::Modality;
use crate::training::cap::Cap;
use crate::training::classifier::partners::Partners;
use crate::training::classifier::partners::{Part, Parts, Sources};
use crate::training::scale::{scale, standardised};
use crate::training::spool::{Spool, Ticket};
use crate::training::vectors;
use crate::training::windows::{self, Indexer, WindowKey};

/// One window, whose images wait in the spool.
pub struct Prepared {
    pub key: WindowKey,
    pub duration_s: f64,
    /// The image's channels, and the image.
    eeg: Option<(Names, Ticket)>,
    audio: Option<Ticket>,
    pub tokens: Option<Vec<String>>,
    /// A sentence encoder's vector of its words.
    sentence: Option<Ticket>,
}

impl Prepared {
    pub fn subject(&self) -> &str {
        &self.key.subject
    }

    /// Those of its EEG, if it has any.
    pub fn channels(&self) -> Option<&[String]> {
        self.eeg.as_ref().map(|(channels, _)| &channels[..])
    }

    pub fn has(&self, part: Part) -> bool {
        match part {
            Part::Eeg => self.eeg.is_some(),
            Part::Sound => self.audio.is_some(),
            Part::Words => self.tokens.is_some(),
        }
    }
}

/// The windows of some recordings.
pub struct Samples {
    pub windows: Vec<Prepared>,
    spool: Spool,
}

/// What the training windows were like.
#[derive(Serialize, Deserialize)]
pub struct Layout {
    pub modalities: Vec<Modality>,
    pub cap: Cap,
    /// The mean and spread of each channel's each band.
    pub scales: Vec<[f32; 2]>,
    pub vocabulary: Vocabulary,
    /// The content of the tokenizer's file, if there is one.
    pub tokenizer: Option<String>,
    /// The mean and spread of each value of a sentence encoder's vectors.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sentence_scales: Vec<[f32; 2]>,
}

/// Where the lake has one recording.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub windows: &'a Span,
    /// In the `text` stage, if there is one.
    pub vectors: Option<&'a Span>,
}

/// Which of [`Layout::scales`] is for this value of an image of `[channels, frames, BANDS]`.
fn scale_of(at: usize, frames: usize) -> usize {
    let channel = at / (frames * BANDS);
    channel * BANDS + at % BANDS
}

impl Samples {
    pub fn new() -> Result<Self> {
        Ok(Self { windows: Vec::new(), spool: Spool::new()? })
    }

    /// Adds the `wanted` modalities of a recording's windows, or of its first `limit`.
    pub fn add(
        &mut self,
        indexer: &Indexer,
        Rows { windows: span, vectors }: Rows,
        limit: usize,
        wanted: &[Modality],
        config: &Config,
        splitter: &Splitter,
    ) -> Result<()> {
        let mut sentences = HashMap::new();
        if let Some(span) = vectors.filter(|span| !span.rows.is_empty()) {
            vectors::read(&indexer.store, span, 0, |window, _, vector| {
                sentences.insert(window.window_index, vector.to_vec());
            })?;
        }

        let prepare = |(window, ends): &(windows::WindowRow, windows::Ends)| {
            let read = |modality| {
                if !wanted.contains(&modality) {
                    return Ok(None);
                }
                windows::read_one(&indexer.store, span, window, *ends, modality)
            };

            let mut prepared = Prepared {
                key: window.into(),
                duration_s: window.duration_s,
                eeg: None,
                audio: None,
                tokens: None,
                sentence: None,
            };
            if let Some(eeg) = read(Modality::Eeg)? {
                let ticket = self.spool.push(&config.eeg_image(&eeg))?;
                prepared.eeg = Some((eeg.channels, ticket));
            }
            if let Some(sound) = read(Modality::Audio)? {
                prepared.audio = Some(self.spool.push(&config.audio_patches(&sound))?);
            }
            if let Some(text) = &window.text
                && wanted.contains(&Modality::Transcript)
            {
                prepared.tokens = Some(splitter.split(text)?);
                let vector = sentences.get(&window.window_index);
                prepared.sentence = vector.map(|vector| self.spool.push(vector)).transpose()?;
            }
            Ok(prepared)
        };

        let prepared: Vec<Prepared> =
            indexer.windows(span)?.par_iter().take(limit).map(prepare).collect::<Result<_>>()?;
        self.windows.extend(prepared);
        Ok(())
    }

    pub fn partners(&self) -> Partners<'_> {
        let all = self.windows.iter();
        let parts = all.map(|window| (window.subject(), Parts::those(|part| window.has(part))));
        Partners::new(parts.collect())
    }

    /// A window's EEG image with the channels of `cap`; NaN for an absent one.
    fn image(&self, window: usize, cap: &Cap) -> Result<Vec<f32>> {
        let Some((channels, ticket)) = &self.windows[window].eeg else { return Ok(Vec::new()) };
        let values: Vec<f32> = self.spool.get(*ticket)?;
        let per_channel = values.len() / channels.len();

        let mut image = Vec::with_capacity(cap.0.len() * per_channel);
        for place in cap.places(channels) {
            match place {
                Some(place) => {
                    image.extend_from_slice(&values[place * per_channel..][..per_channel])
                }
                None => image.resize(image.len() + per_channel, f32::NAN),
            }
        }
        Ok(image)
    }

    /// The mean and spread of each channel's each band in the `train` windows.
    pub fn scales(&self, train: &[usize], cap: &Cap, frames: usize) -> Result<Vec<[f32; 2]>> {
        let mut moments = vec![Moments::default(); cap.0.len() * BANDS];
        for &window in train {
            for (at, value) in self.image(window, cap)?.into_iter().enumerate() {
                moments[scale_of(at, frames)].add_one(value);
            }
        }
        Ok(moments.into_iter().map(scale).collect())
    }

    /// The mean and spread of each value of the `train` windows' vectors; none without any vector.
    pub fn sentence_scales(&self, train: &[usize]) -> Result<Vec<[f32; 2]>> {
        let mut moments = Vec::new();
        for ticket in train.iter().filter_map(|&window| self.windows[window].sentence) {
            let vector: Vec<f32> = self.spool.get(ticket)?;
            moments.resize(vector.len(), Moments::default());
            for (moments, value) in moments.iter_mut().zip(vector) {
                moments.add_one(value);
            }
        }
        Ok(moments.into_iter().map(scale).collect())
    }

    /// The words of some windows, as the fold with this `layout` reads them. A window in which nothing
    /// is said has the mean vector.
    fn words(&self, windows: &[&Prepared], layout: &Layout, device: &Device) -> Result<Words> {
        let scales = &layout.sentence_scales;
        if scales.is_empty() {
            let ids = |window: &&Prepared| {
                layout.vocabulary.ids(window.tokens.as_deref().unwrap_or_default())
            };
            return Ok(Words::Ids(windows.iter().map(ids).collect()));
        }

        let mut rows = vec![0.0; windows.len() * scales.len()];
        for (window, row) in windows.iter().zip(rows.chunks_exact_mut(scales.len())) {
            let Some(ticket) = window.sentence else { continue };
            for ((out, value), &scale) in row.iter_mut().zip(self.spool.get(ticket)?).zip(scales) {
                *out = standardised(value, scale);
            }
        }
        Ok(Words::Vectors(Box::new(tensor(rows, scales.len(), device))))
    }

    /// A batch of completed windows that have the same parts.
    pub fn input(
        &self,
        batch: &[Sources],
        layout: &Layout,
        config: &Config,
        device: &Device,
    ) -> Result<Input> {
        let mut eeg = Vec::new();
        let mut audio = Vec::new();
        let mut text = Vec::new();
        for sources in batch {
            if let Some(window) = sources.eeg {
                let image = self.image(window, &layout.cap)?;
                eeg.extend(image.into_iter().enumerate().map(|(at, value)| {
                    standardised(value, layout.scales[scale_of(at, config.frames)])
                }));
            }
            if let Some(ticket) = sources.sound.and_then(|window| self.windows[window].audio) {
                audio.extend(self.spool.get::<f32>(ticket)?);
            }
            text.extend(sources.words.map(|window| &self.windows[window]));
        }

        let per_frame = audio.len() / (batch.len() * config.frames);
        Ok(Input {
            windows: batch.len(),
            eeg: (!eeg.is_empty()).then(|| tensor(eeg, config.frames * BANDS, device)),
            audio: (!audio.is_empty()).then(|| tensor(audio, per_frame, device)),
            text: (!text.is_empty()).then(|| self.words(&text, layout, device)).transpose()?,
            together: batch.iter().all(|Sources { eeg, sound, .. }| eeg.is_some() && eeg == sound),
        })
    }
}
