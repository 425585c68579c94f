//! A network's weights: from torchvision's or timm's file, where every tensor must have its exact
//! shape, or random ones that are the same in every run.

use rand::RngExt;

use super::layers::Network;
use crate::base::error::{Error, Result, Within};
use crate::base::hash::random;
use crate::formats::torch;
use crate::hub::Pinned;

/// A tensor's name as torchvision's code has it. The published file has `norm.1` for `norm1`.
fn modern(name: &str) -> String {
    name.trim_start_matches("module.")
        .replace("norm.1.", "norm1.")
        .replace("norm.2.", "norm2.")
        .replace("conv.1.", "conv1.")
        .replace("conv.2.", "conv2.")
}

pub fn load<N: Network>(file: &Pinned) -> Result<N> {
    let stored = torch::read(&file.read()?).within(file.place())?;
    let mut tensors: torch::Tensors =
        stored.into_iter().map(|(name, tensor)| (modern(&name), tensor)).collect();

    let mut source = |name: &str, shape: &[usize]| torch::take(&mut tensors, name, shape, N::TITLE);
    let network = N::load(&mut source).map_err(Error::failed).within(file.place())?;

    let is_unused = |name: &&String| name.starts_with(N::BLOCKS) && name.ends_with(".weight");
    match tensors.keys().filter(is_unused).min() {
        Some(name) => {
            let why = format!("it has `{name}`, which {} has not", N::TITLE);
            Err(Error::failed(why)).within(file.place())
        }
        None => Ok(network),
    }
}

pub fn untrained<N: Network>() -> Result<N> {
    N::load(&mut |name, shape| Ok(initial(name, shape))).map_err(Error::failed)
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
