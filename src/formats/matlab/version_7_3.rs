//! The MAT-file format of MATLAB 7.3, which is HDF5 with the dimensions in reverse.

use hdf5_pure::{DType, Dataset, Group, Object};

use super::{Array, MAX_DEPTH, Record, Value};
use crate::base::error::{Error, Result};
use crate::formats::binary::{Number, corrupt};
use crate::formats::limits;

/// Deflate packs no more bytes than this into one.
const MAX_PACKING: u64 = 1100;
/// What one object counts for, so that references cannot lead on without end.
const OBJECT_BYTES: u64 = 16 * MAX_PACKING;

fn damaged(error: hdf5_pure::Error) -> Error {
    corrupt(format!("its HDF5 is damaged: {error}"))
}

fn class(dataset: &Dataset) -> Result<Option<String>> {
    let attributes = dataset.attrs().map_err(damaged)?;
    Ok(attributes.get("MATLAB_class").and_then(|class| class.as_str()).map(str::to_owned))
}

/// The bytes that may still be read.
struct Room(u64);

impl Room {
    fn take(&mut self, bytes: u64) -> Result<()> {
        self.0 = self.0.checked_sub(bytes).ok_or_else(|| {
            Error::input("too_large", "its variables claim more than it can hold, or over 4 GiB")
        })?;
        Ok(())
    }

    /// A dataset's dimensions in MATLAB's order, once there is room for it.
    fn dims(&mut self, dataset: &Dataset) -> Result<Vec<usize>> {
        let shape = dataset.shape().map_err(damaged)?;
        let chunk = dataset.chunk_shape().map_err(damaged)?.unwrap_or_default();
        let element_bytes = dataset.element_size().map_err(damaged)?;
        let bytes = |shape: &[u64]| shape.iter().copied().fold(element_bytes, u64::saturating_mul);

        self.take(bytes(&shape).max(bytes(&chunk)).max(OBJECT_BYTES / 16))?;
        Ok(shape.into_iter().rev().map(|size| size as usize).collect())
    }

    /// The values that a list of references leads to.
    fn referred(&mut self, dataset: &Dataset, depth: usize) -> Result<Vec<Value>> {
        self.dims(dataset)?;
        let value = |object: Object| match object {
            Object::Dataset(dataset) => self.dataset(&dataset, depth + 1),
            Object::Group(group) => self.group(&group, depth + 1),
            _ => Ok(Value::Other),
        };
        dataset.dereference().map_err(damaged)?.into_iter().map(value).collect()
    }

    fn dataset(&mut self, dataset: &Dataset, depth: usize) -> Result<Value> {
        let dims = self.dims(dataset)?;
        if depth > MAX_DEPTH || dataset.attrs().map_err(damaged)?.contains_key("MATLAB_empty") {
            return Ok(Value::Other);
        }

        let (number, bytes) = match dataset.dtype().map_err(damaged)? {
            DType::ObjectReference => return self.referred(dataset, depth).map(Value::cells),
            _ if class(dataset)?.as_deref() == Some("char") => {
                return Ok(Value::characters(&dims, &dataset.read_u16().map_err(damaged)?));
            }
            DType::F32 => {
                (Number::F32, bytemuck::cast_slice(&dataset.read_f32().map_err(damaged)?).to_vec())
            }
            DType::F64
            | DType::I8
            | DType::I16
            | DType::I32
            | DType::I64
            | DType::U8
            | DType::U16
            | DType::U32
            | DType::U64 => {
                (Number::F64, bytemuck::cast_slice(&dataset.read_f64().map_err(damaged)?).to_vec())
            }
            _ => return Ok(Value::Other),
        };

        let claimed = dims.iter().try_fold(number.bytes(), |bytes, &size| bytes.checked_mul(size));
        if claimed != Some(bytes.len()) {
            return Ok(Value::Other);
        }
        let big_endian = cfg!(target_endian = "big");
        Ok(Value::Numbers(Array { dims, number, big_endian, bytes: bytes.into() }))
    }

    /// In an array of structures, each field is a list of references that has no class.
    fn group(&mut self, group: &Group, depth: usize) -> Result<Value> {
        self.take(OBJECT_BYTES)?;
        if depth > MAX_DEPTH {
            return Ok(Value::Other);
        }

        let mut records = vec![Record::default()];
        for name in group.datasets().map_err(damaged)? {
            let dataset = group.dataset(&name).map_err(damaged)?;
            let listed = matches!(dataset.dtype().map_err(damaged)?, DType::ObjectReference)
                && class(&dataset)?.is_none();
            let values = if listed {
                self.referred(&dataset, depth)?
            } else {
                vec![self.dataset(&dataset, depth + 1)?]
            };
            records.resize_with(records.len().max(values.len()), Record::default);
            for (record, value) in records.iter_mut().zip(values) {
                record.0.push((name.clone(), value));
            }
        }

        // What references lead to is kept in groups like `#refs#`.
        for name in
            group.groups().map_err(damaged)?.into_iter().filter(|name| !name.starts_with('#'))
        {
            let value = self.group(&group.group(&name).map_err(damaged)?, depth + 1)?;
            records[0].0.push((name, value));
        }
        Ok(Value::Records(records))
    }
}

pub(super) fn read(bytes: Vec<u8>) -> Result<Record> {
    let mut room = Room(limits::WHOLE_BYTES.min(MAX_PACKING * bytes.len() as u64));
    let file = hdf5_pure::File::from_bytes(bytes).map_err(damaged)?;
    match room.group(&file.root(), 0)? {
        Value::Records(mut records) => Ok(records.swap_remove(0)),
        _ => Ok(Record::default()),
    }
}
