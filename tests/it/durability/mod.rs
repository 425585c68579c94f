//! A lake under ordinary operations: no row goes unasked, damage heals, and scoring does not stall.

mod damage;
mod growth;
mod kept;
mod locks;
mod outages;
mod pipelines;
mod training;
mod upkeep;

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStderr};
use std::time::{Duration, Instant};

use crate::study::Study;

/// Every prediction, without its time.
const PREDICTIONS: &str = "SELECT * EXCLUDE (scored_at) FROM predictions \
                           ORDER BY model, recording_id, window_index";
const PEOPLE_SCORED: &str =
    "SELECT model, count(DISTINCT subject) FROM predictions GROUP BY 1 ORDER BY 1";

/// A dozen people with 6 s each, and no lake yet.
fn cohort() -> Study {
    Study::simulated(&["--subjects", "12", "--minutes", "0.1", "--effect", "3"])
}

fn trained() -> Study {
    let study = cohort();
    study.pass("run", &[]);
    study
}

fn add_model(study: &Study) {
    study.edit("p.yaml", "models: [baseline]", "models: [baseline, second]");
    study.append("p.yaml", "  second: {kind: train, model: logistic, input: features}\n");
}

/// Makes a new person's file appear whole.
fn arrive(study: &Study, seed: usize) {
    study.write("arriving", study.stranger(seed));
    study.rename("arriving", &format!("eeg/sub-09{seed}_eeg.edf"));
}

/// Makes a table's log look as if another program had rewritten its files, which loses their tags.
fn rewrite(study: &Study, table: &str) {
    for path in study.files(&format!("lake/{table}/_delta_log")) {
        let text = std::fs::read_to_string(&path).unwrap();
        std::fs::write(path, text.replace("neurolake.units", "other.tag")).unwrap();
    }
}

/// The limit only ends a test that would otherwise hang.
#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A process of the binary, which ends with the test.
struct Running {
    child: Child,
    log: Lines<BufReader<ChildStderr>>,
}

impl Running {
    fn start(study: &Study, arguments: &[&str]) -> Self {
        let mut child = study.command(arguments).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap()).lines();
        Self { child, log }
    }

    /// Reads on to the first line that has any of `texts`, and returns it.
    #[track_caller]
    fn next_with(&mut self, texts: &[&str]) -> String {
        let mut lines = self.log.by_ref().take(200).map(Result::unwrap);
        let found = lines.find(|line| texts.iter().any(|text| line.contains(text)));
        found.unwrap_or_else(|| panic!("no line has any of {texts:?}"))
    }

    fn signal(&self, signal: libc::c_int) {
        // SAFETY: the process is this test's own child, and has not been waited for.
        unsafe { libc::kill(self.child.id() as i32, signal) };
    }

    #[track_caller]
    fn assert_succeeds(mut self) {
        wait_until("it ends", || self.child.try_wait().unwrap().is_some());
        let rest: Vec<String> = self.log.by_ref().map(Result::unwrap).collect();
        assert_eq!(self.child.wait().unwrap().code(), Some(0), "{rest:?}");
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A run that stands still in the training of `baseline`, after its first fold: the second fold's
/// weights are a pipe, which it waits to read.
struct Training {
    run: Running,
    pipe: std::path::PathBuf,
    first_fold: std::path::PathBuf,
}

impl Training {
    /// Also makes the lake `twin`, which is what the run would give undisturbed.
    fn begin(study: &Study, options: &[&str]) -> Self {
        study.pass("run", &[&["--lake", "twin"], options].concat());
        let query = "SELECT weights FROM models WHERE model = 'baseline' ORDER BY fold";
        let weights = study.sql_in("twin", query);
        let folds: Vec<_> = weights.lines().map(|path| study.path("lake").join(path)).collect();

        std::fs::create_dir_all(folds[1].parent().unwrap()).unwrap();
        assert!(std::process::Command::new("mkfifo").arg(&folds[1]).status().unwrap().success());
        let run = Running::start(study, &[&["run", "p.yaml"], options].concat());
        wait_until("the first fold is stored", || folds[0].exists());
        Self { run, pipe: folds[1].clone(), first_fold: folds[0].clone() }
    }

    #[track_caller]
    fn finish(self) {
        std::fs::write(&self.pipe, "").unwrap();
        self.run.assert_succeeds();
    }

    fn kill(self) {
        drop(self.run);
        std::fs::remove_file(&self.pipe).unwrap();
    }
}
