//! A request to stop, from SIGINT or SIGTERM. Work looks for it between commits.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::base::error::{Error, Kind, Result};

static REQUESTED: AtomicBool = AtomicBool::new(false);

extern "C" fn on_signal(signal: libc::c_int) {
    REQUESTED.store(true, Ordering::Relaxed);
    // SAFETY: `signal` may be called in a handler. A second signal then ends the process at once.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

/// From now on the first signal asks for a clean stop.
pub(crate) fn listen() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic and resets itself.
        unsafe { libc::signal(signal, on_signal as *const () as libc::sighandler_t) };
    }
}

/// Fails with [`Kind::Stopped`] once a stop has been requested.
pub(crate) fn check() -> Result<()> {
    if REQUESTED.load(Ordering::Relaxed) {
        Err(Error::new(Kind::Stopped, "stopped on request"))
    } else {
        Ok(())
    }
}

/// Sleeps, unless a stop is requested meanwhile.
pub(crate) fn sleep(duration: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = duration.checked_sub(start.elapsed()) {
        check()?;
        std::thread::sleep(left.min(Duration::from_millis(50)));
    }
    check()
}
