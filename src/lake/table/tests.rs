//! Tables in a folder whose name needs escaping in a URL.

use super::*;
use crate::base::error::Kind;
use crate::lake::rows::{batch_of, row};
use crate::lake::{Lake, signals};

row! {
    /// A test row.
    pub struct Number {
        value: i32,
    }
}

fn lake() -> (tempfile::TempDir, Lake) {
    let folder = tempfile::Builder::new().prefix("a b%x#?é").tempdir().unwrap();
    let lake = Lake::open(folder.path().to_str().unwrap()).unwrap();
    (folder, lake)
}

fn put(table: &mut Table, key: &str, value: i32) -> Result<()> {
    table.put(key, &value.to_string(), &Number::batch(&[Number { value }]), &|_| false)
}

fn values(lake: &Lake) -> Vec<i32> {
    let rows: Vec<Number> = lake.table("t").unwrap().rows(|_| true).unwrap();
    let mut values: Vec<i32> = rows.iter().map(|row| row.value).collect();
    values.sort_unstable();
    values
}

#[test]
fn units_outlast_compaction_checkpoints_and_a_neighbours_replacement() {
    let (_folder, lake) = lake();
    let mut table = lake.table("t").unwrap();
    for value in 0..22 {
        put(&mut table, &format!("k{value}"), value).unwrap();
    }

    table.compact().unwrap();
    assert_eq!(table.files.len(), 1);

    put(&mut table, "k0", 22).unwrap();
    assert_eq!(values(&lake), (1..=22).collect::<Vec<_>>());

    let reopened = lake.table("t").unwrap();
    assert_eq!(reopened.units().find(|unit| unit.key == "k7").unwrap().fingerprint, "7");
    assert_eq!(reopened.rows::<Number>(|key| key == "k7").unwrap(), [Number { value: 7 }]);
}

#[test]
fn the_later_of_two_writers_commits_nothing() {
    let (_folder, lake) = lake();
    for round in 0..2 {
        let mut first = lake.table("t").unwrap();
        let mut second = lake.table("t").unwrap();

        put(&mut first, "k", round).unwrap();
        assert_eq!(put(&mut second, "k", 9).unwrap_err().kind, Kind::Conflict);
        assert_eq!(values(&lake), [round]);
    }
}

#[test]
fn signal_pages_read_the_same_by_parquet_and_by_position() {
    let (_folder, lake) = lake();
    let values = crate::testing::noise(20_001, 0);
    let batch = batch_of([("eeg", signals::column(values.clone(), &[1, 0, 20_000]))]).unwrap();
    let mut table = lake.table("t").unwrap();
    table.put("k", "", &batch, &|_| false).unwrap();

    let file = table.reader(&table.files[0]).unwrap();
    let mut batches = file.read(vec![0..2, 2..3], |_| true).unwrap();
    assert_eq!(batches.next().unwrap().unwrap(), batch);

    let ends = signals::row_ends(&file, "eeg").unwrap();
    assert_eq!(signals::read_row(&file.bytes, ends[2], 20_000).unwrap(), values[1..]);
}
