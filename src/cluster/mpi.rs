//! [`Peers`] over MPI.

use std::sync::Mutex;
use std::time::Duration;

use mpi::Threading;
use mpi::collective::SystemOperation;
use mpi::datatype::PartitionMut;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Root};

use crate::base::error::{Error, Result};
use crate::base::progress::log;
use crate::nn::peers::Peers;

/// MPI counts a message's elements in 32 bits.
const MAX_ELEMENTS: usize = 1 << 28;

struct World {
    rank: usize,
    size: usize,
    /// MPI may be called from any thread, and from one at a time.
    turn: Mutex<()>,
}

impl World {
    fn call<R>(&self, call: impl FnOnce(&SimpleCommunicator) -> R) -> R {
        let _turn = self.turn.lock();
        call(&SimpleCommunicator::world())
    }
}

impl Peers for World {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.size
    }

    fn sum(&self, values: Vec<f32>) -> Vec<f32> {
        let mut sums = vec![0.0; values.len()];
        for (own, sums) in values.chunks(MAX_ELEMENTS).zip(sums.chunks_mut(MAX_ELEMENTS)) {
            self.call(|world| world.all_reduce_into(own, sums, SystemOperation::sum()));
        }
        sums
    }

    fn gather_bytes(&self, own: Vec<u8>) -> Vec<u8> {
        self.call(|world| {
            let mut counts = vec![0_i32; self.size];
            world.all_gather_into(&(own.len() as i32), &mut counts[..]);

            let mut starts = Vec::new();
            let mut total = 0_i32;
            for count in &counts {
                starts.push(total);
                total += count;
            }

            let mut all = vec![0_u8; total as usize];
            world.all_gather_varcount_into(
                &own[..],
                &mut PartitionMut::new(&mut all[..], counts, starts),
            );
            all
        })
    }

    fn broadcast(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        self.call(|world| {
            // Rank 0 may be hours of preparation away, and a blocking call would spin on a core
            // meanwhile.
            let mut arrival = world.immediate_barrier();
            while let Err(pending) = arrival.test() {
                arrival = pending;
                std::thread::sleep(Duration::from_millis(1));
            }

            let first = world.process_at_rank(0);
            let mut length = bytes.len() as u64;
            first.broadcast_into(&mut length);
            bytes.resize(length as usize, 0);
            for piece in bytes.chunks_mut(MAX_ELEMENTS) {
                first.broadcast_into(piece);
            }
            bytes
        })
    }
}

/// A rank that fails ends all ranks, since the others may be waiting for it.
pub fn run(copies: usize, work: impl FnOnce(&dyn Peers) -> Result<()>) -> Result<()> {
    let (universe, threading) = mpi::initialize_with_threading(Threading::Serialized)
        .ok_or_else(|| Error::failed("MPI is in use"))?;
    let world = universe.world();
    let rank = world.rank() as usize;
    let size = world.size() as usize;

    if size != copies {
        return Err(Error::usage(format!(
            "{copies} ranks were started, and MPI joins {size}; give `srun` the option `--mpi=pmix`"
        )));
    }
    if threading < Threading::Serialized {
        return Err(Error::failed(
            "this MPI library cannot be called from several threads in turn",
        ));
    }

    let peers = World { rank, size, turn: Mutex::new(()) };
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&peers))) {
        Ok(Ok(())) => Ok(()),
        Ok(Err(error)) => {
            log("error", format!("rank {rank}: {error}"));
            world.abort(error.exit_code().into())
        }
        Err(_) => world.abort(1),
    }
}
