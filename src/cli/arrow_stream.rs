//! An answer as an Arrow IPC stream, a batch at a time.
//!
//! Text goes out as plain strings. PyArrow can neither sort nor take from string views, and each
//! batch of them would carry the whole buffer that it points into.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Fields, Schema};
use arrow::error::ArrowError;
use arrow::ipc::writer::StreamWriter;

use super::output::write_error;
use crate::base::error::{Error, Result};
use crate::lake::sql::Answer;

fn without_views(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::List(item) => DataType::List(without_views(item)),
        DataType::LargeList(item) => DataType::LargeList(without_views(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(without_views).collect()),
        DataType::Map(entries, sorted) => DataType::Map(without_views(entries), *sorted),
        other => other.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

fn stream_error(error: ArrowError) -> Error {
    match error {
        ArrowError::IoError(_, error) => write_error(error),
        other => other.into(),
    }
}

pub fn write(answer: Answer, out: &mut dyn Write) -> Result<()> {
    let fields: Fields = answer.schema().fields().iter().map(without_views).collect();
    let schema = Arc::new(Schema::new(fields));

    let mut writer = StreamWriter::try_new_buffered(out, &schema).map_err(stream_error)?;
    for batch in answer {
        let batch = batch?;
        let mut columns = Vec::new();
        for (column, field) in batch.columns().iter().zip(schema.fields()) {
            columns.push(cast(column, field.data_type())?);
        }

        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let plain = RecordBatch::try_new_with_options(schema.clone(), columns, &options)?;
        writer.write(&plain).map_err(stream_error)?;
    }
    writer.finish().and_then(|()| writer.flush()).map_err(stream_error)
}
