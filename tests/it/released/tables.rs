//! The released tables, and their columns with types. Those that depend on a stage's settings are
//! as `tests/released/tables.yaml` has them.

use arrow::datatypes::DataType;

use super::{Names, assert_still_there};
use crate::delta;
use crate::study::Study;

/// A type as Delta names it.
fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Utf8 => "string".to_owned(),
        DataType::Int32 => "integer".to_owned(),
        DataType::Int64 => "long".to_owned(),
        DataType::Float32 => "float".to_owned(),
        DataType::Float64 => "double".to_owned(),
        DataType::Timestamp(_, Some(_)) => "timestamp".to_owned(),
        DataType::List(item) => format!("array<{}>", type_name(item.data_type())),
        DataType::Map(entries, _) => format!("map<{}>", type_name(entries.data_type())),
        DataType::Struct(fields) => {
            let types: Vec<String> =
                fields.iter().map(|field| type_name(field.data_type())).collect();
            types.join(",")
        }
        other => other.to_string(),
    }
}

fn add_columns(names: &mut Names, study: &Study, table: &str) {
    let schema = study.batch(&format!("SELECT * FROM {table} LIMIT 0")).schema();
    for field in schema.fields() {
        names.insert(format!("{table}.{} {}", field.name(), type_name(field.data_type())));
    }
}

#[test]
fn every_table_still_has_its_columns_and_their_types() {
    let study = Study::simulated(&["--subjects", "8", "--minutes", "0.2", "--unlabelled", "0"]);
    study.write("p.yaml", include_str!("../../released/tables.yaml"));
    // This one is left to the recogniser.
    study.remove("speech/sub-001_speech.vtt");
    study.pass("run", &[]);

    let mut names = Names::new();
    for table in delta::tables(&study.path("lake")) {
        add_columns(&mut names, &study, &table);
    }
    study.ok(&["forget", "sub-008", "--lake", "lake"]);
    add_columns(&mut names, &study, "forgotten");

    assert_still_there("columns.txt", &names);
}
