//! Finding a person in any file of a lake, whoever wrote it.
//!
//! An id like `sub-007` counts wherever it stands as a word. One like `7` or `F3` could be anything
//! else, and counts only as a whole cell: in a column of ids, or in any text column of a user's.

use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef, AsArray, make_array};
use arrow::datatypes::DataType;
use regex::bytes::Regex;

use crate::base::error::{Error, Result};
use crate::catalog::is_distinctive;
use crate::lake::file::FileReader;
use crate::lake::store::{Entry, Store};

/// The columns that say whose a row is.
pub const SUBJECT_COLUMNS: [&str; 4] = ["subject", "subject_id", "participant_id", "person"];
/// A file that is not Parquet is searched in pieces of this size, which overlap by the second.
const PIECE_BYTES: u64 = 4 << 20;
const OVERLAP_BYTES: u64 = 1 << 10;

pub struct Traces {
    subjects: BTreeSet<String>,
    /// Their subject and recording ids that nothing else looks like.
    distinctive: BTreeSet<String>,
    /// Finds those, and other people's ids that have one of them in them.
    words: Option<Regex>,
}

/// A column as text. Whole numbers read the same whether they are stored as integers or as floats.
pub fn as_text(column: &ArrayRef) -> Result<ArrayRef> {
    let text = arrow::compute::cast(column, &DataType::Utf8)?;
    if !column.data_type().is_floating() {
        return Ok(text);
    }

    let cells = text.as_string::<i32>().iter();
    let whole = cells.map(|cell| cell.map(|cell| cell.strip_suffix(".0").unwrap_or(cell)));
    Ok(std::sync::Arc::new(whole.collect::<arrow::array::StringArray>()))
}

fn holds_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            holds_text(item.data_type())
        }
        DataType::Dictionary(_, values) => holds_text(values),
        other => other.is_nested() || other.is_string() || other.is_binary(),
    }
}

/// Whether any text in a column, at any depth, passes `test`.
fn any_text(column: &ArrayRef, test: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
    if column.data_type().is_string() || column.data_type().is_binary() {
        let bytes = arrow::compute::cast(column, &DataType::LargeBinary)?;
        let mut previous = None;
        let mut cells = bytes.as_binary::<i64>().iter().flatten();
        return Ok(cells.any(|cell| previous.replace(cell) != Some(cell) && test(cell)));
    }

    for child in column.to_data().child_data() {
        if any_text(&make_array(child.clone()), test)? {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Traces {
    /// `others` are the subject ids of everyone else.
    pub fn new<'a>(
        subjects: &BTreeSet<String>,
        recordings: &BTreeSet<String>,
        others: impl Iterator<Item = &'a String>,
    ) -> Result<Self> {
        let mut distinctive = recordings.clone();
        distinctive.extend(subjects.iter().filter(|id| is_distinctive(id)).cloned());

        // The longest goes first, so that `P001-b` is not taken for `P001`.
        let longer = others.filter(|other| distinctive.iter().any(|id| other.contains(id)));
        let mut ids: Vec<&str> = longer.map(String::as_str).collect();
        ids.extend(distinctive.iter().map(String::as_str));
        ids.sort_by_key(|id| std::cmp::Reverse(id.len()));

        let choices: Vec<String> = ids.into_iter().map(regex::escape).collect();
        let words = (!choices.is_empty()).then(|| Regex::new(&choices.join("|")));
        let words = words.transpose().map_err(Error::failed)?;
        Ok(Self { subjects: subjects.clone(), distinctive, words })
    }

    /// Whether a distinctive id of theirs stands in a text as a word.
    pub fn are_in(&self, text: &[u8]) -> bool {
        let ends_word = |at: Option<usize>| {
            at.and_then(|at| text.get(at)).is_none_or(|byte| !byte.is_ascii_alphanumeric())
        };
        self.words.iter().flat_map(|words| words.find_iter(text)).any(|found| {
            let is_theirs = self.distinctive.iter().any(|id| id.as_bytes() == found.as_bytes());
            is_theirs && ends_word(found.start().checked_sub(1)) && ends_word(Some(found.end()))
        })
    }

    fn is_subject(&self, cell: &[u8]) -> bool {
        str::from_utf8(cell).is_ok_and(|cell| self.subjects.contains(cell))
    }

    /// Where a file has them, in words; `None` if nowhere. `is_users` says that its columns are not
    /// known.
    pub fn in_file(&self, store: &Store, entry: &Entry, is_users: bool) -> Result<Option<String>> {
        let partitions = entry.path.split('/').filter_map(|folder| folder.split_once('='));
        let mut of_ids = partitions.filter(|(column, _)| SUBJECT_COLUMNS.contains(column));
        if self.are_in(entry.path.as_bytes()) || of_ids.any(|(_, id)| self.subjects.contains(id)) {
            return Ok(Some("its name has their id".to_owned()));
        }

        // A file that an interrupted write left behind has no footer, and is searched as bytes.
        if entry.path.ends_with(".parquet")
            && let Ok(file) = FileReader::open(store, &entry.path, entry.size)
        {
            return self.in_parquet(&file, is_users && !entry.path.contains("/_delta_log/"));
        }

        let file = store.reader(&entry.path, Some(entry.size))?;
        for start in (0..file.size).step_by(PIECE_BYTES as usize) {
            let mut piece = vec![0; (file.size - start).min(PIECE_BYTES + OVERLAP_BYTES) as usize];
            file.read_into(start, &mut piece)?;
            if self.are_in(&piece) {
                return Ok(Some("it has their id".to_owned()));
            }
        }
        Ok(None)
    }

    fn in_parquet(&self, file: &FileReader, is_users: bool) -> Result<Option<String>> {
        let is_of_ids = |name: &str| SUBJECT_COLUMNS.contains(&name.to_lowercase().as_str());
        for batch in
            file.read_all(|field| is_of_ids(field.name()) || holds_text(field.data_type()))?
        {
            let batch = batch?;
            for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                let name = field.name();
                let whole_cells = is_users || is_of_ids(name);
                let is_numeric = column.data_type().is_numeric();
                let column = if is_numeric { as_text(column)? } else { column.clone() };

                if any_text(&column, &|cell| {
                    self.are_in(cell) || whole_cells && self.is_subject(cell)
                })? {
                    return Ok(Some(format!("its column `{name}` has their id")));
                }
            }
        }
        Ok(None)
    }
}
