//! `kind: densenet`: spectrogram images through a frozen DenseNet-121, once, into a table.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use rand::RngExt;
use rayon::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::densenet::{DenseNet, SIDE};
use crate::base::error::{Error, Result, Within};
use crate::base::hash::random;
use crate::base::settings::{Check, require, under};
use crate::dsp::image::picture;
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::signals;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Finding, Modality};
use crate::stages::spectrogram::Frames;
use crate::training::cap::Cap;
use crate::training::windows::{self, AUDIO_CHANNEL, Indexer, WindowKey};

const ALGORITHM: u32 = 1;
pub const EMBEDDING: &str = "embedding";
const RANDOM: &str = "random";
/// Frontal, temporal and parietal sites, the lobes that the paper names.
const CHANNELS: &str = "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FT7 FC3 FCz FC4 FT8 T7 T8 TP7 CP3 CPz CP4 TP8 P7 P3 Pz P4 P8 F1 F2 AFz";
const HOW_TO_GET: &str = "name torchvision's DenseNet-121 file. With PyTorch installed, `python -c \"import torch, torchvision; \
torch.save(torchvision.models.densenet121(weights='DEFAULT').state_dict(), 'densenet121.pth')\"` writes it. `weights: random` runs without it, to try a pipeline";

/// Turns each window's sound into a Mel image and each EEG channel into an STFT image, and writes DenseNet-121's
/// 1,024 features of each as the list `embedding`, beside `channel`. It runs on the CPU.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Densenet {
    /// A `windows` stage.
    pub input: String,
    /// Required: torchvision's ImageNet weights as `.pth` or safetensors, or the word `random`.
    pub weights: Option<String>,
    /// The electrodes to take, where a recording has them. Default: 29 frontal, temporal and parietal ones.
    pub channels: Option<Vec<String>>,
    #[serde(default)]
    pub eeg: Frames,
    #[serde(default)]
    pub audio: Frames,
}

impl Densenet {
    /// The weights file and its name; `None` for random weights.
    fn file(&self) -> Result<Option<(Store, String)>> {
        let path = self.weights.as_deref().filter(|&path| path != RANDOM);
        path.map(|path| Store::of_file(path).map(|(store, name)| (store, name.to_owned())))
            .transpose()
    }

    fn cap(&self) -> Cap {
        Cap(self
            .channels
            .clone()
            .unwrap_or_else(|| CHANNELS.split(' ').map(str::to_owned).collect()))
    }
}

fn content((store, name): &(Store, String)) -> Result<bytes::Bytes> {
    store
        .get(name)
        .and_then(|bytes| bytes.ok_or_else(|| Error::failed(format!("no such file; {HOW_TO_GET}"))))
        .within(format!("{store}/{name}"))
}

impl Kind for Densenet {
    fn register(registry: &mut Registry) {
        registry.worker::<ImageEmbedder>();
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        graph.require_modality("input", &self.input, Modality::Eeg).or(graph.require_modality(
            "input",
            &self.input,
            Modality::Audio,
        ))?;
        require(self.weights.is_some(), "weights", HOW_TO_GET)?;
        under("eeg", self.eeg.check()).and(under("audio", self.audio.check()))
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let weights = self
            .file()?
            .as_ref()
            .map(content)
            .transpose()?
            .map(|bytes| blake3::hash(&bytes).to_hex().to_string());
        Ok(vec![context.follow(
            name,
            &SettingsHash::new(ALGORITHM, &(weights, self.cap(), &self.eeg, &self.audio)),
            &self.input,
        )])
    }

    fn run(&self, _: &str, context: &Context, targets: &[Target]) -> Result<()> {
        work::run_on::<ImageEmbedder>(
            context.tables,
            &targets[0],
            (self.clone(), self.file()?),
            &self.input,
        )
    }

    fn size(&self, context: &Context) -> String {
        format!("up to {} images", context.estimate(&self.input).channels)
    }
}

fn load(file: &(Store, String)) -> Result<DenseNet> {
    // The published file has `norm.1` where torchvision's code has `norm1`.
    let modern = |name: &str| {
        ["norm", "conv"].iter().fold(
            name.trim_start_matches("module.").to_owned(),
            |name, layer| {
                name.replace(&format!("{layer}.1."), &format!("{layer}1."))
                    .replace(&format!("{layer}.2."), &format!("{layer}2."))
            },
        )
    };
    let place = format!("{}/{}", file.0, file.1);
    let mut tensors: crate::formats::torch::Tensors = crate::formats::torch::read(&content(file)?)
        .within(&place)?
        .into_iter()
        .map(|(name, tensor)| (modern(&name), tensor))
        .collect();
    let mut source = |name: &str, shape: &[usize]| {
        let found = tensors.remove(name).filter(|(own, values)| {
            own == shape && values.len() == shape.iter().product::<usize>()
        });
        found.map(|(_, values)| values).ok_or_else(|| {
            format!("it has no `{name}` of 32-bit floats and shape {shape:?}, as DenseNet-121 has")
        })
    };
    DenseNet::load(&mut source).map_err(Error::failed).within(place)
}

/// He's initialisation, and batch norms that change nothing.
fn untrained(name: &str, shape: &[usize]) -> Result<Vec<f32>, String> {
    let (mut random, bound) =
        (random(&name), (6.0 / shape[1..].iter().product::<usize>() as f32).sqrt());
    let one = f32::from(name.ends_with("weight") || name.ends_with("var"));
    Ok((0..shape.iter().product())
        .map(|_| if shape.len() > 1 { random.random_range(-bound..bound) } else { one })
        .collect())
}

pub struct ImageEmbedder {
    settings: Densenet,
    network: DenseNet,
    indexer: Indexer,
}

fn batch(
    windows: &[WindowKey],
    of: Vec<u32>,
    channels: Vec<String>,
    embeddings: Vec<f32>,
) -> Result<RecordBatch> {
    let columns = [
        ("channel", Arc::new(StringArray::from(channels)) as ArrayRef),
        (EMBEDDING, signals::even_column(embeddings, of.len())),
    ];
    WindowKey::batch_with(
        windows,
        of,
        columns.map(|(name, array)| (name.to_owned(), array)).to_vec(),
    )
}

impl Worker for ImageEmbedder {
    const NAME: &str = "densenet";
    type Brief = (Densenet, Option<(Store, String)>);
    type Item = Span;

    fn new((settings, file): Self::Brief, site: &Site) -> Result<Self> {
        let network = file
            .as_ref()
            .map_or_else(|| DenseNet::load(&mut untrained).map_err(Error::failed), load)?;
        Ok(Self { settings, network, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(batch(&[], Vec::new(), Vec::new(), Vec::new())?.schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let (Densenet { eeg, audio, .. }, cap, mut note) =
            (&self.settings, self.settings.cap(), Note::default());
        for some in self.indexer.windows(span)?.chunks(16) {
            let (mut of, mut channels, mut images) = (Vec::new(), Vec::new(), Vec::new());
            for (at, (window, ends)) in (0..).zip(some) {
                if let Some(signal) =
                    windows::read_one(&self.indexer.store, span, window, *ends, Modality::Eeg)?
                {
                    let (rows, places, bins): (Vec<&[f32]>, Vec<usize>, _) = (
                        signal.rows().collect(),
                        cap.places(&signal.channels).into_iter().flatten().collect(),
                        eeg.fft / 2 + 1,
                    );
                    if places.is_empty() {
                        note.findings = vec![Finding::warning(
                            "missing_channel",
                            "its EEG has none of `channels`, and gives no image",
                        )];
                    }
                    channels.extend(places.iter().map(|&place| signal.channels[place].clone()));
                    images.extend(places.iter().map(|&place| (eeg.power(rows[place]), bins)));
                }
                if let Some(sound) =
                    windows::read_one(&self.indexer.store, span, window, *ends, Modality::Audio)?
                {
                    channels.push(AUDIO_CHANNEL.to_owned());
                    images
                        .push((audio.mel(&audio.power(&sound.values), sound.rate_hz), audio.mels));
                }
                of.resize(images.len(), at);
            }
            let embeddings = images
                .par_iter()
                .flat_map_iter(|(power, bins)| {
                    self.network.features(&picture(power, *bins, *bins, [SIDE; 2]))
                })
                .collect();
            emit(batch(
                &some.iter().map(|(window, _)| window.into()).collect::<Vec<_>>(),
                of,
                channels,
                embeddings,
            )?)?;
        }
        Ok(note)
    }
}
