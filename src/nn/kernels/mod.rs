//! Fused CPU kernels with their own backward passes, as extensions of Burn's Flex backend.
//!
//! Each kernel also has a plain form in Burn's own operations. Other devices run that one, and the
//! fused values and gradients are tested against it.
//!
//! Work is divided into tasks by shape alone, and their sums are added in order, so results do not
//! depend on the number of threads. In a backward pass, `of_x` is the gradient of `x`.

pub mod activation;
pub mod adamw;
pub mod attention;
pub mod batch_norm;
pub mod bf16;
pub mod depthwise;
pub mod early;
pub mod gather;
pub mod linear;
pub mod loss;
pub mod lstm;
pub mod nearest;
pub mod norm;
pub mod patch_encoder;
pub mod pool;
pub mod scale;

use std::fmt::Debug;
use std::sync::Arc;

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::NoCheckpointing;
use burn::backend::autodiff::grads::Gradients;
use burn::backend::autodiff::ops::{Backward, Ops, OpsKind};
use burn::backend::flex::FlexTensor;
use burn::backend::{Autodiff, Flex};
use burn::tensor::{Tensor, TensorData};

use crate::base::matrix::{Matrix, add_to};

/// What a forward pass gives.
pub struct Output {
    pub values: Vec<f32>,
    pub columns: usize,
    /// Whatever the backward pass needs besides the inputs.
    pub saved: Vec<f32>,
}

/// The gradient of one input.
pub enum Gradient {
    Values(Vec<f32>),
    /// The output's gradient as it is.
    Passed,
    /// The input is data, or its gradient was not wanted.
    None,
}

/// A differentiable function of `N` matrices.
pub trait Kernel<const N: usize>: Debug + Send + Sized + 'static {
    /// The same function in Burn's own operations.
    fn plain(&self, inputs: [Tensor<2>; N]) -> Tensor<2>;

    /// Without `learning`, no backward pass follows.
    fn forward(&self, inputs: [Matrix; N], learning: bool) -> Output;

    /// The gradient of each input, from that of the output. One that is not `wanted` is ignored.
    fn backward(
        &self,
        inputs: [Matrix; N],
        saved: &[f32],
        gradient: Matrix,
        wanted: [bool; N],
    ) -> [Gradient; N];

    /// Fused on the CPU, plain elsewhere.
    fn apply(self, inputs: [Tensor<2>; N]) -> Tensor<2> {
        if inputs.iter().any(Tensor::is_autodiff) {
            apply_tracked(self, inputs)
        } else {
            apply_untracked(&self, inputs)
        }
    }
}

/// Runs a kernel, and records it for the backward pass.
fn apply_tracked<K: Kernel<N>, const N: usize>(kernel: K, inputs: [Tensor<2>; N]) -> Tensor<2> {
    let tracked = inputs
        .each_ref()
        .map(|input| input.clone().autodiff().try_into_primitive::<Autodiff<Flex>>().ok());
    if tracked.iter().any(Option::is_none) {
        return kernel.plain(inputs);
    }

    let tracked = tracked.map(|input| input.expect("all are on the CPU"));
    let nodes = tracked.each_ref().map(|input| input.node());
    let watched = nodes.each_ref().map(|node| early::is_watched(node.id()));
    let memory = tracked.map(|input| input.primitive().to_contiguous());
    let output = kernel.forward(memory.each_ref().map(view), true);
    let result = flex(output.values, output.columns);

    let step =
        Recorded { kernel, watched }.prepare::<NoCheckpointing>(nodes).compute_bound().stateful();
    let result = match step {
        OpsKind::Tracked(step) => step.finish((memory, Arc::new(output.saved)), result),
        OpsKind::UnTracked(step) => step.finish(result),
    };
    Tensor::from_primitive::<Autodiff<Flex>>(result)
}

fn apply_untracked<K: Kernel<N>, const N: usize>(kernel: &K, inputs: [Tensor<2>; N]) -> Tensor<2> {
    let Some(memory) = inputs.iter().map(on_cpu).collect::<Option<Vec<_>>>() else {
        return kernel.plain(inputs);
    };

    let output = kernel.forward(std::array::from_fn(|at| view(&memory[at])), false);
    Tensor::from_primitive::<Flex>(flex(output.values, output.columns))
}

/// A matrix's memory, without its history, if it is on the CPU.
fn on_cpu(tensor: &Tensor<2>) -> Option<FlexTensor> {
    Some(tensor.clone().without_autodiff().try_into_primitive::<Flex>().ok()?.to_contiguous())
}

fn view(tensor: &FlexTensor) -> Matrix<'_> {
    let values = tensor.as_slice().expect("the tensor is contiguous f32");
    Matrix::new(values, tensor.layout().shape()[1])
}

fn flex(values: Vec<f32>, columns: usize) -> FlexTensor {
    let shape = [values.len() / columns, columns];
    FlexTensor::from_data(TensorData::new(values, shape))
}

/// A kernel's place in the graph.
#[derive(Debug)]
struct Recorded<K, const N: usize> {
    kernel: K,
    /// For each input, whether its gradient is handed out [`early`].
    watched: [bool; N],
}

impl<K: Kernel<N>, const N: usize> Backward<Flex, N> for Recorded<K, N> {
    /// The inputs, and what the forward pass saved.
    type State = ([FlexTensor; N], Arc<Vec<f32>>);

    fn backward(self, ops: Ops<Self::State, N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let (inputs, saved) = ops.state;
        let gradient = gradients.consume::<Flex>(&ops.node).to_contiguous();
        let wanted = ops.parents.each_ref().map(Option::is_some);
        let found =
            self.kernel.backward(inputs.each_ref().map(view), &saved, view(&gradient), wanted);

        for (at, (parent, found)) in ops.parents.into_iter().zip(found).enumerate() {
            let Some(parent) = parent else { continue };
            let of_input = match found {
                Gradient::Values(values) => Some(flex(values, view(&inputs[at]).columns)),
                Gradient::Passed => Some(gradient.clone()),
                Gradient::None => None,
            };

            if self.watched[at] {
                let share = of_input.map(Tensor::<2>::from_primitive::<Flex>).map(super::values);
                early::add_share(parent.id, share);
            } else if let Some(of_input) = of_input {
                gradients.register::<Flex>(parent.id, of_input);
            }
        }
    }
}

/// The sum of the tasks' partial results, in the order of the tasks.
fn total(parts: Vec<Vec<f32>>) -> Vec<f32> {
    let mut parts = parts.into_iter();
    let mut sums = parts.next().unwrap_or_default();
    for part in parts {
        add_to(&mut sums, &part);
    }
    sums
}

#[cfg(test)]
mod tests;
