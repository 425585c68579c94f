//! A table with a turn in each row, as DAIC-WOZ, Whisper and ELAN write it.

use std::collections::HashSet;

use super::speakers::is_role;
use super::turn::{Turn, missing_times, seconds};
use crate::base::error::{Error, Result};
use crate::dsp::stats::median;
use crate::formats::binary::corrupt;
use crate::formats::sheet::{self, Sheet};
use crate::formats::text;
use crate::recording::Finding;

const STARTS: &[&str] = &["start time", "start", "begin time", "begin", "onset", "tmin", "from"];
const ENDS: &[&str] = &["stop time", "end time", "end", "stop", "offset", "tmax", "to"];
const DURATIONS: &[&str] = &["duration"];
const SPEAKERS: &[&str] = &["speaker", "speaker id", "speaker name", "role", "who", "tier"];
/// These are the start or the speaker only if their cells bear it out.
const LIKE_STARTS: &[&str] = &["timestamp", "time", "timecode"];
const LIKE_SPEAKERS: &[&str] = &[
    "speaker label",
    "speaker tag",
    "spk",
    "talker",
    "name",
    "person",
    "person id",
    "participant",
];
const TEXTS: &[&str] = &[
    "value",
    "text",
    "transcript",
    "transcription",
    "utterance",
    "content",
    "sentence",
    "annotation",
    "words",
    "word",
];

/// What a heading or a row of units may say of times.
const MILLISECONDS: [&str; 3] = ["ms", "msec", "milliseconds"];
const SECONDS: [&str; 5] = ["s", "sec", "secs", "seconds", "ss.msec"];

/// Speech takes about 0.4 s a word. Times that give more than this are milliseconds.
const MAX_SECONDS_A_WORD: f64 = 50.0;

/// An interview's first turn begins before this, and a time of day is later.
const MAX_FIRST_START_S: f64 = 300.0;
const MAX_SPEAKERS: usize = 8;

/// The words of a heading like `Start_Time (ms)`, in lower case.
fn words(heading: &str) -> Vec<String> {
    let spaced = heading.replace(['_', '(', ')', '[', ']', '-'], " ");
    text::fold(&spaced).split_whitespace().map(str::to_owned).collect()
}

fn is_unit(word: &str) -> bool {
    MILLISECONDS.contains(&word) || SECONDS.contains(&word)
}

/// The column of the first of `names` that a header has, with or without a unit.
fn column(header: &[String], names: &[&str]) -> Option<usize> {
    let bare = |heading: &String| -> String {
        words(heading).into_iter().filter(|word| !is_unit(word)).collect()
    };
    let header: Vec<String> = header.iter().map(bare).collect();
    names.iter().find_map(|name| header.iter().position(|own| *own == name.replace(' ', "")))
}

/// The first row that heads two of: the start, the end, the speaker and the text.
fn find_header(content: &str) -> Option<Vec<String>> {
    let is_header = |row: &Vec<String>| {
        let [start, end, speaker, said] =
            [STARTS, ENDS, SPEAKERS, TEXTS].map(|names| column(row, names).is_some());
        start && (end || said) || said && (speaker || column(row, LIKE_STARTS).is_some())
    };

    for line in content.lines().take(sheet::HEADER_ROWS) {
        let mut rows = text::SEPARATORS.into_iter().filter_map(|separator| {
            let cells = text::rows(line, separator).next()?.ok()?;
            Some(cells.iter().map(|cell| cell.trim().to_owned()).collect())
        });
        if let Some(header) = rows.find(is_header) {
            return Some(header);
        }
    }
    None
}

fn filled_cells(sheet: &Sheet, at: usize) -> impl Iterator<Item = &str> {
    sheet.rows.iter().map(move |(_, cells)| cells[at].as_str()).filter(|cell| !text::is_blank(cell))
}

/// A column like `timestamp`, if its times rise from near zero.
fn other_start(sheet: &Sheet) -> Option<usize> {
    let at = column(&sheet.header, LIKE_STARTS)?;
    let times_s: Vec<f64> = filled_cells(sheet, at).map(seconds).collect::<Option<_>>()?;
    ((0.0..MAX_FIRST_START_S).contains(times_s.first()?) && times_s.is_sorted()).then_some(at)
}

/// A column of a few values, if one is a role, or they come back under a heading like `name`.
fn other_speaker(sheet: &Sheet, said: usize) -> Option<usize> {
    let headed = column(&sheet.header, LIKE_SPEAKERS);
    (0..sheet.header.len()).filter(|&at| at != said).find(|&at| {
        let values: HashSet<&str> = filled_cells(sheet, at).collect();
        let come_back = headed == Some(at) && filled_cells(sheet, at).count() > values.len();
        (2..=MAX_SPEAKERS).contains(&values.len())
            && (come_back || values.iter().any(|value| is_role(value)))
    })
}

/// Turns milliseconds into seconds. A `stated` unit decides, or else the pace of the words.
pub fn settle_unit(turns: &mut [Turn], stated: &[String]) {
    let pace = |turn: &Turn| Some((turn.end? - turn.start?) / turn.word_count());
    let starts = turns.array_windows();
    let paces = starts.filter_map(|[turn, next]| {
        turn.end.is_none().then_some((next.start? - turn.start?) / turn.word_count())
    });
    // A turn without words has no pace.
    let paces = turns.iter().filter_map(pace).chain(paces).filter(|pace| pace.is_finite());

    let in_milliseconds = match stated.iter().find(|word| is_unit(word)) {
        Some(unit) => MILLISECONDS.contains(&unit.as_str()),
        None => median(paces) > MAX_SECONDS_A_WORD,
    };
    if in_milliseconds {
        for time in turns.iter_mut().flat_map(|turn| [&mut turn.start, &mut turn.end]).flatten() {
            *time /= 1e3;
        }
    }
}

/// The turns of a table; `None` if the text has no such header. Without a start, none has times.
pub fn read(content: &str, findings: &mut Vec<Finding>) -> Result<Option<Vec<Turn>>> {
    let Some(header) = find_header(content) else { return Ok(None) };
    let Some(said) = column(&header, TEXTS) else {
        return Err(Error::input("missing_column", "no column is headed `text` or `value`"));
    };
    let [start, end, duration, speaker] =
        [STARTS, ENDS, DURATIONS, SPEAKERS].map(|names| column(&header, names));

    let used = [Some(said), start, end, speaker].into_iter().flatten();
    let wanted: Vec<&str> = used.map(|at| header[at].as_str()).collect();
    let sheet = sheet::read(content.as_bytes(), &wanted, &[]).map_err(corrupt)?;
    let start = start.or_else(|| other_start(&sheet));
    let speaker = speaker.or_else(|| other_speaker(&sheet, said));

    let mut units = start.map(|at| words(&header[at])).unwrap_or_default();
    let mut turns = Vec::new();
    for (position, (line, cells)) in sheet.rows.iter().enumerate() {
        let cell = |column: Option<usize>| cells.get(column?).map(String::as_str);
        let filled = |column| cell(column).filter(|cell| !text::is_blank(cell));

        // A row of units has no digit in the place of its start.
        let is_word = |cell: &str| !cell.contains(char::is_numeric);
        let has_words = filled(Some(said)).is_some();
        if position == 0 && filled(start).map_or(start.is_some() && !has_words, is_word) {
            let stated = filled(start).map(words).unwrap_or_default();
            if has_words && !stated.iter().any(|word| is_unit(word)) {
                let message = format!("row {line} has no time, and is taken for a row of units");
                findings.push(Finding::warning("left_out", message));
            }
            units.extend(stated);
            continue;
        }

        let time = |column| {
            let not_a_time = || corrupt(format!("row {line} has a time that is not a number"));
            filled(column).map(|cell| seconds(cell).ok_or_else(not_a_time)).transpose()
        };
        let start_s = time(start)?;
        let end_s = match end {
            Some(_) => time(end)?,
            None => start_s.zip(time(duration)?).map(|(start_s, duration_s)| start_s + duration_s),
        };
        turns.push(Turn {
            start: start_s,
            end: end_s,
            text: cell(Some(said)).unwrap_or_default().to_owned(),
            speaker: cell(speaker).map(str::to_owned),
        });
    }

    settle_unit(&mut turns, &units);
    if start.is_some() {
        let lacks_time = |turn: &&Turn| turn.start.is_none() || end.is_some() && turn.end.is_none();
        findings.extend(missing_times(turns.iter().filter(lacks_time).count()));
    }
    Ok(Some(turns))
}
