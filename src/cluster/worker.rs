//! Ballista's executor with our codec, and with S3 stores opened as plans name them.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use burn::tensor::Device;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use object_store::ObjectStore;
use url::Url;

use super::client::greet;
use super::codec::Codec;
use super::{Address, IDENTITY, MAX_MESSAGE_BYTES, as_host, introduce, warn_if_open};
use crate::base::error::{Error, Result, Within};
use crate::base::progress::log;
use crate::lake::block_on;
use crate::lake::store::Store;

/// A scheduler that was started at the same time gets this long to listen.
const STARTING_TIME: Duration = Duration::from_secs(3);

/// Opens a store when a plan first names it, with the keys of this process.
#[derive(Debug, Default)]
struct Stores(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        if self.0.get_store(url).is_err() {
            self.0.register_store(url, Store::open(url.as_str())?.objects);
        }
        self.0.get_store(url)
    }
}

/// The given port and the next one; for port 0, any two that are free.
fn ports(bind: SocketAddr) -> Result<[u16; 2]> {
    let next_port = if bind.port() == 0 { 0 } else { bind.port().wrapping_add(1) };
    let listen = |port: u16| {
        let mut address = bind;
        address.set_port(port);
        TcpListener::bind(address).within(format!("listening on {address}"))
    };

    // The first stays open meanwhile, so that the two differ.
    let first = listen(bind.port())?;
    let second = listen(next_port)?;
    Ok([first.local_addr()?.port(), second.local_addr()?.port()])
}

fn wait_for(scheduler: &Address) -> Result<()> {
    let start = Instant::now();
    while let Err(error) = block_on(greet(scheduler, IDENTITY)) {
        if start.elapsed() > STARTING_TIME {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(500));
    }
    Ok(())
}

/// The name under which the others reach this machine. Unless one is given, they reach it the way
/// that it reaches the scheduler.
fn own_host(scheduler: &Address, bind: SocketAddr, advertise: Option<String>) -> Result<String> {
    let connection = TcpStream::connect(scheduler.to_string()).within(scheduler)?;
    let facing = connection.local_addr().within(scheduler)?.ip();
    if let Some(host) = advertise {
        return Ok(host);
    }

    if bind.ip().is_loopback() && !facing.is_loopback() {
        return Err(Error::usage(format!(
            "{scheduler} cannot reach a worker on loopback; add `--bind {facing}`"
        )));
    }
    Ok(as_host(if bind.ip().is_unspecified() { facing } else { bind.ip() }))
}

/// Works until a signal comes.
pub fn run(
    scheduler: &Address,
    bind: SocketAddr,
    advertise: Option<String>,
    device: Device,
) -> Result<()> {
    warn_if_open(bind.ip());
    wait_for(scheduler)?;
    let host = own_host(scheduler, bind, advertise)?;
    let [port, grpc_port] = ports(bind)?;

    let scratch = tempfile::tempdir().within("creating a folder in TMPDIR")?;
    let spill = scratch.path().to_owned();
    let codec = Codec::new(device);
    let stores = Arc::new(Stores::default());
    let threads = rayon::current_num_threads();
    log("info", format!("worker {host}:{port} joins {scheduler} with {threads} threads"));

    let config = ExecutorProcessConfig {
        bind_host: as_host(bind.ip()),
        external_host: Some(host),
        port,
        grpc_port,
        scheduler_host: scheduler.host.clone(),
        scheduler_port: scheduler.port,
        vcores: threads,
        work_dir: Some(scratch.path().to_string_lossy().into_owned()),
        executor_heartbeat_interval_seconds: 1,
        grpc_max_decoding_message_size: MAX_MESSAGE_BYTES,
        grpc_max_encoding_message_size: MAX_MESSAGE_BYTES,
        override_runtime_producer: Some(Arc::new(move |_| {
            RuntimeEnvBuilder::new()
                .with_temp_file_path(&spill)
                .with_object_store_registry(stores.clone())
                .build_arc()
        })),
        // The default lacks the functions on lists and maps.
        override_function_registry: Some(Arc::new((&SessionContext::new().state()).into())),
        override_logical_codec: Some(codec.clone()),
        override_physical_codec: Some(codec),
        override_create_grpc_client_endpoint: Some(introduce()),
        ..ExecutorProcessConfig::default()
    };
    block_on(start_executor_process(Arc::new(config))).map_err(Error::failed)
}
