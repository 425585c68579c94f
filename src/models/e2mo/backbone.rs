//! The patch encoders and embeddings of each modality, in front of the transformer (the paper's Figure 3b).

use burn::module::Module;
use burn::tensor::Tensor;

use super::input::{Input, Patches};
use super::transformer::{DropPath, Tokens, Transformer};
use super::{Architecture, Branch};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::gather::Gather;
use crate::nn::kernels::patch_encoder::Geometry;
use crate::nn::layers::{Init, Linear, Parameter, PatchEncoder};
use crate::recording::Modality;

/// What every patch encoder gives: 25 steps of 8 channels.
const ENCODED_WIDTH: usize = 200;
const SAME: Geometry = [3, 1, 1];
const EEG_TIME: [Geometry; 3] = [[15, 8, 7], SAME, SAME];
const EEG_SPECTRUM: [Geometry; 3] = [[15, 4, 6], SAME, SAME];
const EYE_TIME: [Geometry; 3] = [[9, 5, 4], [3, 2, 1], SAME];
const PUPIL_SPECTRUM: [Geometry; 3] = [[15, 5, 6], SAME, SAME];

/// The learned vectors that say where a token is, and the CLS and mask tokens.
#[derive(Module, Debug)]
pub struct Embeddings {
    /// The CLS token, then the mask token.
    special: Parameter,
    channel: Parameter,
    time: Parameter,
    modality: Parameter,
}

impl Embeddings {
    pub(super) fn new(architecture: &Architecture, modality: Modality, init: &mut Init) -> Self {
        let size = architecture.size.dimensions();
        let channels =
            if modality == Modality::Eeg { architecture.electrodes.len() + 1 } else { 4 };
        let [special, channel, time, modality] = [2, channels, architecture.seconds, 1]
            .map(|rows| init.normal([rows, size.width], size.init_sd));
        Self { special, channel, time, modality }
    }

    /// The sequences for encoded patches, with the mask token in place of those that are `masked`.
    pub(super) fn tokens(
        &self,
        modality: Modality,
        encoded: Tensor<2>,
        patches: &Patches,
        masked: Option<&[bool]>,
    ) -> Tokens {
        let mut rows = Vec::with_capacity(patches.count() + patches.windows);
        for patch in 0..patches.count() {
            if patch % patches.per_window() == 0 {
                rows.push([None, Some(0), None, None, Some(0)]);
            }
            let hidden = masked.is_some_and(|masked| masked[patch]);
            let (channel, second) =
                (patches.channel_rows[patch / patches.seconds], (patch % patches.seconds) as u32);
            rows.push([
                (!hidden).then_some(patch as u32),
                hidden.then_some(1),
                Some(channel),
                Some(second),
                Some(0),
            ]);
        }
        let mut counts = [0; 2];
        counts[modality as usize] = patches.per_window() + 1;
        Tokens {
            x: Gather(rows).apply([
                encoded,
                self.special.val(),
                self.channel.val(),
                self.time.val(),
                self.modality.val(),
            ]),
            counts,
        }
    }
}

/// Two branches over the same patches, summed.
#[derive(Module, Debug)]
struct Branches {
    signal: PatchEncoder,
    second: Option<PatchEncoder>,
}

#[derive(Module, Debug)]
struct Encoder {
    groups: Vec<Branches>,
    /// Only where the width is not the patch encoders' own.
    project: Option<Linear>,
    embeddings: Embeddings,
}

impl Encoder {
    fn new(architecture: &Architecture, modality: Modality, init: &mut Init) -> Self {
        let groups: &[_] = match modality {
            Modality::Eeg => &[(EEG_TIME, EEG_SPECTRUM, Branch::EegSpectrum)],
            _ => &[
                (EYE_TIME, PUPIL_SPECTRUM, Branch::PupilSpectrum),
                (EYE_TIME, EYE_TIME, Branch::GazeVelocity),
            ],
        };
        let group = |&(signal, second, branch): &(_, _, Branch)| Branches {
            signal: PatchEncoder::new(signal, init),
            second: (!architecture.without.contains(&branch))
                .then(|| PatchEncoder::new(second, init)),
        };
        let width = architecture.size.dimensions().width;
        Self {
            groups: groups.iter().map(group).collect(),
            project: (width != ENCODED_WIDTH)
                .then(|| Linear::new(ENCODED_WIDTH, width, 0.02, init)),
            embeddings: Embeddings::new(architecture, modality, init),
        }
    }

    fn encode(&self, patches: &Patches) -> Tensor<2> {
        let mut groups =
            self.groups.iter().zip(&patches.views).map(|(branches, [signal, second])| {
                let encoded = branches.signal.forward(signal.clone());
                match &branches.second {
                    Some(branch) => encoded + branch.forward(second.clone()),
                    None => encoded,
                }
            });
        let mut encoded = groups.next().expect("there is a group");
        if let Some(gaze) = groups.next() {
            // In each window the pupils' patches come first, and as many gaze patches follow.
            let half = patches.per_window() / 2;
            let source = |patch: usize| {
                [0, 1].map(|group| {
                    (patch / half % 2 == group)
                        .then_some((patch / (2 * half) * half + patch % half) as u32)
                })
            };
            encoded = Gather((0..patches.count()).map(source).collect()).apply([encoded, gaze]);
        }
        self.project.iter().fold(encoded, |encoded, project| project.forward(encoded))
    }
}

#[derive(Module, Debug)]
pub struct Backbone {
    eeg: Option<Encoder>,
    eye: Option<Encoder>,
    pub(super) transformer: Transformer,
}

/// One modality's encoded patches, from which masked and whole sequences are made.
pub(super) struct Encoded<'a> {
    pub modality: Modality,
    pub patches: &'a Patches,
    embeddings: &'a Embeddings,
    values: Tensor<2>,
}

impl Encoded<'_> {
    pub fn tokens(&self, masked: Option<&[bool]>) -> Tokens {
        self.embeddings.tokens(self.modality, self.values.clone(), self.patches, masked)
    }
}

impl Backbone {
    pub fn new(architecture: &Architecture, init: &mut Init) -> Self {
        let [eeg, eye] = Modality::PAIR.map(|modality| {
            architecture
                .modalities
                .contains(&modality)
                .then(|| Encoder::new(architecture, modality, init))
        });
        let size = architecture.size.dimensions();
        Self {
            eeg,
            eye,
            transformer: Transformer::new(&size, size.blocks, &architecture.modalities, init),
        }
    }

    pub(super) fn encode<'a>(&'a self, input: &'a Input) -> [Option<Encoded<'a>>; 2] {
        Modality::PAIR.map(|modality| {
            let (encoder, patches) = (
                [&self.eeg, &self.eye][modality as usize].as_ref()?,
                input[modality as usize].as_ref()?,
            );
            Some(Encoded {
                modality,
                patches,
                embeddings: &encoder.embeddings,
                values: encoder.encode(patches),
            })
        })
    }

    /// The final CLS vectors of each modality in `tokens`, a row per sequence.
    pub(super) fn summaries(&self, tokens: &Tokens, drop_path: DropPath) -> [Option<Tensor<2>>; 2] {
        let present =
            Modality::PAIR.into_iter().filter(|&modality| tokens.counts[modality as usize] > 0);
        let rows: Vec<usize> = present.flat_map(|modality| tokens.cls_rows(modality)).collect();
        let (states, sequences) =
            (self.transformer.forward(tokens, &rows, drop_path), tokens.sequences());
        let starts = [0, rows.len() - sequences];
        [0, 1].map(|side| {
            (tokens.counts[side] > 0).then(|| states.clone().narrow(0, starts[side], sequences))
        })
    }

    /// The CLS vectors of whole windows, with both modalities attending to each other.
    pub fn embed(&self, input: &Input, drop_path: DropPath) -> [Option<Tensor<2>>; 2] {
        self.summaries(
            &Tokens::joined(self.encode(input).map(|encoded| Some(encoded?.tokens(None)))),
            drop_path,
        )
    }
}

impl Architecture {
    /// How many layers lie between a parameter and the head, for layer-wise decay of the learning rate.
    pub fn layers_above(&self, parameter: &str) -> i32 {
        let blocks = self.size.dimensions().blocks as i32;
        match parameter.split('.').collect::<Vec<_>>()[..] {
            ["backbone", "transformer", "blocks", depth, ..] => blocks - depth.parse().unwrap_or(0),
            ["backbone", "eeg" | "eye", ..] => blocks + 1,
            _ => 0,
        }
    }
}
