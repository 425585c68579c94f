//! The processes that train one network together, and each one's share of a batch.
//!
//! Every exchange needs all processes, so none may skip one, even if it has no rows.

use std::ops::Range;

use burn::tensor::Tensor;
use bytemuck::Pod;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::kernels::Kernel;
use super::kernels::scale::ScaleGradient;
use super::{tensor, values};
use crate::base::error::Result;

/// All processes make the same calls in the same order, and get the same answers.
pub trait Peers: Sync {
    fn rank(&self) -> usize;

    fn size(&self) -> usize;

    /// The sums over all processes, element by element.
    fn sum(&self, values: Vec<f32>) -> Vec<f32>;

    /// Everyone's bytes end to end, by rank.
    fn gather_bytes(&self, own: Vec<u8>) -> Vec<u8>;

    /// The bytes of rank 0.
    fn broadcast(&self, bytes: Vec<u8>) -> Vec<u8>;
}

impl dyn Peers + '_ {
    /// Everyone's values end to end, by rank.
    pub fn gather<T: Pod>(&self, own: &[T]) -> Vec<T> {
        self.gather_bytes(bytemuck::cast_slice(own).to_vec())
            .chunks_exact(size_of::<T>())
            .map(bytemuck::pod_read_unaligned)
            .collect()
    }

    /// Everyone's value, by rank.
    pub fn exchange<T: Serialize + DeserializeOwned>(&self, own: &T) -> Result<Vec<T>> {
        // Without a separator, two numbers would read as one.
        let mut line = serde_json::to_vec(own)?;
        line.push(b'\n');

        let all = self.gather_bytes(line);
        Ok(serde_json::Deserializer::from_slice(&all).into_iter().collect::<Result<_, _>>()?)
    }

    /// Rank 0 tells the others something, which they [`hear`](Self::hear).
    pub fn tell(&self, message: &impl Serialize) -> Result<()> {
        if self.size() > 1 {
            self.broadcast(serde_json::to_vec(message)?);
        }
        Ok(())
    }

    pub fn hear<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_slice(&self.broadcast(Vec::new()))?)
    }
}

/// A process without peers.
pub struct Alone;

impl Peers for Alone {
    fn rank(&self) -> usize {
        0
    }

    fn size(&self) -> usize {
        1
    }

    fn sum(&self, values: Vec<f32>) -> Vec<f32> {
        values
    }

    fn gather_bytes(&self, own: Vec<u8>) -> Vec<u8> {
        own
    }

    fn broadcast(&self, bytes: Vec<u8>) -> Vec<u8> {
        bytes
    }
}

/// One process's rows of a batch. A process that has none works on the first row all the same,
/// with no weight, so that it takes part in every exchange.
#[derive(Clone)]
pub struct Shard<'a> {
    pub peers: &'a dyn Peers,
    /// The rows that this process works on, and those of the whole batch.
    pub rows: Range<usize>,
    pub total: usize,
    /// The rows that count: all of `rows`, or none.
    pub counted: usize,
}

impl<'a> Shard<'a> {
    pub fn new(peers: &'a dyn Peers, total: usize) -> Self {
        let first_row = |rank: usize| (rank * total).div_ceil(peers.size());
        let start = first_row(peers.rank());
        let end = first_row(peers.rank() + 1);

        let rows = if start < end { start..end } else { 0..1 };
        Self { peers, rows, total, counted: end - start }
    }

    pub fn whole(total: usize) -> Self {
        Self::new(&Alone, total)
    }

    /// What this process's mean loss contributes to the batch's.
    pub fn weight(&self) -> f32 {
        self.counted as f32 / self.total as f32
    }

    /// This process's part of values that every row of the batch has equally many of.
    pub fn own<'v, T>(&self, all: &'v [T]) -> &'v [T] {
        let each = all.len() / self.total;
        &all[self.rows.start * each..self.rows.end * each]
    }

    /// The reverse of [`Self::own`].
    pub fn all<T: Pod>(&self, own: &[T]) -> Vec<T> {
        self.peers.gather(if self.counted > 0 { own } else { &[] })
    }

    /// The whole batch's rows, from each process's. Every process must go on to compute the same
    /// loss from them. Each then finds the gradient of its own rows, and no gradient has to travel.
    pub fn all_rows(&self, own: Tensor<2>) -> Tensor<2> {
        if self.peers.size() == 1 {
            return own;
        }

        let columns = own.dims()[1];
        let device = own.device();
        let all = self.all(&values(own.clone()));
        if self.counted == 0 {
            return tensor(all, columns, &device);
        }

        // The loss will be scaled by this process's weight, which must not reach its own rows'
        // gradient.
        let own = ScaleGradient(self.weight().recip()).apply([own]);

        let each = all.len() / self.total;
        let before = &all[..self.rows.start * each];
        let after = &all[self.rows.end * each..];

        let mut parts = Vec::new();
        if !before.is_empty() {
            parts.push(tensor(before.to_vec(), columns, &device));
        }
        parts.push(own);
        if !after.is_empty() {
            parts.push(tensor(after.to_vec(), columns, &device));
        }
        Tensor::cat(parts, 0)
    }
}

/// Threads that stand in for processes.
#[cfg(test)]
pub mod threads {
    use std::sync::{Barrier, Mutex};

    use super::Peers;

    struct Thread<'a> {
        rank: usize,
        barrier: &'a Barrier,
        /// What each rank offers in the present exchange.
        slots: &'a [Mutex<Vec<u8>>],
    }

    impl Peers for Thread<'_> {
        fn rank(&self) -> usize {
            self.rank
        }

        fn size(&self) -> usize {
            self.slots.len()
        }

        fn sum(&self, values: Vec<f32>) -> Vec<f32> {
            let all = (self as &dyn Peers).gather(&values);
            (0..values.len()).map(|at| all.iter().skip(at).step_by(values.len()).sum()).collect()
        }

        fn gather_bytes(&self, own: Vec<u8>) -> Vec<u8> {
            *self.slots[self.rank].lock().unwrap() = own;
            self.barrier.wait();

            let all = self.slots.iter().flat_map(|slot| slot.lock().unwrap().clone()).collect();
            // No slot may be filled again before everyone has read it.
            self.barrier.wait();
            all
        }

        fn broadcast(&self, bytes: Vec<u8>) -> Vec<u8> {
            self.gather_bytes(if self.rank == 0 { bytes } else { Vec::new() })
        }
    }

    /// Each rank's result.
    pub fn run<R: Send>(size: usize, work: impl Fn(&dyn Peers) -> R + Sync) -> Vec<R> {
        let barrier = &Barrier::new(size);
        let slots: &Vec<_> = &(0..size).map(|_| Mutex::default()).collect();
        let work = &work;

        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..size)
                .map(|rank| scope.spawn(move || work(&Thread { rank, barrier, slots })))
                .collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        })
    }
}
