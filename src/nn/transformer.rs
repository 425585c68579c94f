//! A plain transformer block, and cross-attention.
//!
//! Both normalise before each branch, mask nothing and add no positions.

use burn::module::Module;
use burn::tensor::Tensor;

use super::kernels::Kernel;
use super::kernels::activation::Activation;
use super::kernels::attention::{Attend, AttendTo};
use super::layers::{Init, LayerNorm, Linear};

/// Applied to each branch before it joins the residual stream.
pub type Dropout<'a> = &'a mut dyn FnMut(Tensor<2>) -> Tensor<2>;

/// Self-attention and two linear layers, each after a norm and beside a residual path.
///
/// ```text
/// x = x + dropout(out(attend(qkv(attention_norm(x)))))
/// x = x + dropout(down(activation(up(norm(x)))))
/// ```
///
/// # Shapes
/// `[sequences * tokens, width]` to the same.
#[derive(Module, Debug)]
pub struct Block {
    attention_norm: LayerNorm,
    qkv: Linear,
    out: Linear,
    norm: LayerNorm,
    up: Linear,
    down: Linear,
    heads: usize,
    #[module(skip)]
    activation: Activation,
}

impl Block {
    pub fn new(
        width: usize,
        hidden: usize,
        heads: usize,
        activation: Activation,
        init: &mut Init,
    ) -> Self {
        Self {
            attention_norm: LayerNorm::new(width, init),
            qkv: Linear::scaled(width, 3 * width, init),
            out: Linear::scaled(width, width, init),
            norm: LayerNorm::new(width, init),
            up: Linear::scaled(width, hidden, init),
            down: Linear::scaled(hidden, width, init),
            heads,
            activation,
        }
    }

    pub fn forward(&self, x: Tensor<2>, tokens: usize, dropout: Dropout) -> Tensor<2> {
        let attention = Attend { tokens, heads: self.heads };
        let mixed = self.qkv.attend(self.attention_norm.forward(x.clone()), attention);
        let x = x + dropout(self.out.forward(mixed));

        let hidden = self.up.activated(self.norm.forward(x.clone()), self.activation);
        x + dropout(self.down.forward(hidden))
    }
}

/// Attention to other tokens, after a norm of each and beside a residual path.
///
/// ```text
/// x + dropout(out(attend(queries(norm(x)), others(other_norm(other)))))
/// ```
///
/// # Shapes
/// x `[sequences * tokens, width]` and other `[sequences * other tokens, width]`, to that of x.
#[derive(Module, Debug)]
pub struct CrossAttention {
    norm: LayerNorm,
    other_norm: LayerNorm,
    queries: Linear,
    /// Keys and values side by side.
    others: Linear,
    out: Linear,
    heads: usize,
}

impl CrossAttention {
    pub fn new(width: usize, heads: usize, init: &mut Init) -> Self {
        let queries = Linear::scaled(width, width, init);
        let others = Linear::scaled(width, 2 * width, init);
        let out = Linear::scaled(width, width, init);

        Self {
            norm: LayerNorm::new(width, init),
            other_norm: LayerNorm::new(width, init),
            queries,
            others,
            out,
            heads,
        }
    }

    pub fn forward(
        &self,
        x: Tensor<2>,
        other: Tensor<2>,
        sequences: usize,
        dropout: Dropout,
    ) -> Tensor<2> {
        let queries = self.queries.forward(self.norm.forward(x.clone()));
        let others = self.others.forward(self.other_norm.forward(other));
        let mixed = AttendTo { sequences, heads: self.heads }.apply([queries, others]);
        x + dropout(self.out.forward(mixed))
    }
}
