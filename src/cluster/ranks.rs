//! The processes that `mpirun` or `srun` started together.

use crate::base::error::{Error, Result};
use crate::nn::peers::{Alone, Peers};

/// What Open MPI, MPICH and `srun` tell each process. `SLURM_NTASKS` is also set in a batch script,
/// which runs once.
const SIZE_VARIABLES: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

/// How many copies of this process a launcher started, if more than one.
fn launched() -> Option<usize> {
    SIZE_VARIABLES
        .iter()
        .find_map(|name| std::env::var(name).ok()?.parse().ok())
        .filter(|&copies| copies > 1)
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
