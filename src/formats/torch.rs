//! Named tensors from PyTorch's `.pth` files, old and new, and from safetensors. No code in a file
//! is run.

use std::collections::HashMap;
use std::io::Write;

use safetensors::SafeTensors;

use crate::base::error::{Error, Result, Within};

/// Each tensor of 32-bit floats, with its shape.
pub type Tensors = HashMap<String, (Vec<usize>, Vec<f32>)>;

fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect()
}

pub fn read(bytes: &[u8]) -> Result<Tensors> {
    let mut tensors = Tensors::new();
    if let Ok(file) = SafeTensors::deserialize(bytes) {
        for (name, view) in file.iter() {
            if view.dtype() == safetensors::Dtype::F32 {
                tensors.insert(name.to_owned(), (view.shape().to_vec(), floats(view.data())));
            }
        }
        return Ok(tensors);
    }

    // The reader takes only a path.
    let mut copy = tempfile::NamedTempFile::new().within("creating a file in TMPDIR")?;
    copy.write_all(bytes)?;
    let file = pytorch_reader::PytorchReader::new(copy.path()).map_err(|error| {
        Error::failed(format!("it is neither PyTorch's format nor safetensors: {error}"))
    })?;

    for (name, tensor) in file.tensors().iter() {
        if tensor.dtype() == pytorch_reader::DType::F32 {
            tensors.insert(name.clone(), (tensor.shape().to_vec(), floats(&tensor.read()?)));
        }
    }
    Ok(tensors)
}

/// Takes out a tensor that a `network` must have, with exactly this shape.
pub fn take(
    tensors: &mut Tensors,
    name: &str,
    shape: &[usize],
    network: &str,
) -> Result<Vec<f32>, String> {
    match tensors.remove(name) {
        Some((own, values)) if own == shape && values.len() == shape.iter().product::<usize>() => {
            Ok(values)
        }
        _ => Err(format!(
            "it has no `{name}` of 32-bit floats and shape {shape:?}, as {network} has"
        )),
    }
}
