//! `kind: spectrogram`: windows to one row per channel and frame.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::settings::{Check, require};
use crate::dsp::stft::{self, Mel, Stft};
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::features::speech::Contours;
use crate::lake::rows::{Row, row};
use crate::lake::signals;
use crate::lake::table::Span;
use crate::recording::{Modality, Signal};
use crate::training::windows::{self, Indexer, WindowKey};

const ALGORITHM: u32 = 1;

/// A short-time Fourier transform as librosa has it: Hann frames, centred, with zeros beyond the window.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Frames {
    /// The samples in a frame.
    pub fft: usize,
    /// The samples from one frame to the next.
    pub hop: usize,
    /// The Mel bands of sound.
    pub mels: usize,
}

impl Default for Frames {
    fn default() -> Self {
        Self { fft: 1024, hop: 512, mels: 128 }
    }
}

impl Frames {
    pub fn check(&self) -> Check {
        require(
            (8..=65_536).contains(&self.fft) && self.fft.is_multiple_of(2),
            "fft",
            "must be even, and from 8 to 65,536",
        )?;
        require((1..=65_536).contains(&self.hop), "hop", "must be from 1 to 65,536")?;
        require((1..=1024).contains(&self.mels), "mels", "must be from 1 to 1,024")
    }

    pub fn power(&self, samples: &[f32]) -> Vec<f32> {
        Stft::new(self.fft).power(samples, stft::centres(samples.len(), self.hop))
    }

    pub fn mel(&self, power: &[f32], rate_hz: f64) -> Vec<f32> {
        Mel::new(rate_hz, self.fft, self.mels).apply(power)
    }
}

/// Writes the spectrum of each frame of sound or EEG, and for sound also its Mel bands, pitch, loudness and centroid.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Spectrogram {
    /// A `windows` stage.
    pub input: String,
    /// `audio` or `eeg`. Default: `audio` if the input has it.
    pub modality: Option<Modality>,
    #[serde(default)]
    pub frames: Frames,
}

row! {
    /// A `spectrogram` stage: one row per channel and frame, after the columns that name its window. The lists
    /// `magnitude` (a value per bin) and `mel` (power per band, for sound) follow.
    pub struct FrameRow {
        channel: String,
        /// Of the frame's centre, from the window's start.
        time_s: f64,
        /// Null where there is no voice, and for EEG like the next two.
        pitch_hz: Option<f32>,
        /// Over 40 ms, relative to full scale.
        loudness_db: Option<f32>,
        centroid_hz: Option<f32>,
    }
}

impl Spectrogram {
    fn resolved(&self, graph: &Graph) -> (Modality, Frames) {
        let heard = graph.modalities(&self.input).contains(&Modality::Audio);
        (
            self.modality.unwrap_or(if heard { Modality::Audio } else { Modality::Eeg }),
            self.frames.clone(),
        )
    }
}

impl Kind for Spectrogram {
    fn register(registry: &mut Registry) {
        registry.worker::<Analyser>();
        registry.table::<FrameRow>("spectrogram");
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        let modality = self.resolved(graph).0;
        require(
            [Modality::Audio, Modality::Eeg].contains(&modality),
            "modality",
            "must be `audio` or `eeg`",
        )?;
        graph.require_modality("input", &self.input, modality)?;
        crate::base::settings::under("frames", self.frames.check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        Ok(vec![context.follow(
            name,
            &SettingsHash::new(ALGORITHM, &self.resolved(context.graph)),
            &self.input,
        )])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        work::run_on::<Analyser>(
            context.tables,
            &targets[0],
            self.resolved(context.graph),
            &self.input,
        )
    }

    fn size(&self, context: &Context) -> String {
        format!("the frames of {} windows", context.estimate(&self.input).windows)
    }
}

pub struct Analyser {
    modality: Modality,
    frames: Frames,
    indexer: Indexer,
}

fn batch(
    window: Option<WindowKey>,
    rows: &[FrameRow],
    lists: [Vec<f32>; 2],
) -> Result<RecordBatch> {
    let lists = ["magnitude", "mel"]
        .into_iter()
        .zip(lists)
        .map(|(name, values)| (name.to_owned(), signals::even_column(values, rows.len())));
    WindowKey::batch_with(
        window.as_slice(),
        vec![0; rows.len()],
        FrameRow::columns(rows).into_iter().chain(lists).collect(),
    )
}

impl Analyser {
    fn analyse(&self, window: WindowKey, signal: &Signal, channel: usize) -> Result<RecordBatch> {
        let samples = &signal.values[channel * signal.samples()..][..signal.samples()];
        let (power, centres) = (
            self.frames.power(samples),
            Vec::from_iter(stft::centres(samples.len(), self.frames.hop)),
        );
        let contours = (self.modality == Modality::Audio)
            .then(|| Contours::at(samples, signal.rate_hz, &centres));
        let row = |(at, &centre): (usize, &usize)| {
            let value = |pick: fn(&Contours) -> &[f32]| {
                contours
                    .as_ref()
                    .map(|contours| pick(contours)[at])
                    .filter(|value| value.is_finite())
            };
            FrameRow {
                channel: signal.channels[channel].clone(),
                time_s: centre as f64 / signal.rate_hz,
                pitch_hz: value(|own| &own.pitch_hz),
                loudness_db: value(|own| &own.loudness_db),
                centroid_hz: value(|own| &own.centroid_hz),
            }
        };
        let mel =
            contours.as_ref().map(|_| self.frames.mel(&power, signal.rate_hz)).unwrap_or_default();
        batch(
            Some(window),
            &centres.iter().enumerate().map(row).collect::<Vec<_>>(),
            [power.into_iter().map(f32::sqrt).collect(), mel],
        )
    }
}

impl Worker for Analyser {
    const NAME: &str = "spectrogram";
    type Brief = (Modality, Frames);
    type Item = Span;

    fn new((modality, frames): Self::Brief, site: &Site) -> Result<Self> {
        Ok(Self { modality, frames, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(batch(None, &[], Default::default())?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        for (window, ends) in self.indexer.windows(span)? {
            let Some(signal) =
                windows::read_one(&self.indexer.store, span, &window, ends, self.modality)?
            else {
                continue;
            };
            (0..signal.channels.len()).try_for_each(|channel| {
                emit(self.analyse((&window).into(), &signal, channel)?)
            })?;
        }
        Ok(Note::default())
    }
}
