//! Reads a file of predictions: Parquet, or anything that a participants sheet may be. Both pass as
//! text through one set of checks, and a row that fails them is named.

use arrow::util::display::{ArrayFormatter, FormatOptions};
use bytes::Bytes;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::base::error::{Error, Result, Within, suggest};
use crate::base::progress::log;
use crate::formats::{sheet, text};

const FOLD: &str = "fold";
const PROBABILITY: &str = "probability";
const SUBJECT: &str = "subject";
const RECORDING: &str = "recording_id";
const WINDOW: &str = "window_index";
const START: &str = "start_s";
const COLUMNS: [&str; 6] = [FOLD, PROBABILITY, SUBJECT, RECORDING, WINDOW, START];

/// One row. It is about all of a subject's windows, all of a recording's, or one window.
#[derive(Debug, PartialEq)]
pub struct Prediction {
    /// The row's number in the file.
    pub row: usize,
    pub fold: usize,
    pub subject: Option<String>,
    pub recording_id: Option<String>,
    pub window_index: Option<i32>,
    pub start_s: Option<f64>,
    pub probability: f64,
}

/// A file's rows, of which there is at least one.
pub fn read(bytes: Bytes) -> Result<Vec<Prediction>> {
    let predictions =
        if bytes.starts_with(b"PAR1") { read_parquet(bytes)? } else { read_sheet(&bytes)? };
    if predictions.is_empty() {
        return Err(Error::failed("it has no predictions"));
    }
    Ok(predictions)
}

fn read_sheet(bytes: &[u8]) -> Result<Vec<Prediction>> {
    let sheet = sheet::read(bytes, &[FOLD, PROBABILITY], &[])?;
    for finding in &sheet.findings {
        log("warning", format!("the file of predictions: {}", finding.message));
    }

    let header = Header::new(sheet.header.iter())?;
    sheet.rows.iter().map(|(row, cells)| header.parse(*row, cells)).collect()
}

fn read_parquet(bytes: Bytes) -> Result<Vec<Prediction>> {
    let reader = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
    let header = Header::new(reader.schema().fields().iter().map(|field| field.name()))?;
    let options = FormatOptions::new();

    let mut predictions = Vec::new();
    for batch in reader.build()? {
        let batch = batch?;
        let mut columns = Vec::new();
        for (column, name) in batch.columns().iter().zip(&header.0) {
            let is_read = COLUMNS.contains(&name.as_str());
            columns.push(is_read.then(|| ArrayFormatter::try_new(column, &options)).transpose()?);
        }

        for at in 0..batch.num_rows() {
            let cell = |column: &Option<ArrayFormatter>| {
                column.as_ref().map(|column| column.value(at).to_string()).unwrap_or_default()
            };
            let cells: Vec<String> = columns.iter().map(cell).collect();
            predictions.push(header.parse(predictions.len() + 1, &cells)?);
        }
    }
    Ok(predictions)
}

/// The columns' names, in lower case and with `_` for a space.
struct Header(Vec<String>);

impl Header {
    fn new<'a>(names: impl Iterator<Item = &'a String>) -> Result<Self> {
        let names: Vec<String> = names.map(|name| text::fold(name).replace(' ', "_")).collect();
        let count = |column: &str| names.iter().filter(|name| *name == column).count();

        if let Some(column) = COLUMNS.into_iter().find(|column| count(column) > 1) {
            return Err(Error::failed(format!("two columns are headed `{column}`")));
        }
        if let Some(column) = [FOLD, PROBABILITY].into_iter().find(|column| count(column) == 0) {
            let hint = suggest(column, &names);
            return Err(Error::failed(format!("no column is headed `{column}`{hint}")));
        }
        if count(SUBJECT) + count(RECORDING) == 0 {
            return Err(Error::failed(format!("no column is headed `{SUBJECT}` or `{RECORDING}`")));
        }
        Ok(Self(names))
    }

    fn parse(&self, row: usize, cells: &[String]) -> Result<Prediction> {
        self.parse_cells(row, cells).within(format_args!("row {row}"))
    }

    fn parse_cells(&self, row: usize, cells: &[String]) -> Result<Prediction> {
        let cell = |column: &str| {
            let at = self.0.iter().position(|name| name == column)?;
            Some(cells[at].as_str()).filter(|cell| !cell.is_empty())
        };
        let number = |column: &str, expected: &str, fits: fn(f64) -> bool| {
            let Some(cell) = cell(column) else { return Ok(None) };
            match text::number(cell).filter(|&number| fits(number)) {
                Some(number) => Ok(Some(number)),
                None => Err(Error::failed(format!("`{column}` is `{cell}`, and not {expected}"))),
            }
        };
        let index = |column: &str| {
            number(column, "a whole number from 0", |value| value >= 0.0 && value.fract() == 0.0)
        };
        let empty = |column: &str| Error::failed(format!("`{column}` is empty"));

        let probability = number(PROBABILITY, "from 0 to 1", |value| (0.0..=1.0).contains(&value))?;
        Ok(Prediction {
            row,
            fold: index(FOLD)?.ok_or_else(|| empty(FOLD))? as usize,
            subject: cell(SUBJECT).map(str::to_owned),
            recording_id: cell(RECORDING).map(str::to_owned),
            window_index: index(WINDOW)?.map(|index| index as i32),
            start_s: number(START, "a number", |_| true)?,
            probability: probability.ok_or_else(|| empty(PROBABILITY))?,
        })
    }
}
