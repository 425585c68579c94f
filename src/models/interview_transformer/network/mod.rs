//! The interview transformer (Esmi et al. 2026): an EEG image, a spectrogram and words, each through
//! its own attention, then through cross-attention in both directions, then self-attention over all.
//!
//! - A window has `frames` columns of patches. Tokens are ordered by frame, so a shift in time is a shift of rows.
//! - Each EEG channel is weighed by attention before the image is resized, which gives the channels' weights.
//! - Text is padded with a learned token, and needs no mask.

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::softmax;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::input::{BANDS, CONTOURS};
use super::synchronise::Synchroniser;
use crate::dsp::image::stretch;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation::Gelu;
use crate::nn::kernels::gather::select;
use crate::nn::kernels::nearest::argmax;
use crate::nn::kernels::pool::Pool;
use crate::nn::layers::{Init, LayerNorm, Linear, Parameter, add_to_each};
use crate::nn::tensor;
use crate::nn::transformer::{Block, CrossAttention};
use crate::training::step::Step;

const MLP_RATIO: usize = 2;

/// A block of the paper's Table 3.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "InterviewModule")]
pub enum Part {
    /// The attention within and between modalities. The synchronisation module goes with it.
    CrossAttention,
    /// The synchronisation module.
    #[serde(alias = "synchronization")]
    Synchronisation,
    /// The self-attention blocks over all tokens.
    SelfAttention,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Config {
    /// An image has `rows` × `frames` patches, of `patch` × `patch` pixels.
    pub patch: usize,
    pub rows: usize,
    pub frames: usize,
    /// The text tokens of a window.
    pub tokens: usize,
    pub width: usize,
    pub heads: usize,
    /// Of self-attention; 0 leaves it out.
    pub blocks: usize,
    pub cross_attention: bool,
    /// The largest offset in frames; 0 leaves synchronisation out.
    pub reach: usize,
    pub dropout: f32,
    /// The EEG channels, whether there is sound, and the size of the vocabulary. 0 stands for an absent modality.
    pub channels: usize,
    pub audio: bool,
    pub vocabulary: usize,
}

/// Windows that have the same modalities.
#[derive(Clone, Default)]
pub struct Input {
    pub windows: usize,
    /// `[windows * channels, frames * BANDS]`, standardised.
    pub eeg: Option<Tensor<2>>,
    /// `[windows * frames, _]`, from [`Config::audio_patches`].
    pub audio: Option<Tensor<2>>,
    /// `tokens` ids per window.
    pub text: Option<Vec<u32>>,
    /// Whether EEG and sound were recorded together.
    pub together: bool,
}

pub struct Output {
    pub logits: Tensor<2>,
    /// `[windows, channels]`; each row sums to 1.
    pub channel_weights: Option<Tensor<2>>,
    /// From [`Synchroniser::similarities`].
    pub similarities: Option<Tensor<2>>,
    pub synchronisation_loss: Option<Tensor<2>>,
}

#[derive(Module, Debug)]
struct EegEncoder {
    bands: Linear,
    channel: Parameter,
    query: Parameter,
    embed: Linear,
}

#[derive(Module, Debug)]
struct AudioEncoder {
    embed: Linear,
    contours: Linear,
}

/// What each modality has once it is tokens.
#[derive(Module, Debug)]
struct Stream {
    position: Parameter,
    own: Option<Block>,
}

#[derive(Module, Debug)]
pub struct InterviewTransformer {
    eeg: Option<EegEncoder>,
    audio: Option<AudioEncoder>,
    words: Option<Parameter>,
    streams: Vec<Option<Stream>>,
    synchroniser: Option<Synchroniser>,
    /// Both directions between sound and words, and both between EEG and the interview.
    speech_attention: Vec<CrossAttention>,
    eeg_attention: Vec<CrossAttention>,
    blocks: Vec<Block>,
    norm: LayerNorm,
    head: Linear,
    #[module(skip)]
    config: Config,
}

/// Each window's tokens of several parts, one part after another.
fn joined(mut parts: Vec<Tensor<2>>, windows: usize) -> Option<Tensor<2>> {
    if parts.len() < 2 {
        return parts.pop();
    }
    let width = parts[0].dims()[1] as i32;
    Some(
        Tensor::cat(parts.into_iter().map(|part| part.reshape([windows as i32, -1])).collect(), 1)
            .reshape([-1, width]),
    )
}

impl InterviewTransformer {
    pub fn new(config: &Config, init: &mut Init) -> Self {
        let Config {
            patch,
            rows,
            frames,
            width,
            heads,
            channels,
            audio,
            vocabulary,
            cross_attention,
            ..
        } = *config;
        let (eeg, text, block) = (channels > 0, vocabulary > 0, |init: &mut Init| {
            Block::new(width, MLP_RATIO * width, heads, Gelu, init)
        });
        let both_ways = |wanted: bool, init: &mut Init| {
            (0..2 * usize::from(wanted && cross_attention))
                .map(|_| CrossAttention::new(width, heads, init))
                .collect()
        };
        let lengths = [(eeg, rows * frames), (audio, (rows + 1) * frames), (text, config.tokens)];
        Self {
            eeg: eeg.then(|| EegEncoder {
                bands: Linear::scaled(BANDS, width, init),
                channel: init.normal([channels, width], 0.1),
                query: init.normal([width, 1], 0.02),
                embed: Linear::scaled(patch * patch, width, init),
            }),
            audio: audio.then(|| AudioEncoder {
                embed: Linear::scaled(patch * patch, width, init),
                contours: Linear::scaled(CONTOURS * patch, width, init),
            }),
            words: text.then(|| init.normal([vocabulary, width], 0.1)),
            streams: lengths
                .map(|(has, tokens)| {
                    has.then(|| Stream {
                        position: init.normal([tokens, width], 0.1),
                        own: cross_attention.then(|| block(init)),
                    })
                })
                .into(),
            synchroniser: (eeg && audio && cross_attention && config.reach > 0)
                .then(|| Synchroniser::new(width, frames, config.reach, init)),
            speech_attention: both_ways(audio && text, init),
            eeg_attention: both_ways(eeg && (audio || text), init),
            blocks: (0..config.blocks).map(|_| block(init)).collect(),
            norm: LayerNorm::new(width, init),
            head: Linear::new(width, 2, 0.02, init),
            config: *config,
        }
    }

    /// The EEG's tokens, and the weights of its channels.
    fn eeg_tokens(&self, encoder: &EegEncoder, image: Tensor<2>, windows: usize) -> [Tensor<2>; 2] {
        let (Config { patch, rows, frames, channels, .. }, device) = (self.config, image.device());
        let image = image.reshape([windows * channels * frames, BANDS]);
        let scores = add_to_each(
            encoder.bands.forward(Pool(frames).apply([image.clone()])),
            encoder.channel.val(),
        )
        .tanh()
        .matmul(encoder.query.val());
        let weights = softmax(scores.reshape([windows, channels]), 1);
        let wide = image
            .matmul(tensor(stretch(BANDS, patch), BANDS, &device).transpose())
            .reshape([windows, channels, frames * patch]);
        let mixing = tensor(stretch(channels, rows * patch), channels, &device).unsqueeze::<3>()
            * (weights.clone() * channels as f32).reshape([windows, 1, channels]);
        let patches = mixing
            .matmul(wide)
            .reshape([windows, rows * patch, frames, patch])
            .swap_dims(1, 2)
            .reshape([windows * frames * rows, patch * patch]);
        [encoder.embed.forward(patches), weights]
    }

    fn audio_tokens(&self, encoder: &AudioEncoder, patches: Tensor<2>) -> Tensor<2> {
        let (Config { patch, rows, .. }, frames) = (self.config, patches.dims()[0]);
        let pixels = encoder.embed.forward(
            patches
                .clone()
                .narrow(1, 0, rows * patch * patch)
                .reshape([frames * rows, patch * patch]),
        );
        let contours =
            encoder.contours.forward(patches.narrow(1, rows * patch * patch, CONTOURS * patch));
        joined(vec![pixels, contours], frames).expect("there are two parts")
    }

    /// Moves each window's sound `lateness` frames earlier. The frames at its end repeat.
    fn advanced(&self, audio: Tensor<2>, lateness: impl Iterator<Item = isize>) -> Tensor<2> {
        let (frames, each) = (self.config.frames, self.config.rows + 1);
        let rows = |(window, late): (usize, isize)| {
            (0..frames * each).map(move |row| {
                (window * frames + (row / each).saturating_add_signed(late).min(frames - 1)) * each
                    + row % each
            })
        };
        select(audio, lateness.enumerate().flat_map(rows))
    }

    /// `planted` delays each window's sound, by positions among the offsets, for the synchronisation module to find.
    pub fn forward(&self, input: &Input, planted: Option<&[u32]>, step: &mut Step) -> Output {
        let (windows, reach) = (input.windows, self.config.reach as isize);
        let (eeg, channel_weights) = self
            .eeg
            .as_ref()
            .zip(input.eeg.clone())
            .map(|(encoder, image)| self.eeg_tokens(encoder, image, windows).into())
            .unzip();
        let mut audio = self
            .audio
            .as_ref()
            .zip(input.audio.clone())
            .map(|(encoder, patches)| self.audio_tokens(encoder, patches));
        let text = self
            .words
            .as_ref()
            .zip(input.text.as_ref())
            .map(|(words, ids)| select(words.val(), ids.iter().map(|&id| id as usize)));
        let (mut similarities, mut synchronisation_loss) = (None, None);
        if let (Some(synchroniser), Some(eeg), Some(sound), true) =
            (&self.synchroniser, &eeg, &mut audio, input.together)
        {
            if let Some(planted) = planted {
                *sound =
                    self.advanced(sound.clone(), planted.iter().map(|&at| reach - at as isize));
            }
            let found = synchroniser.similarities(Tensor::clone(eeg), sound.clone(), windows);
            let guesses = argmax(&found);
            *sound = self.advanced(sound.clone(), guesses.iter().map(|&at| at as isize - reach));
            if let Some(planted) = planted {
                step.tally.add_accuracy("synchronisation_accuracy", &guesses, planted);
                synchronisation_loss = Some(
                    step.term("synchronisation_loss", Synchroniser::loss(found.clone(), planted)),
                );
            }
            similarities = Some(found);
        }

        let (dropout, length) =
            (&mut |branch| step.dropout(branch, self.config.dropout), |tokens: &Tensor<2>| {
                tokens.dims()[0] / windows
            });
        let mut parts =
            [eeg, audio, text].into_iter().zip(&self.streams).map(|(tokens, stream)| {
                let (stream, tokens) = (stream.as_ref()?, tokens?);
                let (count, tokens) = (length(&tokens), add_to_each(tokens, stream.position.val()));
                Some(
                    stream
                        .own
                        .iter()
                        .fold(tokens, |tokens, block| block.forward(tokens, count, dropout)),
                )
            });
        let [eeg, audio, text] = [(); 3].map(|()| parts.next().flatten());
        let mut exchange = |attention: &[CrossAttention], pair: [Option<Tensor<2>>; 2]| {
            let parts = match (attention, pair) {
                ([forth, back], [Some(a), Some(b)]) => {
                    vec![
                        forth.forward(a.clone(), b.clone(), windows, dropout),
                        back.forward(b, a, windows, dropout),
                    ]
                }
                (_, pair) => pair.into_iter().flatten().collect(),
            };
            joined(parts, windows)
        };
        let interview = exchange(&self.speech_attention, [audio, text]);
        let all = exchange(&self.eeg_attention, [eeg, interview])
            .expect("a batch has a modality that the network reads");
        let count = length(&all);
        let all =
            self.blocks.iter().fold(all, |tokens, block| block.forward(tokens, count, dropout));
        Output {
            logits: self.head.forward(Pool(count).apply([self.norm.forward(all)])),
            channel_weights,
            similarities,
            synchronisation_loss,
        }
    }
}

#[cfg(test)]
mod tests;
