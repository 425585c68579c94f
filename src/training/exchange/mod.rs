//! Sums the gradients of all processes, while the backward pass is still under way.
//!
//! A thread of its own sends them in buckets, the last layers first. The buckets follow from the
//! forward pass and not from any timing, so the sums are the same in every run. That thread works
//! on plain values, since a tensor operation might wait for the busy pool.

use std::collections::HashSet;
use std::sync::mpsc::Receiver;

use burn::module::Module;
use burn::tensor::Tensor;

use super::gradients::{Gradients, learned_parameters};
use crate::base::matrix::add_to;
use crate::nn::kernels::early::{Finished, Watch, add_some};
use crate::nn::peers::Peers;
use crate::nn::{tensor, values};

/// A bucket is sent once it has this many values.
const BUCKET_VALUES: usize = 1 << 20;

/// Begins before the forward pass of an update's last batch.
pub struct Exchange<'a> {
    learned: Vec<(String, Tensor<2>)>,
    sums: Sums<'a>,
    watch: Watch,
    finished: Receiver<Finished>,
    /// On one core, or with one bucket, a second thread would only get in the way. The same buckets
    /// are then sent after the pass.
    overlaps: bool,
}

impl<'a> Exchange<'a> {
    pub fn begin(network: &impl Module, peers: &'a dyn Peers) -> Self {
        let learned = learned_parameters(network);
        let parameters = || learned.iter().map(|(_, parameter)| parameter);
        let (watch, finished) = Watch::begin(parameters());
        let sums = Sums {
            peers,
            bucket_values: BUCKET_VALUES,
            lengths: parameters().map(|parameter| parameter.shape().num_elements()).collect(),
            unsent: vec![None; learned.len()],
            of_all: vec![None; learned.len()],
        };
        let has_buckets = sums.lengths.iter().sum::<usize>() > BUCKET_VALUES;
        let overlaps = has_buckets && rayon::current_num_threads() > 1;
        Self { learned, sums, watch, finished, overlaps }
    }

    /// The sums over all processes of the `earlier` batches' gradients and those of `backward`.
    pub fn run(self, earlier: Gradients, backward: impl FnOnce() -> Gradients) -> Gradients {
        let Self { learned, mut sums, watch, finished, overlaps } = self;
        let add = |sums: &mut Sums, mut gradients: Gradients| {
            for ((name, _), unsent) in learned.iter().zip(&mut sums.unsent) {
                add_some(unsent, gradients.remove(name).map(values));
            }
        };

        add(&mut sums, earlier);
        let used = watch.used();
        let send = || sums.send_as_finished(&used, finished);
        let pass = || {
            let _until_the_end = watch;
            backward()
        };
        let late = if overlaps {
            std::thread::scope(|scope| {
                scope.spawn(send);
                pass()
            })
        } else {
            let late = pass();
            send();
            late
        };
        add(&mut sums, late);
        sums.send_rest();

        let named = |((name, parameter), sum): ((String, Tensor<2>), Option<Vec<f32>>)| {
            let device = parameter.device().without_autodiff();
            Some((name, tensor(sum?, parameter.dims()[1], &device)))
        };
        learned.into_iter().zip(sums.of_all).filter_map(named).collect()
    }
}

/// Its lists have a place for each learned parameter, and a bucket is some of those places.
struct Sums<'a> {
    peers: &'a dyn Peers,
    bucket_values: usize,
    lengths: Vec<usize>,
    /// This process's gradients.
    unsent: Vec<Option<Vec<f32>>>,
    /// A parameter of which no process has a gradient gets none, and is not updated.
    of_all: Vec<Option<Vec<f32>>>,
}

impl Sums<'_> {
    /// Buckets of the places that any process names, the last ones first.
    fn agree_on(&self, own: &[usize]) -> Vec<Vec<usize>> {
        let mut places = self.peers.gather(own);
        let mut seen = HashSet::new();
        places.retain(|&place| seen.insert(place));

        let mut buckets = Vec::new();
        while !places.is_empty() {
            let mut bucket = Vec::new();
            let mut filled = 0;
            while filled < self.bucket_values
                && let Some(place) = places.pop()
            {
                bucket.push(place);
                filled += self.lengths[place];
            }
            buckets.push(bucket);
        }
        buckets
    }

    fn send_as_finished(&mut self, used: &[usize], finished: Receiver<Finished>) {
        let mut awaited: HashSet<usize> = used.iter().copied().collect();
        for bucket in self.agree_on(used) {
            while bucket.iter().any(|place| awaited.contains(place))
                && let Ok((place, gradient)) = finished.recv()
            {
                awaited.remove(&place);
                add_some(&mut self.unsent[place], gradient);
            }
            self.send(&bucket);
        }
    }

    fn send_rest(&mut self) {
        let places = 0..self.lengths.len();
        let left: Vec<usize> = places.filter(|&place| self.unsent[place].is_some()).collect();
        for bucket in self.agree_on(&left) {
            self.send(&bucket);
        }
    }

    fn send(&mut self, bucket: &[usize]) {
        // Each gradient is followed by a count of the processes that have it.
        let mut flat = Vec::with_capacity(bucket.iter().map(|&at| self.lengths[at] + 1).sum());
        for &place in bucket {
            match self.unsent[place].take() {
                Some(gradient) => flat.extend(gradient.into_iter().chain([1.0])),
                None => flat.resize(flat.len() + self.lengths[place] + 1, 0.0),
            }
        }
        let flat = self.peers.sum(flat);

        let mut rest = &flat[..];
        for &place in bucket {
            let (gradient, after) = rest.split_at(self.lengths[place]);
            match &mut self.of_all[place] {
                Some(sum) => add_to(sum, gradient),
                none => *none = (after[0] > 0.0).then(|| gradient.to_vec()),
            }
            rest = &after[1..];
        }
    }
}

#[cfg(test)]
mod tests;
