//! Data files: Parquet, holding the rows of one unit after another.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};
use bytes::{Buf, Bytes};
use parquet::arrow::ArrowWriter;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaDataReader};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::writer::SerializedFileWriter;
use serde::{Deserialize, Serialize};

use super::signals;
use super::store::{Reader, Sink, Store};
use crate::base::error::{Error, Result, Within};

/// A row group is written once this much is waiting. Scans read a row group at a time.
const GROUP_BYTES: usize = 8 << 20;

/// The rows that are computed, kept and replaced together: one recording's, or one model's.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Unit {
    pub key: String,
    /// What the rows were computed from.
    pub fingerprint: String,
    pub rows: usize,
    /// Whatever else the computation found out.
    #[serde(default, skip_serializing_if = "serde_json::Value::is_null")]
    pub note: serde_json::Value,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DataFile {
    /// Inside the table's folder.
    pub name: String,
    pub size: u64,
    pub units: Vec<Unit>,
}

impl DataFile {
    /// Each unit, and its rows in the file.
    pub fn spans(&self) -> impl Iterator<Item = (&Unit, Range<usize>)> {
        self.units.iter().scan(0, |start, unit| {
            *start += unit.rows;
            Some((unit, *start - unit.rows..*start))
        })
    }

    pub fn rows(&self) -> usize {
        self.units.iter().map(|unit| unit.rows).sum()
    }
}

pub struct FileWriter {
    file: SerializedFileWriter<Sink>,
    columns: ArrowRowGroupWriterFactory,
    schema: SchemaRef,
    name: String,
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
    units: Vec<Unit>,
    /// Rows since the last unit ended.
    rows: usize,
}

impl FileWriter {
    pub fn create(store: &Store, table: &str, schema: SchemaRef) -> Result<Self> {
        let name = format!("part-{}.parquet", uuid::Uuid::new_v4());
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk);
        // Measurements neither repeat nor compress.
        for field in schema.fields().iter().filter(|field| *field.data_type() == DataType::Float32)
        {
            let column = || field.name().as_str().into();
            properties = properties
                .set_column_dictionary_enabled(column(), false)
                .set_column_compression(column(), Compression::UNCOMPRESSED);
        }
        let sink = store.create(&format!("{table}/{name}"))?;
        let (file, columns) = ArrowWriter::try_new(sink, schema.clone(), Some(properties.build()))?
            .into_serialized_writer()?;
        Ok(Self {
            file,
            columns,
            schema,
            name,
            waiting: Vec::new(),
            waiting_bytes: 0,
            units: Vec::new(),
            rows: 0,
        })
    }

    /// Adds rows to the current unit. Columns are matched by name, and absent ones are null.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let column = |field: &Arc<arrow::datatypes::Field>| match batch.column_by_name(field.name())
        {
            Some(array) => {
                let exact = arrow::compute::CastOptions { safe: false, ..Default::default() };
                arrow::compute::cast_with_options(array, field.data_type(), &exact)
                    .within(format!("column `{}`", field.name()))
            }
            None => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
        let batch = RecordBatch::try_new(
            self.schema.clone(),
            self.schema.fields().iter().map(column).collect::<Result<_>>()?,
        )?;
        self.rows += batch.num_rows();
        self.waiting_bytes += batch.get_array_memory_size();
        self.waiting.extend((batch.num_rows() > 0).then_some(batch));
        if self.waiting_bytes >= GROUP_BYTES { self.write_group() } else { Ok(()) }
    }

    /// Ends a unit: the rows written since the last one are its rows.
    pub fn end_unit(&mut self, key: &str, fingerprint: &str, note: serde_json::Value) {
        self.units.push(Unit {
            key: key.to_owned(),
            fingerprint: fingerprint.to_owned(),
            rows: std::mem::take(&mut self.rows),
            note,
        });
    }

    /// Ends several units at once: the rows written since the last one are theirs, in order.
    pub fn end_copied_units(&mut self, units: impl Iterator<Item = Unit>) {
        self.units.extend(units);
        self.rows = 0;
    }

    fn write_group(&mut self) -> Result<()> {
        let batches = std::mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        if batches.is_empty() {
            return Ok(());
        }
        let mut writers =
            self.columns.create_column_writers(self.file.flushed_row_groups().len())?.into_iter();
        let leaves = self.file.schema_descr().clone();
        let mut group = self.file.next_row_group()?;
        let mut leaf = 0;
        for (index, field) in self.schema.fields().iter().enumerate() {
            let count = (leaf..leaves.num_columns())
                .take_while(|&leaf| leaves.get_column_root_idx(leaf) == index)
                .count();
            let mut own: Vec<_> = writers.by_ref().take(count).collect();
            let arrays: Vec<_> = batches.iter().map(|batch| batch.column(index)).collect();
            if let Some((pages, closed)) = signals::encode(&arrays, leaves.column(leaf))? {
                group.append_column(&pages, closed)?;
            } else {
                for array in arrays {
                    own.iter_mut()
                        .zip(compute_leaves(field, array)?)
                        .try_for_each(|(writer, values)| writer.write(&values))?;
                }
                own.into_iter()
                    .try_for_each(|writer| writer.close()?.append_to_row_group(&mut group))?;
            }
            leaf += count;
        }
        group.close()?;
        self.file.inner().start_sync();
        Ok(())
    }

    /// Returns once the file is safely stored, and a commit may name it.
    pub fn finish(mut self) -> Result<DataFile> {
        self.write_group()?;
        self.file.finish()?;
        self.file.inner_mut().finish()?;
        Ok(DataFile { name: self.name, size: self.file.bytes_written() as u64, units: self.units })
    }
}

/// An open data file.
#[derive(Clone)]
pub struct FileReader {
    pub bytes: Arc<Reader>,
    pub metadata: ArrowReaderMetadata,
}

/// A [`Reader`] as Parquet wants it.
struct Chunks(Arc<Reader>);

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.0.size
    }
}

impl ChunkReader for Chunks {
    type T = bytes::buf::Reader<Bytes>;

    /// Parquet reads only footers and page headers this way.
    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(self
            .get_bytes(start, self.0.size.saturating_sub(start).min(16 << 10) as usize)?
            .reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let mut bytes = vec![0; length];
        self.0
            .read_into(start, &mut bytes)
            .map_err(|error| ParquetError::General(error.to_string()))?;
        Ok(bytes.into())
    }
}

impl FileReader {
    /// `path` is relative to the lake.
    pub fn open(store: &Store, path: &str, size: u64) -> Result<Self> {
        let open = || {
            let bytes = Arc::new(store.reader(path, Some(size))?);
            let footer = ParquetMetaDataReader::new()
                .with_offset_index_policy(PageIndexPolicy::Optional)
                .parse_and_finish(&Chunks(bytes.clone()))?;
            Ok::<_, Error>(Self {
                bytes,
                metadata: ArrowReaderMetadata::try_new(Arc::new(footer), Default::default())?,
            })
        };
        open().within(format!("{store}/{path}"))
    }

    /// Streams ascending ranges of rows, of the columns that `wanted` accepts.
    pub fn read(
        &self,
        rows: Vec<Range<usize>>,
        wanted: impl Fn(&arrow::datatypes::Field) -> bool,
    ) -> Result<ParquetRecordBatchReader> {
        let footer = self.metadata.metadata();
        let total = footer.file_metadata().num_rows() as usize;
        let fields =
            self.metadata.schema().fields().iter().enumerate().filter(|(_, field)| wanted(field));
        let heavy = fields.clone().any(|(_, field)| signals::is_signal(field.data_type()));
        let columns = ProjectionMask::roots(
            footer.file_metadata().schema_descr(),
            fields.map(|(index, _)| index),
        );
        let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(
            Chunks(self.bytes.clone()),
            self.metadata.clone(),
        )
        .with_projection(columns)
        .with_row_selection(RowSelection::from_consecutive_ranges(rows.into_iter(), total))
        .with_batch_size(if heavy { 64 } else { 8192 })
        .build()?;
        Ok(batches)
    }
}
