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
/// Ballista repeats the tasks of a lost worker. A result that is lost before the driver has fetched
/// it is ours to repeat.
const ATTEMPTS: u32 = 4;

/// Asks a scheduler how many threads its workers have. It fails unless both sides are the same
/// build.
pub(super) async fn greet(address: &Address, identity: &str) -> Result<usize> {
    match tokio::time::timeout(GREETING_TIME, ask_for_threads(address, identity)).await {
        Ok(answer) => answer,
        Err(_) => Err(no_scheduler(address, &format!("nothing came within {GREETING_TIME:?}"))),
    }
}

async fn ask_for_threads(address: &Address, identity: &str) -> Result<usize> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .and_then(|endpoint| endpoint.user_agent(identity))
        .map_err(Error::usage)?;
    let channel =
        endpoint.connect().await.map_err(|error| no_scheduler(address, &cause(&error)))?;

    // Any call will do, since the scheduler puts the number into every response.
    let mut scheduler = SchedulerGrpcClient::new(channel);
    let response = match scheduler.get_job_status(GetJobStatusParams::default()).await {
        Ok(response) => response,
        Err(status) if status.code() == tonic::Code::FailedPrecondition => {
            let why = status.message();
            return Err(Error::failed(format!("{address} refuses this process: {why}")));
        }
        Err(status) => return Err(no_scheduler(address, &cause(&status))),
    };

    let header = response.metadata().get(THREADS_HEADER);
    let threads = header.and_then(|threads| threads.to_str().ok()?.parse().ok());
    threads.ok_or_else(|| Error::failed(format!("the scheduler at {address} is not neurolake's")))
}

fn no_scheduler(address: &Address, why: &str) -> Error {
    Error::failed(format!(
        "no scheduler answers at {address}: {why}; `neurolake scheduler` starts one"
    ))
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
        let limits = config.ballista_config();

        let rows = execute_physical_plan::<PhysicalPlanNode>(
            format!("http://{}", self.address),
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
        let address = &self.address;
        let start = Instant::now();
        let mut announced = false;
        loop {
            let threads = block_on(greet(address, IDENTITY))?;
            if threads > 0 {
                return Ok(threads);
            }
            if start.elapsed() > JOINING_TIME {
                return Err(Error::failed(format!(
                    "{address} has no worker; `neurolake worker --scheduler {address}` starts one"
                )));
            }

            if announced {
                interrupt::sleep(Duration::from_millis(100))?;
            } else {
                log("info", format!("waiting for a worker to join {address}"));
                announced = true;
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
            }
            if attempts == ATTEMPTS {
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
        let config = self.config().with_target_partitions(partitions);
        let state = SessionStateBuilder::new().with_default_features().with_config(config).build();
        let url = format!("df://{}", self.address);

        let context = SessionContext::remote_with_state(&url, state).await?;
        Ok(context.execute_logical_plan(plan).await?.execute_stream().await?)
    }
}
