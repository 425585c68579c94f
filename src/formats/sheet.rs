//! Participants sheets: delimited text or a workbook, with the header found under any title rows.

use std::collections::BTreeMap;

use calamine::Reader;

use super::{limits, text};
use crate::error::{Error, Result, suggest};

/// The header is among this many rows.
const HEADER_ROWS: usize = 50;

pub struct Sheet {
    pub header: Vec<String>,
    /// The positions of the columns that were asked for.
    pub columns: Vec<usize>,
    /// Each row's number in the file, and its trimmed cells: as many as the header has.
    pub rows: Vec<(usize, Vec<String>)>,
}

type Grid = Vec<(usize, Vec<String>)>;

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::failed(format!("the workbook cannot be read: {error}"))
}

/// Reads cell by cell, since one stray cell in a far corner would make a whole range of billions.
fn filled_rows(mut workbook: calamine::Xlsx<std::io::Cursor<&[u8]>>) -> Result<Vec<Grid>, calamine::XlsxError> {
    let mut grids = Vec::new();
    for name in workbook.sheet_names() {
        let (Ok(mut cells), mut rows) = (workbook.worksheet_cells_reader(&name), BTreeMap::<usize, Vec<String>>::new()) else {
            continue;
        };
        while let Some(cell) = cells.next_cell()? {
            let ((row, column), value) = (cell.get_position(), calamine::Data::from(cell.get_value().clone()).to_string());
            if !value.trim().is_empty() && (column as usize) < limits::CHANNELS {
                let own = rows.entry(row as usize + 1).or_default();
                own.resize(own.len().max(column as usize + 1), String::new());
                own[column as usize] = value.trim().to_owned();
            }
        }
        // Columns without a heading may hold remarks.
        let width = rows.values().map(Vec::len).max().unwrap_or(0);
        rows.values_mut().take(HEADER_ROWS).for_each(|row| row.resize(width, String::new()));
        grids.push(rows.into_iter().collect());
    }
    Ok(grids)
}

/// Every way to read the file as a grid: one per worksheet, or one per separator.
fn grids(bytes: &[u8]) -> Result<Vec<Grid>> {
    limits::require_bytes("a sheet", bytes.len() as u64, limits::HEADER_BYTES)?;
    if let Ok(archive) = zip::ZipArchive::new(std::io::Cursor::new(bytes)) {
        let unpacked = archive.decompressed_size().map_or(0, |bytes| bytes.try_into().unwrap_or(u64::MAX));
        limits::require_bytes("the unpacked workbook", unpacked, 16 * limits::HEADER_BYTES)?;
        if let Ok(workbook) = calamine::Xlsx::new(std::io::Cursor::new(bytes)) {
            return filled_rows(workbook).map_err(unreadable);
        }
    }
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(&[0xd0, 0xcf, 0x11, 0xe0]) {
        let mut workbook = calamine::open_workbook_auto_from_rs(std::io::Cursor::new(bytes)).map_err(unreadable)?;
        let grid = |range: calamine::Range<calamine::Data>| {
            let first = range.start().map_or(0, |(row, _)| row as usize) + 1;
            (first..).zip(range.rows().map(|row| row.iter().map(|cell| cell.to_string().trim().to_owned()).collect())).collect()
        };
        return Ok(workbook.worksheets().into_iter().map(|(_, range)| grid(range)).collect());
    }
    let decoded = text::decode(bytes);
    let grid = |separator| {
        let line = |row: &csv::StringRecord| row.position().map_or(0, |position| position.line() as usize);
        text::rows(&decoded, separator)
            .flatten()
            .map(|row| (line(&row), row.iter().map(|cell| cell.trim().to_owned()).collect()))
            .collect()
    };
    Ok(text::SEPARATORS.into_iter().map(grid).collect())
}

/// Reads the table whose header row names all `wanted` columns, in any case and spacing.
pub fn read(bytes: &[u8], wanted: &[&str]) -> Result<Sheet> {
    let grids = grids(bytes)?;
    let plain = |heading: &str| text::fold(&heading.replace('_', " "));
    let position = |row: &[String], name: &str| {
        row.iter().position(|cell| cell == name).or_else(|| row.iter().position(|cell| plain(cell) == plain(name)))
    };
    let found = |row: &[String]| wanted.iter().filter_map(|name| position(row, name)).collect::<Vec<_>>();
    let candidates = grids.iter().flat_map(|grid| (0..grid.len().min(HEADER_ROWS)).map(move |at| &grid[at..]));
    // Of equally good rows, `max_by_key` takes the last: so the first comes last.
    let best = candidates.rev().max_by_key(|rows| {
        let count = found(&rows[0].1).len();
        (count, if count == wanted.len() { 0 } else { rows[0].1.len() })
    });
    let Some([(_, header), body @ ..]) = best else {
        return Err(Error::failed("the sheet is empty"));
    };
    if let Some(name) = wanted.iter().find(|name| position(header, name).is_none()) {
        // Without a single known heading, the row may as well be a participant's.
        let hint = if found(header).is_empty() { String::new() } else { suggest(name, header) };
        return Err(Error::failed(format!("no column is headed `{name}`{hint}")));
    }
    let mut rows = Vec::new();
    for (line, cells) in body.iter().filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty()) && cells != header) {
        if cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
            return Err(Error::failed(format!(
                "row {line} has more cells than the header; quote a value that holds the separator"
            )));
        }
        let mut cells = cells.clone();
        cells.resize(header.len(), String::new());
        rows.push((*line, cells));
    }
    Ok(Sheet { columns: found(header), header: header.clone(), rows })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_is_found_under_a_title() {
        let sheet =
            read(b"Study 4, all sites\r\n\r\n ID ;Age;GROUP\r\na1;31,5;MDD\r\n;;\r\na2;40\r\n", &["id", "group"]).unwrap();
        assert_eq!(sheet.columns, [0, 2]);
        let cells: Vec<_> = sheet.rows.into_iter().map(|(_, cells)| cells).collect();
        assert_eq!(cells, [["a1", "31,5", "MDD"], ["a2", "40", ""]]);
    }

    #[test]
    fn a_wrong_heading_and_a_shifted_row_are_named() {
        let message = |bytes: &[u8]| read(bytes, &["id", "group"]).err().unwrap().to_string();
        assert!(message(b"id,groups\n1,a\n").contains("did you mean `groups`"));
        assert!(message(b"id,age,group\n1,31,5,a\n").contains("row 2"));
    }
}
