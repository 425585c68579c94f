//! The operator that turns each partition of a table of recordings into a data file.
//!
//! It commits nothing: its output describes the files, and the driver commits them.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as PlanResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::TryStreamExt;

use super::job::{Assignment, Host, Order};
use crate::base::error::{Error, Result};
use crate::base::progress::log;
use crate::lake::file::DataFile;
use crate::lake::rows::{Row, row};

row! {
    /// The plan's output.
    pub struct Written {
        /// A `DataFile`, or why there is none, as JSON. Ballista would garble an error that is not
        /// a row.
        file: String,
    }
}

impl Written {
    pub fn files(batches: &[RecordBatch]) -> Result<Vec<DataFile>> {
        let mut files = Vec::new();
        for batch in batches {
            for written in Self::read(batch)? {
                let file: Result<DataFile, String> = serde_json::from_str(&written.file)?;
                files.push(file.map_err(|why| Error::failed(format!("on a worker: {why}")))?);
            }
        }
        Ok(files)
    }
}

/// Turns each batch of [`Assignment`]s into a data file, and into one [`Written`] row.
pub struct RecordingsExec {
    pub order: Arc<Order>,
    host: Arc<Host>,
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl RecordingsExec {
    pub fn new(order: Arc<Order>, host: Arc<Host>, input: Arc<dyn ExecutionPlan>) -> Self {
        let partitioning = input.output_partitioning().clone();
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Written::schema()),
            partitioning,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { order, host, input, properties: Arc::new(properties) }
    }
}

fn write(order: &Order, host: &Host, assignments: &RecordBatch) -> Result<RecordBatch> {
    let outcome = host.job(order).and_then(|job| job.write(&Assignment::read(assignments)?));

    // On the driver an error keeps its kind. On a cluster it is logged, and travels as text.
    let file = match (host, outcome) {
        (Host::Driver(_), outcome) => Ok(outcome?),
        (Host::Cluster { .. }, Ok(file)) => {
            log("info", format!("{}: wrote {} recordings", order.table, file.units.len()));
            Ok(file)
        }
        (Host::Cluster { .. }, Err(error)) => {
            log("error", format!("{}: {error}", order.table));
            Err(error.to_string())
        }
    };
    Ok(Written::batch(&[Written { file: serde_json::to_string(&file)? }]))
}

impl fmt::Debug for RecordingsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RecordingsExec: table={}", self.order.table)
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

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(self.order.clone(), self.host.clone(), children.remove(0))))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> PlanResult<SendableRecordBatchStream> {
        let order = self.order.clone();
        let host = self.host.clone();
        let files = self.input.execute(partition, context)?.and_then(move |batch| {
            let order = order.clone();
            let host = host.clone();
            let (sender, receiver) = tokio::sync::oneshot::channel();

            // The work runs on the compute pool, where a long recording's channels can spread to
            // idle threads.
            rayon::spawn(move || drop(sender.send(write(&order, &host, &batch))));
            async move { Ok(receiver.await.map_err(Error::failed)??) }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(Written::schema(), files)))
    }
}
