//! A text to its vector, as sentence-transformers computes it.
//!
//! That library cuts a long text off. Here it is read in pieces of nearly equal length, and its vector
//! is the mean of theirs.

use tokenizers::Tokenizer;

use super::files::{ModelFiles, Pooling};
use crate::base::error::{Error, Result, Within};
use crate::base::matrix::add_to;
use crate::formats::torch;
use crate::nn::bert::Bert;

pub struct Encoder {
    tokenizer: Tokenizer,
    network: Bert,
    lower_case: bool,
    max_tokens: usize,
    pooling: Pooling,
    unit_length: bool,
}

/// A tensor's name without the head's prefix, and with today's words for a norm's parts.
fn modern(name: &str) -> String {
    name.trim_start_matches("bert.").replace(".gamma", ".weight").replace(".beta", ".bias")
}

fn tokenizer(files: &ModelFiles) -> Result<Tokenizer> {
    let invalid = |error| Error::failed(format!("it is no Hugging Face tokenizer: {error}"));
    let mut tokenizer = Tokenizer::from_bytes(files.tokenizer.read()?).map_err(invalid)?;
    tokenizer.with_padding(None).with_truncation(None).map_err(invalid)?;
    Ok(tokenizer)
}

fn network(files: &ModelFiles) -> Result<Bert> {
    let stored = torch::read(&files.tensors.read()?)?;
    let mut tensors: torch::Tensors =
        stored.into_iter().map(|(name, tensor)| (modern(&name), tensor)).collect();

    let mut source = |name: &str, shape: &[usize]| torch::take(&mut tensors, name, shape, "BERT");
    Bert::load(files.config.clone(), &mut source).map_err(Error::failed)
}

impl Encoder {
    pub fn load(files: &ModelFiles) -> Result<Self> {
        let positions = files.config.max_position_embeddings;
        let (tokenizer, network) = rayon::join(|| tokenizer(files), || network(files));
        Ok(Self {
            tokenizer: tokenizer.within(files.tokenizer.place())?,
            network: network.within(files.tensors.place())?,
            lower_case: files.usage.lower_case,
            max_tokens: files.usage.max_tokens.map_or(positions, |most| most.min(positions)),
            pooling: files.usage.pooling,
            unit_length: files.usage.unit_length,
        })
    }

    /// The text's ids in pieces that the network can read, each between the special tokens.
    fn pieces(&self, text: &str) -> Result<Vec<Vec<u32>>> {
        let text = if self.lower_case { text.to_lowercase() } else { text.to_owned() };
        let encoding = self.tokenizer.encode_fast(text, true);
        let encoding =
            encoding.map_err(|error| Error::failed(format!("the tokenizer fails: {error}")))?;

        let ids = encoding.get_ids();
        let special = encoding.get_special_tokens_mask();
        let start = special.iter().position(|&flag| flag == 0).unwrap_or(0);
        let end = special.iter().rposition(|&flag| flag == 0).map_or(ids.len(), |last| last + 1);
        let room = self.max_tokens.saturating_sub(ids.len() - (end - start));

        let is_known = |&id: &u32| (id as usize) < self.network.config.vocab_size;
        if ids.is_empty() || room == 0 || !ids.iter().all(is_known) {
            return Err(Error::failed("the model's tokenizer does not fit its network"));
        }

        let words = &ids[start..end];
        let count = words.len().div_ceil(room);
        let edge = |piece: usize| piece * words.len() / count;
        let piece =
            |at: usize| [&ids[..start], &words[edge(at)..edge(at + 1)], &ids[end..]].concat();
        Ok((0..count).map(piece).collect())
    }

    pub fn vector(&self, text: &str) -> Result<Vec<f32>> {
        let width = self.network.config.hidden_size;
        let mut sums = vec![0.0; width];
        let mut count = 0;
        for ids in self.pieces(text)? {
            let pooled = if self.pooling == Pooling::Mean { ids.len() } else { 1 };
            for state in self.network.states(&ids).chunks_exact(width).take(pooled) {
                add_to(&mut sums, state);
            }
            count += pooled;
        }

        let length = || sums.iter().map(|sum| sum * sum).sum::<f32>().sqrt().max(1e-12);
        let divisor = if self.unit_length { length() } else { count as f32 };
        Ok(sums.into_iter().map(|sum| sum / divisor).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, reference};

    /// Its windows hold 12 tokens.
    fn tiny() -> Encoder {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/reference/tiny-bert");
        Encoder::load(&ModelFiles::of(folder).unwrap()).unwrap()
    }

    #[test]
    fn vectors_are_those_of_transformers() {
        let expected = reference("encoders");
        let text = "I feel Hopeless, 很累 qqq";
        assert_within(&tiny().vector(text).unwrap(), &expected.floats("mean"), 1e-5);

        let first = Encoder { pooling: Pooling::First, unit_length: false, ..tiny() };
        assert_within(&first.vector(text).unwrap(), &expected.floats("first"), 1e-5);
    }

    #[test]
    fn every_word_of_a_long_text_is_read_once() {
        let encoder = tiny();
        let text = "i feel tired today ".repeat(3) + "well";
        let pieces = encoder.pieces(&text).unwrap();
        assert_eq!(pieces.iter().map(Vec::len).collect::<Vec<_>>(), [8, 9]);
        assert_within(&encoder.vector(&text).unwrap(), &reference("encoders").floats("long"), 1e-5);
    }
}
