//! One step of training or evaluation, and the measures that add up over an epoch's steps.
//!
//! A sample gets the same draws however its batch is shared out among processes.

use std::collections::BTreeMap;

use burn::tensor::Tensor;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

use crate::base::hash::Random;
use crate::nn::peers::Shard;
use crate::nn::tensor;

/// What a loss may use and report while it is computed for one batch.
pub struct Step<'a> {
    pub random: Random,
    /// False when validating or scoring.
    pub learning: bool,
    pub tally: &'a mut Tally,
    /// This process's part of the batch.
    pub shard: Shard<'a>,
    /// The share of all training that is done.
    pub progress: f64,
}

impl<'a> Step<'a> {
    pub fn scoring(tally: &'a mut Tally, samples: usize) -> Self {
        Self {
            random: Random::seed_from_u64(0),
            learning: false,
            tally,
            shard: Shard::whole(samples),
            progress: 1.0,
        }
    }

    /// While learning, zeroes this share of the values and scales the others up. Each sample has
    /// equally many rows.
    pub fn dropout(&mut self, x: Tensor<2>, rate: f32) -> Tensor<2> {
        if !self.learning || rate == 0.0 {
            return x;
        }

        // Each sample has a stream of its own, which gives 16 bits for each value.
        let [rows, columns] = x.dims();
        let mut draws = vec![0_u16; rows * columns];
        let per_sample = draws.len() / self.shard.rows.len();
        let seeds = self.draw(|random| random.next_u64());
        for (draws, seed) in draws.chunks_exact_mut(per_sample).zip(seeds) {
            Random::seed_from_u64(seed).fill_bytes(bytemuck::cast_slice_mut(draws));
        }

        let dropped_below = (rate * 65_536.0) as u16;
        let gain = (1.0 - rate).recip();
        let factors = draws.into_iter().map(|draw| if draw < dropped_below { 0.0 } else { gain });
        tensor(factors.collect(), columns, &x.device()) * x
    }

    /// Records one term of the loss, and returns it.
    pub fn term(&mut self, name: &str, loss: Tensor<2>) -> Tensor<2> {
        self.tally.add(name, loss.clone().into_scalar(), self.shard.counted);
        loss
    }

    /// A random value for each of this process's samples, which is the same however the batch is
    /// shared out.
    pub fn draw<T: Clone>(&mut self, mut one: impl FnMut(&mut Random) -> T) -> Vec<T> {
        let all: Vec<T> = (0..self.shard.total).map(|_| one(&mut self.random)).collect();
        self.shard.own(&all).to_vec()
    }
}

/// One value of the training log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Measure {
    /// From 1.
    pub epoch: usize,
    pub name: String,
    pub value: f64,
}

/// The measures of one epoch, as its batches come in.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tally {
    /// A weighted sum, and the sum of the weights.
    means: BTreeMap<String, (f64, usize)>,
    /// For each modality, how often each code has occurred.
    codes: BTreeMap<String, Vec<u64>>,
}

impl Tally {
    pub fn add(&mut self, name: &str, value: f64, weight: usize) {
        let (sum, weights) = self.means.entry(name.to_owned()).or_default();
        *sum += value * weight as f64;
        *weights += weight;
    }

    pub fn merge(mut self, other: Self) -> Self {
        for (name, (sum, weight)) in other.means {
            let (sums, weights) = self.means.entry(name).or_default();
            *sums += sum;
            *weights += weight;
        }

        for (modality, counts) in other.codes {
            let own = self.codes.entry(modality).or_insert_with(|| vec![0; counts.len()]);
            for (own, count) in own.iter_mut().zip(counts) {
                *own += count;
            }
        }
        self
    }

    /// Records how often two lists agree.
    pub fn add_accuracy(&mut self, name: &str, guessed: &[u32], actual: &[u32]) {
        let right =
            guessed.iter().zip(actual).filter(|(guessed, actual)| guessed == actual).count();
        self.add(name, right as f64 / actual.len() as f64, actual.len());
    }

    pub fn add_codes(&mut self, modality: &str, codebook: usize, codes: &[u32]) {
        let counts = self.codes.entry(modality.to_owned()).or_insert_with(|| vec![0; codebook]);
        for &code in codes {
            counts[code as usize] += 1;
        }
    }

    pub fn measures(&self) -> BTreeMap<String, f64> {
        let mut measures = BTreeMap::new();
        for (name, &(sum, weight)) in &self.means {
            measures.insert(name.clone(), sum / weight as f64);
        }

        for (modality, counts) in &self.codes {
            let used = counts.iter().filter(|&&count| count > 0).count();
            measures.insert(format!("{modality}_codebook_use"), used as f64 / counts.len() as f64);

            let commonest = counts.iter().copied().max().unwrap_or(0);
            let total: u64 = counts.iter().sum();
            measures.insert(format!("{modality}_commonest_code"), commonest as f64 / total as f64);
        }
        measures
    }
}

/// The weights of the negative and the positive class that give both the same total.
pub fn balanced_weights(counts: [usize; 2]) -> [f32; 2] {
    counts.map(|count| (counts[0] + counts[1]) as f32 / (2 * count.max(1)) as f32)
}
