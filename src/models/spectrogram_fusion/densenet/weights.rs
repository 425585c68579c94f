//! DenseNet-121's weights: from torchvision's file, where every tensor must have its exact shape,
//! or random ones that are the same in every run.

use rand::RngExt;

use super::network::DenseNet;
use crate::base::error::{Error, Result, Within};
use crate::base::hash::random;
use crate::formats::torch;
use crate::lake::store::Store;

pub const HOW_TO_GET: &str = "name torchvision's DenseNet-121 file. With PyTorch installed, \
    `python -c \"import torch, torchvision; \
    torch.save(torchvision.models.densenet121(weights='DEFAULT').state_dict(), \
    'densenet121.pth')\"` writes it. `weights: random` runs without it, to try a pipeline";

/// A store, and the file's name in it.
pub type WeightsFile = (Store, String);

pub fn content((store, name): &WeightsFile) -> Result<bytes::Bytes> {
    let absent = || Error::failed(format!("no such file; {HOW_TO_GET}"));
    store.get(name).and_then(|bytes| bytes.ok_or_else(absent)).within(format!("{store}/{name}"))
}

/// A tensor's name as torchvision's code has it. The published file has `norm.1` for `norm1`.
fn modern(name: &str) -> String {
    name.trim_start_matches("module.")
        .replace("norm.1.", "norm1.")
        .replace("norm.2.", "norm2.")
        .replace("conv.1.", "conv1.")
        .replace("conv.2.", "conv2.")
}

pub fn load(file @ (store, name): &WeightsFile) -> Result<DenseNet> {
    let place = format!("{store}/{name}");
    let stored = torch::read(&content(file)?).within(&place)?;
    let mut tensors: torch::Tensors =
        stored.into_iter().map(|(name, tensor)| (modern(&name), tensor)).collect();

    let mut source = |name: &str, shape: &[usize]| {
        let count: usize = shape.iter().product();
        match tensors.remove(name) {
            Some((own, values)) if own == shape && values.len() == count => Ok(values),
            _ => Err(format!(
                "it has no `{name}` of 32-bit floats and shape {shape:?}, as DenseNet-121 has"
            )),
        }
    };
    DenseNet::load(&mut source).map_err(Error::failed).within(place)
}

pub fn untrained() -> Result<DenseNet> {
    DenseNet::load(&mut |name, shape| Ok(initial(name, shape))).map_err(Error::failed)
}

/// He's initialisation, and batch norms that change nothing.
fn initial(name: &str, shape: &[usize]) -> Vec<f32> {
    if let [width] = *shape {
        let is_one = name.ends_with("weight") || name.ends_with("var");
        return vec![f32::from(is_one); width];
    }

    let inputs: usize = shape[1..].iter().product();
    let bound = (6.0 / inputs as f32).sqrt();
    let mut random = random(&name);
    (0..shape[0] * inputs).map(|_| random.random_range(-bound..bound)).collect()
}
