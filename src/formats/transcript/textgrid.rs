//! Praat's TextGrid, long or short. Both have the same strings and numbers in the same order, and
//! the long one explains them with words that are passed over.

use std::sync::LazyLock;

use regex::Regex;

use super::turn::{Turn, pattern};
use crate::base::error::{Error, Result};
use crate::formats::binary::corrupt;
use crate::formats::text;

/// The tiers that forced aligners add, of what is smaller than a word.
const SOUNDS: [&str; 6] = ["phones", "phone", "phonemes", "phoneme", "syllables", "mau"];
/// The names of tiers that are no one's.
const WORDS: [&str; 8] =
    ["words", "word", "text", "transcript", "transcription", "utterances", "sentences", "ort"];
/// What aligners write for a pause.
const SILENCES: [&str; 4] = ["sil", "sp", "<p:>", "<eps>"];

/// A string, in which a quote is doubled, or anything else up to a space.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| pattern(r#""(?:[^"]|"")*"|[^\s="]+"#));

struct Values<'a>(std::vec::IntoIter<&'a str>);

fn damaged() -> Error {
    corrupt("its TextGrid is damaged or cut short")
}

impl Values<'_> {
    fn number(&mut self) -> Result<f64> {
        self.0.next().and_then(text::number).ok_or_else(damaged)
    }

    fn text(&mut self) -> Result<String> {
        let inside = self.0.next().and_then(|token| token.strip_prefix('"')?.strip_suffix('"'));
        Ok(inside.ok_or_else(damaged)?.replace("\"\"", "\""))
    }

    fn span(&mut self) -> Result<[f64; 2]> {
        Ok([self.number()?, self.number()?])
    }

    /// A tier's name, and its intervals that have words. A tier of points has none.
    fn tier(&mut self) -> Result<(String, Vec<Turn>)> {
        let has_intervals = self.text()? == "IntervalTier";
        let name = self.text()?;
        self.span()?;

        let mut turns = Vec::new();
        for _ in 0..self.number()? as usize {
            let start = Some(self.number()?);
            let end = if has_intervals { Some(self.number()?) } else { None };
            let text = self.text()?;
            if has_intervals && !text.trim().is_empty() && !SILENCES.contains(&text.trim()) {
                turns.push(Turn { start, end, text, speaker: None });
            }
        }
        Ok((name, turns))
    }
}

pub fn recognises(content: &str) -> bool {
    content.starts_with("File type") && content.contains("\"TextGrid\"")
}

/// A tier's name is its speaker's. Of several tiers of one speaker, the first is read.
pub fn read(content: &str) -> Result<Vec<Turn>> {
    let tokens = TOKEN.find_iter(content).map(|token| token.as_str());
    let is_value = |token: &&str| token.starts_with('"') || text::number(token).is_some();
    let mut values = Values(tokens.filter(is_value).collect::<Vec<_>>().into_iter());
    let _file_type = values.text()?;
    let _class = values.text()?;
    values.span()?;

    let mut speakers = std::collections::HashSet::new();
    let mut all = Vec::new();
    for _ in 0..values.number()? as usize {
        let (name, turns) = values.tier()?;
        // Aligners name a tier like `Participant - words`.
        let name = text::fold(&name);
        let (owner, kind) = name.rsplit_once(" - ").unwrap_or(("", &name));
        let speaker = if WORDS.contains(&kind) { owner } else { &name };
        if turns.is_empty() || SOUNDS.contains(&kind) || !speakers.insert(speaker.to_owned()) {
            continue;
        }

        let speaker = Some(speaker.to_owned()).filter(|speaker| !speaker.is_empty());
        all.extend(turns.into_iter().map(|turn| Turn { speaker: speaker.clone(), ..turn }));
    }
    Ok(all)
}
