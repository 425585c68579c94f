//! Participants sheets: delimited text or a workbook, with the header found under any title rows.

use super::{limits, text, workbook};
use crate::base::error::{Error, Result, suggest};
use crate::recording::Finding;

/// The header is among this many rows.
pub(super) const HEADER_ROWS: usize = 50;

pub struct Sheet {
    pub header: Vec<String>,
    /// The positions of the columns that were asked for.
    pub columns: Vec<usize>,
    /// Each row's number in the file, and its trimmed cells: as many as the header has.
    pub rows: Vec<(usize, Vec<String>)>,
    pub findings: Vec<Finding>,
}

/// Rows, each with its number in the file.
pub(super) type Grid = Vec<(usize, Vec<String>)>;

/// Every way to read the file as a grid: one per worksheet, or one per separator.
fn grids(bytes: &[u8], known: &[&str], findings: &mut Vec<Finding>) -> Result<Vec<Grid>> {
    limits::require_bytes("a sheet", bytes.len() as u64, limits::HEADER_BYTES)?;
    if workbook::recognises(bytes) {
        return workbook::grids(bytes, findings);
    }

    let decoded = text::read(bytes, known, findings);
    let grid = |separator| {
        let line =
            |row: &csv::StringRecord| row.position().map_or(0, |position| position.line() as usize);
        text::rows(&decoded, separator)
            .flatten()
            .map(|row| (line(&row), row.iter().map(|cell| cell.trim().to_owned()).collect()))
            .collect()
    };
    Ok(text::SEPARATORS.into_iter().map(grid).collect())
}

/// Where a row has a heading: as it is written, or else in another case or spacing.
fn position(row: &[String], name: &str) -> Option<usize> {
    let plain = |heading: &str| text::fold(&heading.replace('_', " "));
    let exact = row.iter().position(|cell| cell == name);
    exact.or_else(|| row.iter().position(|cell| plain(cell) == plain(name)))
}

/// The positions of those `wanted` headings that a row has.
fn positions(row: &[String], wanted: &[&str]) -> Vec<usize> {
    wanted.iter().filter_map(|name| position(row, name)).collect()
}

/// Reads the table whose header row names all `wanted` columns, in any case and spacing. Those and
/// the expected `values` tell a text's code page.
pub fn read(bytes: &[u8], wanted: &[&str], values: &[&str]) -> Result<Sheet> {
    let mut findings = Vec::new();
    let grids = grids(bytes, &[wanted, values].concat(), &mut findings)?;

    // The table may be on a worksheet that could not be read.
    let not_found = |why: String| match findings.iter().find(|own| own.code == "left_out") {
        Some(left_out) => Error::failed(format!("{why}; {}", left_out.message)),
        None => Error::failed(why),
    };

    let candidates =
        grids.iter().flat_map(|grid| (0..grid.len().min(HEADER_ROWS)).map(move |at| &grid[at..]));
    // Of equally good rows, `max_by_key` takes the last: so the first comes last.
    let best = candidates.rev().max_by_key(|rows| {
        let count = positions(&rows[0].1, wanted).len();
        (count, if count == wanted.len() { 0 } else { rows[0].1.len() })
    });
    let Some([(_, header), body @ ..]) = best else {
        return Err(not_found("the sheet is empty".to_owned()));
    };

    let columns = positions(header, wanted);
    if let Some(name) = wanted.iter().find(|name| position(header, name).is_none()) {
        // Without a single known heading, the row may as well be a participant's.
        let hint = if columns.is_empty() { String::new() } else { suggest(name, header) };
        return Err(not_found(format!("no column is headed `{name}`{hint}")));
    }

    let last_headed = header.iter().rposition(|heading| !heading.is_empty());
    let width = columns.iter().chain(&last_headed).max().map_or(0, |last| last + 1);
    let has_values = |cells: &[String]| cells.iter().any(|cell| !cell.is_empty());
    let body: Vec<_> =
        body.iter().filter(|(_, cells)| has_values(cells) && cells != header).collect();
    limits::cells(body.len() * width)?;

    let mut rows = Vec::new();
    for (line, cells) in body {
        if cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
            return Err(Error::failed(format!(
                "row {line} has more cells than the header; quote a value that holds the separator"
            )));
        }

        // A row may hold only a remark beside the table.
        let mut cells = cells[..width.min(cells.len())].to_vec();
        if has_values(&cells) {
            cells.resize(width, String::new());
            rows.push((*line, cells));
        }
    }
    Ok(Sheet { columns, header: header[..width].to_vec(), rows, findings })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_is_found_under_a_title() {
        let sheet = read(
            b"Study 4, all sites\r\n\r\n ID ;Age;GROUP\r\na1;31,5;MDD\r\n;;\r\na2;40\r\n",
            &["id", "group"],
            &[],
        )
        .unwrap();
        assert_eq!(sheet.columns, [0, 2]);
        let cells: Vec<_> = sheet.rows.into_iter().map(|(_, cells)| cells).collect();
        assert_eq!(cells, [["a1", "31,5", "MDD"], ["a2", "40", ""]]);
    }

    #[test]
    fn a_wrong_heading_and_a_shifted_row_are_named() {
        let message = |bytes: &[u8]| read(bytes, &["id", "group"], &[]).err().unwrap().to_string();
        assert!(message(b"id,groups\n1,a\n").contains("did you mean `groups`"));
        assert!(message(b"id,age,group\n1,31,5,a\n").contains("row 2"));
        assert!(
            message(format!("id{}group{}", ",".repeat(9000), "\n1".repeat(9000)).as_bytes())
                .contains("cells, and at most")
        );
    }
}
