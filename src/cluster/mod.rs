//! Many machines: Ballista for plans, and MPI for training. A scheduler serves only drivers and
//! workers that were built from the same source.

pub mod client;
mod codec;
#[cfg(feature = "mpi")]
mod mpi;
pub mod ranks;
pub mod scheduler;
pub mod worker;

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use ballista_core::extension::EndpointOverrideFn;

use crate::base::progress::log;

/// Processes work together only if this is the same. Fingerprints say nothing of the code that
/// honoured them, so a worker built from other source could store other results under the same one.
const IDENTITY: &str = concat!("neurolake/", env!("CARGO_PKG_VERSION"), "+", env!("SOURCE_DIGEST"));
/// The header in which a scheduler tells how many threads its workers have.
const THREADS_HEADER: &str = "neurolake-threads";
const DEFAULT_PORT: u16 = 50050;
/// A plan names every file of its tables.
const MAX_MESSAGE_BYTES: u32 = 256 << 20;

/// Makes every request say who sends it.
fn introduce() -> EndpointOverrideFn {
    Arc::new(|endpoint| Ok(endpoint.user_agent(IDENTITY)?))
}

/// Where a scheduler listens.
#[derive(Debug, Clone)]
pub struct Address {
    host: String,
    port: u16,
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let expected = "write it as HOST:PORT, or df://HOST:PORT";
        let schemes = ["df://", "http://", "grpc://"];
        let bare = schemes.iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);

        let url = format!("df://{}", bare.trim_end_matches('/'));
        let url = url::Url::parse(&url).map_err(|_| expected)?;
        if !url.path().is_empty() || !url.username().is_empty() || url.query().is_some() {
            return Err(expected);
        }

        let host = url.host_str().ok_or(expected)?.to_owned();
        Ok(Self { host, port: url.port().unwrap_or(DEFAULT_PORT) })
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// The innermost cause, which says more than the transport errors around it.
fn cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// As it is written before `:PORT`.
fn as_host(ip: IpAddr) -> String {
    if ip.is_ipv6() { format!("[{ip}]") } else { ip.to_string() }
}

fn warn_if_open(bind: IpAddr) {
    if !bind.is_loopback() {
        let message = format!(
            "whoever can reach {bind} can read and write all that the workers can; \
             there is no login"
        );
        log("warning", message);
    }
}
