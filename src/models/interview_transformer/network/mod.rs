//! The interview transformer's layers, from images and token ids to logits.
//!
//! # Shapes
//! Tokens are `[windows * tokens, width]`. Those of an image are ordered by frame, so a shift in
//! time is a shift of rows. A window has:
//! - of EEG, `rows` tokens in each frame
//! - of sound, `rows` tokens in each frame, and one of its contours
//! - of text, `tokens` in all. It is padded with a learned token, and needs no mask

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::softmax;

use super::config::{BANDS, CONTOURS, Config};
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
use crate::training::classifier::partners::{Part, Parts};
use crate::training::step::Step;

const MLP_RATIO: usize = 2;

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

impl Input {
    /// The same windows without their other modalities.
    pub fn only(&self, parts: Parts) -> Self {
        Self {
            eeg: self.eeg.clone().filter(|_| parts.contains(Part::Eeg)),
            audio: self.audio.clone().filter(|_| parts.contains(Part::Sound)),
            text: self.text.clone().filter(|_| parts.contains(Part::Words)),
            ..*self
        }
    }
}

pub struct Output {
    pub logits: Tensor<2>,
    /// `[windows, channels]`; each row sums to 1.
    pub channel_weights: Option<Tensor<2>>,
    /// From [`Synchroniser::similarities`].
    pub similarities: Option<Tensor<2>>,
    pub synchronisation_loss: Option<Tensor<2>>,
}

/// Each window's tokens of several parts, one part after another.
fn joined(mut parts: Vec<Tensor<2>>, windows: usize) -> Option<Tensor<2>> {
    if parts.len() < 2 {
        return parts.pop();
    }

    let width = parts[0].dims()[1] as i32;
    let by_window = parts.into_iter().map(|part| part.reshape([windows as i32, -1])).collect();
    Some(Tensor::cat(by_window, 1).reshape([-1, width]))
}

fn block(config: &Config, init: &mut Init) -> Block {
    Block::new(config.width, MLP_RATIO * config.width, config.heads, Gelu, init)
}

#[derive(Module, Debug)]
struct EegEncoder {
    bands: Linear,
    channel: Parameter,
    query: Parameter,
    embed: Linear,
}

impl EegEncoder {
    fn new(&Config { patch, width, channels, .. }: &Config, init: &mut Init) -> Self {
        Self {
            bands: Linear::scaled(BANDS, width, init),
            channel: init.normal([channels, width], 0.1),
            query: init.normal([width, 1], 0.02),
            embed: Linear::scaled(patch * patch, width, init),
        }
    }

    /// The EEG's tokens, and the weights of its channels.
    fn forward(&self, image: Tensor<2>, windows: usize, config: &Config) -> (Tensor<2>, Tensor<2>) {
        let Config { patch, rows, frames, channels, .. } = *config;
        let device = image.device();
        let image = image.reshape([windows * channels * frames, BANDS]);

        // A channel's weight follows from which one it is, and from its bands' means over time.
        let summary = self.bands.forward(Pool(frames).apply([image.clone()]));
        let scores = add_to_each(summary, self.channel.val()).tanh().matmul(self.query.val());
        let weights = softmax(scores.reshape([windows, channels]), 1);

        // Two products resize the image: a frame's bands become the width of a patch, and the
        // weighted channels the height of the image.
        let widen = tensor(stretch(BANDS, patch), BANDS, &device).transpose();
        let wide = image.matmul(widen).reshape([windows, channels, frames * patch]);
        let heighten = tensor(stretch(channels, rows * patch), channels, &device).unsqueeze::<3>();
        let factors = (weights.clone() * channels as f32).reshape([windows, 1, channels]);
        let resized = (heighten * factors).matmul(wide);

        let patches = resized
            .reshape([windows, rows * patch, frames, patch])
            .swap_dims(1, 2)
            .reshape([windows * frames * rows, patch * patch]);
        (self.embed.forward(patches), weights)
    }
}

#[derive(Module, Debug)]
struct AudioEncoder {
    embed: Linear,
    contours: Linear,
}

impl AudioEncoder {
    fn new(&Config { patch, width, .. }: &Config, init: &mut Init) -> Self {
        Self {
            embed: Linear::scaled(patch * patch, width, init),
            contours: Linear::scaled(CONTOURS * patch, width, init),
        }
    }

    /// `x` has a row for each frame: its patches, and then its contours.
    fn forward(&self, x: Tensor<2>, &Config { patch, rows, .. }: &Config) -> Tensor<2> {
        let frames = x.dims()[0];
        let pixels = rows * patch * patch;

        let patches = x.clone().narrow(1, 0, pixels).reshape([frames * rows, patch * patch]);
        let patches = self.embed.forward(patches);
        let contours = self.contours.forward(x.narrow(1, pixels, CONTOURS * patch));
        joined(vec![patches, contours], frames).expect("there are two parts")
    }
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
    /// In the order of [`Part::ALL`].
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

impl InterviewTransformer {
    pub fn new(config: &Config, init: &mut Init) -> Self {
        let Config { rows, frames, width, heads, cross_attention, reach, .. } = *config;
        let has_eeg = config.channels > 0;
        let has_sound = config.audio;
        let has_words = config.vocabulary > 0;
        let synchronises = has_eeg && has_sound && cross_attention && reach > 0;

        let stream = |tokens: usize, init: &mut Init| Stream {
            position: init.normal([tokens, width], 0.1),
            own: cross_attention.then(|| block(config, init)),
        };
        let both_ways = |has_both: bool, init: &mut Init| {
            let directions = if has_both && cross_attention { 2 } else { 0 };
            (0..directions).map(|_| CrossAttention::new(width, heads, init)).collect()
        };

        Self {
            eeg: has_eeg.then(|| EegEncoder::new(config, init)),
            audio: has_sound.then(|| AudioEncoder::new(config, init)),
            words: has_words.then(|| init.normal([config.vocabulary, width], 0.1)),
            streams: vec![
                has_eeg.then(|| stream(rows * frames, init)),
                has_sound.then(|| stream((rows + 1) * frames, init)),
                has_words.then(|| stream(config.tokens, init)),
            ],
            synchroniser: synchronises.then(|| Synchroniser::new(width, frames, reach, init)),
            speech_attention: both_ways(has_sound && has_words, init),
            eeg_attention: both_ways(has_eeg && (has_sound || has_words), init),
            blocks: (0..config.blocks).map(|_| block(config, init)).collect(),
            norm: LayerNorm::new(width, init),
            head: Linear::new(width, init.outputs, 0.02, init),
            config: *config,
        }
    }

    /// `planted` delays each window's sound, by positions among the offsets, for the
    /// synchronisation module to find.
    pub fn forward(&self, input: &Input, planted: Option<&[u32]>, step: &mut Step) -> Output {
        let windows = input.windows;

        // Each modality becomes tokens.
        let eeg = self.eeg.as_ref().zip(input.eeg.clone());
        let (eeg, channel_weights) =
            eeg.map(|(encoder, image)| encoder.forward(image, windows, &self.config)).unzip();
        let audio = self.audio.as_ref().zip(input.audio.clone());
        let mut audio = audio.map(|(encoder, patches)| encoder.forward(patches, &self.config));
        let text = self.words.as_ref().zip(input.text.as_ref());
        let text = text.map(|(words, ids)| select(words.val(), ids.iter().map(|&id| id as usize)));

        // Algorithm 2: the sound moves to the offset at which it agrees best with the EEG.
        let mut similarities = None;
        let mut synchronisation_loss = None;
        if input.together
            && let (Some(synchroniser), Some(eeg), Some(sound)) =
                (&self.synchroniser, &eeg, &mut audio)
        {
            let reach = self.config.reach as isize;
            if let Some(planted) = planted {
                *sound =
                    self.advanced(sound.clone(), planted.iter().map(|&at| reach - at as isize));
            }

            let found = synchroniser.similarities(Tensor::clone(eeg), sound.clone(), windows);
            let guesses = argmax(&found);
            *sound = self.advanced(sound.clone(), guesses.iter().map(|&at| at as isize - reach));

            if let Some(planted) = planted {
                step.tally.add_accuracy("synchronisation_accuracy", &guesses, planted);
                let loss = Synchroniser::loss(found.clone(), planted);
                synchronisation_loss = Some(step.term("synchronisation_loss", loss));
            }
            similarities = Some(found);
        }

        let eeg = self.within(Part::Eeg, eeg, windows, step);
        let audio = self.within(Part::Sound, audio, windows, step);
        let text = self.within(Part::Words, text, windows, step);

        let interview = self.between(&self.speech_attention, [audio, text], windows, step);
        let all = self.between(&self.eeg_attention, [eeg, interview], windows, step);
        let all = all.expect("a batch has a modality that the network reads");

        let logits = self.classify(all, windows, step);
        Output { logits, channel_weights, similarities, synchronisation_loss }
    }

    /// Moves each window's sound `lateness` frames earlier. The frames at its end repeat.
    fn advanced(&self, audio: Tensor<2>, lateness: impl Iterator<Item = isize>) -> Tensor<2> {
        let frames = self.config.frames;
        let per_frame = self.config.rows + 1;

        let mut rows = Vec::new();
        for (window, late) in lateness.enumerate() {
            for frame in 0..frames {
                let source = frame.saturating_add_signed(late).min(frames - 1);
                let first = (window * frames + source) * per_frame;
                rows.extend(first..first + per_frame);
            }
        }
        select(audio, rows)
    }

    /// Gives one modality's tokens their positions, and lets them attend to each other.
    fn within(
        &self,
        part: Part,
        tokens: Option<Tensor<2>>,
        windows: usize,
        step: &mut Step,
    ) -> Option<Tensor<2>> {
        let stream = self.streams[part as usize].as_ref()?;
        let mut x = add_to_each(tokens?, stream.position.val());
        if let Some(block) = &stream.own {
            let count = x.dims()[0] / windows;
            x = block.forward(x, count, &mut |branch| step.dropout(branch, self.config.dropout));
        }
        Some(x)
    }

    /// Joins two sides' tokens. Where there are both, each first attends to the other.
    fn between(
        &self,
        attention: &[CrossAttention],
        sides: [Option<Tensor<2>>; 2],
        windows: usize,
        step: &mut Step,
    ) -> Option<Tensor<2>> {
        let dropout = &mut |branch| step.dropout(branch, self.config.dropout);
        let parts = match (attention, sides) {
            ([forth, back], [Some(a), Some(b)]) => vec![
                forth.forward(a.clone(), b.clone(), windows, dropout),
                back.forward(b, a, windows, dropout),
            ],
            (_, sides) => sides.into_iter().flatten().collect(),
        };
        joined(parts, windows)
    }

    /// Self-attention over all tokens, and the logits from their mean.
    fn classify(&self, mut x: Tensor<2>, windows: usize, step: &mut Step) -> Tensor<2> {
        let count = x.dims()[0] / windows;
        for block in &self.blocks {
            x = block.forward(x, count, &mut |branch| step.dropout(branch, self.config.dropout));
        }
        self.head.forward(Pool(count).apply([self.norm.forward(x)]))
    }
}

#[cfg(test)]
mod tests;
