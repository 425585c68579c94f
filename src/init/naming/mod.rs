//! What paths say about subjects and labels. A naming finds the true people, or has a doubt that
//! names two files.
//!
//! `fields` cuts each path into numbers and words, `roles` finds the id among them and checks it
//! against the others, and `pattern` writes the source's `match`.

mod fields;
mod pattern;
mod roles;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use self::pattern::Capture;
use self::roles::{Column, Doubt, Roles};
use crate::catalog::ids;
use crate::formats::bids::names::Name;
use crate::formats::parts;

/// Numbers may repeat between the classes, so the class is part of the id.
const BY_CLASS: &str = "{label}-{id}";
const REMEDY: &str = "check which part of a path is the person's id, and correct `match`";
const GROUP_REMEDY: &str = "make the group `label` of `match` take the group's whole name";

#[derive(Default)]
pub struct Naming {
    /// The source's `match`.
    pub pattern: String,
    /// The source's `subject`.
    pub template: Option<&'static str>,
    /// Of each path.
    pub subjects: Vec<String>,
    /// Of each path, if the pattern has a group `label`.
    pub labels: Vec<String>,
    /// Why these subjects may not be the people.
    pub doubt: Option<String>,
}

/// In lower case, with any `.gz`.
pub fn extension(path: &str) -> String {
    let (_, stem, last) = parts(path);
    if last == "gz" { format!("{}.gz", parts(stem).2) } else { last }
}

fn stem(path: &str) -> &str {
    &path[..path.len().saturating_sub(extension(path).len() + 1)]
}

/// A pattern for the paths' extensions, as they are spelled.
fn ending_pattern(paths: &[&str]) -> String {
    let endings: BTreeSet<String> =
        paths.iter().map(|path| regex::escape(&path[stem(path).len()..])).collect();
    match Vec::from_iter(endings).as_slice() {
        [ending] => format!("{ending}$"),
        endings => format!("(?:{})$", endings.join("|")),
    }
}

fn texts(column: &Column) -> Vec<String> {
    column.fields().map(|field| field.text.to_owned()).collect()
}

/// Two ids like `sub-01a` and `sub-01b`, or `sub-01` and `sub-01b`, whose letter may count visits.
fn alike_but_for_a_letter(subjects: &[String]) -> Option<[&str; 2]> {
    let mut first_with = BTreeMap::new();
    subjects.iter().find_map(|subject| {
        let numbered = subject.strip_suffix(char::is_alphabetic).unwrap_or(subject);
        if !numbered.ends_with(|c: char| c.is_ascii_digit()) {
            return None;
        }

        let first = *first_with.entry(ids::key(numbered)).or_insert(subject);
        (ids::key(first) != ids::key(subject)).then_some([first.as_str(), subject])
    })
}

impl Naming {
    pub fn of_bids(paths: &[&str]) -> Self {
        let subject = |path: &&str| format!("sub-{}", Name::of(path).get("sub").unwrap_or(""));
        Self { subjects: paths.iter().map(subject).collect(), ..Self::default() }.checked()
    }

    pub fn of(paths: &[&str]) -> Self {
        let stems: Vec<&str> = paths.iter().map(|path| stem(path)).collect();
        let ending = ending_pattern(paths);

        let rows = fields::rows(&stems);
        let columns = roles::columns(&rows);
        let found = Roles::of(&columns).and_then(|roles| Self::by(&roles, paths, &ending));

        let doubt = format!(
            "no part of the paths is plainly an id, so each file counts as a person; {REMEDY}"
        );
        let naming = found.unwrap_or_else(|| Self {
            pattern: format!("^(?<subject>(?s:.)*){ending}"),
            subjects: stems.iter().map(|&stem| stem.to_owned()).collect(),
            doubt: (paths.len() > 1).then_some(doubt),
            ..Self::default()
        });
        naming.checked()
    }

    /// `None` if no pattern takes these fields.
    fn by(roles: &Roles, paths: &[&str], ending: &str) -> Option<Self> {
        let name = if roles.id_has_label { "id" } else { "subject" };
        let mut captures = vec![Capture { name, column: roles.id }];
        captures.extend(roles.label.map(|column| Capture { name: "label", column }));
        let mut pattern = pattern::build(&captures, paths, ending)?;

        for (name, column) in [("session", roles.session), ("task", roles.task)] {
            let Some(column) = column else { continue };
            captures.push(Capture { name, column });
            match pattern::build(&captures, paths, ending) {
                Some(longer) => pattern = longer,
                None => captures.truncate(captures.len() - 1),
            }
        }

        let labels = roles.label.map(texts).unwrap_or_default();
        let mut subjects = texts(roles.id);
        if roles.id_has_label {
            subjects =
                labels.iter().zip(subjects).map(|(label, id)| format!("{label}-{id}")).collect();
        }

        let doubt = roles.doubt.as_ref().map(|doubt| {
            let ([first, second], verdict, remedy) = match doubt {
                Doubt::TakenForOne(pair) => (pair, "one person's, but may be two people's", REMEDY),
                Doubt::TakenForTwo(pair) => (pair, "two people's, but may be one person's", REMEDY),
                Doubt::SameLabel(pair) => {
                    (pair, "one group's, but may be two groups'", GROUP_REMEDY)
                }
            };
            format!("`{}` and `{}` count as {verdict}; {remedy}", paths[*first], paths[*second])
        });
        let template = roles.id_has_label.then_some(BY_CLASS);
        Some(Self { pattern, template, subjects, labels, doubt })
    }

    /// With a doubt if two subjects are so alike that they may be one person.
    fn checked(mut self) -> Self {
        let alike = ids::alike_but_for_occasion(self.subjects.iter().map(String::as_str));
        let alike = alike.first().copied().or_else(|| alike_but_for_a_letter(&self.subjects));
        let doubt = alike.map(|[first, second]| {
            format!("`{first}` and `{second}` count as two people, but may be one person; {REMEDY}")
        });
        self.doubt = self.doubt.or(doubt);
        self
    }

    /// Each person's id, as ids are compared.
    pub fn people(&self) -> BTreeSet<String> {
        self.subjects.iter().map(|subject| ids::key(subject)).collect()
    }
}
