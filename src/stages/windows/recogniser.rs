//! The user's speech recogniser as a process. It is bounded in time and in what it may print, and is
//! stopped together with whatever it has started.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::base::error::{Error, Result, Within};
use crate::base::interrupt;
use crate::base::settings::Seconds;
use crate::engine::work::note::UNREADABLE;

const MAX_OUTPUT_BYTES: u64 = 64 << 20;
/// So much of the end of its standard error is searched for a reason.
const COMPLAINT_BYTES: u64 = 1 << 16;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A failure of the recogniser may pass, so the next run tries again.
fn failure(what: &str) -> Error {
    Error::input(UNREADABLE, format!("the recogniser {what}"))
}

/// What has been written from `start` on. The position in the file is the writer's, and stays.
fn written(file: &File, start: u64) -> Result<Vec<u8>> {
    let length = file.metadata()?.len().saturating_sub(start);
    if length > MAX_OUTPUT_BYTES {
        return Err(failure("printed more than 64 MiB"));
    }

    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, start)?;
    Ok(bytes)
}

pub struct Recogniser {
    child: Child,
    stdout: File,
    stderr: File,
    /// The bytes of `stdout` that are done with.
    taken: u64,
}

impl Recogniser {
    pub fn start(command: &[String], stdin: Stdio) -> Result<Self> {
        let stdout = tempfile::tempfile().within("creating a file in TMPDIR")?;
        let stderr = tempfile::tempfile().within("creating a file in TMPDIR")?;
        let program = &command[0];
        let child = Command::new(program)
            .args(&command[1..])
            .stdin(stdin)
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?)
            .process_group(0)
            .spawn()
            .within(format!("`transcribe` cannot start `{program}`"))?;
        Ok(Self { child, stdout, stderr, taken: 0 })
    }

    /// Waits until `look` finds a result. It is told the exit status, once there is one.
    fn wait_for<T>(
        &mut self,
        timeout: Seconds,
        look: impl Fn(&mut Self, Option<ExitStatus>) -> Result<Option<T>>,
    ) -> Result<T> {
        let start = Instant::now();
        loop {
            let status = self.child.try_wait()?;
            if let Some(result) = look(self, status)? {
                return Ok(result);
            }
            if let Some(status) = status {
                return Err(failure(&format!(
                    "ended with {status}: {:.200}",
                    self.last_complaint()?
                )));
            }

            if start.elapsed().as_secs_f64() > timeout.0 {
                return Err(failure(&format!("took longer than {timeout}")));
            }
            if self.stdout.metadata()?.len() > self.taken + MAX_OUTPUT_BYTES {
                return Err(failure("printed more than 64 MiB"));
            }
            interrupt::sleep(POLL_INTERVAL)?;
        }
    }

    fn last_complaint(&self) -> Result<String> {
        let start = self.stderr.metadata()?.len().saturating_sub(COMPLAINT_BYTES);
        let complaints = written(&self.stderr, start)?;
        let complaints = String::from_utf8_lossy(&complaints);
        Ok(complaints.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default().to_owned())
    }

    /// All that it prints, once it has ended well.
    pub fn output(mut self, timeout: Seconds) -> Result<Vec<u8>> {
        self.wait_for(timeout, |own, status| {
            status.filter(ExitStatus::success).map(|_| written(&own.stdout, 0)).transpose()
        })
    }

    /// Gives a resident recogniser a file, and returns its answer. Lines that do not name the file
    /// are passed over, so that no words go to another recording. After the outer error the
    /// recogniser is of no more use; the inner one is its own about this file.
    pub fn ask(&mut self, audio: &str, timeout: Seconds) -> Result<Result<Vec<u8>>> {
        if let Some(stdin) = &mut self.child.stdin {
            // If it has ended, its status says more than a broken pipe.
            let _ = writeln!(stdin, "{audio}");
        }

        self.wait_for(timeout, |own, _| {
            let printed = written(&own.stdout, own.taken)?;
            let lines = printed.split_inclusive(|&byte| byte == b'\n');
            for line in lines.filter(|line| line.ends_with(b"\n")) {
                own.taken += line.len() as u64;
                let answer: Value = serde_json::from_slice(line).unwrap_or_default();
                if answer["audio"] == audio {
                    return Ok(Some(match answer["error"].as_str() {
                        Some(why) => Err(failure(&format!("says: {why:.200}"))),
                        None => Ok(line.to_vec()),
                    }));
                }
            }
            Ok(None)
        })
    }
}

impl Drop for Recogniser {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            // SAFETY: the call takes no pointers. The group is the child's own, which has not been
            // waited for.
            unsafe { libc::killpg(self.child.id() as libc::pid_t, libc::SIGKILL) };
            let _ = self.child.wait();
        }
    }
}
