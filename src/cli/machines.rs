//! Where work runs: `--device`, `--cluster`, `scheduler` and `worker`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use burn::tensor::{Device, Tensor};

use crate::base::error::{Error, Result};
use crate::base::settings::Seconds;
use crate::cluster::client::Client;
use crate::cluster::{Address, ranks, scheduler, worker};
use crate::lake::Cluster;

#[derive(clap::Args)]
pub struct DeviceChoice {
    /// Where networks run: cpu, cuda or wgpu. `cuda:1` and `wgpu:1` name the second GPU; else
    /// each rank of a machine takes its own
    #[arg(long, value_name = "D", value_parser = parse_device, default_value = "cpu")]
    device: (Backend, Option<usize>),
}

#[derive(Clone, Copy)]
enum Backend {
    Cpu,
    Cuda,
    Wgpu,
}

impl Backend {
    /// Its word for `--device`. A GPU's is also its Cargo feature.
    fn name(self) -> &'static str {
        match self {
            Self::Cpu => "cpu",
            Self::Cuda => "cuda",
            Self::Wgpu => "wgpu",
        }
    }
}

/// A backend, and which of its GPUs if one is named.
fn parse_device(text: &str) -> Result<(Backend, Option<usize>), &'static str> {
    let expected = "expected cpu, cuda, wgpu, cuda:N or wgpu:N";
    let (name, index) = match text.split_once(':') {
        Some((name, index)) => (name, Some(index.parse().map_err(|_| expected)?)),
        None => (text, None),
    };

    match name {
        "cpu" if index.is_none() => Ok((Backend::Cpu, None)),
        "cuda" => Ok((Backend::Cuda, index)),
        "wgpu" => Ok((Backend::Wgpu, index)),
        _ => Err(expected),
    }
}

/// The message of a panic in `work`, which is not printed.
fn failure_of(work: impl FnOnce()) -> Option<String> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let panic = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).err();
    std::panic::set_hook(hook);

    match panic?.downcast::<String>() {
        Ok(message) => Some(*message),
        Err(_) => Some("its driver did not start".to_owned()),
    }
}

impl DeviceChoice {
    pub fn open(&self) -> Result<Device> {
        let name = self.device.0.name();
        let Some(device) = self.built_in() else {
            return Err(Error::usage(format!(
                "--device {name}: this build lacks it; install neurolake with `--features {name}`"
            )));
        };

        // Burn starts a device at its first use, and panics if there is none.
        let first_use = || drop((Tensor::<1>::ones([1], &device) + 1.0).into_data());
        if let Some(why) = failure_of(first_use) {
            return Err(Error::failed(format!(
                "--device {name}: no such device can be used: {why:.300}"
            )));
        }
        Ok(device)
    }

    /// `None` if this build lacks the backend.
    fn built_in(&self) -> Option<Device> {
        let (backend, named) = self.device;
        let visible = std::env::var("CUDA_VISIBLE_DEVICES").ok();
        let visible = visible.as_deref().filter(|_| matches!(backend, Backend::Cuda));

        match (backend, named.or_else(|| ranks::own_gpu(visible))) {
            (Backend::Cpu, _) => Some(Device::flex()),
            #[cfg(feature = "cuda")]
            (Backend::Cuda, index) => Some(Device::cuda(index.unwrap_or(0))),
            #[cfg(not(feature = "cuda"))]
            (Backend::Cuda, _) => None,
            #[cfg(feature = "wgpu")]
            (Backend::Wgpu, index) => {
                let kind = index.map(burn::tensor::DeviceKind::DiscreteGpu).unwrap_or_default();
                Some(Device::wgpu(kind))
            }
            #[cfg(not(feature = "wgpu"))]
            (Backend::Wgpu, _) => None,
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
    if let Ok(address) = text.parse() {
        return Ok(address);
    }

    let ip: IpAddr = text.parse().map_err(|_| "write it as IP or IP:PORT")?;
    Ok(SocketAddr::new(ip, PORT))
}

#[derive(clap::Args)]
pub struct Scheduler {
    /// Where to listen. Anyone who can reach it can use the workers' files and keys
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:50050")]
    #[arg(value_parser = listening::<50050>)]
    bind: SocketAddr,
    /// The name under which workers reach this machine [default: the bound address; for 0.0.0.0,
    /// the host name]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// A worker that is silent for this long is lost, and its work is done again
    #[arg(long, value_name = "DURATION", default_value = "15s")]
    worker_timeout: Seconds,
}

impl Scheduler {
    pub fn run(self) -> Result<()> {
        let Seconds(timeout_s) = self.worker_timeout;
        if timeout_s < 3.0 {
            return Err(Error::usage("--worker-timeout must be at least 3s"));
        }
        scheduler::run(self.bind, self.advertise, Duration::from_secs_f64(timeout_s))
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
    /// The name under which the others reach this machine [default: the address that faces the
    /// scheduler]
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
