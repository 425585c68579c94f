//! When two subject ids are one person's, and when they may be.
//!
//! Ids that differ only in spelling have one [`key`]. Ids that differ only in a word for a visit or
//! a condition stay apart, but [`alike_but_for_occasion`] finds them.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::formats::text;

/// Words for when a person came.
const SESSIONS: &str = "pre post before after baseline base bl followup follow up fu retest \
                        pretest posttest morning evening";
/// Words for what a person did.
const TASKS: &str = "ec eo eyes eye open opened closed close eyesopen eyesclosed rest resting \
                     restingstate state still task erp oddball interview reading speech";
/// Words that count a person's visits, and words that count the files of a visit.
const VISIT_COUNTERS: &str =
    "ses sess session visit day week wk month night wave time timepoint tp";
const FILE_COUNTERS: &str = "run block trial take part rec recording segment seg";

/// What tells one person's recordings apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Occasion {
    Session,
    Task,
    Run,
    Date,
}

/// Whether a word, in any case, is in a list that spaces separate.
pub fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|listed| listed.eq_ignore_ascii_case(word))
}

impl Occasion {
    /// Of a word like `post` or `EC`.
    pub fn named_by(word: &str) -> Option<Self> {
        let lists = [(SESSIONS, Self::Session), (TASKS, Self::Task)];
        lists.into_iter().find(|(list, _)| is_among(word, list)).map(|(_, occasion)| occasion)
    }

    /// Of a word that a number follows, like `visit`.
    pub fn counted_by(word: &str) -> Option<Self> {
        let lists = [(VISIT_COUNTERS, Self::Session), (FILE_COUNTERS, Self::Run)];
        lists.into_iter().find(|(list, _)| is_among(word, list)).map(|(_, occasion)| occasion)
    }
}

pub fn is_number(token: &str) -> bool {
    token.starts_with(|c: char| c.is_ascii_digit())
}

/// Where a name has its runs of letters and of digits. A capital after a small letter begins one.
pub fn tokens(name: &str) -> Vec<Range<usize>> {
    let mut tokens: Vec<Range<usize>> = Vec::new();
    let mut before = ' ';
    for (at, c) in name.char_indices() {
        let goes_on = before.is_alphanumeric()
            && before.is_ascii_digit() == c.is_ascii_digit()
            && !(before.is_lowercase() && c.is_uppercase());
        match tokens.last_mut() {
            _ if !c.is_alphanumeric() => {}
            Some(last) if goes_on => last.end = at + c.len_utf8(),
            _ => tokens.push(at..at + c.len_utf8()),
        }
        before = c;
    }
    tokens
}

/// The spelling under which ids are compared. It has no case, no leading zeros, no separators and
/// no `sub` in front: `sub-001`, `Sub_1` and a spreadsheet's `1.0` all give `1`.
pub fn key(id: &str) -> String {
    let folded = text::fold(id);
    let bare = match folded.split_once(['.', ',']) {
        Some((whole, "0" | "00")) if whole.bytes().all(|byte| byte.is_ascii_digit()) => whole,
        _ => &folded,
    };

    let mut parts = Vec::new();
    let mut end = 0;
    for token in tokens(bare) {
        // Any other sign, like the plus of `A+1`, may tell people apart.
        parts.push(bare[end..token.start].trim_matches([' ', '_', '-', '.', '/']));
        end = token.end;

        let digits_or_letters = bare[token].trim_start_matches('0');
        parts.push(if digits_or_letters.is_empty() { "0" } else { digits_or_letters });
    }
    parts.push(bare[end..].trim_matches([' ', '_', '.']));
    parts.retain(|part| !part.is_empty());

    match &parts[..] {
        ["sub", rest @ ..] if !rest.is_empty() => rest.join(" "),
        _ => parts.join(" "),
    }
}

/// The spelling under which visits are compared: `ses-02`, `Visit 2` and `V2` all give `2`.
pub fn visit_key(visit: &str) -> String {
    let key = key(visit);
    let words = key.split(' ').collect::<Vec<_>>();
    match words[..] {
        ["ses" | "sess" | "session" | "visit" | "v", ref rest @ ..] if !rest.is_empty() => {
            rest.join(" ")
        }
        _ => key.clone(),
    }
}

/// An id's words and numbers, but those for occasions. `T1` is one only beside another number.
fn without_occasions(id: &str) -> Vec<&str> {
    let words: Vec<&str> = tokens(id).into_iter().map(|token| &id[token]).collect();
    let numbers = words.iter().filter(|word| is_number(word)).count();

    let mut kept = Vec::new();
    let mut words = words.into_iter().peekable();
    while let Some(word) = words.next() {
        let is_short = numbers > 1
            && is_among(word, "t v")
            && words.peek().is_some_and(|number| number.len() == 1);
        let counts = is_short || Occasion::counted_by(word).is_some();
        let is_counter = counts && words.next_if(|next| is_number(next)).is_some();
        if !is_counter && Occasion::named_by(word).is_none() {
            kept.push(word);
        }
    }
    kept
}

/// Pairs of ids like `P01_pre` and `P01_post`, one for each person that they may stand for.
pub fn alike_but_for_occasion<'a>(ids: impl IntoIterator<Item = &'a str>) -> Vec<[&'a str; 2]> {
    let mut by_rest: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for id in ids {
        by_rest.entry(key(&without_occasions(id).join(" "))).or_default().push(id);
    }
    by_rest.remove("");

    let pair = |alike: Vec<&'a str>| {
        let differs = |other: &&&str| key(other) != key(alike[0]);
        // `A+1` and `A-1` differ, and not by an occasion.
        let has_occasion = |id: &&str| without_occasions(id).len() < tokens(id).len();
        let other = alike.iter().find(differs).filter(|_| alike.iter().any(has_occasion))?;
        Some([alike[0], *other])
    };
    by_rest.into_values().filter_map(pair).collect()
}

/// The groups of ids that may each be one person's visits: those that are alike but for an occasion,
/// or else but for a last digit or letter, like `P01_1` and `P01_2`. The second could also be sites
/// and their people, so it counts only where there are more groups than any has members.
pub fn possible_visits<'a>(ids: impl Iterator<Item = &'a str> + Clone) -> Vec<Vec<&'a str>> {
    let groups = |stem: &dyn Fn(&str) -> Option<String>| {
        let mut groups: BTreeMap<String, BTreeMap<String, &'a str>> = BTreeMap::new();
        for id in ids.clone() {
            if let Some(stem) = stem(id).filter(|stem| !stem.is_empty()) {
                groups.entry(stem).or_default().insert(key(id), id);
            }
        }
        let several = groups.into_values().filter(|group| group.len() > 1);
        several.map(|group| group.into_values().collect()).collect::<Vec<Vec<&str>>>()
    };

    let mut by_occasion = groups(&|id| Some(key(&without_occasions(id).join(" "))));
    by_occasion
        .retain(|group| group.iter().any(|id| without_occasions(id).len() < tokens(id).len()));
    if !by_occasion.is_empty() {
        return by_occasion;
    }

    let by_ending = groups(&|id| {
        let last = tokens(id).pop()?;
        let stem = &id[..last.start];
        let is_counter = id[last].trim_start_matches('0').len() <= 1;
        (is_counter && stem.contains(|c: char| c.is_ascii_digit())).then(|| key(stem))
    });
    let largest = by_ending.iter().map(Vec::len).max().unwrap_or(0);
    let members: usize = by_ending.iter().map(Vec::len).sum();
    if by_ending.len() > largest && 2 * members > ids.count() { by_ending } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_id_meet_and_other_ids_do_not() {
        for spellings in [
            &["sub-001", "sub-1", "SUB_01", "sub01", "1", "001", "1.0", "１"][..],
            &["MDD S1", "mdd-s01", "MDD_S_1", "MDD/S1"],
        ] {
            assert!(spellings.iter().all(|id| key(id) == key(spellings[0])), "{spellings:?}");
        }

        let ids =
            ["1", "10", "0", "1-1", "11", "1.10", "1a", "a1", "a+1", "a1+", "a1-", "sub", "-"];
        let keys: std::collections::BTreeSet<String> = ids.map(key).into();
        assert_eq!(keys.len(), ids.len(), "{keys:?}");
    }

    #[test]
    fn numbered_visits_are_found_and_the_people_of_sites_are_not() {
        let groups = |stems: usize, endings: &[&str]| {
            let ids =
                (0..stems).flat_map(|stem| endings.iter().map(move |end| format!("P{stem}{end}")));
            possible_visits(ids.collect::<Vec<_>>().iter().map(String::as_str)).len()
        };
        for endings in [["_pre", "_post"], ["_1", "_2"], ["a", "b"], ["-v1", "-v2"]] {
            assert_eq!(groups(5, &endings), 5, "{endings:?}");
        }
        assert_eq!(groups(3, &["_1", "_2", "_3", "_4"]), 0);
        assert_eq!(groups(30, &[""]), 0);
        assert_eq!([visit_key("ses-02"), visit_key("Visit 2"), visit_key("V2")], ["2"; 3]);
    }

    #[test]
    fn ids_that_differ_by_a_visit_or_a_condition_are_found() {
        for pair in [
            ["P01_pre", "P01_post"],
            ["eyes_open/P1", "eyes_closed/P01"],
            ["T1_P01", "T2_P01"],
            ["07", "07 Visit 2"],
            ["annaEC", "annaEO"],
        ] {
            assert_eq!(alike_but_for_occasion(pair), [pair]);
        }

        for pair in [["P01_pre", "P02_post"], ["T1", "T2"], ["P1", "P01"], ["A+1", "A-1"]] {
            assert!(alike_but_for_occasion(pair).is_empty(), "{pair:?}");
        }
    }
}
