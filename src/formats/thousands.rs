//! Tells a column with thousands separators from one with decimal marks, which `1,004` alone does
//! not.

use super::binary::corrupt;
use super::text;
use crate::base::error::Result;

/// What a column's cells have shown so far.
#[derive(Clone, Default)]
pub struct Thousands {
    /// The first whole number of three digits. One alone may be a code for "missing".
    hundreds: Option<String>,
    /// Whether there was another one.
    other_hundreds: bool,
    first_marked_line: Option<usize>,
    /// Whether a mark stood where no separator can.
    decimal: bool,
}

impl Thousands {
    pub fn see(&mut self, cell: &str, line: usize) {
        if self.decimal {
            return;
        }

        let has = |digits: &str, counts: &[usize]| {
            counts.contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit())
        };

        let cell = cell.trim().trim_start_matches('-');
        match cell.split_once(['.', ',']) {
            None if has(cell, &[3]) => {
                self.other_hundreds |= self.hundreds.get_or_insert_with(|| cell.to_owned()) != cell
            }
            None => {}
            Some((before, after))
                if has(before, &[1, 2, 3]) && before != "0" && has(after, &[3]) =>
            {
                self.first_marked_line.get_or_insert(line);
            }
            Some(_) => self.decimal = text::number(cell).is_some(),
        }
    }

    /// `cell` says where in its line the column is.
    pub fn refuse(&self, cell: impl std::fmt::Display) -> Result<()> {
        if let Some(line) = self.first_marked_line
            && self.other_hundreds
            && !self.decimal
        {
            return Err(corrupt(format!(
                "line {line}: {cell} seems to have a thousands separator; \
                 save the numbers without any"
            )));
        }
        Ok(())
    }
}
