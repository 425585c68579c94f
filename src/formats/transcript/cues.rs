//! The cues of SRT and WebVTT.

use std::sync::LazyLock;

use regex::Regex;

use super::turn::{Turn, pattern, seconds};
use crate::base::error::Result;
use crate::formats::binary::corrupt;

static VOICE: LazyLock<Regex> = LazyLock::new(|| pattern(r"<v(?:\.[^ >]*)? +([^>]+)>"));
static MARKUP: LazyLock<Regex> = LazyLock::new(|| pattern(r"<[^>]*>|\{\\[^}]*\}"));

pub fn is_srt(content: &str) -> bool {
    let has_times = |line: &str| {
        line.contains("-->") && line.trim_start().starts_with(|c: char| c.is_ascii_digit())
    };
    content.trim_start().lines().take(8).any(has_times)
}

/// A cue's text with its markup, from the lines after its times.
fn cue_text(after: &[&str]) -> String {
    let mut own: Vec<&str> = after
        .iter()
        .copied()
        .skip_while(|line| line.is_empty())
        .take_while(|line| !line.is_empty() && !line.contains("-->"))
        .collect();

    // Without a blank line between, the next cue's number follows the text.
    let next = after.iter().filter(|line| !line.is_empty()).nth(own.len());
    if next.is_some_and(|next| next.contains("-->")) {
        own.pop_if(|last| last.parse::<u32>().is_ok());
    }
    own.join("\n")
}

fn without_markup(marked: &str) -> String {
    MARKUP
        .replace_all(marked, "")
        .replace("&lt;", "<")
        .replace("&gt;", ">")
        .replace("&nbsp;", " ")
        .replace("&quot;", "\"")
        .replace("&apos;", "'")
        .replace("&#39;", "'")
        .replace("&amp;", "&")
}

/// A turn for each cue, or for each voice in it.
pub fn read(content: &str) -> Result<Vec<Turn>> {
    let lines: Vec<&str> = content.lines().map(str::trim).collect();
    let mut turns = Vec::new();
    for (at, line) in lines.iter().enumerate() {
        let Some((start, end)) = line.split_once("-->") else { continue };
        let [start, end] = [start, end].map(seconds);
        if start.is_none() || end.is_none() {
            return Err(corrupt(format!("line {} does not have two times", at + 1)));
        }

        let marked = cue_text(&lines[at + 1..]);
        let mut from = 0;
        let later_voices = VOICE.find_iter(&marked).skip(1).map(|voice| voice.start());
        for to in later_voices.chain([marked.len()]) {
            let own = &marked[from..to];
            let speaker = VOICE.captures(own).map(|voice| voice[1].to_owned());
            turns.push(Turn { start, end, text: without_markup(own), speaker });
            from = to;
        }
    }
    Ok(turns)
}
