//! What a command says on standard error while it works: bars on a terminal, plain or JSON lines
//! elsewhere.

use std::io::{IsTerminal, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

static JSON: AtomicBool = AtomicBool::new(false);

static SILENT: AtomicBool = AtomicBool::new(false);

/// Leaves out everything but errors, for a process whose peer does the telling.
pub(crate) fn silence() {
    SILENT.store(true, Ordering::Relaxed);
}

/// Makes every later line a JSON object.
pub(crate) fn use_json() {
    JSON.store(true, Ordering::Relaxed);
}

/// Writes one line. `level` is `info`, `warning` or `error`.
pub(crate) fn log(level: &str, message: impl std::fmt::Display) {
    if level != "error" && SILENT.load(Ordering::Relaxed) {
        return;
    }
    let line = if JSON.load(Ordering::Relaxed) {
        let time = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
        serde_json::json!({ "time": time, "level": level, "message": message.to_string() })
            .to_string()
    } else if level == "info" {
        printable(&message.to_string())
    } else {
        printable(&format!("{level}: {message}"))
    };
    // A closed standard error is no reason to stop the work.
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Replaces the control characters through which a file's text could drive a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n' && c != '\t', "\u{fffd}")
}

/// The progress of one piece of work, with an estimate of the time left.
pub(crate) struct Progress {
    bar: ProgressBar,
    /// When the last plain line was written.
    spoke: Mutex<Instant>,
}

impl Progress {
    pub fn new(label: &str, total: usize) -> Self {
        let bar = if std::io::stderr().is_terminal()
            && !JSON.load(Ordering::Relaxed)
            && !SILENT.load(Ordering::Relaxed)
        {
            let template = "{prefix:.bold} [{bar:28}] {pos}/{len}, {eta} left {wide_msg}";
            let style = ProgressStyle::with_template(template).expect("the template is valid");
            ProgressBar::new(0).with_style(style.progress_chars("=> "))
        } else {
            ProgressBar::hidden()
        };
        bar.set_length(total as u64);
        bar.set_prefix(label.to_owned());
        Self { bar, spoke: Mutex::new(Instant::now()) }
    }

    pub fn describe(&self, message: String) {
        self.bar.set_message(message);
    }

    pub fn advance(&self, steps: usize) {
        let bar = &self.bar;
        bar.inc(steps as u64);
        if bar.is_hidden()
            && let Ok(mut spoke) = self.spoke.try_lock()
            && spoke.elapsed() > Duration::from_secs(10)
        {
            *spoke = Instant::now();
            let (done, total, left) =
                (bar.position(), bar.length().unwrap_or(0), HumanDuration(bar.eta()));
            log("info", format!("{}: {done}/{total}, {left} left {}", bar.prefix(), bar.message()));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
