//! Layers that several models share, and the fused CPU kernels behind them.
//!
//! Activations are matrices with one row per token, and so is every parameter: a bias is one row.

pub mod bert;
pub mod kernels;
pub mod layers;
pub mod peers;
pub mod transformer;
pub mod weights;

use burn::tensor::{Device, Tensor, TensorData};

/// A matrix from its rows, laid end to end.
pub fn tensor(values: Vec<f32>, columns: usize, device: &Device) -> Tensor<2> {
    let shape = [values.len() / columns, columns];
    Tensor::from_data(TensorData::new(values, shape), device)
}

/// A tensor's values. On the CPU they are not copied, unless the tensor is shared.
pub fn values<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    tensor.into_data().try_into_vec().expect("tensors hold f32")
}
