//! Per-recording work as a DataFusion plan.
//!
//! The plan's input is a table with one row per recording. Each partition streams its recordings'
//! rows into one data file and returns the file's description; the driver commits the files.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result as PlanResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties};
use futures::{StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::catalog::scan::Scan;
use super::context::{Tables, Target};
use super::windows::eye::Alignment;
use crate::error::{Error, Kind, Result};
use crate::lake::block_on;
use crate::lake::file::{DataFile, FileWriter, Unit};
use crate::lake::rows::{Row, row};
use crate::lake::store::Store;
use crate::progress::Progress;
use crate::recording::Finding;

/// A partition takes about a twelfth of the bytes to read, within these limits.
const PARTITION_BYTES: std::ops::RangeInclusive<u64> = 4 << 20..=256 << 20;
/// Finished files are committed this often, which bounds what a crash undoes.
const COMMIT_INTERVAL: Duration = Duration::from_secs(10);
/// The code of a failure that may pass, and the fingerprint that makes the next run try again.
pub const UNREADABLE: &str = "unreadable";

/// What work on a recording found, besides rows. It is stored with the unit.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Note {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub findings: Vec<Finding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scan: Option<Scan>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alignment: Option<Alignment>,
}

impl Note {
    pub fn of(unit: &Unit) -> Self {
        Self::deserialize(&unit.note).unwrap_or_default()
    }

    pub fn failed(error: Error) -> Self {
        Self { findings: vec![error.into()], ..Self::default() }
    }
}

pub type Emit<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

/// The work of one stage on one recording.
pub trait Worker: Send + Sync + 'static {
    /// All that the work needs to know of a recording.
    type Item: Serialize + DeserializeOwned;

    fn schema(&self) -> Result<SchemaRef>;

    /// An error of [`Kind::Input`] costs the recording; any other ends the run.
    fn process(&self, item: &Self::Item, emit: Emit) -> Result<Note>;
}

row! {
    /// The plan's input.
    pub struct Assignment {
        key: String,
        fingerprint: String,
        /// A `Worker::Item` as JSON.
        item: String,
    }
}

row! {
    /// The plan's output.
    pub struct Written {
        /// A `DataFile` as JSON.
        file: String,
    }
}

type Process = dyn Fn(&str, Emit) -> Result<Note> + Send + Sync;

/// A worker, and where its rows go.
struct Job {
    process: Box<Process>,
    store: Store,
    table: String,
    schema: SchemaRef,
    progress: Progress,
}

impl Job {
    fn write(&self, assignments: &[Assignment]) -> Result<DataFile> {
        let mut failures: Vec<Option<Error>> = vec![None; assignments.len()];
        let mut counted = 0;
        // A recording that fails after some of its rows were written makes the file start over without it.
        'file: loop {
            let mut writer = FileWriter::create(&self.store, &self.table, self.schema.clone())?;
            for (at, assignment) in assignments.iter().enumerate() {
                crate::interrupt::check()?;
                let mut wrote = false;
                let mut emit = |batch: RecordBatch| {
                    wrote = true;
                    writer
                        .write(&batch)
                        .map_err(|error| Error::failed(format!("writing to {}/{}: {error}", self.store, self.table)))
                };
                let outcome = failures[at].clone().map_or_else(|| guarded(|| (self.process)(&assignment.item, &mut emit)), Err);
                let (fingerprint, note) = match outcome {
                    Ok(note) => (assignment.fingerprint.as_str(), note),
                    Err(error) if !matches!(error.kind, Kind::Input(_)) => return Err(error),
                    Err(error) if wrote => {
                        failures[at] = Some(error);
                        continue 'file;
                    }
                    Err(error) if error.kind == Kind::Input(UNREADABLE) => (UNREADABLE, Note::failed(error)),
                    Err(error) => (assignment.fingerprint.as_str(), Note::failed(error)),
                };
                let note = serde_json::to_value(note)?;
                writer.end_unit(
                    &assignment.key,
                    fingerprint,
                    if note == serde_json::json!({}) { serde_json::Value::Null } else { note },
                );
                self.progress.advance((at + 1).saturating_sub(counted));
                counted = counted.max(at + 1);
            }
            return writer.finish();
        }
    }
}

/// A bug that one odd file reaches should not end a run over thousands.
fn guarded(work: impl FnOnce() -> Result<Note>) -> Result<Note> {
    let bug = |_| Err(Error::input(UNREADABLE, "neurolake met a bug of its own on this file; please report it"));
    std::panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(bug)
}

struct RecordingsExec {
    job: Arc<Job>,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl RecordingsExec {
    fn new(job: Arc<Job>, input: Arc<dyn ExecutionPlan>) -> Self {
        let partitioning = input.output_partitioning().clone();
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Written::schema()),
            partitioning,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { job, input, properties: Arc::new(properties) }
    }
}

impl fmt::Debug for RecordingsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RecordingsExec: table={}", self.job.table)
    }
}

impl DisplayAs for RecordingsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl ExecutionPlan for RecordingsExec {
    fn name(&self) -> &'static str {
        "RecordingsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(self.job.clone(), children.remove(0))))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let job = self.job.clone();
        let files = self.input.execute(partition, context)?.and_then(move |batch| {
            let (job, (sender, receiver)) = (job.clone(), tokio::sync::oneshot::channel());
            // The work runs on the compute pool, where a long recording's channels can spread to idle threads.
            rayon::spawn(move || drop(sender.send(Assignment::read(&batch).and_then(|assignments| job.write(&assignments)))));
            async move {
                let file = receiver.await.map_err(Error::failed)??;
                Ok(Written::batch(&[Written { file: serde_json::to_string(&file).map_err(Error::from)? }]))
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(Written::schema(), files)))
    }
}

/// Brings a table to its target. `item` gives, for a missing unit, the worker's item and about how
/// many bytes it will read. Stale units go in the first commit, so old and new settings never mix.
pub fn run<W: Worker>(
    tables: &Tables,
    label: &str,
    target: &Target,
    worker: W,
    mut item: impl FnMut(&str) -> (W::Item, u64),
) -> Result<()> {
    let change = tables.change(target)?;
    let items: Vec<(W::Item, u64)> = change.missing.iter().map(|key| item(key)).collect();
    let share = (items.iter().map(|(_, bytes)| bytes).sum::<u64>() / 12).clamp(*PARTITION_BYTES.start(), *PARTITION_BYTES.end());
    let (mut partitions, mut filled) = (Vec::<Vec<Assignment>>::new(), share);
    for (key, (item, bytes)) in change.missing.iter().zip(items) {
        if filled >= share {
            partitions.push(Vec::new());
            filled = 0;
        }
        filled += bytes;
        let assignment =
            Assignment { key: key.clone(), fingerprint: target.units[key].clone(), item: serde_json::to_string(&item)? };
        partitions.last_mut().expect("one was just added").push(assignment);
    }
    let schema = worker.schema()?;
    let job = Job {
        process: Box::new(move |item, emit| worker.process(&serde_json::from_str(item)?, emit)),
        store: tables.lake.store.clone(),
        table: target.table.clone(),
        schema: schema.clone(),
        progress: Progress::new(label, change.missing.len()),
    };
    let batches: Vec<Vec<RecordBatch>> = partitions.iter().map(|assignments| vec![Assignment::batch(assignments)]).collect();
    let plan = RecordingsExec::new(Arc::new(job), MemorySourceConfig::try_new_exec(&batches, Assignment::schema(), None)?);
    let context = Arc::new(TaskContext::default());
    let partition = async |index: usize| plan.execute(index, context.clone())?.try_collect::<Vec<_>>().await;
    let mut finished =
        std::pin::pin!(futures::stream::iter(0..batches.len()).map(partition).buffer_unordered(rayon::current_num_threads()));

    let table = tables.get(&target.table)?;
    let (mut stale, mut files, mut committed) = (change.stale, Vec::new(), Instant::now());
    loop {
        let next = block_on(finished.next()).transpose()?;
        for batch in next.iter().flatten() {
            for written in Written::read(batch)? {
                files.push(serde_json::from_str(&written.file)?);
            }
        }
        if next.is_none() || committed.elapsed() > COMMIT_INTERVAL {
            table.borrow_mut().replace(&schema, std::mem::take(&mut files), &|key| stale.contains(key))?;
            stale.clear();
            committed = Instant::now();
        }
        if next.is_none() {
            return Ok(());
        }
    }
}

/// [`run`] for a worker whose items are the units of the table `input`.
pub fn run_on<W: Worker<Item = crate::lake::table::Span>>(
    tables: &Tables,
    target: &Target,
    worker: W,
    input: &str,
) -> Result<()> {
    let input = tables.get(input)?;
    let input = input.borrow();
    let spans = input.spans();
    run(tables, &target.table, target, worker, |key| (spans[key].clone(), spans[key].bytes))
}
