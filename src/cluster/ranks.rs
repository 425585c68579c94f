//! The processes that `mpirun` or `srun` started together.

use crate::base::error::{Error, Result};
use crate::nn::peers::{Alone, Peers};

/// What Open MPI, MPICH and `srun` tell each process. `SLURM_NTASKS` is also set in a batch script,
/// which runs once.
const SIZE_VARIABLES: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
const LOCAL_RANK_VARIABLES: [&str; 3] =
    ["OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID"];

/// How many copies of this process a launcher started, if more than one.
fn launched() -> Option<usize> {
    SIZE_VARIABLES
        .iter()
        .find_map(|name| std::env::var(name).ok()?.parse().ok())
        .filter(|&copies| copies > 1)
}

/// Which of the launched copies on this machine this process is.
fn local_rank() -> Option<usize> {
    launched()?;
    LOCAL_RANK_VARIABLES.iter().find_map(|name| std::env::var(name).ok()?.parse().ok())
}

/// The GPU of a launched copy that was not told which to take. `visible` is the launcher's list of
/// those that it may use, if there is one.
pub fn own_gpu(visible: Option<&str>) -> Option<usize> {
    local_rank().map(|rank| gpu_of(rank, visible))
}

/// Slurm may show each rank only its own GPU, which is then its first.
fn gpu_of(local_rank: usize, visible: Option<&str>) -> usize {
    visible.map_or(local_rank, |list| local_rank % list.split(',').count())
}

/// Fails for a command whose copies would each do the same work.
pub fn require_one(command: &str) -> Result<()> {
    match launched() {
        None => Ok(()),
        Some(copies) => Err(Error::usage(format!(
            "{copies} copies of `{command}` were started; only `run` and `worker` share work"
        ))),
    }
}

/// Calls `work` with the other ranks, or alone.
pub fn together(work: impl FnOnce(&dyn Peers) -> Result<()>) -> Result<()> {
    match launched() {
        None => work(&Alone),
        #[cfg(feature = "mpi")]
        Some(copies) => super::mpi::run(copies, work),
        #[cfg(not(feature = "mpi"))]
        Some(copies) => Err(Error::usage(format!(
            "{copies} ranks were started, and this build has no MPI; \
             install neurolake with `--features mpi`, or start one"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rank_of_a_machine_takes_its_own_gpu_among_those_it_sees() {
        assert_eq!([0, 1, 2].map(|rank| gpu_of(rank, None)), [0, 1, 2]);
        assert_eq!([0, 1, 2].map(|rank| gpu_of(rank, Some("4,6"))), [0, 1, 0]);
        assert_eq!(gpu_of(3, Some("3")), 0);
    }
}
