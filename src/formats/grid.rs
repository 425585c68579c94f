//! A table of samples as text, whatever its separator, with the lines above it.

use std::borrow::Cow;

use super::binary::corrupt;
use super::thousands::Thousands;
use super::{limits, text};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, electrodes};

/// The first row of samples is among this many lines.
const MAX_PREAMBLE: usize = 200;

pub struct Grid<'a> {
    /// The lines above the samples, the headings' included.
    pub preamble: &'a str,
    /// Empty without a header.
    pub headings: Vec<String>,
    /// The cells of a row between the header and the samples.
    pub units: Vec<String>,
    /// The first row's cells.
    pub first: Vec<String>,
    separator: u8,
    body: &'a str,
}

/// What a line among the samples holds.
pub enum Row<'a> {
    /// Its number, and its cells.
    Cells(usize, &'a [Cow<'a, str>]),
    /// Cells without anything in them, which is how pandas writes missing samples.
    Empty,
    /// The headings once more, where two files were put together.
    Header,
}

/// A comma that has a digit on both sides may be a decimal mark, so it separates only where nothing
/// else does.
pub fn separator(line: &str) -> u8 {
    let unquoted: String = line.trim().split('"').step_by(2).collect();
    if let Some(separator) =
        [b'\t', b';', b'|'].into_iter().find(|separator| unquoted.as_bytes().contains(separator))
    {
        return separator;
    }

    let spaced = unquoted.contains(' ')
        && !unquoted.contains(", ")
        && !unquoted.contains(" ,")
        && unquoted.split_whitespace().all(|cell| text::number(cell).is_some());
    if spaced { b' ' } else { b',' }
}

/// A line's cells, trimmed. They are copied only where there are quotes.
pub fn cells(line: &str, separator: u8) -> Vec<Cow<'_, str>> {
    match separator {
        b' ' => line.split_whitespace().map(Into::into).collect(),
        _ if line.contains('"') => {
            let mut cells = Vec::new();
            for row in text::rows(line, separator).flatten() {
                cells.extend(row.iter().map(|cell| Cow::Owned(cell.trim().to_owned())));
            }
            cells
        }
        _ => line.split(char::from(separator)).map(|cell| cell.trim().into()).collect(),
    }
}

/// The cells up to the last that is not empty.
fn filled(line: &str, separator: u8) -> Vec<String> {
    let mut cells: Vec<String> = cells(line, separator).into_iter().map(Into::into).collect();
    while cells.pop_if(|last| last.is_empty()).is_some() {}
    cells
}

/// A comment, or a line with nothing in its cells.
pub fn is_remark(line: &str) -> bool {
    let start = line.trim_start_matches(['"', ' ']);
    // A spreadsheet's error is a damaged sample.
    let is_error = ["#N/A", "#VALUE!", "#DIV/0!", "#NUM!", "#REF!", "#NAME?"]
        .iter()
        .any(|error| start.starts_with(error));
    start.starts_with(['#', '%']) && !is_error
        || line.trim_matches([' ', '\n', '\t', ',', ';', '|', '"']).is_empty()
}

/// Whether a line has cells, and no value in any. A line with nothing at all has no cells.
fn is_missing(line: &str) -> bool {
    let mut cells = line.split(['\t', ',', ';', '|', '"', ' ']);
    !line.trim_matches([' ', '\n']).is_empty() && cells.all(text::is_blank)
}

/// Without names, pandas heads its columns 0, 1, 2.
fn counts_columns(cells: &[String]) -> bool {
    let filled = cells.iter().filter(|cell| !cell.is_empty());
    cells.len() > 2 && filled.zip(0..).all(|(cell, at)| *cell == at.to_string())
}

fn is_mostly_numbers(cells: &[String]) -> bool {
    let numbers = cells.iter().filter(|cell| text::number(cell).is_some()).count();
    2 * numbers > cells.iter().filter(|cell| !text::is_blank(cell)).count()
}

/// The headings and the units among the lines `above` a first row of `width` cells. Either may be
/// empty.
fn header(above: &[&str], separator: u8, width: usize) -> Result<(Vec<String>, Vec<String>)> {
    let mut above: Vec<_> = above.iter().map(|line| filled(line, separator)).collect();
    let has_units = above.last_chunk().is_some_and(|[upper, lower]| {
        // A title may have more cells than the header below it.
        let is_title = upper.len() > lower.len()
            && lower.len() >= width
            && lower.iter().any(|cell| electrodes::names_a_site(cell));
        upper.len() >= width.max(2) && !is_title
    });
    let units = above.pop_if(|_| has_units).unwrap_or_default();
    let mut headings = above.pop().unwrap_or_default();

    let count = headings.len();
    if count > 1 && count < width {
        return Err(corrupt(format!(
            "its header has {count} cells and its first row {width}; \
             are there decimal commas between commas?"
        )));
    }
    if !(width..=limits::CHANNELS).contains(&count) {
        headings.clear();
    }
    Ok((headings, units))
}

impl<'a> Grid<'a> {
    /// The samples begin at the first line that is mostly numbers, or at missing ones before it.
    pub fn find(content: &'a str) -> Result<Self> {
        let mut end = 0;
        let mut above = Vec::new();
        let mut missing: Vec<&str> = Vec::new();
        let mut other_lines = 0;
        for line in content.split_inclusive('\n') {
            let start = end;
            end += line.len();
            if is_missing(line) {
                missing.push(line);
                continue;
            }

            if !is_remark(line) {
                let separator = separator(line);
                let first = filled(line, separator);
                let is_header = above.is_empty() && counts_columns(&first);
                if !is_header && is_mostly_numbers(&first) {
                    let width = limits::channels(first.len())?;
                    let (headings, units) = header(&above, separator, width)?;

                    // One line without a word only sets the header apart.
                    if matches!(missing[..], [line] if !line.contains(char::is_alphabetic)) {
                        missing.clear();
                    }
                    let missing_bytes: usize = missing.iter().map(|line| line.len()).sum();
                    let (preamble, body) = content.split_at(start - missing_bytes);
                    return Ok(Self { preamble, headings, units, first, separator, body });
                }
                above.push(line);
            }

            missing.clear();
            other_lines += 1;
            if other_lines == MAX_PREAMBLE {
                break;
            }
        }

        let message = format!(
            "it is of no known format, and has no row of numbers in its first {MAX_PREAMBLE} lines"
        );
        Err(Error::input("unknown_format", message))
    }

    fn width(&self) -> usize {
        self.headings.len().max(self.first.len())
    }

    fn repeats_header(&self, cells: &[Cow<str>]) -> bool {
        !self.headings.is_empty()
            && cells.iter().zip(&self.headings).all(|(cell, heading)| cell == heading)
    }

    /// Whether each column has a number in one of the first rows.
    pub fn numeric(&self) -> Vec<bool> {
        let mut numeric = vec![false; self.width()];
        let rows = self.body.lines().filter(|line| !is_remark(line) && !is_missing(line));
        for line in rows.take(MAX_PREAMBLE) {
            for (numeric, cell) in numeric.iter_mut().zip(cells(line, self.separator)) {
                *numeric |= text::number(&cell).is_some();
            }
        }
        numeric
    }

    /// Shows `visit` each row. One with cells has at least `needed` of them. Empty rows after the
    /// last such one are what a spreadsheet leaves, and are not shown.
    pub fn each(
        &self,
        needed: usize,
        findings: &mut Vec<Finding>,
        mut visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let first_line = self.preamble.lines().count() + 1;
        let width = self.width();

        let mut marks = vec![Thousands::default(); needed];
        let mut empty_rows = 0;
        for (number, line) in (first_line..).zip(self.body.split_inclusive('\n')) {
            if is_remark(line) {
                let has_cells = is_missing(line) && cells(line, self.separator).len() >= needed;
                empty_rows += usize::from(has_cells);
                continue;
            }

            let cells = cells(line, self.separator);
            let count = cells.len();
            if count < needed && !line.ends_with('\n') {
                let message = format!("the last line stops after {count} cells, and is left out");
                findings.push(Finding::warning("truncated", message));
            } else if count < needed || cells.iter().skip(width).any(|cell| !cell.is_empty()) {
                let message = format!("line {number} has {count} cells, and others have {width}");
                return Err(corrupt(message));
            } else if self.repeats_header(&cells) {
                empty_rows = 0;
                visit(Row::Header)?;
            } else {
                for _ in 0..std::mem::take(&mut empty_rows) {
                    visit(Row::Empty)?;
                }
                for (marks, cell) in marks.iter_mut().zip(&cells) {
                    marks.see(cell, number);
                }
                visit(Row::Cells(number, &cells))?;
            }
        }

        for (cell, marks) in (1..).zip(marks) {
            marks.refuse(format_args!("cell {cell}"))?;
        }
        Ok(())
    }
}

/// A cell's number; NaN where it is blank.
pub fn value(cell: &str, line: usize, column: usize) -> Result<f64> {
    let value = text::number(cell).or_else(|| text::is_blank(cell).then_some(f64::NAN));
    value.ok_or_else(|| corrupt(format!("line {line}: cell {} is not a number", column + 1)))
}
