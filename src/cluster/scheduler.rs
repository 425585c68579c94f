//! Ballista's scheduler with our codec, behind a check of every caller's version.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::state::executor_manager::ExecutorManager;
use burn::tensor::Device;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::signal::unix::{SignalKind, signal};
use tonic::codegen::http::Response;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status};
use tower::util::MapResponseLayer;

use super::codec::Codec;
use super::{IDENTITY, MAX_MESSAGE_BYTES, THREADS_HEADER, as_host, cause, warn_if_open};
use crate::base::error::{Error, Result, Within};
use crate::base::progress::log;
use crate::lake::block_on;

/// Lets a request through only if it comes from the same build.
fn admit(request: Request<()>) -> Result<Request<()>, Status> {
    let header = request.metadata().get("user-agent");
    let agent = header.and_then(|agent| agent.to_str().ok()?.split(' ').next());
    if agent == Some(IDENTITY) {
        return Ok(request);
    }

    let caller = agent.unwrap_or("unnamed");
    let message = format!(
        "the scheduler is {IDENTITY}, and the caller {caller:.80}; run one version everywhere"
    );
    log("warning", format!("refused a caller: {message}"));
    Err(Status::failed_precondition(message))
}

/// Keeps `threads` current, and tells of workers that come and go.
async fn watch(workers: ExecutorManager, threads: Arc<AtomicUsize>) {
    let mut known = BTreeMap::new();
    loop {
        let mut present = BTreeMap::new();
        for (worker, ..) in workers.get_executors_state().await.unwrap_or_default() {
            let address = format!("{}:{}", worker.host, worker.port);
            present.insert(address, worker.specification.vcores as usize);
        }
        threads.store(present.values().sum(), Ordering::Relaxed);

        for (worker, threads) in present.iter().filter(|(worker, _)| !known.contains_key(*worker)) {
            log("info", format!("worker {worker} joined with {threads} threads"));
        }
        for worker in known.keys().filter(|worker| !present.contains_key(*worker)) {
            log("warning", format!("worker {worker} is gone; others will take its work"));
        }

        known = present;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn serve(incoming: TcpIncoming, host: Option<String>, silence_s: u64) -> Result<()> {
    let bound = incoming.local_addr()?;
    let codec = Codec::new(Device::flex());
    let config = SchedulerConfig {
        external_host: host.unwrap_or_else(|| as_host(bound.ip())),
        bind_port: bound.port(),
        override_logical_codec: Some(codec.clone()),
        override_physical_codec: Some(codec),
        executor_timeout_seconds: silence_s,
        no_executors_grace_period_seconds: silence_s,
        expire_dead_executor_interval_seconds: 1,
        grpc_client_max_message_size: MAX_MESSAGE_BYTES,
        finished_job_state_clean_up_interval_seconds: 600,
        ..SchedulerConfig::default()
    };
    let cluster = BallistaCluster::new_from_config(&config).await.map_err(Error::failed)?;
    let scheduler =
        create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, Arc::new(config))
            .await
            .map_err(Error::failed)?;

    let threads = Arc::new(AtomicUsize::new(0));
    tokio::spawn(watch(scheduler.state.executor_manager.clone(), threads.clone()));
    let tell_threads = move |mut response: Response<tonic::body::Body>| {
        response.headers_mut().insert(THREADS_HEADER, threads.load(Ordering::Relaxed).into());
        response
    };

    let limit = MAX_MESSAGE_BYTES as usize;
    let service = SchedulerGrpcServer::new(scheduler)
        .max_decoding_message_size(limit)
        .max_encoding_message_size(limit);
    log("info", format!("scheduler listening on {bound}"));
    let server = Server::builder()
        .layer(MapResponseLayer::new(tell_threads))
        .add_service(InterceptedService::new(service, admit));
    server.serve_with_incoming(incoming).await.map_err(|error| Error::failed(cause(&error)))
}

/// The name under which other machines know this one.
fn host_name() -> Result<String> {
    let mut name = [0_u8; 256];
    // SAFETY: the call writes at most the given length, and the last byte stays zero.
    if unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len() - 1) } != 0 {
        return Err(std::io::Error::last_os_error()).within("this machine's name");
    }
    Ok(String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned())
}

/// Serves until a signal comes. A worker that is silent for `silence` counts as lost.
pub fn run(bind: SocketAddr, advertise: Option<String>, silence: Duration) -> Result<()> {
    warn_if_open(bind.ip());
    let host = match advertise {
        None if bind.ip().is_unspecified() => Some(host_name()?),
        given => given,
    };

    block_on(async {
        let incoming = TcpIncoming::bind(bind).within(format!("listening on {bind}"))?;
        let incoming = incoming.with_nodelay(Some(true));
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            result = serve(incoming, host, silence.as_secs()) => result,
            _ = tokio::signal::ctrl_c() => Ok(()),
            _ = terminate.recv() => Ok(()),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::client::greet;

    #[test]
    fn only_the_same_build_is_served() {
        block_on(async {
            let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
            let address = incoming.local_addr().unwrap().to_string().parse().unwrap();
            let server = tokio::spawn(serve(incoming, None, 10));
            assert_eq!(greet(&address, IDENTITY).await.unwrap(), 0);
            let refusal = greet(&address, "neurolake/0.0.1+0").await.unwrap_err().to_string();
            assert!(
                refusal.contains(IDENTITY) && refusal.contains("the caller neurolake/0.0.1+0"),
                "{refusal}"
            );
            server.abort();
        });
    }
}
