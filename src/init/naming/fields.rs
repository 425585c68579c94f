//! A path as a row of fields: numbers and words, each with what it usually stands for.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use crate::catalog::ids::{self, Occasion, is_among, is_number};
use crate::init::groups;

/// A number after one of these is a person's.
const PERSON_WORDS: &str =
    "sub subj subject sbj participant patient proband person pid id pp vp pt";
/// So is a number after one of these, unless they stand for a part or a session.
const PERSON_LETTERS: &str = "p s";
/// These may count time points, visits, runs, weeks, days or sessions, and may begin an id.
const OCCASION_LETTERS: &str = "t v r w d s";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A number with the same word for a person in front of it in every path.
    Person,
    /// Any other number, with the letters that it has in front.
    Number,
    /// Words that say nothing known.
    Word,
    /// A diagnosis, or a word for controls.
    Group,
    Occasion(Occasion),
}

#[derive(Debug, Clone)]
pub struct Field<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// In the path.
    pub span: Range<usize>,
    /// Whether the name of a folder or file begins with it.
    pub begins_name: bool,
}

impl<'a> Field<'a> {
    /// The letters that it begins with, in lower case.
    pub fn prefix(&self) -> String {
        self.text.chars().take_while(|c| c.is_alphabetic()).collect::<String>().to_lowercase()
    }

    /// The digits that it ends with.
    pub fn digits(&self) -> &'a str {
        &self.text[self.text.trim_end_matches(|c: char| c.is_ascii_digit()).len()..]
    }

    pub fn has_person_word(&self) -> bool {
        is_among(&self.prefix(), PERSON_WORDS)
    }

    /// Like `T1`, which beside a person's id is a time point.
    pub fn may_count_occasions(&self) -> bool {
        self.kind != Kind::Word && is_among(&self.prefix(), OCCASION_LETTERS)
    }
}

/// What spans several tokens: a BIDS entity, a date with any time, or a denied diagnosis.
fn compound(rest: &str, follows_number: bool) -> Option<(Kind, usize)> {
    static COMPOUND: LazyLock<Regex> = LazyLock::new(|| {
        let day = r"(?:19|20)\d\d[-_.]?(?:0[1-9]|1[0-2])[-_.]?(?:0[1-9]|[12]\d|3[01])";
        let time = r"[ _T-](?:[01]\d|2[0-3])[-_.:]?[0-5]\d(?:[-_.:]?[0-5]\d)?";
        let pattern = format!(
            "^(?:(?<person>sub-[A-Za-z0-9]+)|(?<session>ses-[A-Za-z0-9]+)|\
             (?<task>task-[A-Za-z][A-Za-z0-9]*)|(?<group>(?i:{}))|(?<day>{day})(?<time>{time})?)\
             (?:$|[^0-9])",
            groups::DENIED
        );
        Regex::new(&pattern).expect("the pattern is valid")
    });

    let found = COMPOUND.captures(rest)?;
    // Before any number, what looks like a time may be the id.
    let time = found.name("time").filter(|_| follows_number);
    let kinds = [
        (found.name("person"), Kind::Number),
        (found.name("session"), Kind::Occasion(Occasion::Session)),
        (found.name("task"), Kind::Occasion(Occasion::Task)),
        (found.name("group"), Kind::Group),
        (time.or(found.name("day")), Kind::Occasion(Occasion::Date)),
    ];
    kinds.into_iter().find_map(|(part, kind)| Some((kind, part?.end())))
}

/// The field that begins with the first of these tokens, and where it ends.
fn simple(stem: &str, tokens: &[Range<usize>]) -> (Kind, usize) {
    let token = &tokens[0];
    let word = &stem[token.clone()];
    if is_number(word) {
        return (Kind::Number, token.end);
    }

    let named = Occasion::named_by(word).map(Kind::Occasion);
    let known = named.or_else(|| groups::meaning(word).map(|_| Kind::Group));
    if let Some(number) = tokens.get(1).filter(|next| is_number(&stem[(*next).clone()])) {
        let gap = &stem[token.end..number.start];
        let is_near = gap.len() <= 2 && !gap.contains('/');
        if let Some(occasion) = Occasion::counted_by(word).filter(|_| is_near) {
            return (Kind::Occasion(occasion), number.end);
        }

        let is_prefix = [PERSON_WORDS, PERSON_LETTERS, OCCASION_LETTERS]
            .iter()
            .any(|list| is_among(word, list));
        if known.is_none() && (gap.is_empty() || (is_near && is_prefix)) {
            return (Kind::Number, number.end);
        }
    }
    (known.unwrap_or(Kind::Word), token.end)
}

fn fields(stem: &str) -> Vec<Field<'_>> {
    let tokens = ids::tokens(stem);
    let mut rest = &tokens[..];
    let mut fields: Vec<Field> = Vec::new();
    while let Some(first) = rest.first() {
        let follows_number = fields.iter().any(|field| field.kind == Kind::Number);
        let (kind, end) = match compound(&stem[first.start..], follows_number) {
            Some((kind, length)) => (kind, first.start + length),
            None => simple(stem, rest),
        };
        rest = &rest[rest.partition_point(|token| token.start < end)..];

        // `eyes_open` and `healthy controls` are one field each.
        let goes_on = |last: &mut Field| {
            last.kind == kind
                && kind != Kind::Number
                && last.digits().is_empty()
                && !stem[last.span.end..first.start].contains('/')
        };
        let start = fields.pop_if(goes_on).map_or(first.start, |last| last.span.start);
        let begins_name = start == 0 || stem[..start].ends_with('/');
        fields.push(Field { kind, text: &stem[start..end], span: start..end, begins_name });
    }
    fields
}

/// Where the same word for a person stands before a number in every row, those are persons.
fn mark_persons(rows: &mut [Vec<Field>]) {
    for word in PERSON_WORDS.split(' ').chain(PERSON_LETTERS.split(' ')) {
        let has_word = |field: &Field| field.kind == Kind::Number && field.prefix() == word;
        if rows.iter().all(|row| row.iter().any(has_word)) {
            for field in rows.iter_mut().flatten().filter(|field| has_word(field)) {
                field.kind = Kind::Person;
            }
        }
    }
}

/// Where other rows have their group, a row without one has an unknown group's name.
fn mark_unknown_groups(rows: &mut [Vec<Field>]) {
    let group_at = |row: &[Field]| row.iter().rposition(|field| field.kind == Kind::Group);
    let Some(at) = rows.iter().filter_map(|row| group_at(row)).max() else { return };

    let can_be = |row: &Vec<Field>| {
        row.get(at).is_some_and(|field| [Kind::Group, Kind::Word].contains(&field.kind))
    };
    if rows.iter().all(can_be) {
        for row in rows {
            row[at].kind = Kind::Group;
        }
    }
}

/// The fields of each path, which is without its extension.
pub fn rows<'a>(stems: &[&'a str]) -> Vec<Vec<Field<'a>>> {
    let mut rows: Vec<Vec<Field>> = stems.iter().map(|stem| fields(stem)).collect();
    mark_persons(&mut rows);
    mark_unknown_groups(&mut rows);
    rows
}
