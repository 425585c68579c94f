//! The two locks of a lake in a folder. On S3 there are none: the later of two commits fails.
//!
//! Whoever commits holds `_lock`. `run`, `vacuum` and `forget` first take `_run_lock`, and keep it
//! to their end. A run can therefore let go of `_lock` while it trains: scoring passes get in, and
//! nothing that could remove the files that it reads.

use std::cell::RefCell;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::durable::create_folder;
use crate::base::error::{Error, Result, Within};
use crate::base::interrupt;
use crate::base::progress::log;

const COMMITS: &str = "_lock";
const RUN: &str = "_run_lock";
/// Set by a user who vouches that only one process writes at a time.
const NO_LOCK: &str = "NEUROLAKE_NO_LOCK";

#[derive(Clone, Copy, PartialEq)]
pub enum Writer {
    /// May write while a run trains.
    Scorer,
    /// `run`, `vacuum` or `forget`, of which there is one at a time.
    Sole,
}

/// Held until it is dropped, or the process ends.
#[derive(Default)]
pub struct Locks {
    folder: Option<PathBuf>,
    commits: RefCell<Option<File>>,
    _run: Option<File>,
}

impl Locks {
    pub(super) fn take(folder: Option<&Path>, writer: Writer) -> Result<Self> {
        let Some(folder) = folder.filter(|_| std::env::var_os(NO_LOCK).is_none()) else {
            return Ok(Self::default());
        };
        create_folder(folder).within(folder.display())?;

        let run = if writer == Writer::Sole { Some(lock(folder, RUN)?) } else { None };
        let commits = RefCell::new(Some(lock(folder, COMMITS)?));
        Ok(Self { folder: Some(folder.to_owned()), commits, _run: run })
    }

    /// Lets scoring passes in while `work` lasts. It may commit only to tables that they do not.
    pub fn admitting_scorers<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(folder) = &self.folder else { return work() };

        self.commits.take();
        let outcome = work();
        self.commits.replace(Some(lock(folder, COMMITS)?));
        outcome
    }
}

/// Waits for a lock, unless a stop is requested meanwhile.
fn lock(folder: &Path, name: &str) -> Result<File> {
    let path = folder.join(name);
    let file = File::options().create(true).append(true).open(&path).within(path.display())?;
    let cannot_lock = |error: std::io::Error| {
        Error::failed(format!(
            "cannot lock {}: {error}. Mount its file system with locks, or set {NO_LOCK}=1 and \
             let only one process write at a time",
            path.display()
        ))
    };

    match file.try_lock() {
        Ok(()) => return Ok(file),
        Err(TryLockError::Error(error)) => return Err(cannot_lock(error)),
        Err(TryLockError::WouldBlock) => {}
    }
    log("info", format!("waiting for another process that is writing to {}", folder.display()));

    // Another thread does the waiting, since one that only tried now and then could miss every turn.
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(file.lock().map(|()| file)));
    loop {
        interrupt::check()?;
        match receiver.recv_timeout(Duration::from_millis(50)) {
            Err(RecvTimeoutError::Timeout) => {}
            locked => return locked.map_err(Error::failed)?.map_err(cannot_lock),
        }
    }
}
