//! Results on standard output: text, aligned tables, CSV, JSON and Parquet.

use std::io::{self, Write};

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::base::error::{Error, Kind, Result};
use crate::base::progress::printable;
use crate::formats::text;
use crate::lake::sql::Answer;

/// A list in a table is cut off here; a window's signal has thousands of values.
const MAX_LIST_CHARS: usize = 120;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
    Parquet,
}

/// A reader that has seen enough, like `head`, is no failure.
pub fn unless_closed(error: io::Error) -> Error {
    Error::new(
        if error.kind() == io::ErrorKind::BrokenPipe { Kind::Stopped } else { Kind::Failed },
        error,
    )
}

pub fn say(text: impl std::fmt::Display) -> Result<()> {
    writeln!(io::stdout(), "{}", printable(&text.to_string())).map_err(unless_closed)
}

/// Columns of text, with those that hold numbers aligned right. The first row is the header.
pub fn aligned(rows: &[Vec<String>]) -> String {
    let columns = 0..rows[0].len();
    let widths: Vec<usize> = columns
        .clone()
        .map(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0))
        .collect();
    let numeric: Vec<bool> = columns
        .map(|at| {
            rows[1..].iter().all(|row| {
                row[at].parse::<f64>().is_ok() || ["", "NULL"].contains(&row[at].as_str())
            })
        })
        .collect();
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&widths).zip(&numeric).map(|((cell, width), &numeric)| {
            let padding = " ".repeat(width - cell.chars().count());
            if numeric { padding + cell } else { cell.clone() + &padding }
        });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    let rule: Vec<String> = widths.iter().map(|&width| "-".repeat(width)).collect();
    [&rows[0], &rule].into_iter().chain(&rows[1..]).map(line).collect::<Vec<_>>().join("\n")
}

/// A batch's cells as text, each passed through `finish` with its column's type.
fn cells(
    batch: &RecordBatch,
    null: &str,
    finish: impl Fn(String, &DataType) -> String,
) -> Result<Vec<Vec<String>>> {
    let options = FormatOptions::new().with_null(null);
    let columns = batch
        .columns()
        .iter()
        .map(|array| Ok((ArrayFormatter::try_new(array, &options)?, array.data_type())))
        .collect::<Result<Vec<_>>>()?;
    Ok((0..batch.num_rows())
        .map(|row| {
            columns
                .iter()
                .map(|(column, data_type)| finish(column.value(row).to_string(), data_type))
                .collect()
        })
        .collect())
}

/// A spreadsheet would run text that starts like a formula, so that gets a leading apostrophe.
fn inert(cell: String) -> String {
    if cell.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r'])
        && text::number(&cell).is_none()
    {
        format!("'{cell}")
    } else {
        cell
    }
}

pub fn write(answer: Answer, format: Format, out: &mut dyn Write) -> Result<()> {
    let header: Vec<String> =
        answer.schema().fields().iter().map(|field| field.name().clone()).collect();
    let mut put =
        |bytes: &mut Vec<u8>| out.write_all(&std::mem::take(bytes)).map_err(unless_closed);
    match format {
        Format::Table => {
            let mut rows = vec![header];
            let shorten = |cell: String, data_type: &DataType| match cell
                .char_indices()
                .nth(MAX_LIST_CHARS)
                .filter(|_| data_type.is_nested())
            {
                Some((end, _)) => format!("{}…", &cell[..end]),
                None => cell,
            };
            for batch in answer {
                rows.extend(cells(&batch?, "NULL", shorten)?);
            }
            put(&mut (printable(&aligned(&rows)) + "\n").into_bytes())
        }
        Format::Csv => {
            let finish = |cell: String, data_type: &DataType| {
                if data_type.is_numeric() { cell } else { inert(cell) }
            };
            for rows in [Ok(vec![header.into_iter().map(inert).collect()])]
                .into_iter()
                .chain(answer.map(|batch| cells(&batch?, "", finish)))
            {
                let mut writer = csv::Writer::from_writer(Vec::new());
                rows?.iter().try_for_each(|row| writer.write_record(row)).map_err(Error::failed)?;
                put(&mut writer.into_inner().map_err(Error::failed)?)?;
            }
            Ok(())
        }
        Format::Json => answer.write_json(put),
        Format::Parquet => {
            let options = parquet::arrow::arrow_writer::ArrowWriterOptions::new()
                .with_skip_arrow_metadata(true);
            let mut writer = parquet::arrow::ArrowWriter::try_new_with_options(
                Vec::new(),
                answer.schema(),
                options,
            )?;
            for batch in answer {
                writer.write(&batch?)?;
                if writer.in_progress_size() > 64 << 20 {
                    writer.flush()?;
                }
                put(writer.inner_mut())?;
            }
            put(&mut writer.into_inner()?)
        }
    }
}
