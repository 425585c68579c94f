//! `list<float>` columns, stored as one plain Parquet page per row.
//!
//! This is ordinary Parquet to any reader. To us it makes writing a copy instead of an encoding,
//! and it lets training fetch any one window with one read, since a page ends with its floats.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float32Array, ListArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Float32Type};
use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{ColumnChunkMetaData, OffsetIndexBuilder};
use parquet::schema::types::ColumnDescPtr;

use super::file::FileReader;
use super::rows::element;
use super::store::Reader;
use crate::base::error::{Error, Result};

const _: () =
    assert!(cfg!(target_endian = "little"), "floats are copied to and from Parquet as they are");

pub fn is_signal(data_type: &DataType) -> bool {
    matches!(data_type, DataType::List(item) if *item.data_type() == DataType::Float32)
}

/// A column whose rows are consecutive pieces of `values`. A row of length zero is null.
pub fn column(values: Vec<f32>, lengths: &[usize]) -> ArrayRef {
    let nulls: NullBuffer = lengths.iter().map(|&length| length > 0).collect();
    let offsets = OffsetBuffer::from_lengths(lengths.iter().copied());
    Arc::new(ListArray::new(
        element(DataType::Float32),
        offsets,
        Arc::new(Float32Array::from(values)),
        Some(nulls),
    ))
}

/// A column of `rows` equal pieces of `values`; all null without any.
pub fn even_column(values: Vec<f32>, rows: usize) -> ArrayRef {
    let lengths = vec![values.len() / rows.max(1); rows];
    column(values, &lengths)
}

fn varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Repetition or definition levels as runs of (count, level), behind their length in bytes.
fn levels(out: &mut Vec<u8>, runs: &[(usize, u8)]) {
    let mut encoded = Vec::new();
    for &(count, level) in runs.iter().filter(|(count, _)| *count > 0) {
        varint(&mut encoded, count << 1);
        encoded.push(level);
    }
    out.extend((encoded.len() as u32).to_le_bytes());
    out.extend(encoded);
}

/// Appends a data page with one row, and returns its number of levels.
fn page(out: &mut Vec<u8>, row: Option<&[f32]>) -> usize {
    let values = row.unwrap_or_default();
    let count = values.len().max(1);
    let mut prefix = Vec::new();
    levels(&mut prefix, &[(1, 0), (count - 1, 1)]);
    levels(&mut prefix, &[(count, row.map_or(0, |row| if row.is_empty() { 1 } else { 3 }))]);
    let size = prefix.len() + size_of_val(values);
    // The header, in Thrift's compact protocol: 0x15 starts the next 32-bit field, whose value is doubled.
    let field = |out: &mut Vec<u8>, value: usize| {
        out.push(0x15);
        varint(out, value << 1);
    };
    let (data_page, plain, rle) = (0, 0, 3);
    [data_page, size, size].into_iter().for_each(|value| field(out, value));
    out.push(0x2c);
    [count, plain, rle, rle].into_iter().for_each(|value| field(out, value));
    out.extend([0, 0]);
    out.extend(prefix);
    out.extend_from_slice(bytemuck::cast_slice(values));
    count
}

/// One row group's chunk of a signal column. `None` for any other column, or one without values.
pub(super) fn encode(
    arrays: &[&ArrayRef],
    leaf: ColumnDescPtr,
) -> Result<Option<(Bytes, ColumnCloseResult)>> {
    if !is_signal(arrays[0].data_type()) || leaf.max_def_level() != 3 {
        return Ok(None);
    }
    let lists: Vec<&ListArray> = arrays.iter().map(|array| array.as_list()).collect();
    if lists.iter().any(|list| list.values().null_count() > 0)
        || lists.iter().all(|list| list.null_count() == list.len())
    {
        return Ok(None);
    }
    let rows: usize = lists.iter().map(|list| list.len()).sum();
    let mut pages = Vec::with_capacity(
        lists.iter().map(|list| 4 * list.values().len()).sum::<usize>() + 64 * rows,
    );
    let (mut index, mut level_count) = (OffsetIndexBuilder::new(), 0);
    for list in lists {
        let values = list.values().as_primitive::<Float32Type>().values();
        for (row, ends) in list.offsets().windows(2).enumerate() {
            let start = pages.len();
            level_count += page(
                &mut pages,
                list.is_valid(row).then(|| &values[ends[0] as usize..ends[1] as usize]),
            );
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
        bytes_written: pages.len() as u64,
        rows_written: rows as u64,
        metadata,
        bloom_filter: None,
        column_index: None,
        offset_index: Some(index.build()),
    };
    Ok(Some((pages.into(), closed)))
}

/// Where in the file each row of a signal column ends. The entry of a null row means nothing.
pub fn row_ends(file: &FileReader, column: &str) -> Result<Vec<u64>> {
    let footer = file.metadata.metadata();
    let leaf = footer
        .file_metadata()
        .schema_descr()
        .columns()
        .iter()
        .position(|leaf| leaf.path().parts()[0] == column);
    let mut ends = Vec::new();
    for (index, group) in footer.row_groups().iter().enumerate() {
        let pages = leaf.and_then(|leaf| footer.offset_index()?.get(index)?.get(leaf));
        let pages = pages
            .ok_or_else(|| Error::failed(format!("a data file has no page index for `{column}`")))?
            .page_locations();
        let start = ends.len();
        ends.extend(pages.iter().map(|page| page.offset as u64 + page.compressed_page_size as u64));
        ends.resize(start + group.num_rows() as usize, 0);
    }
    Ok(ends)
}

/// The `count` floats of the row that ends at `end`.
pub fn read_row(file: &Reader, end: u64, count: usize) -> Result<Vec<f32>> {
    let start = end
        .checked_sub(4 * count as u64)
        .ok_or_else(|| Error::failed("a window's signal is not where the file's index says"))?;
    let mut values = vec![0.0; count];
    file.read_into(start, bytemuck::cast_slice_mut(&mut values))?;
    Ok(values)
}
