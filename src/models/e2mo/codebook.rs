//! A codebook of unit vectors: started by k-means, and moved by an exponential average.
//!
//! Dead codes are revived. Processes that share a batch pool its vectors, and keep equal codebooks.

use burn::module::Module;
use burn::tensor::Tensor;
use rand::RngExt;

use crate::base::hash::Random;
use crate::base::matrix::add_to;
use crate::nn::kernels::nearest::nearest;
use crate::nn::layers::{Init, Parameter, assign};
use crate::nn::peers::Shard;
use crate::nn::values;

const DECAY: f32 = 0.99;
/// A code whose average share of the vectors falls below this part of an even share is dead.
const DEAD_SHARE: f32 = 0.1;
/// That average looks back over about this many vectors per code, or five batches if that is more.
/// Early in training the vectors outrun the codes, and a slower average would leave all but one
/// unused.
const USAGE_VECTORS: f32 = 8.0;
const K_MEANS_ROUNDS: usize = 10;

#[derive(Module, Debug)]
pub struct Codebook {
    /// `[size, width]`
    pub codes: Parameter,
    /// Each code's average share of the vectors, where 1 is an even share.
    usage: Parameter,
}

fn normalise(vector: &mut [f32]) {
    let length = vector.iter().map(|value| value * value).sum::<f32>().sqrt().max(1e-12);
    for value in vector {
        *value /= length;
    }
}

impl Codebook {
    pub fn new(size: usize, width: usize, init: &mut Init) -> Self {
        Self { codes: init.buffer([size, width]), usage: init.buffer([1, size]) }
    }

    pub fn size(&self) -> usize {
        self.codes.val().dims()[0]
    }

    pub fn nearest(&self, vectors: &Tensor<2>) -> Vec<u32> {
        nearest(vectors, &self.codes.val())
    }

    /// Runs k-means on `vectors`.
    pub fn start(&mut self, vectors: &Tensor<2>, random: &mut Random) {
        // Every code is dead at first, so the first round draws them all from the vectors.
        let all = Shard::whole(1);
        self.learn(vectors, &[], 0.0, &all, random);
        for _ in 0..K_MEANS_ROUNDS {
            self.learn(vectors, &self.nearest(vectors), 0.0, &all, random);
        }
    }

    /// One step of the average. `assigned` has the code of each of this process's `vectors`.
    pub fn update(
        &mut self,
        vectors: &Tensor<2>,
        assigned: &[u32],
        shard: &Shard,
        random: &mut Random,
    ) {
        self.learn(vectors, assigned, DECAY, shard, random);
    }

    /// Moves each code towards the mean of its vectors, and each dead code onto a random vector, in
    /// the whole batch.
    fn learn(
        &mut self,
        vectors: &Tensor<2>,
        assigned: &[u32],
        decay: f32,
        shard: &Shard,
        random: &mut Random,
    ) {
        let size = self.size();
        let [own_count, width] = vectors.dims();
        let vectors = values(vectors.clone());

        // Where this process's vectors are among those of the whole batch.
        let per_window = own_count / shard.rows.len();
        let own = shard.rows.start * per_window..(shard.rows.start + shard.counted) * per_window;
        let count = shard.total * per_window;

        let mut sums = vec![0.0; size * width];
        let mut members = vec![0.0; size];
        for (vector, &code) in vectors.chunks_exact(width).zip(assigned).take(own.len()) {
            add_to(&mut sums[code as usize * width..], vector);
            members[code as usize] += 1.0;
        }
        let members = shard.peers.sum(members);
        let mut usage = self.usage_after(&members, count, decay);

        for (sum, &usage) in sums.chunks_exact_mut(width).zip(&usage) {
            if usage < DEAD_SHARE {
                // Everyone draws the same vector, and whoever has it sends it in place of the sum.
                let drawn = random.random_range(0..count);
                sum.fill(0.0);
                if own.contains(&drawn) {
                    sum.copy_from_slice(&vectors[(drawn - own.start) * width..][..width]);
                }
            }
        }
        let mut sums = shard.peers.sum(sums);

        let mut codes = values(self.codes.val());
        let pairs = codes.chunks_exact_mut(width).zip(sums.chunks_exact_mut(width));
        for (at, (code, sum)) in pairs.enumerate() {
            if usage[at] < DEAD_SHARE {
                code.copy_from_slice(sum);
                usage[at] = 1.0;
            } else if members[at] > 0.0 {
                move_towards(code, sum, decay);
            }
        }
        assign(&mut self.codes, codes);
        assign(&mut self.usage, usage);
    }

    /// Each code's usage after a batch of `count` vectors, of which it got `members`.
    fn usage_after(&self, members: &[f32], count: usize, decay: f32) -> Vec<f32> {
        let even_share = count as f32 / self.size() as f32;
        let memory = (-even_share / USAGE_VECTORS).exp().max(0.8).min(decay);

        let mut usage = values(self.usage.val());
        for (usage, members) in usage.iter_mut().zip(members) {
            *usage = memory * *usage + (1.0 - memory) * members / even_share;
        }
        usage
    }
}

/// `code ← ℓ₂(decay · code + (1 - decay) · ℓ₂(sum))`
fn move_towards(code: &mut [f32], sum: &mut [f32], decay: f32) {
    normalise(sum);
    for (value, mean) in code.iter_mut().zip(sum) {
        *value = decay * *value + (1.0 - decay) * *mean;
    }
    normalise(code);
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use burn::tensor::Device;

    use super::*;
    use crate::base::hash::random;
    use crate::nn::layers::unit_rows;
    use crate::nn::tensor;
    use crate::testing::noise;

    #[test]
    fn codes_left_behind_by_the_data_are_revived() {
        let device = Device::flex();
        let cloud = |centre: f32| unit_rows(tensor(noise(400 * 4, 0), 4, &device) + centre);
        let mut codebook = Codebook::new(16, 4, &mut Init::new(random(&0), device.clone()));
        let used = |codebook: &Codebook, vectors| {
            codebook.nearest(vectors).into_iter().collect::<HashSet<_>>().len()
        };
        let before = cloud(3.0);
        let after = cloud(-3.0);
        let mut random = random(&1);

        codebook.start(&before, &mut random);
        assert_eq!(used(&codebook, &before), 16);
        assert!(used(&codebook, &after) < 16);

        for _ in 0..40 {
            codebook.update(&after, &codebook.nearest(&after), &Shard::whole(1), &mut random);
        }
        assert_eq!(used(&codebook, &after), 16);
    }
}
