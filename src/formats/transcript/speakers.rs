//! Who speaks: names that stand before the words, and the choice of one speaker's turns. Speakers
//! may go by their names, so no message quotes one from the file.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::LazyLock;

use regex::Regex;

use super::turn::{Turn, pattern};
use crate::base::error::{Error, Result};
use crate::formats::text;
use crate::recording::Finding;

/// Whose turns are kept unless the source names someone.
const PARTICIPANT: &str = "Participant";

/// Those who ask. Ellie is DAIC-WOZ's interviewer.
const ASKING: &str = "ellie|interviewer|therapist|doctor|clinician|experimenter|researcher|\
                      examiner|moderator|counsell?or|psychiatrist|psychologist|医生|访谈者";
const ANSWERING: &str =
    "participant|patient|subject|client|interviewee|respondent|speaker|spk|患者|被试|受访者";

/// A pattern for a role in any case, such as `Interviewer` or `SPEAKER_01`.
pub fn role_pattern() -> String {
    format!(r"(?i:(?:{ASKING}|{ANSWERING})(?:[ _]?\d+| [a-z])?)")
}

static ASKS: LazyLock<Regex> = LazyLock::new(|| pattern(&format!(r"^({ASKING})[ _]?\d*$")));
static ROLE: LazyLock<Regex> = LazyLock::new(|| pattern(&format!("^{}$", role_pattern())));

/// What may be a name at the start of a line: before a colon or a tab, or in brackets. A remark in
/// brackets may follow it. Only a role counts before a dash.
static LABEL: LazyLock<Regex> = LazyLock::new(|| {
    let name = r"\p{L}[\w.'-]*(?: [\w.'-]+){0,3}";
    let plain = format!(r"[\[(*]*(?<plain>{name})[\])*]*(?: \([^()]*\))? ?(?::\**(?:\s|$)|：|\t)");
    let bare = format!(r"[\[(<](?<bare>{name})[\])>]|(?<tight>{name}):|(?<alone>{name})$");
    let dashed = format!(r"(?<dashed>{}) +[-–—] ", role_pattern());
    pattern(&format!(r"^[-–>\s]*(?:{dashed}|{plain}|{bare})"))
});

/// A speaker's name as it is compared.
fn plain(speaker: &str) -> String {
    text::fold(speaker.trim_end_matches(['.', ':', ' ']).trim_matches(['[', ']']))
}

pub fn is_role(speaker: &str) -> bool {
    ROLE.is_match(&plain(speaker))
}

/// What stands at the start of a line, and may be its speaker.
struct Label<'a> {
    name: &'a str,
    /// Whether it is written as only a speaker is, unlike `[laughs]` or the start of a link.
    is_clear: bool,
    words: &'a str,
}

impl<'a> Label<'a> {
    fn of(line: &'a str) -> Option<Self> {
        let parts = LABEL.captures(line)?;
        let styles = ["dashed", "plain", "bare", "tight", "alone"];
        let name = styles.into_iter().find_map(|style| parts.name(style))?;
        let is_clear = parts.name("plain").is_some();
        Some(Self { name: name.as_str(), is_clear, words: &line[parts[0].len()..] })
    }

    fn is_like_a_name(&self) -> bool {
        self.is_clear && !self.name.split(' ').any(|word| word.starts_with(char::is_lowercase))
    }
}

/// Whether each turn has a line above its words, and the same few come back. So Teams writes names.
fn have_a_line_for_the_name(turns: &[Turn]) -> bool {
    let firsts = turns.iter().map(|turn| Some(turn.text.trim().split_once('\n')?.0));
    let Some(firsts) = firsts.collect::<Option<HashSet<&str>>>() else { return false };

    let is_name = |line: &&str| line.split(' ').count() <= 5 && !line.contains([':', '：']);
    turns.len() > 2 && 2 * firsts.len() <= turns.len() && firsts.iter().all(is_name)
}

/// The labels that are speakers; none if the text names no one. It does if a label is a role or is
/// `wanted`, or if labels come back and stand before most lines, as no turn of phrase does.
fn speakers(turns: &[Turn], wanted: &str, findings: &mut Vec<Finding>) -> HashSet<String> {
    let is_role = |name: &String| name == wanted || ROLE.is_match(name);
    let lines = turns.iter().flat_map(|turn| turn.text.lines()).map(str::trim);
    let lines: Vec<&str> = lines.filter(|line| !line.is_empty()).collect();

    let mut counts: HashMap<String, usize> = HashMap::new();
    let mut names = HashSet::new();
    let mut alone = HashSet::new();
    for label in lines.iter().filter_map(|line| Label::of(line)) {
        let name = plain(label.name);
        if !label.is_clear && label.words.is_empty() {
            alone.insert(name.clone());
        } else if label.is_like_a_name() || is_role(&name) {
            names.insert(name.clone());
        }
        if label.is_clear {
            *counts.entry(name).or_default() += 1;
        }
    }

    // One role that is alone on its line may be all that someone said.
    alone.retain(is_role);
    if alone.len() > 1 && alone.contains(wanted) {
        names.extend(alone);
    }
    names.extend(counts.iter().filter(|(_, count)| **count > 1).map(|(name, _)| name.clone()));

    let labelled: usize = names.iter().filter_map(|name| counts.get(name)).sum();
    let come_back = labelled > names.len();
    let is_dialogue = come_back && (2 * labelled > lines.len() || names.len() > 1 && labelled > 3);
    if is_dialogue || names.iter().any(is_role) {
        return names;
    }

    if names.len() > 1 && 2 * labelled > lines.len() {
        let message = "its lines may begin with their speakers, and all are read as words; \
                       if they do, set the source's `speaker`";
        findings.push(Finding::warning("unknown_speaker", message));
    }
    HashSet::new()
}

/// Shares the time of `whole` among its parts, by their words.
fn share_time(whole: &Turn, parts: &mut [Turn]) {
    let Some((start, end)) = whole.start.zip(whole.end) else { return };
    let total: f64 = parts.iter().map(Turn::word_count).sum();

    let mut words = 0.0;
    for part in &mut *parts {
        part.start = Some(start + (end - start) * words / total.max(1.0));
        words += part.word_count();
        part.end = Some(start + (end - start) * words / total.max(1.0));
    }
    if let Some(last) = parts.last_mut() {
        last.end = whole.end;
    }
}

/// Takes the speakers from the words, unless the format has given them. A line without one goes on
/// from the line before.
pub fn name(mut turns: Vec<Turn>, wanted: Option<&str>, findings: &mut Vec<Finding>) -> Vec<Turn> {
    if turns.iter().any(|turn| turn.speaker.is_some()) {
        return turns;
    }
    let speakers = speakers(&turns, &plain(wanted.unwrap_or(PARTICIPANT)), findings);
    if speakers.is_empty() {
        if have_a_line_for_the_name(&turns) {
            for turn in &mut turns {
                let Some((name, words)) = turn.text.trim().split_once('\n') else { continue };
                turn.speaker = Some(name.to_owned());
                turn.text = words.to_owned();
            }
        }
        return turns;
    }

    let mut named = Vec::new();
    let mut speaker = None;
    for turn in turns {
        let mut parts: Vec<Turn> = Vec::new();
        for line in turn.text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let label = Label::of(line).filter(|label| speakers.contains(&plain(label.name)));
            if let Some(label) = &label {
                speaker = Some(label.name.to_owned());
            }

            let words = label.map_or(line, |label| label.words);
            match parts.last_mut() {
                Some(part) if part.speaker == speaker => part.text.extend([" ", words]),
                _ => parts.push(Turn {
                    text: words.to_owned(),
                    speaker: speaker.clone(),
                    ..Turn::default()
                }),
            }
        }
        share_time(&turn, &mut parts);
        named.extend(parts);
    }
    named
}

/// Keeps one speaker's turns, where turns name their speakers. Returns how many it leaves out.
pub fn select(
    turns: &mut Vec<Turn>,
    wanted: Option<&str>,
    findings: &mut Vec<Finding>,
) -> Result<usize> {
    let name = |turn: &Turn| turn.speaker.as_deref().map(plain);
    let speakers: BTreeSet<String> = turns.iter().filter_map(name).collect();
    let kept = plain(wanted.unwrap_or(PARTICIPANT));

    if speakers.contains(&kept) {
        // What stands above the first speaker is a title.
        let is_unnamed = |turn: &&Turn| name(turn).is_none_or(|name| name.is_empty());
        let unnamed = turns.iter().skip_while(is_unnamed).filter(is_unnamed);
        let unnamed = unnamed.filter(|turn| turn.word_count() > 0.0).count();
        if unnamed > 0 {
            let message = format!("{unnamed} turns name no speaker, and are left out");
            findings.push(Finding::warning("unknown_speaker", message));
        }

        let before = turns.len();
        turns.retain(|turn| name(turn).as_ref() == Some(&kept));
        return Ok(before - turns.len());
    }

    if speakers.is_empty() {
        if let Some(wanted) = wanted {
            let message =
                format!("it names no speakers, so all its words are taken for those of `{wanted}`");
            findings.push(Finding::warning("unknown_speaker", message));
        }
        return Ok(0);
    }
    if speakers.len() == 1 && wanted.is_none() && !speakers.iter().any(|own| ASKS.is_match(own)) {
        return Ok(0);
    }

    let why = format!(
        "none of its {} speakers is `{}`; set the source's `speaker`",
        speakers.len(),
        wanted.unwrap_or(PARTICIPANT)
    );
    Err(Error::input("unknown_speaker", why))
}

/// The finding that the words which are kept still have the label of someone who asks, if they do.
pub fn left_in(turns: &[Turn]) -> Option<Finding> {
    static ASKING_LABEL: LazyLock<Regex> =
        LazyLock::new(|| pattern(&format!(r"(?i)\binterviewer\b|\b({ASKING})[ _]?\d* ?[:：]")));

    let labels = turns.iter().flat_map(|turn| ASKING_LABEL.find_iter(&turn.text));
    let count = labels.filter(|label| !label.as_str().starts_with(char::is_lowercase)).count();
    let message = format!(
        "an interviewer seems to speak {count} times among the words that are kept; \
         begin each turn on a new line, with its speaker and a colon"
    );
    (count > 0).then(|| Finding::warning("unknown_speaker", message))
}
