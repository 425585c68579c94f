//! Fused CPU kernels with their own backward passes, as extensions of Burn's Flex backend.
//!
//! Each kernel also has a plain form in Burn's own operations. Other devices run that one, and the
//! fused values and gradients are tested against it.

pub mod activation;
pub mod adamw;
pub mod attention;
pub mod batch_norm;
pub mod depthwise;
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

use crate::base::matrix::Matrix;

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
    fn plain(&self, inputs: [Tensor<2>; N]) -> Tensor<2>;

    /// Without `learning`, no backward pass follows.
    fn forward(&self, inputs: [Matrix; N], learning: bool) -> Output;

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
            let tracked = inputs
                .each_ref()
                .map(|input| input.clone().autodiff().try_into_primitive::<Autodiff<Flex>>().ok());
            if tracked.iter().all(Option::is_some) {
                let tracked = tracked.map(|input| input.expect("all are on the CPU"));
                let nodes = tracked.each_ref().map(|input| input.node());
                let inputs = tracked.map(|input| input.primitive().to_contiguous());
                let output = self.forward(inputs.each_ref().map(view), true);
                let result = flex(output.values, output.columns);
                return Tensor::from_primitive::<Autodiff<Flex>>(
                    match Recorded(self)
                        .prepare::<NoCheckpointing>(nodes)
                        .compute_bound()
                        .stateful()
                    {
                        OpsKind::Tracked(step) => {
                            step.finish((inputs, Arc::new(output.saved)), result)
                        }
                        OpsKind::UnTracked(step) => step.finish(result),
                    },
                );
            }
        } else if let Some(inputs) = inputs.iter().map(on_cpu).collect::<Option<Vec<_>>>() {
            let output = self.forward(std::array::from_fn(|at| view(&inputs[at])), false);
            return Tensor::from_primitive::<Flex>(flex(output.values, output.columns));
        }
        self.plain(inputs)
    }
}

/// A matrix's memory, without its history, if it is on the CPU.
fn on_cpu(tensor: &Tensor<2>) -> Option<FlexTensor> {
    Some(tensor.clone().without_autodiff().try_into_primitive::<Flex>().ok()?.to_contiguous())
}

fn view(tensor: &FlexTensor) -> Matrix<'_> {
    Matrix::new(
        tensor.as_slice().expect("the tensor is contiguous f32"),
        tensor.layout().shape()[1],
    )
}

fn flex(values: Vec<f32>, columns: usize) -> FlexTensor {
    let shape = [values.len() / columns, columns];
    FlexTensor::from_data(TensorData::new(values, shape))
}

/// A kernel's place in the graph.
#[derive(Debug)]
struct Recorded<K>(K);

impl<K: Kernel<N>, const N: usize> Backward<Flex, N> for Recorded<K> {
    type State = ([FlexTensor; N], Arc<Vec<f32>>);

    fn backward(self, ops: Ops<Self::State, N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let (inputs, saved) = ops.state;
        let gradient = gradients.consume::<Flex>(&ops.node).to_contiguous();
        let found = self.0.backward(
            inputs.each_ref().map(view),
            &saved,
            view(&gradient),
            ops.parents.each_ref().map(Option::is_some),
        );
        for ((parent, found), input) in ops.parents.into_iter().zip(found).zip(&inputs) {
            match (parent, found) {
                (Some(parent), Gradient::Values(values)) => {
                    gradients.register::<Flex>(parent.id, flex(values, view(input).columns))
                }
                (Some(parent), Gradient::Passed) => {
                    gradients.register::<Flex>(parent.id, gradient.clone())
                }
                _ => {}
            }
        }
    }
}

/// The sum of the tasks' partial results, in the order of the tasks.
fn total(parts: Vec<Vec<f32>>) -> Vec<f32> {
    let add = |mut sums: Vec<f32>, part: Vec<f32>| {
        crate::base::matrix::add_to(&mut sums, &part);
        sums
    };
    parts.into_iter().reduce(add).unwrap_or_default()
}

#[cfg(test)]
mod tests;
