//! Per-recording work as a DataFusion plan.
//!
//! The plan's input is a table with one row per recording. Each partition streams its recordings'
//! rows into one data file and returns the file's description; the driver commits the files.

pub mod job;
pub mod note;
pub mod plan;
pub mod worker;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::collect;
use futures::StreamExt;
use serde::Serialize;

use self::job::{Assignment, Host, Job, Order};
use self::plan::{RecordingsExec, Written};
use self::worker::Worker;
use super::tables::Tables;
use super::target::Target;
use crate::base::error::{Result, Within};
use crate::base::progress::Progress;
use crate::lake::block_on;
use crate::lake::file::DataFile;
use crate::lake::rows::Row;
use crate::lake::store::Store;

/// Each thread gets about this many partitions, and each partition reads between these numbers of bytes.
const PARTITIONS_PER_THREAD: usize = 6;
const PARTITION_BYTES: std::ops::RangeInclusive<u64> = 4 << 20..=256 << 20;
/// Each plan that a cluster has at one time holds a connection open.
const MAX_PLANS: usize = 256;
/// Finished files are committed this often, which bounds what a crash undoes.
const COMMIT_INTERVAL: Duration = Duration::from_secs(10);
/// The missing units in partitions, for so many threads.
fn divide<I: Serialize>(
    target: &Target,
    items: Vec<(&String, (I, u64))>,
    threads: usize,
) -> Result<Vec<Vec<RecordBatch>>> {
    let share = items.iter().map(|(_, (_, bytes))| bytes).sum::<u64>()
        / (PARTITIONS_PER_THREAD * threads.max(2)) as u64;
    let share = share.clamp(*PARTITION_BYTES.start(), *PARTITION_BYTES.end());
    let (mut partitions, mut filled) = (Vec::<Vec<Assignment>>::new(), share);
    for (key, (item, bytes)) in items {
        if filled >= share {
            partitions.push(Vec::new());
            filled = 0;
        }
        filled += bytes;
        let assignment = Assignment {
            key: key.clone(),
            fingerprint: target.units[key].clone(),
            item: serde_json::to_string(&item)?,
        };
        partitions.last_mut().expect("one was just added").push(assignment);
    }
    Ok(partitions.iter().map(|assignments| vec![Assignment::batch(assignments)]).collect())
}

/// A worker with a folder of its own at the lake's path would write where the driver cannot see.
fn require_visible(store: &Store, table: &str, file: &DataFile) -> Result<()> {
    let found = store.reader(&format!("{table}/{}", file.name), Some(file.size));
    found
        .map(drop)
        .within(format!("{store} is not the same folder on every worker; {table}/{}", file.name))
}

/// Brings a table to its target. `item` gives, for a missing unit, the worker's item and about how
/// many bytes it will read. Stale units go in the first commit, so old and new settings never mix.
pub fn run<W: Worker>(
    tables: &Tables,
    label: &str,
    target: &Target,
    brief: W::Brief,
    mut item: impl FnMut(&str) -> (W::Item, u64),
) -> Result<()> {
    let (change, site) = (tables.change(target)?, tables.site());
    let order = Arc::new(Order {
        id: uuid::Uuid::new_v4().to_string(),
        lake: site.store.url.to_string(),
        table: target.table.clone(),
        worker: W::NAME.to_owned(),
        brief: serde_json::to_string(&brief)?,
    });
    let job = Arc::new(Job::new(W::new(brief, &site)?, site.store.clone(), &target.table)?);
    let cluster = tables.lake.cluster.as_ref().filter(|_| W::TRAVELS && !change.missing.is_empty());
    let threads = cluster.map_or(Ok(rayon::current_num_threads()), |cluster| cluster.threads())?;
    let partitions =
        divide(target, change.missing.iter().map(|key| (key, item(key))).collect(), threads)?;

    // A plan's result comes when all of it is done, so there are many small plans. A cluster has twice
    // as many as it can run, so that no thread waits for the driver.
    let waiting = if cluster.is_some() { 2 * threads } else { threads };
    let per_plan = if cluster.is_some() { waiting.div_ceil(MAX_PLANS) } else { 1 };
    let host = Arc::new(Host::Driver(job.clone()));
    let execute = async |partitions: &[Vec<RecordBatch>]| {
        let input = MemorySourceConfig::try_new_exec(partitions, Assignment::schema(), None)?;
        let plan = Arc::new(RecordingsExec::new(order.clone(), host.clone(), input));
        Written::files(&match cluster {
            Some(cluster) => cluster.collect(plan).await?,
            None => collect(plan, Arc::new(TaskContext::default())).await?,
        })
    };
    let plans = futures::stream::iter(partitions.chunks(per_plan));
    let mut finished =
        std::pin::pin!(plans.map(execute).buffer_unordered(waiting.div_ceil(per_plan)));

    let (table, progress) =
        (tables.get(&target.table)?, Progress::new(label, change.missing.len()));
    let (mut stale, mut files, mut committed) = (change.stale, Vec::new(), Instant::now());
    loop {
        crate::base::interrupt::check()?;
        let next = block_on(finished.next()).transpose()?;
        let done = next.is_none();
        for file in next.into_iter().flatten() {
            require_visible(&site.store, &target.table, &file)?;
            progress.advance(file.units.len());
            files.push(file);
        }
        if done || committed.elapsed() > COMMIT_INTERVAL {
            table
                .borrow_mut()
                .replace(&job.schema, std::mem::take(&mut files), &|key| stale.contains(key))?;
            stale.clear();
            committed = Instant::now();
        }
        if done {
            return Ok(());
        }
    }
}

/// [`run`] for a worker whose items are the units of the table `input`.
pub fn run_on<W: Worker<Item = crate::lake::table::Span>>(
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
