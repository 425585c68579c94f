//! A data file's entry in the Delta log, and where its list of units is kept.
//!
//! A short list is a tag of the entry. A long one is a file beside the data, since every checkpoint
//! of the log would otherwise write it again.

use std::collections::HashMap;

use deltalake_core::kernel::{Add, LogicalFileView};

use super::FOREIGN;
use crate::base::error::Result;
use crate::lake::file::{DataFile, Unit};
use crate::lake::store::Store;

/// The tag that lists a file's units, as JSON.
const UNITS_TAG: &str = "neurolake.units";
/// In its place, the tag with the beginning of a list that is in [`UNITS_FOLDER`].
const START_TAG: &str = "neurolake.units_start";
const START_CHARACTERS: usize = 128;
const MAX_TAGGED_UNITS: usize = 128;
/// Inside a table's folder. Other programs' vacuums spare a name that starts with `_`.
pub const UNITS_FOLDER: &str = "_units";

/// Where a data file's list of units is if it is long.
pub fn units_path(table: &str, file: &str) -> String {
    format!("{table}/{UNITS_FOLDER}/{file}.json")
}

/// What an entry says of its file's units.
pub enum Tag {
    Units(String),
    Start(String),
    /// Another program wrote the file.
    None,
}

impl Tag {
    pub fn of(view: &LogicalFileView) -> Self {
        #[expect(deprecated, reason = "nothing else gives a file's tags")]
        let mut tags = view.add_action().tags.unwrap_or_default();
        let mut take = |name: &str| tags.remove(name).flatten();
        take(UNITS_TAG).map(Self::Units).or(take(START_TAG).map(Self::Start)).unwrap_or(Self::None)
    }
}

fn start_of(units: &str) -> String {
    units.chars().take(START_CHARACTERS).collect()
}

/// Text that sorts files by their first unit, whatever their random names.
pub(in crate::lake) fn first_key(view: &LogicalFileView) -> String {
    match Tag::of(view) {
        Tag::Units(text) | Tag::Start(text) => start_of(&text),
        Tag::None => String::new(),
    }
}

/// A file as its entry describes it. One whose units are not known is a single [`FOREIGN`] unit.
pub fn data_file(store: &Store, table: &str, view: &LogicalFileView) -> Result<DataFile> {
    let name = view.path().into_owned();
    let units: Option<Vec<Unit>> = match Tag::of(view) {
        Tag::Units(units) => Some(serde_json::from_str(&units)?),
        Tag::Start(_) => store
            .get(&units_path(table, &name))?
            .and_then(|bytes| serde_json::from_slice(&bytes).ok()),
        Tag::None => None,
    };

    let rows = view.num_records().unwrap_or(0);
    let foreign = || vec![Unit { key: FOREIGN.to_owned(), rows, ..Unit::default() }];
    Ok(DataFile {
        name,
        size: view.size() as u64,
        units: units.unwrap_or_else(foreign),
        partition: view.partition_values_map(),
    })
}

/// The entry of a new file. A long list of units is stored first.
pub fn add(store: &Store, table: &str, file: &DataFile) -> Result<Add> {
    let units = serde_json::to_string(&file.units)?;
    let tag = if file.is_foreign() {
        None
    } else if file.units.len() > MAX_TAGGED_UNITS {
        let start = start_of(&units);
        store.put(&units_path(table, &file.name), units.into_bytes())?;
        Some((START_TAG, start))
    } else {
        Some((UNITS_TAG, units))
    };

    Ok(Add {
        path: file.name.clone(),
        size: file.size as i64,
        partition_values: file.partition.clone(),
        modification_time: chrono::Utc::now().timestamp_millis(),
        stats: Some(format!(r#"{{"numRecords":{}}}"#, file.rows())),
        tags: tag.map(|(name, text)| HashMap::from([(name.to_owned(), Some(text))])),
        ..Add::default()
    })
}
