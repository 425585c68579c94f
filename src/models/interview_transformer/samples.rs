//! Windows as the interview transformer reads them.

use burn::tensor::Device;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::input::BANDS;
use super::network::{Config, Input};
use super::vocabulary::{Splitter, Vocabulary};
use crate::base::error::Result;
use crate::dsp::stats::Moments;
use crate::lake::rows::Names;
use crate::lake::table::Span;
use crate::nn::tensor;
use crate::recording::Modality;
use crate::training::cap::Cap;
use crate::training::classifier::partners::{PARTS, Partners};
use crate::training::scale::{scale, standardised};
use crate::training::spool::{Spool, Ticket};
use crate::training::windows::{self, Indexer, WindowKey};

pub const MODALITIES: [Modality; PARTS] = [Modality::Eeg, Modality::Audio, Modality::Transcript];

/// One window, whose images wait in the spool.
pub struct Prepared {
    pub key: WindowKey,
    pub duration_s: f64,
    pub eeg: Option<(Names, Ticket)>,
    audio: Option<Ticket>,
    pub tokens: Option<Vec<String>>,
}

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
}

impl Samples {
    pub fn new() -> Result<Self> {
        Ok(Self { windows: Vec::new(), spool: Spool::new()? })
    }

    /// Adds the `wanted` modalities of a recording's windows, or of its first `limit`.
    pub fn add(
        &mut self,
        indexer: &Indexer,
        span: &Span,
        limit: usize,
        wanted: &[Modality],
        config: &Config,
        splitter: &Splitter,
    ) -> Result<()> {
        let prepare = |(window, ends): &(windows::WindowRow, windows::Ends)| {
            let read = |modality| {
                wanted
                    .contains(&modality)
                    .then(|| windows::read_one(&indexer.store, span, window, *ends, modality))
                    .transpose()
                    .map(Option::flatten)
            };
            let eeg = read(Modality::Eeg)?.map(|eeg| {
                self.spool.push(&config.eeg_image(&eeg)).map(|ticket| (eeg.channels, ticket))
            });
            Ok(Prepared {
                key: window.into(),
                duration_s: window.duration_s,
                eeg: eeg.transpose()?,
                audio: read(Modality::Audio)?
                    .map(|sound| self.spool.push(&config.audio_patches(&sound)))
                    .transpose()?,
                tokens: window
                    .text
                    .as_ref()
                    .filter(|_| wanted.contains(&Modality::Transcript))
                    .map(|text| splitter.split(text))
                    .transpose()?,
            })
        };
        let prepared: Vec<Prepared> =
            indexer.windows(span)?.par_iter().take(limit).map(prepare).collect::<Result<_>>()?;
        self.windows.extend(prepared);
        Ok(())
    }

    pub fn partners(&self) -> Partners<'_> {
        Partners::new(
            self.windows
                .iter()
                .map(|window| (window.key.subject.as_str(), window.parts()))
                .collect(),
        )
    }

    /// A window's EEG image with the channels of `cap`; NaN for an absent one.
    fn image(&self, window: usize, cap: &Cap) -> Result<Vec<f32>> {
        let Some((channels, ticket)) = &self.windows[window].eeg else { return Ok(Vec::new()) };
        let values: Vec<f32> = self.spool.get(*ticket)?;
        let each = values.len() / channels.len();
        Ok(cap
            .places(channels)
            .into_iter()
            .flat_map(|place| {
                place.map_or(vec![f32::NAN; each], |place| values[place * each..][..each].to_vec())
            })
            .collect())
    }

    pub fn scales(&self, train: &[usize], cap: &Cap, frames: usize) -> Result<Vec<[f32; 2]>> {
        let mut moments = vec![Moments::default(); cap.0.len() * BANDS];
        for &window in train {
            self.image(window, cap)?.into_iter().enumerate().for_each(|(at, value)| {
                moments[at / (frames * BANDS) * BANDS + at % BANDS].add_one(value)
            });
        }
        Ok(moments.into_iter().map(scale).collect())
    }

    /// A batch of completed windows that have the same parts.
    pub fn input(
        &self,
        sources: &[[Option<usize>; PARTS]],
        layout: &Layout,
        config: &Config,
        device: &Device,
    ) -> Result<Input> {
        let (mut eeg, mut audio, mut text, columns) =
            (Vec::new(), Vec::new(), Vec::new(), config.frames * BANDS);
        for &[of_eeg, of_audio, of_text] in sources {
            let image = of_eeg
                .map(|window| self.image(window, &layout.cap))
                .transpose()?
                .unwrap_or_default();
            eeg.extend(image.into_iter().enumerate().map(|(at, value)| {
                standardised(value, layout.scales[at / columns * BANDS + at % BANDS])
            }));
            audio.extend(
                of_audio
                    .and_then(|window| self.windows[window].audio)
                    .map(|ticket| self.spool.get::<f32>(ticket))
                    .transpose()?
                    .unwrap_or_default(),
            );
            text.extend(
                of_text
                    .iter()
                    .flat_map(|&window| &self.windows[window].tokens)
                    .flat_map(|tokens| layout.vocabulary.ids(tokens, config.tokens)),
            );
        }
        let of_frame = audio.len() / (sources.len() * config.frames);
        let [eeg, audio] = [(eeg, columns), (audio, of_frame)]
            .map(|(values, columns)| (!values.is_empty()).then(|| tensor(values, columns, device)));
        let together = sources.iter().all(|[eeg, audio, _]| eeg.is_some() && eeg == audio);
        Ok(Input {
            windows: sources.len(),
            eeg,
            audio,
            text: Some(text).filter(|ids| !ids.is_empty()),
            together,
        })
    }
}

impl Prepared {
    pub fn parts(&self) -> [bool; PARTS] {
        [self.eeg.is_some(), self.audio.is_some(), self.tokens.is_some()]
    }
}

/// The input with only the parts whose bits are set.
pub fn only(input: &Input, parts: usize) -> Input {
    let has = |part: usize| parts >> part & 1 == 1;
    Input {
        eeg: input.eeg.clone().filter(|_| has(0)),
        audio: input.audio.clone().filter(|_| has(1)),
        text: input.text.clone().filter(|_| has(2)),
        ..*input
    }
}
