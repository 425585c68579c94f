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

fn cues(content: &str) -> Result<Vec<Turn>> {
    static MARKUP: LazyLock<[Regex; 2]> = LazyLock::new(|| {
        [r"<v(?:\.[^ >]*)? +([^>]+)>", r"<[^>]*>|\{\\[^}]*\}"]
            .map(|pattern| Regex::new(pattern).expect("the pattern is valid"))
    });
    let time = |stamp: &str| {
        stamp
            .split_whitespace()
            .next()?
            .split(':')
            .try_fold(0.0, |total, part| Some(60.0 * total + text::number(part)?))
    };
    let (lines, mut turns) = (content.lines().map(str::trim).collect::<Vec<_>>(), Vec::new());
    for (at, (start, end)) in
        lines.iter().enumerate().filter_map(|(at, line)| Some((at, line.split_once("-->")?)))
    {
        let (start, end) = time(start)
            .zip(time(end))
            .ok_or_else(|| corrupt(format!("line {} does not have two times", at + 1)))?;
        let mut own: Vec<&str> = lines[at + 1..]
            .iter()
            .copied()
            .skip_while(|line| line.is_empty())
            .take_while(|line| !line.is_empty() && !line.contains("-->"))
            .collect();
        // Without a blank line between, the next cue's number follows the text.
        let next = lines[at + 1..].iter().filter(|line| !line.is_empty()).nth(own.len());
        own.pop_if(|last| {
            last.parse::<u32>().is_ok() && next.is_some_and(|next| next.contains("-->"))
        });
        let marked = own.join(" ");
        let plain = MARKUP[1]
            .replace_all(&marked, "")
            .replace("&lt;", "<")
            .replace("&gt;", ">")
            .replace("&nbsp;", " ")
            .replace("&amp;", "&");
        turns.push(Turn {
            start,
            end,
            text: plain,
            speaker: MARKUP[0].captures(&marked).map(|voice| voice[1].to_owned()),
        });
    }
    Ok(turns)
}

/// `None` if it has no such header.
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
    let turn = |(line, cells): &(usize, Vec<String>)| {
        let [start, end] = [0, 1].map(|at| text::number(&cells[sheet.columns[at]]));
        let (start, end) =
            start.zip(end).ok_or_else(|| corrupt(format!("row {line} does not have two times")))?;
        Ok(Turn {
            start,
            end,
            text: cells[sheet.columns[2]].clone(),
            speaker: speaker.map(|at| cells[at].clone()),
        })
    };
    sheet.rows.iter().map(turn).collect::<Result<_>>().map(Some)
}

/// Keeps one speaker's turns, where turns name their speakers.
fn select(turns: &mut Vec<Turn>, wanted: Option<&str>) -> Result<Option<Finding>> {
    let plain = |speaker: &str| text::fold(speaker.trim_end_matches(['.', ':', ' ']));
    let name = |turn: &Turn| turn.speaker.as_deref().map(plain);
    let (speakers, before) = (turns.iter().filter_map(name).collect::<BTreeSet<_>>(), turns.len());
    let kept = plain(wanted.unwrap_or(PARTICIPANT));
    if !speakers.contains(&kept) {
        // Speakers may go by their names, which must reach no table.
        let why = format!(
            "none of its {} speakers is `{}`; set the source's `speaker`",
            speakers.len(),
            wanted.unwrap_or(PARTICIPANT)
        );
        let unambiguous = speakers.is_empty()
            || speakers.len() == 1 && wanted.is_none() && !speakers.contains("ellie");
        return if unambiguous { Ok(None) } else { Err(Error::input("unknown_speaker", why)) };
    }
    turns.retain(|turn| name(turn).as_ref() == Some(&kept));
    Ok((turns.len() < before).then(|| {
        Finding::new(
            Severity::Info,
            OTHER_SPEAKERS,
            format!("{} turns of other speakers are left out", before - turns.len()),
        )
    }))
}

/// The code of the finding that someone else speaks too.
pub const OTHER_SPEAKERS: &str = "other_speakers";

pub fn read(file: Arc<dyn File>, hints: &Hints) -> Result<Recording> {
    let bytes = file.whole("a transcript", super::limits::HEADER_BYTES)?;
    let mut findings = Vec::new();
    let content = text::read(&bytes, hints.speaker.as_deref().as_slice(), &mut findings);
    let (format, mut turns) = match content.trim_start() {
        _ if content.contains('\0') => return Err(corrupt("it is not text")),
        start if start.starts_with('{') => ("whisper", whisper(start)?),
        start if start.starts_with("WEBVTT") => ("vtt", cues(&content)?),
        start
            if start.lines().take(8).any(|line| {
                line.contains("-->") && line.trim_start().starts_with(|c: char| c.is_ascii_digit())
            }) =>
        {
            ("srt", cues(&content)?)
        }
        _ => match table(&content)? {
            Some(turns) => ("turns", turns),
            None => (
                UNTIMED,
                vec![Turn {
                    start: 0.0,
                    end: words::split(&content).count() as f64 / WORDS_PER_S,
                    text: content.clone(),
                    speaker: None,
                }],
            ),
        },
    };
    findings.extend(select(&mut turns, hints.speaker.as_deref())?);
    turns.retain(|turn| turn.text.chars().any(char::is_alphanumeric));
    if let Some(turn) = turns
        .iter()
        .find(|turn| !(0.0 <= turn.start && turn.start <= turn.end && turn.end <= MAX_SECONDS))
    {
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
    let recording = Recording::new(
        format,
        Modality::Transcript,
        Vec::new(),
        end_s,
        Box::new(Vec::<Vec<Vec<f32>>>::new()),
    );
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
            "start_time\tstop_time\tspeaker\tvalue\r\n0\t1\tEllie\thow are you\r\n\r\n1.5\t3\tParticipant\tnot  well, & tired\r\n61\t62.25\tparticipant\t我很累\r\n",
            "Start_Time;End_Time;Text;Confidence\n1,5;3;not well, & tired;0,9\n61;62,25;我很累;1\n",
            "1\n00:00:01,500 --> 00:00:03,000\n<i>not well,</i>\n& tired\n2\n00:01:01,000 --> 00:01:02,250\n我很累\n",
            "WEBVTT\n\nNOTE a remark\n\n00:00.000 --> 00:01.000\n<v Doctor>how are you\n\nsecond\n00:01.500 --> 00:03.000 align:start\n<v Participant>not well, &amp; tired</v>\n\n01:01.000 --> 01:02.250\n<v.loud Participant>我很累",
            r#"{"text": "", "segments": [{"id": 0, "start": 1.5, "end": 3, "text": " not well, & tired"}, {"start": 61, "end": 62.25, "text": "我很累"}]}"#,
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
