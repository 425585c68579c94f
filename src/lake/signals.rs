//! `list<float>` columns, stored as one plain Parquet page per row.
//!
//! This is ordinary Parquet to any reader. To us it makes writing a copy instead of an encoding,
//! and it lets training fetch any one window with one read, since a page ends with its floats.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float32Array, ListArray};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Float32Type};
use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, OffsetIndexBuilder};
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::ColumnDescPtr;

use super::file::FileReader;
use super::rows::element;
use super::store::Reader;
use crate::base::error::{Error, Result};

const _: () =
    assert!(cfg!(target_endian = "little"), "floats are copied to and from Parquet as they are");

/// Parquet's definition levels in a nullable list of nullable floats: how much of a value is there.
const NULL_ROW: u8 = 0;
const EMPTY_ROW: u8 = 1;
const PRESENT: u8 = 3;

/// Parquet's repetition levels: whether a value begins a row.
const NEW_ROW: u8 = 0;
const SAME_ROW: u8 = 1;

pub fn is_signal(data_type: &DataType) -> bool {
    matches!(data_type, DataType::List(item) if *item.data_type() == DataType::Float32)
}

/// A column whose rows are consecutive pieces of `values`. A row of length zero is null.
pub fn column(values: Vec<f32>, lengths: &[usize]) -> ArrayRef {
    let nulls: NullBuffer = lengths.iter().map(|&length| length > 0).collect();
    let offsets = OffsetBuffer::from_lengths(lengths.iter().copied());
    let values = Arc::new(Float32Array::from(values));
    Arc::new(ListArray::new(element(DataType::Float32), offsets, values, Some(nulls)))
}

/// A column of `rows` equal pieces of `values`; all null without any.
pub fn even_column(values: Vec<f32>, rows: usize) -> ArrayRef {
    let lengths = vec![values.len() / rows.max(1); rows];
    column(values, &lengths)
}

/// Seven bits to a byte, lowest first. The top bit says that more follow.
fn append_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Repetition or definition levels as runs of (count, level), behind their length in bytes.
fn append_levels(out: &mut Vec<u8>, runs: &[(usize, u8)]) {
    let mut encoded = Vec::new();
    for &(count, level) in runs {
        if count > 0 {
            // A low bit of zero marks a run, as against packed bits.
            append_varint(&mut encoded, count << 1);
            encoded.push(level);
        }
    }

    out.extend((encoded.len() as u32).to_le_bytes());
    out.extend(encoded);
}

/// Parquet's `PageHeader` for an uncompressed data page, in Thrift's compact protocol.
fn append_page_header(out: &mut Vec<u8>, page_bytes: usize, level_count: usize) {
    // Thrift's marks: the next field is a 32-bit integer; the one after next is a struct; a struct
    // ends.
    const NEXT_INTEGER: u8 = 0x15;
    const SKIP_TO_STRUCT: u8 = 0x2c;
    const END: u8 = 0;
    // Parquet's page type and encodings.
    const DATA_PAGE: usize = 0;
    const PLAIN: usize = 0;
    const RLE: usize = 3;

    let append_integers = |out: &mut Vec<u8>, values: &[usize]| {
        for value in values {
            out.push(NEXT_INTEGER);
            // Zigzag encoding doubles a number that is not negative.
            append_varint(out, value << 1);
        }
    };

    // The type, and the size before and after compression.
    append_integers(out, &[DATA_PAGE, page_bytes, page_bytes]);
    out.push(SKIP_TO_STRUCT);
    // The count, and the encodings of values, definition levels and repetition levels.
    append_integers(out, &[level_count, PLAIN, RLE, RLE]);
    out.extend([END, END]);
}

/// A column chunk in pieces, which share the memory of the arrays that they are from.
#[derive(Clone, Default)]
pub(super) struct Pages {
    pieces: VecDeque<Buffer>,
    bytes: usize,
}

impl Pages {
    fn push(&mut self, piece: Buffer) {
        if !piece.is_empty() {
            self.bytes += piece.len();
            self.pieces.push_back(piece);
        }
    }
}

impl Read for Pages {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let Some(piece) = self.pieces.front_mut() else { return Ok(0) };
        let count = piece.as_slice().read(out)?;
        piece.advance(count);
        self.pieces.pop_front_if(|piece| piece.is_empty());
        Ok(count)
    }
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.bytes as u64
    }
}

impl ChunkReader for Pages {
    type T = Self;

    fn get_read(&self, start: u64) -> Result<Self, ParquetError> {
        let mut rest = self.clone();
        io::copy(&mut rest.by_ref().take(start), &mut io::sink())?;
        Ok(rest)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let mut bytes = vec![0; length];
        self.get_read(start)?.read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}

/// Appends a data page with one row, and returns its number of levels.
fn append_page(pages: &mut Pages, row: Option<ScalarBuffer<f32>>) -> usize {
    let row_values = row.as_deref();
    let values = row_values.unwrap_or_default();
    // A row without values still has one level, which says why.
    let level_count = values.len().max(1);
    let definition = match row_values {
        None => NULL_ROW,
        Some([]) => EMPTY_ROW,
        Some(_) => PRESENT,
    };

    let mut levels = Vec::new();
    append_levels(&mut levels, &[(1, NEW_ROW), (level_count - 1, SAME_ROW)]);
    append_levels(&mut levels, &[(level_count, definition)]);

    let mut head = Vec::new();
    append_page_header(&mut head, levels.len() + size_of_val(values), level_count);
    head.extend(levels);
    pages.push(head.into());
    pages.push(row.map(ScalarBuffer::into_inner).unwrap_or_default());
    level_count
}

/// One row group's chunk of a signal column. `None` for any other column, or one without values.
pub(super) fn encode(
    arrays: &[&ArrayRef],
    leaf: ColumnDescPtr,
) -> Result<Option<(Pages, ColumnCloseResult)>> {
    if !is_signal(arrays[0].data_type()) || leaf.max_def_level() != i16::from(PRESENT) {
        return Ok(None);
    }

    let lists: Vec<&ListArray> = arrays.iter().map(|array| array.as_list()).collect();
    let has_null_values = lists.iter().any(|list| list.values().null_count() > 0);
    let all_rows_null = lists.iter().all(|list| list.null_count() == list.len());
    if has_null_values || all_rows_null {
        return Ok(None);
    }

    let rows: usize = lists.iter().map(|list| list.len()).sum();
    let mut pages = Pages::default();
    let mut index = OffsetIndexBuilder::new();
    let mut level_count = 0;
    for list in lists {
        let values = list.values().as_primitive::<Float32Type>().values();
        for (row, ends) in list.offsets().windows(2).enumerate() {
            let [first, end] = [ends[0], ends[1]].map(|end| end as usize);
            let signal = list.is_valid(row).then(|| values.slice(first, end - first));
            let start = pages.len();
            level_count += append_page(&mut pages, signal);
            index.append_offset_and_size(start as i64, (pages.len() - start) as i32);
            index.append_row_count(1);
        }
    }

    let metadata = ColumnChunkMetaData::builder(leaf)
        .set_encodings(vec![Encoding::PLAIN, Encoding::RLE])
        .set_num_values(level_count as i64)
        .set_total_compressed_size(pages.len() as i64)
        .set_total_uncompressed_size(pages.len() as i64)
        .set_data_page_offset(0)
        .build()?;
    let closed = ColumnCloseResult {
        bytes_written: pages.len(),
        rows_written: rows as u64,
        metadata,
        bloom_filter: None,
        column_index: None,
        offset_index: Some(index.build()),
    };
    Ok(Some((pages, closed)))
}

/// Where in the file each row of a signal column ends. The entry of a null row means nothing.
pub fn row_ends(file: &FileReader, column: &str) -> Result<Vec<u64>> {
    let footer = file.metadata.metadata();
    let leaves = footer.file_metadata().schema_descr().columns();
    let leaf = leaves.iter().position(|leaf| leaf.path().parts()[0] == column);

    let mut ends = Vec::new();
    for (index, group) in footer.row_groups().iter().enumerate() {
        let Some(page_index) = leaf.and_then(|leaf| footer.offset_index()?.get(index)?.get(leaf))
        else {
            return Err(Error::failed(format!("a data file has no page index for `{column}`")));
        };

        let start = ends.len();
        for page in page_index.page_locations() {
            ends.push(page.offset as u64 + page.compressed_page_size as u64);
        }
        // A group of null rows is left to Parquet's own writer, and has fewer pages than rows.
        ends.resize(start + group.num_rows() as usize, 0);
    }
    Ok(ends)
}

/// Where the `count` floats of the row that ends at `end` are.
pub fn row_range(end: u64, count: usize) -> Result<Range<u64>> {
    let start = end
        .checked_sub(4 * count as u64)
        .ok_or_else(|| Error::failed("a window's signal is not where the file's index says"))?;
    Ok(start..end)
}

/// The `count` floats of the row that ends at `end`.
pub fn read_row(file: &Reader, end: u64, count: usize) -> Result<Vec<f32>> {
    let mut values = vec![0.0; count];
    file.read_into(row_range(end, count)?.start, bytemuck::cast_slice_mut(&mut values))?;
    Ok(values)
}
