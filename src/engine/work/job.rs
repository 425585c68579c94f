//! A worker at work: one partition's recordings into one data file, here or on another machine.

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
#[derive(Debug, Serialize, Deserialize)]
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
    pub fn job(&self, order: &Order) -> Result<Arc<Job>> {
        let (device, registry, ready) = match self {
            Self::Driver(job) => return Ok(job.clone()),
            Self::Cluster { device, registry, ready } => {
                (device, *registry, || ready.lock().unwrap_or_else(PoisonError::into_inner))
            }
        };
        if let Some((_, job)) = ready().iter().find(|(id, _)| *id == order.id) {
            return Ok(job.clone());
        }
        let unshared = |error| {
            Error::failed(format!(
                "every worker must reach the lake under the driver's address: {error}"
            ))
        };
        let site = Site {
            store: Lake::open_existing(&order.lake).map_err(unshared)?.store,
            device: device.clone(),
            registry,
        };
        let job = Arc::new(order.start(&site)?);
        let mut ready = ready();
        ready.push_front((order.id.clone(), job.clone()));
        ready.truncate(READY_JOBS);
        Ok(job)
    }
}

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

    pub fn write(&self, assignments: &[Assignment]) -> Result<DataFile> {
        let mut failures: Vec<Option<Error>> = vec![None; assignments.len()];
        // A recording that fails after some of its rows were written makes the file start over without it.
        'file: loop {
            let mut writer = FileWriter::create(&self.store, &self.table, self.schema.clone())?;
            for (at, assignment) in assignments.iter().enumerate() {
                crate::base::interrupt::check()?;
                let mut wrote = false;
                let mut emit = |batch: RecordBatch| {
                    wrote = true;
                    writer.write(&batch).map_err(|error| {
                        Error::failed(format!("writing to {}/{}: {error}", self.store, self.table))
                    })
                };
                let outcome = failures[at]
                    .clone()
                    .map_or_else(|| guarded(|| (self.process)(&assignment.item, &mut emit)), Err);
                let (fingerprint, note) = match outcome {
                    Ok(note) if note.incomplete => (UNREADABLE, note),
                    Ok(note) => (assignment.fingerprint.as_str(), note),
                    Err(error) if !matches!(error.kind, Kind::Input(_)) => return Err(error),
                    Err(error) if wrote => {
                        failures[at] = Some(error);
                        continue 'file;
                    }
                    Err(error) if error.kind == Kind::Input(UNREADABLE) => {
                        (UNREADABLE, Note::failed(error))
                    }
                    Err(error) => (assignment.fingerprint.as_str(), Note::failed(error)),
                };
                writer.end_unit(&assignment.key, fingerprint, note.to_json()?);
            }
            return writer.finish();
        }
    }
}

/// A bug that one odd file reaches should not end a run over thousands.
fn guarded(work: impl FnOnce() -> Result<Note>) -> Result<Note> {
    let bug = |_| {
        Err(Error::input(
            UNREADABLE,
            "neurolake met a bug of its own on this file; please report it",
        ))
    };
    std::panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(bug)
}
