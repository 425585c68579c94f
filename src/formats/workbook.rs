//! The worksheets of an xlsx, xls, xlsb or ods file, as rows of text.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Cell, Data, DataRef, Reader, SheetType, Sheets, Xls, XlsError, XlsOptions};

use super::limits;
use super::sheet::{Grid, HEADER_ROWS};
use crate::base::error::{Error, Result};
use crate::base::guard::without_panic;
use crate::recording::Finding;

/// That of the container which xls has. The others are zip archives.
const XLS_SIGNATURE: [u8; 4] = [0xd0, 0xcf, 0x11, 0xe0];
/// The reader of xls holds every cell between the outermost ones twice, in 32 bytes.
const XLS_CELLS: usize = 1 << 23;

pub fn recognises(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(&XLS_SIGNATURE)
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::failed(format!("the workbook cannot be read: {error}"))
}

/// Only rows that have something are kept, since one stray cell in a far corner would make a whole
/// range of billions.
#[derive(Default)]
struct Filled {
    grids: Vec<Grid>,
    rows: BTreeMap<usize, Vec<String>>,
    cells: usize,
}

impl Filled {
    fn put(&mut self, row: usize, column: usize, value: &Data) -> Result<()> {
        let value = value.to_string();
        if !value.trim().is_empty() {
            let own = self.rows.entry(row + 1).or_default();
            self.cells = limits::cells(self.cells + (column + 1).saturating_sub(own.len()))?;
            own.resize(own.len().max(column + 1), String::new());
            own[column] = value.trim().to_owned();
        }
        Ok(())
    }

    fn put_each<'a, E: std::fmt::Display>(
        &mut self,
        mut next: impl FnMut() -> Result<Option<Cell<DataRef<'a>>>, E>,
    ) -> Result<()> {
        while let Some(cell) = next().map_err(unreadable)? {
            let (row, column) = cell.get_position();
            self.put(row as usize, column as usize, &cell.get_value().clone().into())?;
        }
        Ok(())
    }

    fn end_worksheet(&mut self) -> Result<()> {
        // Columns without a heading may hold remarks.
        let width = self.rows.values().map(Vec::len).max().unwrap_or(0);
        for row in self.rows.values_mut().take(HEADER_ROWS) {
            self.cells = limits::cells(self.cells + width - row.len())?;
            row.resize(width, String::new());
        }
        self.grids.push(std::mem::take(&mut self.rows).into_iter().collect());
        Ok(())
    }
}

fn left_out(worksheet: &str, error: impl std::fmt::Display) -> Finding {
    let message = format!("its worksheet `{worksheet}` cannot be read, and is left out: {error}");
    Finding::warning("left_out", message)
}

pub fn grids(bytes: &[u8], findings: &mut Vec<Finding>) -> Result<Vec<Grid>> {
    // calamine trusts the lengths of an xls file's records.
    without_panic(|| read(bytes, findings)).unwrap_or_else(|| Err(unreadable("it is damaged")))
}

fn read(bytes: &[u8], findings: &mut Vec<Finding>) -> Result<Vec<Grid>> {
    if let Ok(archive) = zip::ZipArchive::new(Cursor::new(bytes)) {
        let unpacked =
            archive.decompressed_size().map_or(0, |bytes| bytes.try_into().unwrap_or(u64::MAX));
        limits::require_bytes("the unpacked workbook", unpacked, 16 * limits::HEADER_BYTES)?;
    }

    let mut workbook = open(bytes)?;
    let mut filled = Filled::default();
    // A chart has a name too, and no cells.
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    for calamine::Sheet { name, .. } in sheets {
        match &mut workbook {
            Sheets::Xlsx(workbook) => match workbook.worksheet_cells_reader(&name) {
                Ok(mut cells) => filled.put_each(|| cells.next_cell())?,
                Err(error) => findings.push(left_out(&name, error)),
            },
            Sheets::Xlsb(workbook) => match workbook.worksheet_cells_reader(&name) {
                Ok(mut cells) => filled.put_each(|| cells.next_cell())?,
                Err(error) => findings.push(left_out(&name, error)),
            },
            _ => match workbook.worksheet_range(&name) {
                Ok(range) => {
                    let first = range.start().map_or(0, |(row, _)| row as usize);
                    for (row, column, value) in range.used_cells() {
                        filled.put(first + row, column, value)?;
                    }
                }
                Err(error) => findings.push(left_out(&name, error)),
            },
        }
        filled.end_worksheet()?;
    }
    Ok(filled.grids)
}

fn open(bytes: &[u8]) -> Result<Sheets<Cursor<&[u8]>>> {
    if !bytes.starts_with(&XLS_SIGNATURE) {
        return calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(unreadable);
    }

    let mut options = XlsOptions::default();
    options.max_cells = XLS_CELLS;
    match Xls::new_with_options(Cursor::new(bytes), options) {
        Ok(workbook) => Ok(Sheets::Xls(workbook)),
        Err(XlsError::CellLimitExceeded { requested, max }) => {
            let why = format!(
                "its worksheets span {requested} cells, and at most {max} are read; \
                 delete any cell far from the table, or save it as xlsx"
            );
            Err(Error::input("too_large", why))
        }
        Err(error) => Err(unreadable(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::samples;

    #[test]
    fn a_cell_far_from_the_table_of_an_xls_file_does_not_take_gigabytes() {
        // The type and length of a text cell's record, which its row and column follow.
        let mut bytes = samples::files()["sheet.xls"].to_vec();
        let record = bytes.windows(4).position(|own| own == [0xfd, 0, 10, 0]).unwrap();
        bytes[record + 4..][..4].copy_from_slice(&[0xff, 0xff, 0xff, 0]);

        let error = grids(&bytes, &mut Vec::new()).unwrap_err().to_string();
        assert!(error.contains("far from the table"), "{error}");
    }

    #[test]
    fn an_xls_record_that_is_too_short_is_an_error() {
        // The record of shared texts ends where its first text says that formats follow.
        let mut bytes = samples::files()["sheet.xls"].to_vec();
        let record = bytes.windows(4).position(|own| own == [0xfc, 0, 100, 0]).unwrap();
        bytes[record + 2] = 11;
        bytes[record + 14] = 8;

        let error = grids(&bytes, &mut Vec::new()).unwrap_err().to_string();
        assert_eq!(error, "the workbook cannot be read: it is damaged");
    }
}
