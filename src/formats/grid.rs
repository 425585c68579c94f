//! A table of samples as text, whatever its separator, with the lines above it.

use super::binary::corrupt;
use super::thousands::Thousands;
use super::{limits, text};
use crate::base::error::{Error, Result};
use crate::recording::Finding;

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

/// A comma that has a digit on both sides may be a decimal mark, so it separates only where nothing else does.
pub fn separator(line: &str) -> u8 {
    let bare: String = line.trim().split('"').step_by(2).collect();
    let spaced = bare.contains(' ')
        && !bare.contains(", ")
        && !bare.contains(" ,")
        && bare.split_whitespace().all(|cell| text::number(cell).is_some());
    [b'\t', b';', b'|']
        .into_iter()
        .find(|&separator| bare.as_bytes().contains(&separator))
        .unwrap_or(if spaced { b' ' } else { b',' })
}

pub fn cells(line: &str, separator: u8) -> Vec<std::borrow::Cow<'_, str>> {
    match separator {
        b' ' => line.split_whitespace().map(Into::into).collect(),
        _ if line.contains('"') => text::rows(line, separator)
            .flatten()
            .flat_map(|row| Vec::from_iter(row.iter().map(|cell| cell.trim().to_owned().into())))
            .collect(),
        _ => line.split(char::from(separator)).map(|cell| cell.trim().into()).collect(),
    }
}

fn filled(line: &str, separator: u8) -> Vec<String> {
    let mut cells: Vec<String> = cells(line, separator).into_iter().map(Into::into).collect();
    while cells.pop_if(|last| last.is_empty()).is_some() {}
    cells
}

fn is_remark(line: &str) -> bool {
    let start = line.trim_start_matches(['"', ' ']);
    // A spreadsheet's error is a damaged sample.
    let is_error = ["#N/A", "#VALUE!", "#DIV/0!", "#NUM!", "#REF!", "#NAME?"]
        .iter()
        .any(|error| start.starts_with(error));
    start.starts_with(['#', '%']) && !is_error
        || line.trim_matches([' ', '\n', '\t', ',', ';', '|', '"']).is_empty()
}

impl<'a> Grid<'a> {
    pub fn find(content: &'a str) -> Result<Self> {
        let (mut start, mut above) = (0, Vec::new());
        for line in content.split_inclusive('\n').take(MAX_PREAMBLE) {
            let (separator, first) = (separator(line), filled(line, separator(line)));
            let numbers = first.iter().filter(|cell| text::number(cell).is_some()).count();
            // Without names, pandas heads its columns 0, 1, 2.
            let counted = above.is_empty()
                && first.len() > 2
                && first
                    .iter()
                    .filter(|cell| !cell.is_empty())
                    .zip(0..)
                    .all(|(cell, at)| *cell == at.to_string());
            if !is_remark(line)
                && !counted
                && 2 * numbers > first.iter().filter(|cell| !text::is_blank(cell)).count()
            {
                let (mut above, width) = (
                    Vec::from_iter(above.into_iter().map(|line| filled(line, separator))),
                    limits::channels(first.len())?,
                );
                let second_header = above.len() > 1 && above[above.len() - 2].len() >= width.max(2);
                let (units, headings) = (
                    above.pop_if(|_| second_header).unwrap_or_default(),
                    above.pop().unwrap_or_default(),
                );
                if headings.len() > 1 && headings.len() < width {
                    return Err(corrupt(format!(
                        "its header has {} cells and its first row {width}; are there decimal commas between commas?",
                        headings.len()
                    )));
                }
                let headings = if (width..=limits::CHANNELS).contains(&headings.len()) {
                    headings
                } else {
                    Vec::new()
                };
                return Ok(Self {
                    preamble: &content[..start],
                    headings,
                    units,
                    first,
                    separator,
                    body: &content[start..],
                });
            }
            start += line.len();
            above.extend((!is_remark(line)).then_some(line));
        }
        Err(Error::input(
            "unknown_format",
            format!(
                "it is of no known format, and has no row of numbers in its first {MAX_PREAMBLE} lines"
            ),
        ))
    }

    /// Whether each column has a number in one of the first rows.
    pub fn numeric(&self) -> Vec<bool> {
        let mut numeric = vec![false; self.headings.len().max(self.first.len())];
        for line in self.body.lines().filter(|line| !is_remark(line)).take(MAX_PREAMBLE) {
            numeric
                .iter_mut()
                .zip(cells(line, self.separator))
                .for_each(|(numeric, cell)| *numeric |= text::number(&cell).is_some());
        }
        numeric
    }

    /// Shows `visit` each row's line number and cells. It has at least `needed` of them.
    pub fn each(
        &self,
        needed: usize,
        findings: &mut Vec<Finding>,
        mut visit: impl FnMut(usize, &[std::borrow::Cow<str>]) -> Result<()>,
    ) -> Result<()> {
        let (lines, width) =
            (self.preamble.lines().count() + 1.., self.headings.len().max(self.first.len()));
        let mut marks = vec![Thousands::default(); needed];
        for (number, line) in
            lines.zip(self.body.split_inclusive('\n')).filter(|(_, line)| !is_remark(line))
        {
            let cells = cells(line, self.separator);
            if cells.len() < needed && !line.ends_with('\n') {
                findings.push(Finding::warning(
                    "truncated",
                    format!("the last line stops after {} cells, and is left out", cells.len()),
                ));
            } else if cells.len() < needed || cells.iter().skip(width).any(|cell| !cell.is_empty())
            {
                return Err(corrupt(format!(
                    "line {number} has {} cells, and others have {width}",
                    cells.len()
                )));
            } else if self.headings.is_empty()
                || !cells.iter().zip(&self.headings).all(|(cell, heading)| cell == heading)
            {
                marks.iter_mut().zip(&cells).for_each(|(marks, cell)| marks.see(cell, number));
                visit(number, &cells)?;
            }
        }
        (1..).zip(marks).try_for_each(|(cell, marks)| marks.refuse(format_args!("cell {cell}")))
    }
}

/// A cell's number; NaN where it is blank.
pub fn value(cell: &str, line: usize, column: usize) -> Result<f64> {
    let value = text::number(cell).or_else(|| text::is_blank(cell).then_some(f64::NAN));
    value.ok_or_else(|| corrupt(format!("line {line}: cell {} is not a number", column + 1)))
}
