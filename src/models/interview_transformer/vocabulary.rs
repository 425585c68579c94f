//! Text to numbers.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::recording::words;

const PADDING: u32 = 0;
const UNKNOWN: u32 = 1;
/// A token that fewer people use would only name them.
const LEAST_SPEAKERS: usize = 2;

/// Cuts text into tokens: with a Hugging Face tokenizer, or into lower-case words.
pub struct Splitter(Option<tokenizers::Tokenizer>);

impl Splitter {
    /// `definition` is the content of a `tokenizer.json`.
    pub fn new(definition: Option<&str>) -> Result<Self> {
        let read = |definition: &str| {
            let mut tokenizer = tokenizers::Tokenizer::from_bytes(definition)?;
            tokenizer.with_padding(None).with_truncation(None)?;
            Ok(tokenizer)
        };
        definition.map(read).transpose().map(Self).map_err(|error: tokenizers::Error| {
            Error::failed(format!("it is no Hugging Face tokenizer: {error}"))
        })
    }

    pub fn split(&self, text: &str) -> Result<Vec<String>> {
        match &self.0 {
            Some(tokenizer) => Ok(tokenizer
                .encode(text, false)
                .map_err(|error| Error::failed(format!("the tokenizer fails: {error}")))?
                .get_tokens()
                .to_vec()),
            None => Ok(words::split(text)
                .map(|word| word.trim_matches(|c: char| !c.is_alphanumeric()).to_lowercase())
                .filter(|word| !word.is_empty())
                .collect()),
        }
    }
}

/// The tokens that have an embedding of their own, sorted.
#[derive(Default, Serialize, Deserialize)]
pub struct Vocabulary(Vec<String>);

impl Vocabulary {
    /// At most `limit` tokens: those that the most people use. `spoken` has a person and their tokens.
    pub fn fit<'a>(spoken: impl Iterator<Item = (u32, &'a [String])>, limit: usize) -> Self {
        let mut speakers = BTreeMap::<&String, BTreeSet<u32>>::new();
        for (person, token) in
            spoken.flat_map(|(person, tokens)| tokens.iter().map(move |token| (person, token)))
        {
            speakers.entry(token).or_default().insert(person);
        }
        let mut common: Vec<_> =
            speakers.into_iter().filter(|(_, people)| people.len() >= LEAST_SPEAKERS).collect();
        common.sort_by_key(|(_, people)| std::cmp::Reverse(people.len()));
        Self(Vec::from_iter(
            common.into_iter().take(limit).map(|(token, _)| token.clone()).collect::<BTreeSet<_>>(),
        ))
    }

    pub fn size(&self) -> usize {
        self.0.len() + 2
    }

    /// Exactly `count` ids.
    pub fn ids(&self, tokens: &[String], count: usize) -> impl Iterator<Item = u32> {
        tokens
            .iter()
            .map(|token| self.0.binary_search(token).map_or(UNKNOWN, |at| at as u32 + 2))
            .chain(std::iter::repeat(PADDING))
            .take(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chinese_and_english_words_of_several_people_get_ids() {
        let said = ["我很累。 Tired, today", "他很累 so TIRED!", "secret secret"]
            .map(|text| Splitter::new(None).unwrap().split(text).unwrap());
        let vocabulary = Vocabulary::fit((0..).zip(said.iter().map(Vec::as_slice)), 10);
        assert_eq!(vocabulary.0, ["tired", "很", "累"]);
        assert_eq!(vocabulary.ids(&said[0], 7).collect::<Vec<_>>(), [1, 3, 4, 2, 1, 0, 0]);
    }

    #[test]
    fn a_word_piece_file_cuts_words() {
        let definition = r###"{"version": "1.0", "truncation": {"max_length": 2, "strategy": "LongestFirst", "stride": 0}, "added_tokens": [],
            "normalizer": {"type": "BertNormalizer", "clean_text": true, "handle_chinese_chars": true, "lowercase": true},
            "pre_tokenizer": {"type": "BertPreTokenizer"},
            "model": {"type": "WordPiece", "unk_token": "[UNK]", "continuing_subword_prefix": "##", "max_input_chars_per_word": 100,
                      "vocab": {"[UNK]": 0, "hope": 1, "##less": 2, "累": 3}}}"###;
        assert_eq!(
            Splitter::new(Some(definition)).unwrap().split("Hopeless很累").unwrap(),
            ["hope", "##less", "[UNK]", "累"]
        );
        assert!(Splitter::new(Some("{}")).is_err());
    }
}
