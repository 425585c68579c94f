//! A window's words as a fixed number of tokens: learned embeddings, or a sentence encoder's vector.
//!
//! No word is left out. Where a window has more than there are tokens, neighbours share a token, which
//! is the mean of their embeddings.

use burn::tensor::Tensor;

use super::vocabulary::PADDING;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::gather::select;
use crate::nn::kernels::pool::Pool;
use crate::nn::tensor;

/// The words of a batch.
#[derive(Clone)]
pub enum Words {
    /// Each window's ids.
    Ids(Vec<Vec<u32>>),
    /// `[windows, sentence]`, standardised.
    Vectors(Box<Tensor<2>>),
}

/// The ids that each of so many tokens stands for.
fn shared_out(ids: &[u32], tokens: usize) -> impl Iterator<Item = &[u32]> {
    let length = ids.len().max(tokens);
    let own = move |token: usize| ids.get(token * length / tokens..(token + 1) * length / tokens);
    (0..tokens).map(move |token| own(token).unwrap_or(&[PADDING]))
}

/// `[windows * tokens, width]`, from the `table` of embeddings.
pub fn embed(table: Tensor<2>, windows: &[Vec<u32>], tokens: usize) -> Tensor<2> {
    let groups: Vec<&[u32]> = windows.iter().flat_map(|ids| shared_out(ids, tokens)).collect();
    let depth = groups.iter().map(|group| group.len()).max().unwrap_or(1);

    // Each group is filled up to `depth` with rows that weigh nothing.
    let mut rows = Vec::new();
    let mut weights = Vec::new();
    for group in groups {
        for at in 0..depth {
            rows.push(*group.get(at).unwrap_or(&PADDING) as usize);
            weights.push(if at < group.len() { depth as f32 / group.len() as f32 } else { 0.0 });
        }
    }

    let embedded = select(table, rows);
    if depth == 1 {
        return embedded;
    }
    let weights = tensor(weights, 1, &embedded.device());
    Pool(depth).apply([embedded * weights])
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::nn::values;
    use crate::testing::assert_within;

    #[test]
    fn a_long_window_shares_its_tokens_and_a_short_one_is_padded() {
        let table = tensor((0..10).map(|id| id as f32 + 0.5).collect(), 1, &Device::flex());
        let windows = [vec![1, 2, 3, 4, 5, 6, 9], vec![7], vec![]];
        let expected = [2.0, 4.0, 20.0 / 3.0 + 0.5, 7.5, 0.5, 0.5, 0.5, 0.5, 0.5];
        assert_within(&values(embed(table, &windows, 3)), &expected, 1e-6);
    }
}
