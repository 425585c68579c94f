//! Transcripts: plain text, tables of turns as DAIC-WOZ has them, SRT, WebVTT and Whisper's JSON.
//! Each turn is an event of the recording, which has no channels.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use regex::Regex;
use serde::Deserialize;

use super::binary::corrupt;
use super::{File, Hints, sheet, text};
use crate::base::error::{Error, Result};
use crate::recording::{Event, Finding, Modality, Recording, Severity, words};

/// The format of a transcript without times.
pub const UNTIMED: &str = "text";
/// The pace that such a transcript is given when it has no sound beside it.
const WORDS_PER_S: f64 = 2.5;

const MAX_SECONDS: f64 = 1e6;
/// Whose turns are kept unless the source names someone.
const PARTICIPANT: &str = "Participant";

/// Times are in seconds. The fields are named as in Whisper's JSON.
#[derive(Deserialize)]
struct Turn {
    start: f64,
    end: f64,
    text: String,
    speaker: Option<String>,
}

fn whisper(content: &str) -> Result<Vec<Turn>> {
    #[derive(Deserialize)]
    struct Output {
        segments: Vec<Turn>,
    }
    let output: Output = serde_json::from_str(content)
        .map_err(|error| corrupt(format!("it is not Whisper's JSON: {error}")))?;
    Ok(output.segments)
}

/// The seconds of a stamp like `01:02:03,500`, which settings may follow.
fn seconds(stamp: &str) -> Option<f64> {
    let mut total = 0.0;
    for part in stamp.split_whitespace().next()?.split(':') {
        total = 60.0 * total + text::number(part)?;
    }
    Some(total)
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
    own.join(" ")
}

/// The turns of SRT and WebVTT.
fn cues(content: &str) -> Result<Vec<Turn>> {
    static VOICE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"<v(?:\.[^ >]*)? +([^>]+)>").expect("the pattern is valid"));
    static MARKUP: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"<[^>]*>|\{\\[^}]*\}").expect("the pattern is valid"));

    let lines: Vec<&str> = content.lines().map(str::trim).collect();
    let mut turns = Vec::new();
    for (at, line) in lines.iter().enumerate() {
        let Some((start, end)) = line.split_once("-->") else { continue };
        let Some((start, end)) = seconds(start).zip(seconds(end)) else {
            return Err(corrupt(format!("line {} does not have two times", at + 1)));
        };

        let marked = cue_text(&lines[at + 1..]);
        let text = MARKUP
            .replace_all(&marked, "")
            .replace("&lt;", "<")
            .replace("&gt;", ">")
            .replace("&nbsp;", " ")
            .replace("&amp;", "&");
        let speaker = VOICE.captures(&marked).map(|voice| voice[1].to_owned());
        turns.push(Turn { start, end, text, speaker });
    }
    Ok(turns)
}

/// The turns of a table; `None` if the text has no such header.
fn table(content: &str) -> Result<Option<Vec<Turn>>> {
    let head =
        text::fold(&content.lines().take(50).collect::<Vec<_>>().join(" ").replace('_', " "));
    let Some(wanted) = [["start_time", "stop_time", "value"], ["start_time", "end_time", "text"]]
        .into_iter()
        .find(|names| names[..2].iter().all(|name| head.contains(&name.replace('_', " "))))
    else {
        return Ok(None);
    };

    let sheet = sheet::read(content.as_bytes(), &wanted, &[]).map_err(corrupt)?;
    let speaker = sheet.header.iter().position(|heading| text::fold(heading) == "speaker");

    let mut turns = Vec::new();
    for (line, cells) in &sheet.rows {
        let [start, end, said] = [0, 1, 2].map(|at| &cells[sheet.columns[at]]);
        let Some((start, end)) = text::number(start).zip(text::number(end)) else {
            return Err(corrupt(format!("row {line} does not have two times")));
        };
        let speaker = speaker.map(|at| cells[at].clone());
        turns.push(Turn { start, end, text: said.clone(), speaker });
    }
    Ok(Some(turns))
}

/// Keeps one speaker's turns, where turns name their speakers.
fn select(turns: &mut Vec<Turn>, wanted: Option<&str>) -> Result<Option<Finding>> {
    let plain = |speaker: &str| text::fold(speaker.trim_end_matches(['.', ':', ' ']));
    let name = |turn: &Turn| turn.speaker.as_deref().map(plain);
    let speakers: BTreeSet<String> = turns.iter().filter_map(name).collect();
    let kept = plain(wanted.unwrap_or(PARTICIPANT));

    if !speakers.contains(&kept) {
        // Ellie is DAIC-WOZ's interviewer.
        let is_alone = speakers.len() == 1 && wanted.is_none() && !speakers.contains("ellie");
        if speakers.is_empty() || is_alone {
            return Ok(None);
        }

        // Speakers may go by their names, which must reach no table.
        let why = format!(
            "none of its {} speakers is `{}`; set the source's `speaker`",
            speakers.len(),
            wanted.unwrap_or(PARTICIPANT)
        );
        return Err(Error::input("unknown_speaker", why));
    }

    let before = turns.len();
    turns.retain(|turn| name(turn).as_ref() == Some(&kept));
    if turns.len() == before {
        return Ok(None);
    }
    let message = format!("{} turns of other speakers are left out", before - turns.len());
    Ok(Some(Finding::new(Severity::Info, OTHER_SPEAKERS, message)))
}

/// The code of the finding that someone else speaks too.
pub const OTHER_SPEAKERS: &str = "other_speakers";

/// The format, which the content tells, and the turns of all speakers.
fn parse(content: &str) -> Result<(&'static str, Vec<Turn>)> {
    if content.contains('\0') {
        return Err(corrupt("it is not text"));
    }

    let start = content.trim_start();
    let has_times = |line: &str| {
        line.contains("-->") && line.trim_start().starts_with(|c: char| c.is_ascii_digit())
    };
    if start.starts_with('{') {
        Ok(("whisper", whisper(start)?))
    } else if start.starts_with("WEBVTT") {
        Ok(("vtt", cues(content)?))
    } else if start.lines().take(8).any(has_times) {
        Ok(("srt", cues(content)?))
    } else if let Some(turns) = table(content)? {
        Ok(("turns", turns))
    } else {
        let end = words::split(content).count() as f64 / WORDS_PER_S;
        Ok((UNTIMED, vec![Turn { start: 0.0, end, text: content.to_owned(), speaker: None }]))
    }
}

pub fn read(file: Arc<dyn File>, hints: &Hints) -> Result<Recording> {
    let bytes = file.whole("a transcript", super::limits::HEADER_BYTES)?;
    let mut findings = Vec::new();
    let content = text::read(&bytes, hints.speaker.as_deref().as_slice(), &mut findings);

    let (format, mut turns) = parse(&content)?;
    findings.extend(select(&mut turns, hints.speaker.as_deref())?);
    turns.retain(|turn| turn.text.chars().any(char::is_alphanumeric));

    let is_timed =
        |turn: &Turn| 0.0 <= turn.start && turn.start <= turn.end && turn.end <= MAX_SECONDS;
    if let Some(turn) = turns.iter().find(|turn| !is_timed(turn)) {
        return Err(corrupt(format!("a turn lasts from {} s to {} s", turn.start, turn.end)));
    }

    let end_s = turns
        .iter()
        .map(|turn| turn.end)
        .reduce(f64::max)
        .ok_or_else(|| Error::input("empty", "the transcript has no words"))?;

    let event = |turn: Turn| Event {
        onset_s: turn.start,
        duration_s: turn.end - turn.start,
        description: words::join(words::split(&turn.text)),
    };
    let no_samples = Box::new(Vec::<Vec<Vec<f32>>>::new());
    let recording = Recording::new(format, Modality::Transcript, Vec::new(), end_s, no_samples);
    Ok(Recording { events: turns.into_iter().map(event).collect(), findings, ..recording })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(content: &str, speaker: Option<&str>) -> Result<String> {
        let hints = Hints { speaker: speaker.map(str::to_owned), ..Hints::default() };
        let events = read(Arc::new(bytes::Bytes::from(content.to_owned())), &hints)?.events;
        Ok(events
            .iter()
            .map(|event| format!("{} {} {}", event.onset_s, event.duration_s, event.description))
            .collect::<Vec<_>>()
            .join("|"))
    }

    #[test]
    fn every_kind_gives_the_same_turns() {
        for content in [
            "start_time\tstop_time\tspeaker\tvalue\r\n0\t1\tEllie\thow are you\r\n\r\n\
             1.5\t3\tParticipant\tnot  well, & tired\r\n61\t62.25\tparticipant\t我很累\r\n",
            "Start_Time;End_Time;Text;Confidence\n1,5;3;not well, & tired;0,9\n61;62,25;我很累;1\n",
            "1\n00:00:01,500 --> 00:00:03,000\n<i>not well,</i>\n& tired\n\
             2\n00:01:01,000 --> 00:01:02,250\n我很累\n",
            "WEBVTT\n\nNOTE a remark\n\n00:00.000 --> 00:01.000\n<v Doctor>how are you\n\n\
             second\n00:01.500 --> 00:03.000 align:start\n\
             <v Participant>not well, &amp; tired</v>\n\n\
             01:01.000 --> 01:02.250\n<v.loud Participant>我很累",
            r#"{"text": "", "segments": [
                {"id": 0, "start": 1.5, "end": 3, "text": " not well, & tired"},
                {"start": 61, "end": 62.25, "text": "我很累"}]}"#,
        ] {
            assert_eq!(
                turns(content, None).unwrap(),
                "1.5 1.5 not well, & tired|61 1.25 我很累",
                "{content}"
            );
        }
        assert_eq!(turns("not well,\nand 很累\n", None).unwrap(), "0 2 not well, and 很累");
    }

    #[test]
    fn speakers_are_not_guessed_between_and_no_words_are_a_problem() {
        let two = "start_time,stop_time,speaker,value\n0,1,Ann,hello\n1,2,Bo,hi\n";
        let refusal = turns(two, None).unwrap_err().to_string();
        assert!(refusal.contains("`speaker`") && !refusal.to_lowercase().contains("ann"));
        assert_eq!(turns(two, Some("bo")).unwrap(), "1 1 hi");
        for (content, says) in [
            (" \n...\n", "no words"),
            ("WEBVTT\n", "no words"),
            ("1\n00:05,0 --> 00:01,0\nback", "lasts from"),
            ("{\"text\": 1}", "Whisper"),
        ] {
            assert!(turns(content, None).unwrap_err().to_string().contains(says), "{content}");
        }
    }
}
