//! Tables with fixed columns, declared once as structs: the schema, the Arrow batches and the
//! documentation all come from that declaration.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Float64Builder, ListBuilder, MapBuilder, MapFieldNames,
    PrimitiveArray, RecordBatch, StringArray, StringBuilder, TimestampMicrosecondArray,
};
use arrow::datatypes::{
    DataType, Field, Float32Type, Float64Type, Int32Type, Int64Type, Schema, SchemaRef,
    TimestampMicrosecondType,
};
use chrono::{DateTime, Utc};

use crate::base::error::{Error, Result};

/// A type that a column can hold.
pub trait Cell: Sized {
    /// A column of these cells, where `None` is null.
    fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef
    where
        Self: 'a;

    /// `None` if the cell is null and this type cannot say so.
    fn get(array: &dyn Array, row: usize) -> Option<Self>;
}

macro_rules! number_cells {
    ($($native:ty: $arrow:ty),*) => {$(
        impl Cell for $native {
            fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef {
                Arc::new(cells.map(Option::<&Self>::copied).collect::<PrimitiveArray<$arrow>>())
            }

            fn get(array: &dyn Array, row: usize) -> Option<Self> {
                let numbers = array.as_primitive_opt::<$arrow>()?;
                numbers.is_valid(row).then(|| numbers.value(row))
            }
        }
    )*};
}
number_cells!(i32: Int32Type, i64: Int64Type, f32: Float32Type, f64: Float64Type);

impl Cell for String {
    fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef {
        Arc::new(cells.collect::<StringArray>())
    }

    fn get(array: &dyn Array, row: usize) -> Option<Self> {
        let strings = array.as_string_opt::<i32>()?;
        strings.is_valid(row).then(|| strings.value(row).to_owned())
    }
}

impl Cell for DateTime<Utc> {
    fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef {
        let times: TimestampMicrosecondArray =
            cells.map(|time| time.map(Self::timestamp_micros)).collect();
        Arc::new(times.with_timezone("UTC"))
    }

    fn get(array: &dyn Array, row: usize) -> Option<Self> {
        let times = array.as_primitive_opt::<TimestampMicrosecondType>()?;
        if times.is_valid(row) { Self::from_timestamp_micros(times.value(row)) } else { None }
    }
}

/// A list of names, shared between the rows that have the same.
pub type Names = Arc<[String]>;

impl Cell for Names {
    fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef {
        let mut lists = ListBuilder::new(StringBuilder::new()).with_field(element(DataType::Utf8));
        lists.extend(cells.map(|names| names.map(|names| names.iter().map(Some))));
        Arc::new(lists.finish())
    }

    fn get(array: &dyn Array, row: usize) -> Option<Self> {
        let names = array.as_list_opt::<i32>().filter(|array| array.is_valid(row))?.value(row);
        (0..names.len()).map(|at| String::get(&names, at)).collect()
    }
}

/// A number for each of some names.
pub type Numbers = BTreeMap<String, f64>;

impl Cell for Numbers {
    fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef {
        let fields =
            MapFieldNames { entry: "key_value".into(), key: "key".into(), value: "value".into() };
        let mut maps = MapBuilder::new(Some(fields), StringBuilder::new(), Float64Builder::new());
        for cell in cells {
            for (name, &number) in cell.into_iter().flatten() {
                maps.keys().append_value(name);
                maps.values().append_value(number);
            }
            maps.append(cell.is_some()).expect("every name has a number");
        }
        Arc::new(maps.finish())
    }

    fn get(array: &dyn Array, row: usize) -> Option<Self> {
        let entries = array.as_map_opt().filter(|array| array.is_valid(row))?.value(row);
        let names = arrow::compute::cast(entries.column(0), &DataType::Utf8).ok()?;
        let entry = |at| Some((String::get(&names, at)?, f64::get(entries.column(1), at)?));
        (0..entries.len()).map(entry).collect()
    }
}

impl<T: Cell> Cell for Option<T> {
    fn array<'a>(cells: impl Iterator<Item = Option<&'a Self>>) -> ArrayRef
    where
        T: 'a,
    {
        T::array(cells.map(|cell| cell.and_then(Option::as_ref)))
    }

    fn get(array: &dyn Array, row: usize) -> Option<Self> {
        Some(T::get(array, row))
    }
}

/// The item of a list, named as Delta and Parquet name it.
pub fn element(data_type: DataType) -> Arc<Field> {
    Arc::new(Field::new("element", data_type, true))
}

/// A batch of named columns. All are nullable, so that a later release may add to them.
pub fn batch_of(
    columns: impl IntoIterator<Item = (impl Into<String>, ArrayRef)>,
) -> Result<RecordBatch> {
    let (fields, arrays): (Vec<_>, Vec<_>) = columns
        .into_iter()
        .map(|(name, array)| (Field::new(name, array.data_type().clone(), true), array))
        .unzip();
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
}

/// One row of a table with fixed columns. The `row!` macro implements it.
pub trait Row: Sized {
    /// The table's description, then each column's.
    const DOCS: &[&str];

    fn columns(rows: &[Self]) -> Vec<(String, ArrayRef)>;

    fn read(batch: &RecordBatch) -> Result<Vec<Self>>;

    fn batch(rows: &[Self]) -> RecordBatch {
        batch_of(Self::columns(rows)).expect("every column has one cell per row")
    }

    fn schema() -> SchemaRef {
        Self::batch(&[]).schema()
    }
}

/// The type that [`Cell`] reads, of the several in which other programs store the same values.
fn plain_type(stored: &DataType) -> DataType {
    match stored {
        DataType::LargeUtf8 | DataType::Utf8View => DataType::Utf8,
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::List(item) | DataType::LargeList(item) => {
            DataType::List(element(plain_type(item.data_type())))
        }
        other => other.clone(),
    }
}

/// One column's cells. A column that the batch lacks is read as nulls.
pub fn cells<T: Cell>(batch: &RecordBatch, name: &str) -> Result<std::vec::IntoIter<T>> {
    let array: ArrayRef = match batch.column_by_name(name) {
        Some(array) => arrow::compute::cast(array, &plain_type(array.data_type()))?,
        None => Arc::new(arrow::array::NullArray::new(batch.num_rows())),
    };

    let cells: Option<Vec<T>> = (0..batch.num_rows()).map(|row| T::get(&array, row)).collect();
    let cells = cells.ok_or_else(|| {
        Error::failed(format!("column `{name}` is missing, has nulls or has another type"))
    })?;
    Ok(cells.into_iter())
}

/// Declares a struct that is a [`Row`]. Each field is a column, and its doc comment describes it.
macro_rules! row {
    (
        $(#[doc = $doc:literal])+
        pub struct $name:ident {
            $($(#[doc = $about:literal])* $field:ident: $type:ty,)+
        }
    ) => {
        $(#[doc = $doc])+
        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        pub struct $name {
            $($(#[doc = $about])* pub $field: $type,)+
        }

        impl $crate::lake::rows::Row for $name {
            const DOCS: &[&str] = &[concat!($($doc),+), $(concat!($($about),*)),+];

            fn columns(rows: &[Self]) -> Vec<(String, arrow::array::ArrayRef)> {
                use $crate::lake::rows::Cell;

                vec![$((
                    stringify!($field).to_owned(),
                    <$type>::array(rows.iter().map(|row| Some(&row.$field))),
                )),+]
            }

            fn read(batch: &arrow::array::RecordBatch) -> $crate::base::error::Result<Vec<Self>> {
                $(let mut $field = $crate::lake::rows::cells::<$type>(batch, stringify!($field))?;)+
                Ok(std::iter::from_fn(|| Some(Self { $($field: $field.next()?),+ })).collect())
            }
        }
    };
}
pub(crate) use row;
