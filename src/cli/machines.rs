//! Where work runs: `--device`, `--cluster`, `scheduler` and `worker`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use burn::tensor::{Device, Tensor};

use crate::base::error::{Error, Result};
use crate::base::settings::Seconds;
use crate::cluster::client::Client;
use crate::cluster::{Address, scheduler, worker};
use crate::lake::Cluster;

#[derive(clap::Args)]
pub struct DeviceChoice {
    /// Where networks run: cpu, cuda or wgpu. `cuda:1` and `wgpu:1` name the second GPU
    #[arg(long, value_name = "D", value_parser = device, default_value = "cpu")]
    device: (String, Option<usize>),
}

fn device(text: &str) -> Result<(String, Option<usize>), &'static str> {
    let (kind, index) =
        text.split_once(':').map_or((text, None), |(kind, index)| (kind, Some(index.parse())));
    match (kind, index.transpose()) {
        ("cpu", Ok(index @ None)) | ("cuda" | "wgpu", Ok(index)) => Ok((kind.to_owned(), index)),
        _ => Err("expected cpu, cuda, wgpu, cuda:N or wgpu:N"),
    }
}

/// The message of a panic in `work`, which is not printed.
fn failure_of(work: impl FnOnce()) -> Option<String> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let panic = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).err();
    std::panic::set_hook(hook);
    panic.map(|panic| {
        panic
            .downcast_ref::<String>()
            .cloned()
            .unwrap_or_else(|| "its driver did not start".to_owned())
    })
}

impl DeviceChoice {
    pub fn open(&self) -> Result<Device> {
        let (kind, _) = &self.device;
        let device = match kind.as_str() {
            "cpu" => Some(Device::flex()),
            #[cfg(feature = "cuda")]
            "cuda" => Some(Device::cuda(self.device.1.unwrap_or(0))),
            #[cfg(feature = "wgpu")]
            "wgpu" => Some(Device::wgpu(
                self.device.1.map_or_else(Default::default, burn::tensor::DeviceKind::DiscreteGpu),
            )),
            _ => None,
        };
        let lacking = || {
            Error::usage(format!(
                "--device {kind}: this build lacks it; install neurolake with `--features {kind}`"
            ))
        };
        let device = device.ok_or_else(lacking)?;
        // Burn starts a device at its first use, and panics if there is none.
        match failure_of(|| drop((Tensor::<1>::ones([1], &device) + 1.0).into_data())) {
            Some(why) => Err(Error::failed(format!(
                "--device {kind}: no such device can be used: {why:.300}"
            ))),
            None => Ok(device),
        }
    }
}

#[derive(clap::Args)]
pub struct ClusterChoice {
    /// The HOST:PORT of a scheduler, whose workers prepare, score and answer queries
    #[arg(long, value_name = "URL")]
    cluster: Option<Address>,
}

impl ClusterChoice {
    pub fn connect(&self) -> Result<Option<Arc<dyn Cluster>>> {
        self.cluster.as_ref().map(Client::connect).transpose()
    }
}

/// An address to listen on. Without a port it has `PORT`.
fn listening<const PORT: u16>(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.replacen("localhost", "127.0.0.1", 1);
    text.parse()
        .or_else(|_| text.parse().map(|ip: IpAddr| (ip, PORT).into()))
        .map_err(|_| "write it as IP or IP:PORT")
}

#[derive(clap::Args)]
pub struct Scheduler {
    /// Where to listen. Anyone who can reach it can use the workers' files and keys
    #[arg(long, value_name = "ADDR", value_parser = listening::<50050>, default_value = "127.0.0.1:50050")]
    bind: SocketAddr,
    /// The name under which workers reach this machine [default: the bound address; for 0.0.0.0, the host name]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// A worker that is silent for this long is lost, and its work is done again
    #[arg(long, value_name = "DURATION", default_value = "15s")]
    worker_timeout: Seconds,
}

impl Scheduler {
    pub fn run(self) -> Result<()> {
        if self.worker_timeout.0 < 3.0 {
            return Err(Error::usage("--worker-timeout must be at least 3s"));
        }
        scheduler::run(self.bind, self.advertise, Duration::from_secs_f64(self.worker_timeout.0))
    }
}

#[derive(clap::Args)]
pub struct Worker {
    /// The scheduler's HOST:PORT
    #[arg(long, value_name = "ADDR")]
    scheduler: Address,
    /// Where to listen: on the given port and the next, or else on two free ones
    #[arg(long, value_name = "ADDR", value_parser = listening::<0>, default_value = "127.0.0.1")]
    bind: SocketAddr,
    /// The name under which the others reach this machine [default: the address that faces the scheduler]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    #[command(flatten)]
    device: DeviceChoice,
}

impl Worker {
    pub fn run(self) -> Result<()> {
        worker::run(&self.scheduler, self.bind, self.advertise, self.device.open()?)
    }
}
