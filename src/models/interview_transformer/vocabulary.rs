//! Text to numbers: a splitter cuts it into tokens, and a vocabulary that is fitted on the training
//! people numbers them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tokenizers::Tokenizer;

use crate::base::error::{Error, Result};
use crate::recording::words;

pub const PADDING: u32 = 0;
const UNKNOWN: u32 = 1;
const FIRST_TOKEN: u32 = 2;
/// A token that fewer people use would only name them.
const LEAST_SPEAKERS: usize = 2;

/// Cuts text into tokens.
pub enum Splitter {
    /// Lower-case words, and single Chinese characters.
    Words,
    HuggingFace(Box<Tokenizer>),
}

impl Splitter {
    /// `definition` is the content of a `tokenizer.json`.
    pub fn new(definition: Option<&str>) -> Result<Self> {
        let Some(definition) = definition else {
            return Ok(Self::Words);
        };

        let invalid = |error| Error::failed(format!("it is no Hugging Face tokenizer: {error}"));
        let mut tokenizer = Tokenizer::from_bytes(definition).map_err(invalid)?;
        // The model brings a text to its own length.
        tokenizer.with_padding(None).with_truncation(None).map_err(invalid)?;
        Ok(Self::HuggingFace(Box::new(tokenizer)))
    }

    pub fn split(&self, text: &str) -> Result<Vec<String>> {
        match self {
            Self::Words => {
                let bare =
                    |word: &str| word.trim_matches(|c: char| !c.is_alphanumeric()).to_lowercase();
                Ok(words::split(text).map(bare).filter(|word| !word.is_empty()).collect())
            }
            Self::HuggingFace(tokenizer) => match tokenizer.encode(text, false) {
                Ok(encoding) => Ok(encoding.get_tokens().to_vec()),
                Err(error) => Err(Error::failed(format!("the tokenizer fails: {error}"))),
            },
        }
    }
}

/// The tokens that have an embedding of their own, sorted.
#[derive(Default, Serialize, Deserialize)]
pub struct Vocabulary(Vec<String>);

impl Vocabulary {
    /// At most `limit` tokens: those that the most people use. `spoken` has a person and their
    /// tokens.
    pub fn fit<'a>(spoken: impl Iterator<Item = (u32, &'a [String])>, limit: usize) -> Self {
        let mut speakers = BTreeMap::<&String, BTreeSet<u32>>::new();
        for (person, tokens) in spoken {
            for token in tokens {
                speakers.entry(token).or_default().insert(person);
            }
        }
        speakers.retain(|_, people| people.len() >= LEAST_SPEAKERS);

        // The sort is stable, so tokens with equally many speakers stay in their own order.
        let mut common: Vec<_> = speakers.into_iter().collect();
        common.sort_by_key(|(_, people)| Reverse(people.len()));
        common.truncate(limit);

        let mut tokens: Vec<String> = common.into_iter().map(|(token, _)| token.clone()).collect();
        tokens.sort();
        Self(tokens)
    }

    /// The number of ids, with those of padding and of an unknown token.
    pub fn size(&self) -> usize {
        self.0.len() + FIRST_TOKEN as usize
    }

    pub fn ids(&self, tokens: &[String]) -> Vec<u32> {
        let id = |token: &String| match self.0.binary_search(token) {
            Ok(at) => FIRST_TOKEN + at as u32,
            Err(_) => UNKNOWN,
        };
        tokens.iter().map(id).collect()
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
        assert_eq!(vocabulary.ids(&said[0]), [1, 3, 4, 2, 1]);
    }

    #[test]
    fn a_word_piece_file_cuts_words() {
        let definition = r###"{
            "version": "1.0",
            "truncation": {"max_length": 2, "strategy": "LongestFirst", "stride": 0},
            "added_tokens": [],
            "normalizer": {"type": "BertNormalizer", "clean_text": true,
                           "handle_chinese_chars": true, "lowercase": true},
            "pre_tokenizer": {"type": "BertPreTokenizer"},
            "model": {"type": "WordPiece", "unk_token": "[UNK]", "continuing_subword_prefix": "##",
                      "max_input_chars_per_word": 100,
                      "vocab": {"[UNK]": 0, "hope": 1, "##less": 2, "累": 3}}
        }"###;
        let splitter = Splitter::new(Some(definition)).unwrap();
        assert_eq!(splitter.split("Hopeless很累").unwrap(), ["hope", "##less", "[UNK]", "累"]);
        assert!(Splitter::new(Some("{}")).is_err());
    }
}
