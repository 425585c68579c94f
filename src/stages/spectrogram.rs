//! `kind: spectrogram`: windows to one row per channel and frame.
//!
//! Each window is transformed on its own, so no frame reaches into the next.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::settings::{Check, require, under};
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

/// A short-time Fourier transform as librosa has it: Hann frames, centred, with zeros beyond the
/// window.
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

    /// The power in each bin, frame by frame.
    pub fn power(&self, samples: &[f32]) -> Vec<f32> {
        Stft::new(self.fft).power(samples, stft::centres(samples.len(), self.hop))
    }

    /// The result of [`power`](Self::power) in Mel bands.
    pub fn mel(&self, power: &[f32], rate_hz: f64) -> Vec<f32> {
        Mel::new(rate_hz, self.fft, self.mels).apply(power)
    }
}

/// Writes the spectrum of each frame of sound or EEG, and for sound also its Mel bands, pitch,
/// loudness and centroid.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Spectrogram {
    /// A `windows` stage.
    pub input: String,
    /// `audio` or `eeg`. Default: `audio` if the input has it.
    pub modality: Option<Modality>,
    /// The length and spacing of the frames.
    #[serde(default)]
    pub frames: Frames,
}

row! {
    /// A `spectrogram` stage: one row per channel and frame, after the columns that name its
    /// window. The lists `magnitude` (a value per bin) and `mel` (power per band, for sound)
    /// follow.
    pub struct FrameRow {
        channel: String,
        /// Of the frame's centre, from the window's start.
        time_s: f64,
        /// Null where there is no voice, and for EEG like the next two.
        pitch_hz: Option<f32>,
        /// Over 40 ms, relative to full scale.
        loudness_db: Option<f32>,
        /// The spectrum's centre of mass.
        centroid_hz: Option<f32>,
    }
}

impl Spectrogram {
    fn modality(&self, graph: &Graph) -> Modality {
        let has_sound = graph.modalities(&self.input).contains(&Modality::Audio);
        self.modality.unwrap_or(if has_sound { Modality::Audio } else { Modality::Eeg })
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

        let modality = self.modality(graph);
        let has_spectrum = matches!(modality, Modality::Audio | Modality::Eeg);
        require(has_spectrum, "modality", "must be `audio` or `eeg`")?;
        graph.require_modality("input", &self.input, modality)?;
        under("frames", self.frames.check())
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = SettingsHash::new(ALGORITHM, &(self.modality(context.graph), &self.frames));
        Ok(vec![context.follow(name, &settings, &self.input)])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let brief = (self.modality(context.graph), self.frames.clone());
        work::run_on::<Analyser>(context.tables, &targets[0], brief, &self.input)
    }

    fn size(&self, context: &Context) -> String {
        format!("the frames of {} windows", context.estimate(&self.input).windows)
    }
}

struct Analyser {
    modality: Modality,
    frames: Frames,
    indexer: Indexer,
}

/// The frames of one channel of one window.
#[derive(Default)]
struct Analysis {
    rows: Vec<FrameRow>,
    /// The rows' lists end to end, like the next.
    magnitude: Vec<f32>,
    mel: Vec<f32>,
}

impl Analysis {
    /// Without rows it needs no window.
    fn into_batch(self, window: Option<WindowKey>) -> Result<RecordBatch> {
        let count = self.rows.len();
        let mut columns = FrameRow::columns(&self.rows);
        columns.push(("magnitude".to_owned(), signals::even_column(self.magnitude, count)));
        columns.push(("mel".to_owned(), signals::even_column(self.mel, count)));
        WindowKey::batch_with(window.as_slice(), vec![0; count], columns)
    }
}

impl Analyser {
    fn analyse(&self, signal: &Signal, channel: usize) -> Analysis {
        let samples = &signal.values[channel * signal.samples()..][..signal.samples()];
        let power = self.frames.power(samples);
        let centres: Vec<usize> = stft::centres(samples.len(), self.frames.hop).collect();

        let row = |&centre: &usize| FrameRow {
            channel: signal.channels[channel].clone(),
            time_s: centre as f64 / signal.rate_hz,
            ..FrameRow::default()
        };
        let mut rows: Vec<FrameRow> = centres.iter().map(row).collect();

        let mut mel = Vec::new();
        if self.modality == Modality::Audio {
            let contours = Contours::at(samples, signal.rate_hz, &centres);
            let defined = |value: f32| value.is_finite().then_some(value);
            for (at, row) in rows.iter_mut().enumerate() {
                row.pitch_hz = defined(contours.pitch_hz[at]);
                row.loudness_db = defined(contours.loudness_db[at]);
                row.centroid_hz = defined(contours.centroid_hz[at]);
            }
            mel = self.frames.mel(&power, signal.rate_hz);
        }

        Analysis { rows, magnitude: power.into_iter().map(f32::sqrt).collect(), mel }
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
        Ok(Analysis::default().into_batch(None)?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        for (window, ends) in self.indexer.windows(span)? {
            let signal =
                windows::read_one(&self.indexer.store, span, &window, ends, self.modality)?;
            let Some(signal) = signal else { continue };

            for channel in 0..signal.channels.len() {
                let key = WindowKey::from(&window);
                emit(self.analyse(&signal, channel).into_batch(Some(key))?)?;
            }
        }
        Ok(Note::default())
    }
}
