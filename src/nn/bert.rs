//! BERT's encoder (Devlin et al. 2019), frozen, on the CPU, as `transformers` has it.
//!
//! One sequence goes through at a time, so nothing is padded or masked, and no result depends on
//! another sequence.
//!
//! # Shapes
//! From `tokens` ids to `[tokens, width]`.

use serde::{Deserialize, Serialize};

use super::kernels::Kernel;
use super::kernels::attention::Attend;
use crate::base::matrix::{Matrix, Packed, TASK_ROWS, add_to, by_rows};
use crate::base::simd::{self, Simd, V, dispatch, vectorised};

/// Gives the tensor with this name and shape, or says why not.
pub type Source<'a> = &'a mut dyn FnMut(&str, &[usize]) -> Result<Vec<f32>, String>;

/// The sizes, under the names of `config.json`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Config {
    pub vocab_size: usize,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub num_hidden_layers: usize,
    pub num_attention_heads: usize,
    pub max_position_embeddings: usize,
    pub type_vocab_size: usize,
    #[serde(default = "usual_epsilon")]
    pub layer_norm_eps: f32,
}

fn usual_epsilon() -> f32 {
    1e-12
}

impl Config {
    fn check(&self) -> Result<(), String> {
        let sizes = [
            self.vocab_size,
            self.hidden_size,
            self.intermediate_size,
            self.num_attention_heads,
            self.max_position_embeddings,
            self.type_vocab_size,
        ];
        if sizes.contains(&0) || !self.hidden_size.is_multiple_of(self.num_attention_heads) {
            return Err("its `config.json` has sizes that no network has".to_owned());
        }
        Ok(())
    }
}

struct Dense {
    weight: Packed,
    bias: Vec<f32>,
}

impl Dense {
    /// One layer for all `names`, with their outputs side by side.
    fn load(
        source: Source,
        names: &[String],
        inputs: usize,
        outputs: usize,
    ) -> Result<Self, String> {
        let mut weight = Vec::new();
        let mut bias = Vec::new();
        for name in names {
            weight.extend(source(&format!("{name}.weight"), &[outputs, inputs])?);
            bias.extend(source(&format!("{name}.bias"), &[outputs])?);
        }
        Ok(Self { weight: Packed::new(Matrix::new(&weight, inputs).t()), bias })
    }

    /// `finish` gets each row's number and values while they are in the cache.
    fn apply(&self, x: Matrix, finish: impl Fn(usize, &mut [f32]) + Sync) -> Vec<f32> {
        let width = self.bias.len();
        // Tasks of nearly equal size, since each reads all of the weights.
        let task_rows = x.rows.div_ceil(x.rows.div_ceil(TASK_ROWS));
        by_rows(x.rows, width, task_rows, |rows, out| {
            self.weight.multiply(x, rows.start, out);
            for (row, out) in rows.zip(out.chunks_exact_mut(width)) {
                vectorised!(add_to(out, &self.bias));
                finish(row, out);
            }
        })
    }
}

struct Norm {
    gain: Vec<f32>,
    bias: Vec<f32>,
    epsilon: f32,
}

impl Norm {
    fn load(source: Source, name: &str, config: &Config) -> Result<Self, String> {
        Ok(Self {
            gain: source(&format!("{name}.LayerNorm.weight"), &[config.hidden_size])?,
            bias: source(&format!("{name}.LayerNorm.bias"), &[config.hidden_size])?,
            epsilon: config.layer_norm_eps,
        })
    }

    /// Replaces `row` by the norm of `row + residual`.
    #[inline(always)]
    fn of_sum<S: Simd>(&self, s: S, row: &mut [f32], residual: &[f32]) {
        add_to(row, residual);
        let mean = simd::sum(s, row) / row.len() as f32;
        for value in &mut *row {
            *value -= mean;
        }

        let variance = simd::dot(s, row, row) / row.len() as f32;
        let inverse_sd = (variance + self.epsilon).sqrt().recip();
        for ((value, gain), bias) in row.iter_mut().zip(&self.gain).zip(&self.bias) {
            *value = *value * inverse_sd * gain + bias;
        }
    }
}

#[inline(always)]
fn gelu<S: Simd>(s: S, row: &mut [f32]) {
    for lanes in row.chunks_mut(V::<S>::LANES) {
        let (value, _) = V::load(s, lanes).gelu();
        value.store(lanes);
    }
}

/// Attention and an MLP, each with a residual and then a norm.
struct Block {
    queries_keys_values: Dense,
    mix: Dense,
    attention_norm: Norm,
    widen: Dense,
    narrow: Dense,
    norm: Norm,
}

impl Block {
    fn load(source: Source, name: &str, config: &Config) -> Result<Self, String> {
        let width = config.hidden_size;
        let hidden = config.intermediate_size;
        let named = |part: &str| [format!("{name}.{part}.dense")];
        let three = ["query", "key", "value"].map(|part| format!("{name}.attention.self.{part}"));

        Ok(Self {
            queries_keys_values: Dense::load(source, &three, width, width)?,
            mix: Dense::load(source, &named("attention.output"), width, width)?,
            attention_norm: Norm::load(source, &format!("{name}.attention.output"), config)?,
            widen: Dense::load(source, &named("intermediate"), width, hidden)?,
            narrow: Dense::load(source, &named("output"), hidden, width)?,
            norm: Norm::load(source, &format!("{name}.output"), config)?,
        })
    }

    fn forward(&self, x: Matrix, heads: usize) -> Vec<f32> {
        let width = x.columns;
        let three = self.queries_keys_values.apply(x, |_, _| {});
        let attend = Attend { tokens: x.rows, heads };
        let attended = attend.forward([Matrix::new(&three, 3 * width)], false).values;
        let mixed = self.mix.apply(Matrix::new(&attended, width), |row, out| {
            dispatch!(s => self.attention_norm.of_sum(s, out, x.row(row)));
        });

        let x = Matrix::new(&mixed, width);
        let hidden = self.widen.apply(x, |_, out| dispatch!(s => gelu(s, out)));
        self.narrow.apply(Matrix::new(&hidden, self.widen.bias.len()), |row, out| {
            dispatch!(s => self.norm.of_sum(s, out, x.row(row)));
        })
    }
}

pub struct Bert {
    pub config: Config,
    words: Vec<f32>,
    /// With the embedding of the first segment added.
    positions: Vec<f32>,
    norm: Norm,
    blocks: Vec<Block>,
}

impl Bert {
    pub fn load(config: Config, source: Source) -> Result<Self, String> {
        config.check()?;
        let width = config.hidden_size;
        let mut table = |name: &str, rows: usize| {
            source(&format!("embeddings.{name}_embeddings.weight"), &[rows, width])
        };

        let words = table("word", config.vocab_size)?;
        let segments = table("token_type", config.type_vocab_size)?;
        let mut positions = table("position", config.max_position_embeddings)?;
        for position in positions.chunks_exact_mut(width) {
            add_to(position, &segments);
        }

        let norm = Norm::load(source, "embeddings", &config)?;
        let blocks = (0..config.num_hidden_layers)
            .map(|at| Block::load(source, &format!("encoder.layer.{at}"), &config))
            .collect::<Result<_, _>>()?;
        Ok(Self { config, words, positions, norm, blocks })
    }

    /// Each token's last state. There are from 1 to `max_position_embeddings` ids, all below
    /// `vocab_size`.
    pub fn states(&self, ids: &[u32]) -> Vec<f32> {
        let width = self.config.hidden_size;
        let mut x = self.positions[..ids.len() * width].to_vec();
        for (row, &id) in x.chunks_exact_mut(width).zip(ids) {
            let word = &self.words[id as usize * width..][..width];
            dispatch!(s => self.norm.of_sum(s, row, word));
        }

        for block in &self.blocks {
            x = block.forward(Matrix::new(&x, width), self.config.num_attention_heads);
        }
        x
    }
}
