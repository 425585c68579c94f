//! Per-recording work that MPI ranks share, each on its own device.
//!
//! Rank 0 hands out partitions a round at a time. Every rank writes data files, and rank 0 alone
//! commits them.

use arrow::array::RecordBatch;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::job::{Assignment, Host, Order};
use crate::base::error::{Error, Result};
use crate::lake::file::DataFile;
use crate::lake::rows::Row;
use crate::nn::peers::Peers;

/// What rank 0 asks of the ranks that wait for it.
#[derive(Serialize, Deserialize)]
pub enum Call<F> {
    Fit(F),
    Work(Round),
}

/// Partitions, of which each rank takes an equal share.
#[derive(Serialize, Deserialize)]
pub struct Round {
    order: Order,
    partitions: Vec<Vec<Assignment>>,
}

impl Round {
    /// Has all ranks write these partitions. For rank 0.
    pub(super) fn lead(
        order: &Order,
        partitions: &[Vec<RecordBatch>],
        host: &Host,
        peers: &dyn Peers,
    ) -> Result<Vec<DataFile>> {
        let partitions =
            partitions.iter().flatten().map(Assignment::read).collect::<Result<_>>()?;
        let call = Some(Call::<()>::Work(Self { order: order.clone(), partitions }));
        peers.tell(&call)?;

        let Some(Call::Work(round)) = call else { unreachable!("it was made above") };
        let mut files = Vec::new();
        for (rank, outcome) in round.take_part(host, peers)?.into_iter().enumerate() {
            files.extend(outcome.map_err(|why| Error::failed(format!("on rank {rank}: {why}")))?);
        }
        Ok(files)
    }

    /// Writes this rank's share. Returns each rank's files, or why it has none.
    pub fn take_part(
        &self,
        host: &Host,
        peers: &dyn Peers,
    ) -> Result<Vec<Result<Vec<DataFile>, String>>> {
        let own: Vec<_> = self.partitions.iter().skip(peers.rank()).step_by(peers.size()).collect();
        let files = host.job(&self.order).and_then(|job| {
            own.into_par_iter()
                .map(|assignments| job.write(assignments))
                .collect::<Result<Vec<_>>>()
        });
        peers.exchange(&files.map_err(|error| error.to_string()))
    }
}
