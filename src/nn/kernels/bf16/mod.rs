//! The kernels whose products may be taken in bfloat16.
//!
//! Only the factors of products, and the saved slopes of activations, are rounded. Sums, inputs,
//! outputs and gradients keep 32 bits. The plain forms, which GPUs run, round nothing.

mod attention;
mod linear;

use burn::tensor::Tensor;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::linear::Mlp;
use super::Kernel;

/// The numbers that products are taken in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    /// 32 bits.
    #[default]
    F32,
    /// Factors are rounded to bfloat16, which has the range of 32 bits and two or three digits.
    Bf16,
}

impl Precision {
    /// Applies a kernel in this precision.
    pub fn apply<K, const N: usize>(self, kernel: K, inputs: [Tensor<2>; N]) -> Tensor<2>
    where
        K: Kernel<N>,
        Bf16<K>: Kernel<N>,
    {
        match self {
            Self::F32 => kernel.apply(inputs),
            Self::Bf16 => Bf16(kernel).apply(inputs),
        }
    }
}

/// The same function as the kernel inside, with its products in bfloat16.
#[derive(Debug, Clone)]
pub struct Bf16<K>(pub K);
