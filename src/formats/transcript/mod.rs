//! Transcripts: plain text, lines with times, tables of turns, SRT, WebVTT, Whisper's JSON and
//! Praat's TextGrid. Each turn is an event of the recording, which has no channels.
//!
//! Only one speaker's words are kept. Times, speakers' names and markup do not become words.

mod cues;
mod lines;
mod notes;
mod speakers;
mod table;
#[cfg(test)]
mod tests;
mod textgrid;
mod turn;
mod whisper;

use std::sync::Arc;

use self::turn::Turn;
use super::binary::corrupt;
use super::{File, Hints, text};
use crate::base::error::{Error, Result};
use crate::recording::{Event, Finding, Modality, Recording, Severity, words};

/// The format of a transcript without times.
pub const UNTIMED: &str = "text";
/// The code of the finding that someone else speaks too, at times that are known.
pub const OTHER_SPEAKERS: &str = "other_speakers";

/// The code of the finding that someone else speaks too, at times that are not known.
pub const UNTIMED_SPEAKERS: &str = "untimed_speakers";

const MAX_SECONDS: f64 = 1e6;

/// How files begin whose markup would pass for words, and what they are.
const UNREAD: [(&str, &str); 9] = [
    ("<?xml", "XML, as ELAN and Transcriber save it"),
    ("<!doctype", "HTML"),
    ("<html", "HTML"),
    ("{\\rtf", "RTF"),
    ("%pdf", "PDF"),
    ("@utf8", "CHAT"),
    ("@begin", "CHAT"),
    ("[script info]", "SubStation Alpha"),
    ("file type = \"oo", "a Praat file other than a TextGrid"),
];

fn refuse_markup(start: &str) -> Result<()> {
    let head = start.chars().take(20).collect::<String>().to_lowercase();
    let Some((_, what)) = UNREAD.iter().find(|(mark, _)| head.starts_with(mark)) else {
        return Ok(());
    };
    let why = format!("its format is {what}; export it as plain text, SRT, or a table of turns");
    Err(Error::input("unknown_format", why))
}

/// The format, which the content tells, and the turns of all speakers.
fn parse(content: &str, findings: &mut Vec<Finding>) -> Result<(&'static str, Vec<Turn>)> {
    if content.contains('\0') {
        return Err(corrupt("it is not text"));
    }

    let start = content.trim_start();
    if textgrid::recognises(start) {
        return Ok(("textgrid", textgrid::read(start)?));
    }
    refuse_markup(start)?;

    if start.strip_prefix('[').unwrap_or(start).trim_start().starts_with('{') {
        whisper::read(start, findings)
    } else if start.starts_with("WEBVTT") {
        Ok(("vtt", cues::read(content)?))
    } else if cues::is_srt(content) && !lines::has_a_turn_a_line(content) {
        Ok(("srt", cues::read(content)?))
    } else if let Some(turns) = table::read(content, findings)? {
        Ok(("turns", turns))
    } else if let Some(turns) = lines::read(content, findings) {
        Ok(("timed_lines", turns))
    } else {
        let text = lines::unnumbered(content).unwrap_or_else(|| content.to_owned());
        lines::report_stamps(&text, findings);
        Ok((UNTIMED, vec![Turn { text, ..Turn::default() }]))
    }
}

/// All words as one turn at an ordinary pace.
fn as_one(turns: &[Turn]) -> Turn {
    let texts: Vec<&str> = turns.iter().map(|turn| turn.text.as_str()).collect();
    let whole = Turn { text: texts.join(" "), ..Turn::default() };
    Turn { start: Some(0.0), end: Some(whole.usual_duration_s()), ..whole }
}

fn left_out(turns: usize, is_timed: bool) -> Finding {
    let message = format!("{turns} turns of other speakers are left out");
    if is_timed {
        return Finding::new(Severity::Info, OTHER_SPEAKERS, message);
    }
    let message = format!("{message}; without times, they cannot be left out of any sound");
    Finding::new(Severity::Info, UNTIMED_SPEAKERS, message)
}

pub fn read(file: Arc<dyn File>, hints: &Hints) -> Result<Recording> {
    let bytes = file.whole("a transcript", super::limits::HEADER_BYTES)?;
    let wanted = hints.speaker.as_deref();
    let mut findings = Vec::new();
    // Word processors put no-break spaces around arrows and colons.
    let content =
        text::read(&bytes, wanted.as_slice(), &mut findings).replace(['\u{a0}', '\u{202f}'], " ");

    let (format, mut turns) = parse(&content, &mut findings)?;
    findings.extend(notes::remove(&mut turns));
    recording(format, turns, wanted, findings)
}

/// A text that is only words, whatever it looks like.
pub fn of_plain_text(text: &str, hints: &Hints) -> Result<Recording> {
    let whole = Turn { text: text.to_owned(), ..Turn::default() };
    recording(UNTIMED, vec![whole], hints.speaker.as_deref(), Vec::new())
}

/// The turns of the `wanted` speaker.
fn recording(
    format: &'static str,
    mut turns: Vec<Turn>,
    wanted: Option<&str>,
    mut findings: Vec<Finding>,
) -> Result<Recording> {
    let is_timed = turns.iter().any(|turn| turn.start.is_some());
    for turn in &mut turns {
        turn.text = lines::INLINE_STAMP.replace_all(&turn.text, "").into_owned();
    }
    turn::fill_times(&mut turns);

    // A word that stands alone would pass for a speaker's name.
    if format != whisper::WORDS {
        turns = speakers::name(turns, wanted, &mut findings);
    }
    let others = speakers::select(&mut turns, wanted, &mut findings)?;
    if others > 0 {
        findings.push(left_out(others, is_timed));
    }
    findings.extend(speakers::left_in(&turns));
    if !is_timed {
        turns = vec![as_one(&turns)];
    }

    let mut events = Vec::new();
    let mut end_s = 0.0_f64;
    for turn in turns.iter().filter(|turn| turn.text.chars().any(char::is_alphanumeric)) {
        let [start, end] = [turn.start, turn.end].map(|time| time.unwrap_or(f64::NAN));
        if !(0.0 <= start && start <= end && end <= MAX_SECONDS) {
            return Err(corrupt(format!("a turn lasts from {start} s to {end} s")));
        }

        let description = words::join(words::split(&turn.text));
        events.push(Event { onset_s: start, duration_s: end - start, description });
        end_s = end_s.max(end);
    }
    if events.is_empty() {
        return Err(Error::input("empty", "the transcript has no words"));
    }

    let format = if is_timed { format } else { UNTIMED };
    let no_samples = Box::new(Vec::<Vec<Vec<f32>>>::new());
    let recording = Recording::new(format, Modality::Transcript, Vec::new(), end_s, no_samples);
    Ok(Recording { events, findings, ..recording })
}
