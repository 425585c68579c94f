//! The driver's side of Ballista: it greets the scheduler, and sends it plans.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use ballista::prelude::{SessionConfigExt, SessionContextExt};
use ballista_core::execution_plans::execute_physical_plan;
use ballista_core::serde::protobuf::GetJobStatusParams;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use burn::tensor::Device;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::TryStreamExt;
use tonic::transport::Endpoint;

use super::codec::Codec;
use super::{Address, IDENTITY, MAX_MESSAGE_BYTES, THREADS_HEADER, cause, introduce};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::lake::{Cluster, block_on};

const GREETING_TIME: Duration = Duration::from_secs(4);
/// Workers that were started with the driver get this long to join.
const JOINING_TIME: Duration = Duration::from_secs(20);
/// Ballista repeats the tasks of a lost worker. A result that is lost before the driver has fetched it is ours to repeat.
const ATTEMPTS: u32 = 4;

/// Asks a scheduler how many threads its workers have. It fails unless both sides are the same build.
pub(super) async fn greet(address: &Address, identity: &str) -> Result<usize> {
    let unreachable = |why: String| {
        Error::failed(format!(
            "no scheduler answers at {address}: {why}; `neurolake scheduler` starts one"
        ))
    };
    let ask = async {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .and_then(|endpoint| endpoint.user_agent(identity));
        let channel = endpoint
            .map_err(Error::usage)?
            .connect()
            .await
            .map_err(|error| unreachable(cause(&error)))?;
        match SchedulerGrpcClient::new(channel).get_job_status(GetJobStatusParams::default()).await
        {
            Err(status) if status.code() == tonic::Code::FailedPrecondition => {
                Err(Error::failed(format!("{address} refuses this process: {}", status.message())))
            }
            Err(status) => Err(unreachable(cause(&status))),
            Ok(answer) => (answer
                .metadata()
                .get(THREADS_HEADER)
                .and_then(|threads| threads.to_str().ok()?.parse().ok()))
            .ok_or_else(|| Error::failed(format!("the scheduler at {address} is not neurolake's"))),
        }
    };
    tokio::time::timeout(GREETING_TIME, ask)
        .await
        .map_err(|_| unreachable(format!("nothing came within {GREETING_TIME:?}")))?
}

#[derive(Debug)]
pub struct Client {
    address: Address,
    codec: Arc<Codec>,
    session: String,
}

impl Client {
    pub fn connect(address: &Address) -> Result<Arc<dyn Cluster>> {
        block_on(greet(address, IDENTITY))?;
        Ok(Arc::new(Self {
            address: address.clone(),
            codec: Codec::new(Device::flex()),
            session: uuid::Uuid::new_v4().to_string(),
        }))
    }

    fn config(&self) -> SessionConfig {
        SessionConfig::new_with_ballista()
            .with_ballista_logical_extension_codec(self.codec.clone())
            .with_ballista_override_create_grpc_client_endpoint(introduce())
            .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES as usize)
            .set_u64("ballista.client.grpc_http2_keepalive_interval_seconds", 10)
    }

    async fn attempt(
        &self,
        plan: Arc<dyn ExecutionPlan>,
    ) -> datafusion::error::Result<Vec<RecordBatch>> {
        // A plan is cheaper to run again than to wait for.
        let config = self
            .config()
            .set_u64("ballista.client.io_retries_times", 1)
            .set_u64("ballista.client.io_retry_wait_time_ms", 100);
        let (url, limits) = (format!("http://{}", self.address), config.ballista_config());
        let rows = execute_physical_plan::<PhysicalPlanNode>(
            url,
            &limits,
            plan,
            &*self.codec,
            self.session.clone(),
            config,
        );
        rows.await?.try_collect().await
    }
}

#[async_trait::async_trait]
impl Cluster for Client {
    fn threads(&self) -> Result<usize> {
        let (start, mut said) = (Instant::now(), false);
        loop {
            match block_on(greet(&self.address, IDENTITY))? {
                0 if start.elapsed() > JOINING_TIME => {
                    let address = &self.address;
                    return Err(Error::failed(format!(
                        "{address} has no worker; `neurolake worker --scheduler {address}` starts one"
                    )));
                }
                0 if std::mem::replace(&mut said, true) => {
                    interrupt::sleep(Duration::from_millis(100))?
                }
                0 => log("info", format!("waiting for a worker to join {}", self.address)),
                threads => return Ok(threads),
            }
        }
    }

    async fn collect(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Vec<RecordBatch>> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let error = match self.attempt(plan.clone()).await {
                Ok(rows) => return Ok(rows),
                Err(error) => error.strip_backtrace(),
            };
            if greet(&self.address, IDENTITY).await? == 0 {
                return Err(Error::failed(format!("{} has lost all its workers", self.address)));
            } else if attempts == ATTEMPTS {
                return Err(Error::failed(format!("the cluster failed {ATTEMPTS} times: {error}")));
            }
            tokio::time::sleep(Duration::from_secs(attempts.into())).await;
        }
    }

    async fn query(
        &self,
        plan: LogicalPlan,
        partitions: usize,
    ) -> Result<SendableRecordBatchStream> {
        let state = SessionStateBuilder::new()
            .with_default_features()
            .with_config(self.config().with_target_partitions(partitions));
        let context =
            SessionContext::remote_with_state(&format!("df://{}", self.address), state.build())
                .await?;
        Ok(context.execute_logical_plan(plan).await?.execute_stream().await?)
    }
}
