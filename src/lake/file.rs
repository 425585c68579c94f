//! Data files: Parquet, holding the rows of one unit after another.
//!
//! A file is written once, under a new random name. Where its units begin is not in the file: the
//! [`DataFile`] that a writer returns says so, and goes into the table's log.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, SchemaRef};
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
use serde_json::value::RawValue;

use super::signals;
use super::store::{Piece, Reader, Sink, Store};
use crate::base::error::{Result, Within};

/// The key given to the rows of a file that another program wrote.
pub const FOREIGN: &str = "";
/// A row group is written once this much is waiting. Scans read a row group at a time.
const GROUP_BYTES: usize = 8 << 20;
/// The most that is fetched when Parquet does not say how much it needs.
const HEADER_BYTES: u64 = 16 << 10;
/// The rows of a batch that is read. With a signal column, each row holds a whole window.
const BATCH_ROWS: usize = 8192;
const SIGNAL_BATCH_ROWS: usize = 64;

/// The rows that are computed, kept and replaced together: one recording's, or one model's.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Unit {
    pub key: String,
    /// What the rows were computed from.
    pub fingerprint: String,
    pub rows: usize,
    /// Whatever else the computation found out. It stays text until it is asked for, since every pass
    /// loads the units of all recordings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Box<RawValue>>,
}

/// A finished file, and the units in it in the order of their rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DataFile {
    /// Inside the table's folder.
    pub name: String,
    pub size: u64,
    pub units: Vec<Unit>,
    /// The values of the partition columns, which only other programs' tables have.
    #[serde(skip)]
    pub partition: HashMap<String, Option<String>>,
}

impl DataFile {
    pub fn is_foreign(&self) -> bool {
        self.units.first().is_some_and(|unit| unit.key == FOREIGN)
    }

    /// Each unit, and its rows in the file.
    pub fn spans(&self) -> impl Iterator<Item = (&Unit, Range<usize>)> {
        self.units.iter().scan(0, |end, unit| {
            let start = *end;
            *end += unit.rows;
            Some((unit, start..*end))
        })
    }

    pub fn rows(&self) -> usize {
        self.units.iter().map(|unit| unit.rows).sum()
    }
}

/// Writes one data file, and holds about one row group in memory.
pub struct FileWriter {
    file: SerializedFileWriter<Sink>,
    columns: ArrowRowGroupWriterFactory,
    schema: SchemaRef,
    name: String,
    /// The next row group.
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
    units: Vec<Unit>,
    /// Rows since the last unit ended.
    rows: usize,
    /// Whether lists of floats are signals, which have no gaps and get a page for each row.
    has_signals: bool,
}

fn new_name() -> String {
    format!("part-{}.parquet", uuid::Uuid::new_v4())
}

/// Whether a data file is named as this program names them.
pub fn is_our_name(name: &str) -> bool {
    let id = name.strip_prefix("part-").and_then(|name| name.strip_suffix(".parquet"));
    id.is_some_and(|id| uuid::Uuid::try_parse(id).is_ok())
}

fn writer_properties(schema: &SchemaRef) -> WriterProperties {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Chunk);

    // Measurements neither repeat nor compress.
    for field in schema.fields() {
        if *field.data_type() == DataType::Float32 {
            let name = field.name().as_str();
            properties = properties
                .set_column_dictionary_enabled(name.into(), false)
                .set_column_compression(name.into(), Compression::UNCOMPRESSED);
        }
    }
    properties.build()
}

/// The batch's column for `field`, cast to its type; nulls if there is none.
fn column_for(batch: &RecordBatch, field: &Field) -> Result<ArrayRef> {
    let Some(array) = batch.column_by_name(field.name()) else {
        return Ok(new_null_array(field.data_type(), batch.num_rows()));
    };

    // A "safe" cast would turn a value that does not fit into a null, in silence.
    let exact = CastOptions { safe: false, ..Default::default() };
    cast_with_options(array, field.data_type(), &exact).within(format!("column `{}`", field.name()))
}

impl FileWriter {
    pub fn create(store: &Store, table: &str, schema: SchemaRef) -> Result<Self> {
        Self::named(store, table, new_name(), schema)
    }

    /// A file to take the place of `old`, in the same folder.
    pub fn beside(store: &Store, table: &str, old: &DataFile, schema: SchemaRef) -> Result<Self> {
        let folder = &old.name[..old.name.rfind('/').map_or(0, |slash| slash + 1)];
        let writer = Self::named(store, table, folder.to_owned() + &new_name(), schema)?;
        Ok(Self { has_signals: !old.is_foreign(), ..writer })
    }

    fn named(store: &Store, table: &str, name: String, schema: SchemaRef) -> Result<Self> {
        let properties = writer_properties(&schema);
        let sink = store.create(&format!("{table}/{name}"))?;
        let writer = ArrowWriter::try_new(sink, schema.clone(), Some(properties))?;
        let (file, columns) = writer.into_serialized_writer()?;

        Ok(Self {
            file,
            columns,
            schema,
            name,
            waiting: Vec::new(),
            waiting_bytes: 0,
            units: Vec::new(),
            rows: 0,
            has_signals: true,
        })
    }

    /// Adds rows to the current unit. Columns are matched by name, and absent ones are null.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let columns = self.schema.fields().iter().map(|field| column_for(batch, field));
        let batch = RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?)?;

        self.rows += batch.num_rows();
        self.waiting_bytes += batch.get_array_memory_size();
        if batch.num_rows() > 0 {
            self.waiting.push(batch);
        }

        if self.waiting_bytes >= GROUP_BYTES {
            self.write_group()?;
        }
        Ok(())
    }

    /// Ends a unit: the rows written since the last one are its rows.
    pub fn end_unit(&mut self, key: &str, fingerprint: &str, note: Option<Box<RawValue>>) {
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

        let group_index = self.file.flushed_row_groups().len();
        let mut writers = self.columns.create_column_writers(group_index)?.into_iter();
        let leaves = self.file.schema_descr().clone();
        let mut group = self.file.next_row_group()?;

        let mut first_leaf = 0;
        for (index, field) in self.schema.fields().iter().enumerate() {
            // A nested field is several Parquet columns, its leaves, each with a writer.
            let leaf_count = (first_leaf..leaves.num_columns())
                .take_while(|&leaf| leaves.get_column_root_idx(leaf) == index)
                .count();
            let mut leaf_writers: Vec<_> = writers.by_ref().take(leaf_count).collect();
            let arrays: Vec<_> = batches.iter().map(|batch| batch.column(index)).collect();

            if self.has_signals
                && let Some((pages, closed)) = signals::encode(&arrays, leaves.column(first_leaf))?
            {
                group.append_column(&pages, closed)?;
            } else {
                for array in arrays {
                    let leaf_values = compute_leaves(field, array)?;
                    for (writer, values) in leaf_writers.iter_mut().zip(leaf_values) {
                        writer.write(&values)?;
                    }
                }
                for writer in leaf_writers {
                    writer.close()?.append_to_row_group(&mut group)?;
                }
            }
            first_leaf += leaf_count;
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

        let size = self.file.bytes_written() as u64;
        Ok(DataFile { name: self.name, size, units: self.units, partition: HashMap::new() })
    }
}

/// An open data file.
#[derive(Clone)]
pub struct FileReader {
    pub bytes: Arc<Reader>,
    pub metadata: ArrowReaderMetadata,
    /// The column chunks that have been asked for ahead, ascending.
    fetched: Arc<[Piece]>,
}

/// A [`Reader`] as Parquet wants it, and the pieces of it that need no further request.
struct Chunks(Arc<Reader>, Arc<[Piece]>);

impl Chunks {
    fn piece_at(&self, start: u64) -> Option<&Piece> {
        let piece = self.1.get(self.1.partition_point(|piece| piece.range.end <= start))?;
        piece.range.contains(&start).then_some(piece)
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.0.size
    }
}

impl ChunkReader for Chunks {
    type T = bytes::buf::Reader<Bytes>;

    /// Parquet reads only footers and page headers this way.
    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let end = self.piece_at(start).map_or(self.0.size, |piece| piece.range.end);
        let length = end.saturating_sub(start).min(HEADER_BYTES);
        Ok(self.get_bytes(start, length as usize)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let mut bytes = vec![0; length];
        let read = match self.piece_at(start) {
            Some(piece) if start + length as u64 <= piece.range.end => {
                piece.read_into(start, &mut bytes)
            }
            _ => self.0.read_into(start, &mut bytes),
        };
        read.map_err(|error| ParquetError::General(error.to_string()))?;
        Ok(bytes.into())
    }
}

impl FileReader {
    /// `path` is relative to the lake.
    pub fn open(store: &Store, path: &str, size: u64) -> Result<Self> {
        let open = || -> Result<Self> {
            let bytes = Arc::new(store.reader(path, Some(size))?);
            let footer = ParquetMetaDataReader::new()
                .with_offset_index_policy(PageIndexPolicy::Optional)
                .parse_and_finish(&Chunks(bytes.clone(), Arc::default()))?;
            let metadata = ArrowReaderMetadata::try_new(Arc::new(footer), Default::default())?;
            Ok(Self { bytes, metadata, fetched: Arc::default() })
        };
        open().within(format!("{store}/{path}"))
    }

    /// Asks at once for all of the columns that `wanted` accepts. Else each takes a request in each
    /// row group, one after another. `store` and `path` are those that the file was opened with.
    pub fn fetch(
        &mut self,
        store: &Store,
        path: &str,
        wanted: impl Fn(&Field) -> bool,
    ) -> Result<()> {
        let footer = self.metadata.metadata();
        let leaves = footer.file_metadata().schema_descr();
        let fields = self.metadata.schema().fields();

        let mut ranges = Vec::new();
        for group in footer.row_groups() {
            for (leaf, chunk) in group.columns().iter().enumerate() {
                if wanted(&fields[leaves.get_column_root_idx(leaf)]) {
                    let (start, length) = chunk.byte_range();
                    ranges.push(start..start + length);
                }
            }
        }
        ranges.sort_by_key(|range| range.start);
        self.fetched = store.fetch(path, &ranges)?.into();
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.metadata.metadata().file_metadata().num_rows() as usize
    }

    /// Streams every row, of the columns that `wanted` accepts.
    pub fn read_all(&self, wanted: impl Fn(&Field) -> bool) -> Result<ParquetRecordBatchReader> {
        self.read(std::iter::once(0..self.rows()).collect(), wanted)
    }

    /// Streams ascending ranges of rows, of the columns that `wanted` accepts.
    pub fn read(
        &self,
        rows: Vec<Range<usize>>,
        wanted: impl Fn(&Field) -> bool,
    ) -> Result<ParquetRecordBatchReader> {
        let footer = self.metadata.metadata().file_metadata();
        let rows =
            RowSelection::from_consecutive_ranges(rows.into_iter(), footer.num_rows() as usize);

        let fields = self.metadata.schema().fields();
        let columns: Vec<usize> = (0..fields.len()).filter(|&at| wanted(&fields[at])).collect();
        let has_signal = columns.iter().any(|&at| signals::is_signal(fields[at].data_type()));

        let chunks = Chunks(self.bytes.clone(), self.fetched.clone());
        let builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(chunks, self.metadata.clone())
                .with_projection(ProjectionMask::roots(footer.schema_descr(), columns))
                .with_row_selection(rows)
                .with_batch_size(if has_signal { SIGNAL_BATCH_ROWS } else { BATCH_ROWS });
        Ok(builder.build()?)
    }
}
