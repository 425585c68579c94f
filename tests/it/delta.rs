//! Reads a lake's files without neurolake, as `docs/lake.md` describes them.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use arrow::array::{Array, RecordBatch, RecordBatchReader};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde::Deserialize;
use serde_json::Value;

use crate::study::entries;

/// A recording's or a model's share of a table.
#[derive(Deserialize)]
pub struct Unit {
    pub key: String,
    pub fingerprint: String,
}

/// The names of a lake's tables, sorted.
pub fn tables(lake: &Path) -> Vec<String> {
    entries(lake).into_iter().filter(|name| lake.join(name).join("_delta_log").is_dir()).collect()
}

/// The `add` actions of a table's current files, by path. The log must be whole, as it is until a
/// `vacuum` or `forget`.
fn added(table: &Path) -> BTreeMap<String, Value> {
    let log = table.join("_delta_log");
    let mut files = BTreeMap::new();
    for commit in entries(&log).iter().filter(|name| name.ends_with(".json")) {
        for line in std::fs::read_to_string(log.join(commit)).unwrap().lines() {
            let action: Value = serde_json::from_str(line).unwrap();
            if let Some(path) = action["add"]["path"].as_str() {
                files.insert(path.to_owned(), action["add"].clone());
            }
            if let Some(path) = action["remove"]["path"].as_str() {
                files.remove(path);
            }
        }
    }
    files
}

pub fn data_files(table: &Path) -> Vec<PathBuf> {
    added(table).keys().map(|path| table.join(path)).collect()
}

pub fn units(table: &Path) -> Vec<Unit> {
    let mut units = Vec::new();
    for add in added(table).values() {
        let beside = table.join(format!("_units/{}.json", add["path"].as_str().unwrap()));
        let list = match add["tags"]["neurolake.units"].as_str() {
            Some(tag) => tag.to_owned(),
            None => std::fs::read_to_string(beside).unwrap(),
        };
        units.extend(serde_json::from_str::<Vec<Unit>>(&list).unwrap());
    }
    units
}

pub fn read_parquet(path: &Path) -> RecordBatch {
    let builder = ParquetRecordBatchReaderBuilder::try_new(File::open(path).unwrap()).unwrap();
    let reader = builder.build().unwrap();
    let schema = reader.schema();
    let batches: Vec<RecordBatch> = reader.map(Result::unwrap).collect();
    arrow::compute::concat_batches(&schema, &batches).unwrap()
}

/// Each value of a column as text.
pub fn cells(column: &dyn Array) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let formatter = ArrayFormatter::try_new(column, &options).unwrap();
    (0..column.len()).map(|row| formatter.value(row).try_to_string().unwrap()).collect()
}
