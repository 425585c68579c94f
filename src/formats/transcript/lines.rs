//! Text whose lines carry their times: what Whisper prints, Audacity's labels, YouTube's SBV, and
//! typed interviews with a stamp before each turn.

use std::sync::LazyLock;

use regex::Regex;

use super::turn::{Turn, pattern, seconds};
use crate::recording::Finding;

const CLOCK: &str = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?";

/// The lines that begin a turn, in each style. The first style that fits a file is its own.
static STYLES: LazyLock<[Regex; 5]> = LazyLock::new(|| {
    let time = format!(r"(?:{CLOCK}|\d+[.,]\d+)");
    let name = r"(?<speaker>[^\d\s\[(][^:\[(]{0,40}?)";
    [
        format!(
            r"^[\[(]? *(?<start>{time})s? *(?:-->|->|-|–|,|\s) *(?<end>{time})s?(?: *[\])]:?|\s|$)"
        ),
        format!(r"^[\[(](?<start>{CLOCK})[\])]:?"),
        format!(r"^{name} *[\[(](?<start>{CLOCK})[\])] *(?::|$)"),
        // A time of day may begin a sentence, but it has no seconds, and words follow it.
        format!(r"^(?<start>\d+:\d\d(?::\d\d(?:[.,]\d+)?|[.,]\d+)|{CLOCK}$)(?:\s+-\s|\s|$)"),
        format!(r"^(?<speaker>\p{{Lu}}[\w.]*(?: [\p{{Lu}}\d][\w.]*){{0,3}})\s+(?<start>{CLOCK})$"),
    ]
    .map(|style| pattern(&style))
});

/// Stamps like `[00:01:23]` and `#00:01:23-4#`, which typists put among the words.
pub static INLINE_STAMP: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"[\[(]\d+:\d\d:\d\d([.,]\d+)?[\])]|\[\d+:\d\d\]|#[\d:]{5,}-\d#"));

fn filled(content: &str) -> impl Iterator<Item = &str> {
    content.lines().map(str::trim).filter(|line| !line.is_empty())
}

/// Whether most lines have two times and then words, unlike SRT, whose words are on other lines.
pub fn has_a_turn_a_line(content: &str) -> bool {
    let is_turn = |line: &&str| STYLES[0].find(line).is_some_and(|own| own.end() < line.len());
    2 * filled(content).filter(is_turn).count() > filled(content).count()
}

/// The turns, if at least a fifth of the lines begin one in the same style.
pub fn read(content: &str, findings: &mut Vec<Finding>) -> Option<Vec<Turn>> {
    let total = filled(content).count();
    let style = STYLES.iter().find(|style| {
        let count = filled(content).filter(|line| style.is_match(line)).count();
        count > 0 && (count == total || count >= 2 && 5 * count >= total)
    })?;

    let mut turns: Vec<Turn> = Vec::new();
    let mut above = 0;
    for line in filled(content) {
        if let Some(parts) = style.captures(line) {
            let time = |name| seconds(parts.name(name)?.as_str());
            turns.push(Turn {
                start: time("start"),
                end: time("end"),
                text: line[parts[0].len()..].trim().to_owned(),
                speaker: parts.name("speaker").map(|name| name.as_str().to_owned()),
            });
        } else if let Some(turn) = turns.last_mut() {
            turn.text.push('\n');
            turn.text.push_str(line);
        } else {
            above += 1;
        }
    }

    if above > 0 {
        let message = format!("the {above} lines above its first time stamp are left out");
        findings.push(Finding::warning("left_out", message));
    }
    Some(turns)
}

/// Warns if text that is read as plain words looks like times in a layout that is not known.
pub fn report_stamps(content: &str, findings: &mut Vec<Finding>) {
    static TIMES: LazyLock<Regex> = LazyLock::new(|| {
        pattern(r"\d:\d\d[:.,]\d|\d[.,]\d+[^\p{L}\d]+\d+[.,]\d|\d[\t,;|]\d+[\t,;|]")
    });

    let content = INLINE_STAMP.replace_all(content, "");
    let stamped = filled(&content).filter(|line| TIMES.is_match(line)).count();
    if stamped >= 2 && 5 * stamped >= filled(&content).count() {
        let message = format!(
            "{stamped} lines seem to have time stamps in a format that is not known, and these \
             count as words; save it as SRT, or as a table with `start`, `end` and `text`"
        );
        findings.push(Finding::warning("unknown_stamps", message));
    }
}
