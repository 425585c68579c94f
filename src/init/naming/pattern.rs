//! A regular expression whose groups take given fields of every path. Each part of it is the
//! simplest one that does, as tried on all the paths.

use std::collections::BTreeSet;

use regex::Regex;

use super::fields::{Field, Kind};
use super::roles::Column;
use crate::catalog::ids::{is_number, tokens};

/// A field with more spellings than this has its letters matched as any letters.
const MAX_SPELLINGS: usize = 6;

/// A group of the pattern, and what it must take.
#[derive(Clone, Copy)]
pub struct Capture<'a> {
    pub name: &'static str,
    pub column: &'a Column<'a>,
}

fn escaped(text: &str) -> String {
    regex::escape(text).replace(r"\-", "-")
}

/// A field's text, with any digits in place of its own.
fn shape(text: &str, any_letters: bool) -> String {
    let mut shape = String::new();
    let mut end = 0;
    for token in tokens(text) {
        shape += &escaped(&text[end..token.start]);
        end = token.end;

        let token = &text[token];
        if is_number(token) {
            shape += r"\d+";
        } else if !any_letters {
            shape += token;
        } else if !shape.ends_with(r"\pL+") {
            shape += r"\pL+";
        }
    }
    shape
}

/// What takes each of a column's fields, and fields like them that may come later.
fn alternatives(column: &Column) -> String {
    for entity in ["sub-", "ses-", "task-"] {
        if column.fields().all(|field| field.text.starts_with(entity)) {
            return format!("{entity}[A-Za-z0-9]+");
        }
    }

    let shapes = |any_letters| -> BTreeSet<String> {
        column.fields().map(|field| shape(field.text, any_letters)).collect()
    };
    let are_names = column.fields().all(|field| field.kind == Kind::Word);
    let are_groups = column.fields().all(|field| field.kind == Kind::Group);
    let any_letters = are_names || (!are_groups && shapes(false).len() > MAX_SPELLINGS);

    // The first alternative that fits is taken, so `H` must come after `HC`.
    let mut shapes = Vec::from_iter(shapes(any_letters));
    shapes.sort_by_key(|shape| std::cmp::Reverse(shape.len()));
    shapes.join("|")
}

/// Patterns for the text that leads up to a field, the simplest first. `gaps` has it for each path.
fn leads(gaps: &[&str]) -> Vec<String> {
    let mut leads = Vec::new();
    if gaps.iter().all(|gap| *gap == gaps[0]) {
        leads.push(escaped(gaps[0]));
    }

    let folders = gaps[0].matches('/').count();
    let numbers = tokens(gaps[0]).into_iter().filter(|at| is_number(&gaps[0][at.clone()])).count();
    for lead in ["(?:.*/)?", ".*?", r"(?:.*?[\W_])??", r"(?:.*[\W_])?"] {
        leads.push(lead.to_owned());
    }
    leads.push(format!(r"(?:\D*\d+){{{numbers}}}\D*?"));
    for words in 0..8 {
        leads.push(format!(r"(?:[^/]*/){{{folders}}}[\W_]*(?:[^\W_]+[\W_]+){{{words}}}"));
    }
    leads
}

fn takes_all(pattern: &str, captures: &[Capture], paths: &[&str]) -> bool {
    let Ok(regex) = Regex::new(pattern) else { return false };
    paths.iter().enumerate().all(|(at, path)| {
        let Some(groups) = regex.captures(path) else { return false };
        captures.iter().all(|Capture { name, column }| {
            let span = column.cells[at].map(|field| field.span.clone());
            groups.name(name).map(|group| group.range()) == span
        })
    })
}

/// `None` if the fields are not in the same order in all paths, or nothing tried takes them all.
pub fn build(captures: &[Capture], paths: &[&str], ending: &str) -> Option<String> {
    let mut captures = captures.to_vec();
    captures.sort_by_key(|capture| capture.column.fields().next().map(|field| field.span.start));

    let mut pattern = "^".to_owned();
    let mut ends = vec![0; paths.len()];
    for (done, Capture { name, column }) in captures.iter().enumerate() {
        let mut gaps = Vec::new();
        for ((path, end), cell) in paths.iter().zip(&mut ends).zip(&column.cells) {
            let Field { span, .. } = (*cell)?;
            gaps.push(path.get(*end..span.start)?);
            *end = span.end;
        }

        let group = format!("(?<{name}>{})", alternatives(column));
        let mut longer = leads(&gaps).into_iter().map(|lead| format!("{pattern}{lead}{group}"));
        let fits = |own: &String| takes_all(&format!("{own}.*{ending}"), &captures[..=done], paths);
        pattern = longer.find(fits)?;
    }
    Some(format!("{pattern}.*{ending}"))
}
