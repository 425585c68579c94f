//! Results on standard output: text, aligned tables, CSV, JSON, Parquet and Arrow.

use std::fmt::{self, Display};
use std::io::{self, Write};

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use parquet::arrow::arrow_writer::{ArrowWriter, ArrowWriterOptions};

use super::arrow_stream;
use crate::base::error::{Error, Kind, Result};
use crate::base::progress::printable;
use crate::formats::text;
use crate::lake::sql::Answer;

/// A list in a table is cut off here; a window's signal has thousands of values.
const MAX_LIST_CHARS: usize = 120;
/// A row group is held in memory until it is written.
const MAX_ROW_GROUP_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
    Parquet,
    Arrow,
}

/// A reader that has seen enough, like `head`, is no failure.
pub fn write_error(error: io::Error) -> Error {
    let kind = if error.kind() == io::ErrorKind::BrokenPipe { Kind::Stopped } else { Kind::Failed };
    Error::new(kind, error)
}

/// Prints a line, without the control characters that a file's text may hold.
pub fn say(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{}", printable(&text.to_string())).map_err(write_error)
}

/// Columns of text, with those that hold numbers aligned right.
pub struct TextTable {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl TextTable {
    pub fn new(header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { header: header.into_iter().map(Into::into).collect(), rows: Vec::new() }
    }

    /// Adds a row, which has a cell for each column.
    pub fn push(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.rows.push(cells.into_iter().map(Into::into).collect());
    }

    fn width(&self, column: usize) -> usize {
        let all = self.rows.iter().chain([&self.header]);
        all.map(|row| row[column].chars().count()).max().unwrap_or(0)
    }

    fn is_numeric(&self, column: usize) -> bool {
        let fits = |cell: &str| cell.is_empty() || cell == "NULL" || cell.parse::<f64>().is_ok();
        self.rows.iter().all(|row| fits(&row[column]))
    }
}

impl Display for TextTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns: Vec<(usize, bool)> =
            (0..self.header.len()).map(|at| (self.width(at), self.is_numeric(at))).collect();
        let line = |row: &Vec<String>| {
            let mut cells = Vec::new();
            for (cell, &(width, is_numeric)) in row.iter().zip(&columns) {
                let padding = " ".repeat(width - cell.chars().count());
                cells.push(if is_numeric { padding + cell } else { cell.clone() + &padding });
            }
            cells.join("  ").trim_end().to_owned()
        };

        let rule = columns.iter().map(|&(width, _)| "-".repeat(width)).collect();
        write!(f, "{}\n{}", line(&self.header), line(&rule))?;
        for row in &self.rows {
            write!(f, "\n{}", line(row))?;
        }
        Ok(())
    }
}

/// Only a table is held whole, since its widths depend on all rows.
pub fn write(answer: Answer, format: Format, out: &mut dyn Write) -> Result<()> {
    match format {
        Format::Table => write_table(answer, out),
        Format::Csv => write_csv(answer, out),
        Format::Json => answer.write_json(|bytes: &mut Vec<u8>| drain(bytes, out)),
        Format::Parquet => write_parquet(answer, out),
        Format::Arrow => arrow_stream::write(answer, out),
    }
}

/// Writes the bytes, and leaves the buffer empty.
fn drain(bytes: &mut Vec<u8>, out: &mut dyn Write) -> Result<()> {
    out.write_all(&std::mem::take(bytes)).map_err(write_error)
}

fn column_names(answer: &Answer) -> Vec<String> {
    answer.schema().fields().iter().map(|field| field.name().clone()).collect()
}

/// A batch's cells as text, each passed through `finish` with its column's type.
fn cells(
    batch: &RecordBatch,
    null: &str,
    finish: impl Fn(String, &DataType) -> String,
) -> Result<Vec<Vec<String>>> {
    let options = FormatOptions::new().with_null(null);
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        let formatter = ArrayFormatter::try_new(column, &options)?;
        for (at, row) in rows.iter_mut().enumerate() {
            row.push(finish(formatter.value(at).to_string(), column.data_type()));
        }
    }
    Ok(rows)
}

fn write_table(answer: Answer, out: &mut dyn Write) -> Result<()> {
    let mut table = TextTable::new(column_names(&answer));
    for batch in answer {
        table.rows.extend(cells(&batch?, "NULL", shorten_list)?);
    }
    writeln!(out, "{}", printable(&table.to_string())).map_err(write_error)
}

fn shorten_list(cell: String, data_type: &DataType) -> String {
    match cell.char_indices().nth(MAX_LIST_CHARS) {
        Some((end, _)) if data_type.is_nested() => format!("{}…", &cell[..end]),
        _ => cell,
    }
}

fn write_csv(answer: Answer, out: &mut dyn Write) -> Result<()> {
    let header = column_names(&answer).into_iter().map(escape_formula).collect();
    write_csv_rows(&[header], out)?;

    let finish = |cell: String, data_type: &DataType| {
        if data_type.is_numeric() { cell } else { escape_formula(cell) }
    };
    for batch in answer {
        write_csv_rows(&cells(&batch?, "", finish)?, out)?;
    }
    Ok(())
}

fn write_csv_rows(rows: &[Vec<String>], out: &mut dyn Write) -> Result<()> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row).map_err(Error::failed)?;
    }
    drain(&mut writer.into_inner().map_err(Error::failed)?, out)
}

/// A spreadsheet would run text that starts like a formula, so that gets a leading apostrophe.
fn escape_formula(cell: String) -> String {
    let like_formula = cell.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r']);
    if like_formula && text::number(&cell).is_none() { format!("'{cell}") } else { cell }
}

fn write_parquet(answer: Answer, out: &mut dyn Write) -> Result<()> {
    let options = ArrowWriterOptions::new().with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), answer.schema(), options)?;
    for batch in answer {
        writer.write(&batch?)?;
        if writer.in_progress_size() > MAX_ROW_GROUP_BYTES {
            writer.flush()?;
        }
        drain(writer.inner_mut(), out)?;
    }
    drain(&mut writer.into_inner()?, out)
}
