//! The patch encoders and embeddings of each modality, in front of the transformer (the paper's
//! Figure 3b).
//!
//! ```text
//! token = Encoder(patch) + Encoder(second view) + channel + time + modality
//! ```

use burn::module::Module;
use burn::tensor::Tensor;

use super::architecture::{Architecture, Branch, EYE_CHANNELS, Readout};
use super::input::{Input, Patches, Views};
use super::transformer::{DropPath, Tokens, Transformer};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::gather::Gather;
use crate::nn::kernels::patch_encoder::Geometry;
use crate::nn::kernels::pool::Pool;
use crate::nn::layers::{Init, Linear, Parameter, PatchEncoder};
use crate::recording::{Modality, Paired};

/// What every patch encoder gives: 25 steps of 8 channels.
const ENCODED_WIDTH: usize = 200;

// The kernel, stride and padding of each encoder's three convolutions.
const SAME: Geometry = [3, 1, 1];
const EEG_TIME: [Geometry; 3] = [[15, 8, 7], SAME, SAME];
const EEG_SPECTRUM: [Geometry; 3] = [[15, 4, 6], SAME, SAME];
const EYE_TIME: [Geometry; 3] = [[9, 5, 4], [3, 2, 1], SAME];
const PUPIL_SPECTRUM: [Geometry; 3] = [[15, 5, 6], SAME, SAME];

// The rows of `Embeddings::special`.
const CLS_TOKEN: u32 = 0;
const MASK_TOKEN: u32 = 1;

/// The learned vectors that say where a token is, and the CLS and mask tokens.
#[derive(Module, Debug)]
pub struct Embeddings {
    special: Parameter,
    channel: Parameter,
    time: Parameter,
    modality: Parameter,
}

impl Embeddings {
    pub(super) fn new(architecture: &Architecture, modality: Modality, init: &mut Init) -> Self {
        let size = architecture.size.dimensions();
        let channels = match modality {
            Modality::Eeg => architecture.electrode_rows(),
            _ => EYE_CHANNELS,
        };

        let mut table = |rows: usize| init.normal([rows, size.width], size.init_sd);
        Self {
            special: table(2),
            channel: table(channels),
            time: table(architecture.seconds),
            modality: table(1),
        }
    }

    /// The sequences for encoded patches, with the mask token in place of those that are `masked`.
    ///
    /// # Shapes
    /// - `encoded`: `[windows × patches, width]`
    /// - output: `[windows × (1 + patches), width]`
    pub(super) fn tokens(
        &self,
        modality: Modality,
        encoded: Tensor<2>,
        patches: &Patches,
        masked: Option<&[bool]>,
    ) -> Tokens {
        let mut channel = self.channel.val();
        if let Some(blends) = &patches.blends {
            channel = Tensor::cat(vec![channel.clone(), blends.clone().matmul(channel)], 0);
        }
        let tables = [encoded, self.special.val(), channel, self.time.val(), self.modality.val()];

        // A token is the sum of at most one row from each of those tables.
        let mut rows = Vec::with_capacity(patches.count() + patches.windows);
        for patch in 0..patches.count() {
            if patch % patches.per_window() == 0 {
                rows.push([None, Some(CLS_TOKEN), None, None, Some(0)]);
            }

            let channel = Some(patches.channel_rows[patch / patches.seconds]);
            let second = Some((patch % patches.seconds) as u32);
            if masked.is_some_and(|masked| masked[patch]) {
                rows.push([None, Some(MASK_TOKEN), channel, second, Some(0)]);
            } else {
                rows.push([Some(patch as u32), None, channel, second, Some(0)]);
            }
        }

        let mut counts = Paired::default();
        counts[modality] = patches.per_window() + 1;
        Tokens { x: Gather(rows).apply(tables), counts }
    }
}

/// Two branches over the same patches, summed.
#[derive(Module, Debug)]
struct Branches {
    signal: PatchEncoder,
    second: Option<PatchEncoder>,
}

impl Branches {
    fn forward(&self, views: &Views) -> Tensor<2> {
        let encoded = self.signal.forward(views.signal.clone());
        match &self.second {
            Some(branch) => encoded + branch.forward(views.second.clone()),
            None => encoded,
        }
    }
}

/// All that one modality has to itself in front of the transformer.
#[derive(Module, Debug)]
struct Encoder {
    /// In the order of [`Patches::views`].
    groups: Vec<Branches>,
    /// Only where the width is not the patch encoders' own.
    project: Option<Linear>,
    embeddings: Embeddings,
}

impl Encoder {
    fn new(architecture: &Architecture, modality: Modality, init: &mut Init) -> Self {
        let mut group = |signal, second, branch: Branch| {
            let has_second = !architecture.without.contains(&branch);
            Branches {
                signal: PatchEncoder::new(signal, init),
                second: has_second.then(|| PatchEncoder::new(second, init)),
            }
        };
        let groups = match modality {
            Modality::Eeg => vec![group(EEG_TIME, EEG_SPECTRUM, Branch::EegSpectrum)],
            _ => vec![
                group(EYE_TIME, PUPIL_SPECTRUM, Branch::PupilSpectrum),
                group(EYE_TIME, EYE_TIME, Branch::GazeVelocity),
            ],
        };

        let width = architecture.size.dimensions().width;
        let project =
            (width != ENCODED_WIDTH).then(|| Linear::new(ENCODED_WIDTH, width, 0.02, init));
        Self { groups, project, embeddings: Embeddings::new(architecture, modality, init) }
    }

    /// # Shapes
    /// - output: `[windows × patches, width]`
    fn encode(&self, patches: &Patches) -> Tensor<2> {
        let mut encoded = self.groups[0].forward(&patches.views[0]);
        if let Some(gaze) = self.groups.get(1) {
            encoded = interleaved(encoded, gaze.forward(&patches.views[1]), patches);
        }

        match &self.project {
            Some(project) => project.forward(encoded),
            None => encoded,
        }
    }
}

/// The order of `patches`: in each window the pupils' come first, and as many of the gaze follow.
fn interleaved(pupils: Tensor<2>, gaze: Tensor<2>, patches: &Patches) -> Tensor<2> {
    let half = patches.per_window() / 2;
    let mut rows = Vec::with_capacity(patches.count());
    for window in 0..patches.windows {
        let own = (window * half) as u32..((window + 1) * half) as u32;
        rows.extend(own.clone().map(|row| [Some(row), None]));
        rows.extend(own.map(|row| [None, Some(row)]));
    }
    Gather(rows).apply([pupils, gaze])
}

/// One modality's encoded patches, from which masked and whole sequences are made.
pub(super) struct Encoded<'a> {
    modality: Modality,
    pub patches: &'a Patches,
    embeddings: &'a Embeddings,
    values: Tensor<2>,
}

impl Encoded<'_> {
    pub fn tokens(&self, masked: Option<&[bool]>) -> Tokens {
        self.embeddings.tokens(self.modality, self.values.clone(), self.patches, masked)
    }
}

#[derive(Module, Debug)]
pub struct Backbone {
    eeg: Option<Encoder>,
    eye: Option<Encoder>,
    pub(super) transformer: Transformer,
}

impl Backbone {
    pub fn new(architecture: &Architecture, init: &mut Init) -> Self {
        let Paired { eeg, eye } = Paired::from_fn(|modality| {
            architecture.reads(modality).then(|| Encoder::new(architecture, modality, init))
        });
        let size = architecture.size.dimensions();
        let transformer = Transformer::new(&size, size.blocks, &architecture.modalities, init);
        Self { eeg, eye, transformer }
    }

    /// Encodes the modalities that both the network and `input` have.
    pub(super) fn encode<'a>(&'a self, input: &'a Input) -> Paired<Option<Encoded<'a>>> {
        let encoders = Paired { eeg: self.eeg.as_ref(), eye: self.eye.as_ref() };
        Paired::from_fn(|modality| {
            let encoder = encoders[modality]?;
            let patches = input[modality].as_ref()?;
            let values = encoder.encode(patches);
            Some(Encoded { modality, patches, embeddings: &encoder.embeddings, values })
        })
    }

    /// The final CLS vectors of each modality in `tokens`.
    ///
    /// # Shapes
    /// - output: `[sequences, width]` each
    pub(super) fn cls_vectors(
        &self,
        tokens: &Tokens,
        drop_path: Option<DropPath>,
    ) -> Paired<Option<Tensor<2>>> {
        let mut rows = Vec::new();
        let starts = Paired::from_fn(|modality| {
            if tokens.counts[modality] == 0 {
                return None;
            }
            let start = rows.len();
            rows.extend(tokens.cls_rows(modality));
            Some(start)
        });

        let states = self.transformer.forward(tokens, &rows, drop_path);
        starts.map(|start| Some(states.clone().narrow(0, start?, tokens.sequences())))
    }

    /// The final tokens of each channel, averaged over the window's `seconds`.
    ///
    /// # Shapes
    /// - output: `[sequences × channels, width]` each
    pub(super) fn channel_vectors(
        &self,
        tokens: &Tokens,
        seconds: usize,
        drop_path: Option<DropPath>,
    ) -> Paired<Option<Tensor<2>>> {
        let mut rows = Vec::new();
        let ranges = Paired::from_fn(|modality| {
            let patches = tokens.sequences() * tokens.counts[modality].checked_sub(1)?;
            let start = rows.len() / seconds;
            rows.extend((0..patches).map(|patch| tokens.patch_row(modality, patch)));
            Some(start..rows.len() / seconds)
        });

        let means = Pool(seconds).apply([self.transformer.forward(tokens, &rows, drop_path)]);
        ranges.map(|rows| rows.map(|rows| means.clone().narrow(0, rows.start, rows.len())))
    }

    /// The vectors of whole windows, with both modalities attending to each other.
    pub fn read(
        &self,
        input: &Input,
        readout: Readout,
        drop_path: Option<DropPath>,
    ) -> Paired<Option<Tensor<2>>> {
        let tokens = Tokens::joined(self.encode(input).map(|encoded| Some(encoded?.tokens(None))));
        match readout {
            Readout::Cls => self.cls_vectors(&tokens, drop_path),
            Readout::Channels => {
                let patches = input.iter().flatten().next().expect("the input has a modality");
                self.channel_vectors(&tokens, patches.seconds, drop_path)
            }
        }
    }
}
