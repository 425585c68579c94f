//! Per-recording work as a DataFusion plan.
//!
//! The plan's input is a table with one row per recording. Each partition streams its recordings'
//! rows into one data file and returns the file's description; the driver commits the files.

pub mod job;
pub mod note;
pub mod plan;
pub mod ranks;
pub mod worker;

use std::collections::HashSet;
use std::mem::take;
use std::ops::RangeInclusive;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::collect;
use futures::{StreamExt, stream};
use serde::Serialize;

use self::job::{Assignment, Host, Job, Order};
use self::plan::{RecordingsExec, Written};
use self::ranks::Round;
use self::worker::Worker;
use super::tables::Tables;
use super::target::Target;
use crate::base::error::{Result, Within};
use crate::base::interrupt;
use crate::base::progress::Progress;
use crate::lake::block_on;
use crate::lake::file::DataFile;
use crate::lake::rows::Row;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::peers::{Alone, Peers};

/// Each thread gets about this many partitions, and each partition reads between these numbers of
/// bytes.
const PARTITIONS_PER_THREAD: usize = 6;
const PARTITION_BYTES: RangeInclusive<u64> = 4 << 20..=256 << 20;
/// Each plan that a cluster has at one time holds a connection open.
const MAX_PLANS: usize = 256;
/// Finished files are committed this often, which bounds what a crash undoes.
const COMMIT_INTERVAL: Duration = Duration::from_secs(10);

/// When a stage's rows show.
#[derive(Clone, Copy, PartialEq)]
pub enum Commits {
    AsFinished,
    /// All at the end, so that readers have the old rows until then.
    One,
}

/// A missing unit, and about how many bytes its work will read.
struct Pending {
    assignment: Assignment,
    bytes: u64,
}

impl Pending {
    fn new(target: &Target, key: &str, item: &impl Serialize, bytes: u64) -> Result<Self> {
        let assignment = Assignment {
            key: key.to_owned(),
            fingerprint: target.units[key].clone(),
            item: serde_json::to_string(item)?,
        };
        Ok(Self { assignment, bytes })
    }
}

/// The units in partitions of one batch each, for so many threads.
fn divide(units: Vec<Pending>, threads: usize) -> Vec<Vec<RecordBatch>> {
    let total_bytes: u64 = units.iter().map(|unit| unit.bytes).sum();
    let share = total_bytes / (PARTITIONS_PER_THREAD * threads.max(2)) as u64;
    let share = share.clamp(*PARTITION_BYTES.start(), *PARTITION_BYTES.end());

    let mut partitions: Vec<Vec<Assignment>> = Vec::new();
    let mut filled = 0;
    for Pending { assignment, bytes } in units {
        match partitions.last_mut() {
            Some(last) if filled < share => {
                last.push(assignment);
                filled += bytes;
            }
            _ => {
                partitions.push(vec![assignment]);
                filled = bytes;
            }
        }
    }
    partitions.iter().map(|assignments| vec![Assignment::batch(assignments)]).collect()
}

/// A worker with a folder of its own at the lake's path would write where the driver cannot see.
fn require_visible(store: &Store, table: &str, file: &DataFile) -> Result<()> {
    let path = format!("{table}/{}", file.name);
    store.await_file(&path);

    let doubt = format!("{store} is not the same folder on every worker; {path}");
    store.reader(&path, Some(file.size)).within(doubt)?;
    Ok(())
}

/// Commits the plans' files as they come. The first commit also removes the `stale` units.
fn commit_all(
    tables: &Tables,
    name: &str,
    commits: Commits,
    schema: &SchemaRef,
    mut stale: HashSet<String>,
    mut finished: impl Iterator<Item = Result<Vec<DataFile>>>,
    progress: &Progress,
) -> Result<()> {
    let table = tables.get(name)?;
    let mut commit = |files: Vec<DataFile>| {
        let stale = take(&mut stale);
        table.borrow_mut().replace(schema, files, &|key| stale.contains(key))
    };

    let mut files = Vec::new();
    let mut last_commit = Instant::now();
    loop {
        interrupt::check()?;
        let Some(written) = finished.next() else { return commit(files) };
        for file in written? {
            require_visible(&tables.lake.store, tables.folder(name), &file)?;
            progress.advance(file.units.len());
            files.push(file);
        }

        if commits == Commits::AsFinished && last_commit.elapsed() > COMMIT_INTERVAL {
            commit(take(&mut files))?;
            last_commit = Instant::now();
        }
    }
}

/// Brings a table to its target. `item` gives, for a missing unit, the worker's item and about how
/// many bytes it will read. Stale units go in the first commit, so old and new settings never mix.
pub fn run<W: Worker>(
    tables: &Tables,
    label: &str,
    target: &Target,
    brief: W::Brief,
    item: impl FnMut(&str) -> (W::Item, u64),
) -> Result<()> {
    run_in::<W>(Commits::AsFinished, tables, label, target, brief, item)
}

/// [`run`] with a choice of commits.
pub fn run_in<W: Worker>(
    commits: Commits,
    tables: &Tables,
    label: &str,
    target: &Target,
    brief: W::Brief,
    item: impl FnMut(&str) -> (W::Item, u64),
) -> Result<()> {
    run_among::<W>(&Alone, commits, tables, label, target, brief, item)
}

/// [`run_in`] for rank 0. Unless there is a cluster, the other ranks share the work.
pub fn run_among<W: Worker>(
    peers: &dyn Peers,
    commits: Commits,
    tables: &Tables,
    label: &str,
    target: &Target,
    brief: W::Brief,
    mut item: impl FnMut(&str) -> (W::Item, u64),
) -> Result<()> {
    tables.get(&target.table)?.borrow().require_ours()?;
    let change = tables.change(target)?;
    let site = tables.site();
    let folder = tables.folder(&target.table);
    let order = Arc::new(Order {
        id: uuid::Uuid::new_v4().to_string(),
        lake: site.store.url.to_string(),
        table: folder.to_owned(),
        worker: W::NAME.to_owned(),
        brief: serde_json::to_string(&brief)?,
    });
    let job = Arc::new(Job::new(W::new(brief, &site)?, site.store.clone(), folder)?);

    let cluster = tables.lake.cluster.as_ref().filter(|_| W::TRAVELS && !change.missing.is_empty());
    let threads = match cluster {
        Some(cluster) => cluster.threads()?,
        None => rayon::current_num_threads() * peers.size(),
    };

    let mut units = Vec::new();
    for key in &change.missing {
        let (item, bytes) = item(key);
        units.push(Pending::new(target, key, &item, bytes)?);
    }
    let partitions = divide(units, threads);

    // A plan's result comes when all of it is done, so there are many small plans. A cluster has
    // twice as many as it can run, so that no thread waits for the driver.
    let in_flight = if cluster.is_some() { 2 * threads } else { threads };
    let per_plan = if cluster.is_some() { in_flight.div_ceil(MAX_PLANS) } else { 1 };
    let host = Arc::new(Host::Driver(job.clone()));
    let execute = async |partitions: &[Vec<RecordBatch>]| {
        let input = MemorySourceConfig::try_new_exec(partitions, Assignment::schema(), None)?;
        let plan = Arc::new(RecordingsExec::new(order.clone(), host.clone(), input));
        let batches = match cluster {
            Some(cluster) => cluster.collect(plan).await?,
            None => collect(plan, Arc::new(TaskContext::default())).await?,
        };
        Written::files(&batches)
    };
    let plans = stream::iter(partitions.chunks(per_plan)).map(execute);
    let mut plans = pin!(plans.buffer_unordered(in_flight.div_ceil(per_plan)));

    let mut rounds = partitions.chunks(threads);
    let finished = std::iter::from_fn(|| {
        if cluster.is_none() && peers.size() > 1 {
            return rounds.next().map(|round| Round::lead(&order, round, &host, peers));
        }
        block_on(plans.next())
    });

    let progress = Progress::new(label, change.missing.len());
    commit_all(tables, &target.table, commits, &job.schema, change.stale, finished, &progress)
}

/// [`run`] for a worker whose items are the units of the table `input`.
pub fn run_on<W: Worker<Item = Span>>(
    tables: &Tables,
    target: &Target,
    brief: W::Brief,
    input: &str,
) -> Result<()> {
    let input = tables.get(input)?;
    let input = input.borrow();
    let spans = input.spans();
    run::<W>(tables, &target.table, target, brief, |key| (spans[key].clone(), spans[key].bytes))
}
