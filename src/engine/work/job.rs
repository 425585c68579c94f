//! A worker at work: one partition's recordings into one data file, here or on another machine.
//!
//! Every recording becomes a unit of the file: with all its rows, or with none and a note that says
//! why.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use super::note::{Note, UNREADABLE};
use super::worker::{Emit, Worker};
use crate::base::error::{Error, Kind, Result};
use crate::base::interrupt;
use crate::engine::registry::Registry;
use crate::engine::tables::Site;
use crate::lake::Lake;
use crate::lake::file::{DataFile, FileWriter};
use crate::lake::rows::row;
use crate::lake::store::Store;

/// A host keeps this many jobs ready, since one may have loaded a network.
const READY_JOBS: usize = 4;

row! {
    /// The plan's input.
    pub struct Assignment {
        key: String,
        fingerprint: String,
        /// A `Worker::Item` as JSON.
        item: String,
    }
}

/// All that another process needs to start a job.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Order {
    pub id: String,
    pub lake: String,
    pub table: String,
    /// A `Worker::NAME`, and its `Worker::Brief` as JSON.
    pub worker: String,
    pub brief: String,
}

/// Starts the job that another process has ordered.
struct Starter {
    worker: &'static str,
    start: fn(&Order, &Site) -> Result<Job>,
}

impl Registry {
    /// Lets the processes of a cluster start a `W` by its name.
    pub fn worker<W: Worker>(&mut self) {
        let start = |order: &Order, site: &Site| {
            let worker = W::new(serde_json::from_str(&order.brief)?, site)?;
            Job::new(worker, site.store.clone(), &order.table)
        };
        self.add(Starter { worker: W::NAME, start });
    }
}

impl Order {
    fn start(&self, site: &Site) -> Result<Job> {
        match site.registry.all::<Starter>().find(|starter| starter.worker == self.worker) {
            Some(starter) => (starter.start)(self, site),
            None => Err(Error::failed(format!("there is no worker `{}`", self.worker))),
        }
    }
}

/// Where the partitions of plans run.
pub enum Host {
    /// The process that made the plan.
    Driver(Arc<Job>),
    /// A process of a cluster, with its latest jobs by id.
    Cluster {
        device: Device,
        registry: &'static Registry,
        ready: Mutex<VecDeque<(String, Arc<Job>)>>,
    },
}

impl Host {
    /// The job of an order, which is started here if it is not ready.
    pub fn job(&self, order: &Order) -> Result<Arc<Job>> {
        let (device, registry, ready) = match self {
            Self::Driver(job) => return Ok(job.clone()),
            Self::Cluster { device, registry, ready } => (device, *registry, ready),
        };

        // The lock is not held while a job starts, which may be slow.
        let lock = || ready.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, job)) = lock().iter().find(|(id, _)| *id == order.id) {
            return Ok(job.clone());
        }

        let lake = Lake::open_shared(&order.lake).map_err(|error| {
            let rule = "every worker must reach the lake under the driver's address";
            Error::failed(format!("{rule}: {error}"))
        })?;
        let site = Site { store: lake.store, device: device.clone(), registry };
        let job = Arc::new(order.start(&site)?);

        let mut ready = lock();
        ready.push_front((order.id.clone(), job.clone()));
        ready.truncate(READY_JOBS);
        Ok(job)
    }
}

/// `Worker::process`, on an item as JSON.
type Process = dyn Fn(&str, Emit) -> Result<Note> + Send + Sync;

/// A worker, and where its rows go.
pub struct Job {
    process: Box<Process>,
    store: Store,
    table: String,
    pub schema: SchemaRef,
}

impl Job {
    pub fn new<W: Worker>(worker: W, store: Store, table: &str) -> Result<Self> {
        let schema = worker.schema()?;
        let process =
            move |item: &str, emit: Emit| worker.process(&serde_json::from_str(item)?, emit);
        Ok(Self { process: Box::new(process), store, table: table.to_owned(), schema })
    }

    /// Does the work, and returns the file for the driver to commit.
    pub fn write(&self, assignments: &[Assignment]) -> Result<DataFile> {
        let mut failures = vec![None; assignments.len()];
        loop {
            if let Some(file) = self.attempt(assignments, &mut failures)? {
                return Ok(file);
            }
        }
    }

    /// Writes the file, without processing the recordings that have an entry in `failures`. Gives
    /// up if one fails after some of its rows were written, and adds that failure for the next
    /// attempt.
    fn attempt(
        &self,
        assignments: &[Assignment],
        failures: &mut [Option<Error>],
    ) -> Result<Option<DataFile>> {
        let mut writer = FileWriter::create(&self.store, &self.table, self.schema.clone())?;
        for (assignment, failure) in assignments.iter().zip(failures) {
            interrupt::check()?;

            let mut wrote = false;
            let mut emit = |batch: RecordBatch| {
                wrote = true;
                writer.write(&batch).map_err(|error| {
                    Error::failed(format!("writing to {}/{}: {error}", self.store, self.table))
                })
            };
            let outcome = match failure {
                Some(error) => Err(error.clone()),
                None => guarded(|| (self.process)(&assignment.item, &mut emit)),
            };

            let (try_again, note) = match outcome {
                Ok(note) => (note.incomplete, note),
                Err(error) if !matches!(error.kind, Kind::Input(_)) => return Err(error),
                Err(error) if wrote => {
                    *failure = Some(error);
                    return Ok(None);
                }
                Err(error) => (error.kind == Kind::Input(UNREADABLE), Note::failed(error)),
            };
            let fingerprint = if try_again { UNREADABLE } else { &assignment.fingerprint };
            writer.end_unit(&assignment.key, fingerprint, note.to_json()?);
        }
        Ok(Some(writer.finish()?))
    }
}

/// A bug that one odd file reaches should not end a run over thousands.
fn guarded(work: impl FnOnce() -> Result<Note>) -> Result<Note> {
    std::panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        let message = "neurolake met a bug of its own on this file; please report it";
        Err(Error::input(UNREADABLE, message))
    })
}
