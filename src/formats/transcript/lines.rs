//! Text whose lines carry their times: what Whisper prints, Audacity's labels, YouTube's SBV, and
//! typed interviews with a stamp before each turn.

use std::sync::LazyLock;

use regex::Regex;

use super::speakers::role_pattern;
use super::turn::{Turn, pattern, seconds};
use crate::recording::Finding;

const CLOCK: &str = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?";

/// The lines that begin a turn, in each style. The first style that fits a file is its own.
static STYLES: LazyLock<[Regex; 6]> = LazyLock::new(|| {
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
        format!(r"^(?<role>{}) +[\[(]?(?<start>{CLOCK})[\]):]\s", role_pattern()),
    ]
    .map(|style| pattern(&style))
});

/// Minutes and seconds before the words, or else a time of day that begins a sentence.
static SHORT_STAMP: LazyLock<Regex> =
    LazyLock::new(|| pattern(&format!(r"^(?<start>{CLOCK})(?:\s+-\s|\s)")));

/// Stamps like `[00:01:23]` and `#00:01:23-4#`, which typists put among the words, and the tokens
/// that Whisper puts there.
pub static INLINE_STAMP: LazyLock<Regex> = LazyLock::new(|| {
    let typed = r"[\[({<]\d+:\d\d:\d\d([.,]\d+)?[\])}>]|\[\d+:\d\d\]|#[\d:]{5,}-\d#";
    let unheard = format!(r"(?i:[\[(](inaudible|unintelligible|unclear|crosstalk) {CLOCK}[\])])");
    let tokens = r"<\|[\w.]+\|>|\[(BLANK_AUDIO|SPEAKER_TURN|_BEG_|_TT_\d+)\]";
    pattern(&format!("{typed}|{unheard}|{tokens}"))
});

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
    // Stamps begin near zero, and times of day seldom do.
    let first_short = filled(content).find_map(|line| seconds(SHORT_STAMP.find(line)?.as_str()));
    let short = first_short.is_some_and(|start_s| start_s < 60.0 && total > 1);
    let style = STYLES.iter().chain(short.then_some(&*SHORT_STAMP)).find(|style| {
        let count = filled(content).filter(|line| style.is_match(line)).count();
        count > 0 && (count == total || count >= 2 && 5 * count >= total)
    })?;

    let mut turns: Vec<Turn> = Vec::new();
    let mut above = 0;
    for line in filled(content) {
        if let Some(parts) = style.captures(line) {
            let time = |name| seconds(parts.name(name)?.as_str());
            let words = line[parts[0].len()..].trim();
            turns.push(Turn {
                start: time("start"),
                end: time("end"),
                // A role stays a label, since not every turn may have a stamp.
                text: match parts.name("role") {
                    Some(role) => format!("{}: {words}", role.as_str()),
                    None => words.to_owned(),
                },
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

/// The text without the numbers of its lines, if all have one and each is the next.
pub fn unnumbered(content: &str) -> Option<String> {
    let mut numbers = Vec::new();
    let mut plain = String::new();
    for line in filled(content) {
        let (number, words) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        numbers.push(i64::from(number.trim_end_matches(['.', ')']).parse::<u32>().ok()?));
        plain.extend([words, "\n"]);
    }

    let counts = numbers.array_windows().all(|[number, next]| next - number == 1);
    (numbers.len() > 2 && counts).then_some(plain)
}

/// Warns if text that is read as plain words looks like times in a layout that is not known.
pub fn report_stamps(content: &str, findings: &mut Vec<Finding>) {
    static TIMES: LazyLock<Regex> = LazyLock::new(|| {
        pattern(r"\d:\d\d[:.,]\d|\d[.,]\d+[^\p{L}\d]+\d+[.,]\d|\d[\t,;|]\d+[\t,;|]|^\d+ +\d+ ")
    });

    let content = INLINE_STAMP.replace_all(content, "");
    let total = filled(&content).count();
    let count = |times: &Regex| filled(&content).filter(|line| times.is_match(line)).count();
    let short = Some(count(&SHORT_STAMP)).filter(|short| 2 * short > total);
    let stamped = count(&TIMES).max(short.unwrap_or(0));
    if stamped >= 2 && 5 * stamped >= total {
        let message = format!(
            "{stamped} lines seem to have time stamps in a format that is not known, and these \
             count as words; save it as SRT, or as a table with `start`, `end` and `text`"
        );
        findings.push(Finding::warning("unknown_stamps", message));
    }
}
