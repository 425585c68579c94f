//! What a command says on standard error while it works: bars on a terminal, plain or JSON lines
//! elsewhere. The warnings of dependencies take the same way.

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

/// Where no bar is drawn, progress gets a line this often.
static LINE_INTERVAL: LazyLock<Duration> = LazyLock::new(|| {
    let seconds = std::env::var("NEUROLAKE_PROGRESS_SECONDS").ok();
    let chosen = seconds.and_then(|text| Duration::try_from_secs_f64(text.parse().ok()?).ok());
    chosen.unwrap_or(Duration::from_secs(10))
});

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
pub(crate) fn log(level: &str, message: impl Display) {
    log_with(level, message, &[]);
}

/// [`log`] with further fields for a program to read, which only a JSON line has.
pub(crate) fn log_with(level: &str, message: impl Display, fields: &[(&str, Value)]) {
    if level != "error" && SILENT.load(Ordering::Relaxed) {
        return;
    }

    let line = if JSON.load(Ordering::Relaxed) {
        let time = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
        let mut line = json!({ "time": time, "level": level, "message": message.to_string() });
        for (name, value) in fields {
            line[*name] = value.clone();
        }
        line.to_string()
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
    last_line: Mutex<Instant>,
}

impl Progress {
    pub fn new(label: &str, total: usize) -> Self {
        let draws = std::io::stderr().is_terminal()
            && !JSON.load(Ordering::Relaxed)
            && !SILENT.load(Ordering::Relaxed);
        let bar = if draws {
            let template = "{prefix:.bold} [{bar:28}] {pos}/{len}, {eta} left {wide_msg}";
            let style = ProgressStyle::with_template(template).expect("the template is valid");
            ProgressBar::new(0).with_style(style.progress_chars("=> "))
        } else {
            ProgressBar::hidden()
        };

        bar.set_length(total as u64);
        bar.set_prefix(label.to_owned());
        Self { bar, last_line: Mutex::new(Instant::now()) }
    }

    pub fn describe(&self, message: String) {
        self.bar.set_message(message);
    }

    pub fn advance(&self, steps: usize) {
        let bar = &self.bar;
        bar.inc(steps as u64);

        if bar.is_hidden()
            && let Ok(mut last_line) = self.last_line.try_lock()
            && last_line.elapsed() > *LINE_INTERVAL
        {
            *last_line = Instant::now();
            let done = bar.position();
            let total = bar.length().unwrap_or(0);
            let left = HumanDuration(bar.eta());
            let line = format!("{}: {done}/{total}, {left} left {}", bar.prefix(), bar.message());
            log_with("info", line, &[("done", done.into()), ("total", total.into())]);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// A dependency's warning is not repeated within this time. A process that runs for weeks still
/// tells of trouble that comes back.
const REPEAT_INTERVAL: Duration = Duration::from_secs(600);

/// What dependencies say in ordinary use: a crate, and a part of the message.
const EXPECTED: &[(&str, &str)] = &[
    // Another process committed first. The pass says so itself, and starts over.
    ("deltalake_core", "table updated but max_retries is 0"),
    ("deltalake_core", "commit entry already exists"),
    ("deltalake_core", "version already exists, will retry"),
    ("deltalake_core", "exceeded maximum commit attempts"),
    // The reader of a result has stopped early, as after a `LIMIT`.
    ("datafusion_common_runtime", "SpawnedTask was polled during shutdown"),
    ("ballista_core", "Fail to send response event to the channel"),
    ("ballista_executor", "Task has been aborted"),
    // Ballista's own settings and statistics, which no user chooses or sees.
    ("ballista_core", "Sort shuffle spill: "),
    ("ballista_scheduler", "session manager will override"),
    ("ballista_scheduler", "Fail to combine stage metrics"),
    ("ballista_scheduler", "The metrics for stage"),
    // The scheduler says in one line that a worker is gone, and that others take its work.
    ("ballista_scheduler", "heartbeat timed out"),
    ("ballista_scheduler", "Executor is already dead"),
    ("ballista_scheduler", "on lost Executor"),
    ("ballista_scheduler", "change ShuffleReaderExec back to UnresolvedShuffleExec"),
    ("ballista_scheduler", "Ignore TaskStatus update"),
    // A file is no sound. The error is returned too, and then gets the file's name.
    ("symphonia_core", "probe reached EOF"),
    ("symphonia_core", "reached probe limit"),
    ("symphonia_format_riff", "riff form is not wave"),
];

/// Has [`log`] write the warnings and errors that dependencies emit through `tracing` or the `log`
/// crate. A process has one subscriber, so only the command line may call this.
pub(crate) fn forward_dependency_warnings() {
    // This also bridges the `log` crate. It fails if the program has a subscriber, which then stays.
    let _ = warning_subscriber(|line| log("warning", line)).try_init();
}

fn warning_subscriber(
    write: impl Fn(&str) + Send + Sync + 'static,
) -> impl Subscriber + Send + Sync {
    let layer = DependencyWarnings { write, written_at: Mutex::default() };
    tracing_subscriber::registry().with(layer).with(LevelFilter::WARN)
}

/// Turns events into warnings. Their errors are warnings too: what fails a command is returned.
struct DependencyWarnings<W> {
    write: W,
    written_at: Mutex<HashMap<String, Instant>>,
}

impl<W> DependencyWarnings<W> {
    /// Whether the line was not written lately. If so, it counts as written `now`.
    fn is_new(&self, line: &str, now: Instant) -> bool {
        let is_recent = |time: &Instant| now.duration_since(*time) < REPEAT_INTERVAL;
        let mut written_at = self.written_at.lock().unwrap_or_else(PoisonError::into_inner);
        if written_at.get(line).is_some_and(is_recent) {
            return false;
        }

        written_at.retain(|_, time| is_recent(time));
        written_at.insert(line.to_owned(), now);
        true
    }
}

impl<S: Subscriber, W: Fn(&str) + 'static> Layer<S> for DependencyWarnings<W> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = EventText::default();
        event.record(&mut text);

        let target = text.log_target.as_deref().unwrap_or(event.metadata().target());
        let crate_name = target.split("::").next().unwrap_or(target);
        if text.is_expected(crate_name) {
            return;
        }

        let line = format!("{crate_name}: {}", text.sentence());
        if self.is_new(&line, Instant::now()) {
            (self.write)(&line);
        }
    }
}

#[derive(Default)]
struct EventText {
    message: String,
    fields: Vec<(&'static str, String)>,
    /// Where a record of the `log` crate comes from. Its event's own target is just `log`.
    log_target: Option<String>,
}

impl EventText {
    fn is_expected(&self, crate_name: &str) -> bool {
        // `#[instrument(err)]` emits every error that a function returns, without a message. Delta's
        // kernel does so for a table that does not exist yet. The caller decides what is a failure.
        let is_returned = self.message.is_empty() && matches!(self.fields[..], [("error", _)]);
        is_returned
            || EXPECTED
                .iter()
                .any(|&(from, part)| from == crate_name && self.message.contains(part))
    }

    /// The message, followed by `name=value` for each other field.
    fn sentence(&self) -> String {
        let mut sentence = self.message.clone();
        for (name, value) in &self.fields {
            sentence += &format!(" {name}={value}");
        }
        sentence.trim().to_owned()
    }
}

impl Visit for EventText {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.to_owned(),
            "log.target" => self.log_target = Some(value.to_owned()),
            "log.module_path" | "log.file" | "log.line" => {}
            name => self.fields.push((name, value.to_owned())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use tracing::{error, info, warn};

    use super::*;

    fn warnings_of(work: impl FnOnce()) -> Vec<String> {
        let (sender, lines) = mpsc::channel();
        let subscriber = warning_subscriber(move |line| sender.send(line.to_owned()).unwrap());
        tracing::subscriber::with_default(subscriber, work);
        lines.try_iter().collect()
    }

    #[test]
    fn warnings_and_errors_name_their_crate_and_come_once() {
        let lines = warnings_of(|| {
            info!(target: "object_store::client", "backing off");
            for _ in 0..3 {
                warn!(target: "object_store::aws", "falling back");
            }
            error!(target: "deltalake_core::logstore", error = "full", version = 3, "not written");
            // The form in which the bridge hands over a record of the `log` crate.
            warn!(target: "log", { log.target = "ballista_core::client", log.line = 7 }, "slow");
        });

        let expected = [
            "object_store: falling back",
            "deltalake_core: not written error=full version=3",
            "ballista_core: slow",
        ];
        assert_eq!(lines, expected);
    }

    #[test]
    fn expected_noise_is_left_out_for_its_own_crate_only() {
        let lines = warnings_of(|| {
            error!(target: "buoyant_kernel::snapshot", error = "No files in log segment");
            warn!(target: "deltalake_core::kernel", version = 3, "commit entry already exists");
            warn!(target: "other", "commit entry already exists");
        });
        assert_eq!(lines, ["other: commit entry already exists"]);
    }

    #[test]
    fn a_warning_comes_again_after_the_interval() {
        let warnings = DependencyWarnings { write: (), written_at: Mutex::default() };
        let start = Instant::now();
        let written = [0, 1, 2, 3]
            .map(|halves| warnings.is_new("slow", start + REPEAT_INTERVAL / 2 * halves));
        assert_eq!(written, [true, false, true, false]);
    }
}
