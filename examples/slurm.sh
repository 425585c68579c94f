#!/bin/bash
# Prepares on a Ballista cluster and trains over MPI, on the same nodes: sbatch examples/slurm.sh PIPELINE [OPTION...]
# The lake and the recordings must be on a file system that all nodes share, or on S3. The ports are open to
# whoever can reach the nodes; see docs/scaling.md.
#SBATCH --job-name=neurolake
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

# Jobs that share a node must not share a port. These lie below those that Linux hands out by itself.
port="${NEUROLAKE_PORT:-$((20000 + SLURM_JOB_ID % 10000))}"
scheduler="$(hostname):$port"
threads="$SLURM_CPUS_PER_TASK"
trap 'kill $(jobs -p) 2>/dev/null' EXIT

neurolake scheduler --bind "0.0.0.0:$port" &
srun --overlap --cpus-per-task "$threads" neurolake worker --scheduler "$scheduler" --bind 0.0.0.0 --threads "$threads" &

# A requeued job keeps what was committed, and resumes training from its checkpoint.
srun --overlap --cpus-per-task "$threads" --mpi=pmix --kill-on-bad-exit \
  neurolake run "$@" --cluster "$scheduler" --threads "$threads"
