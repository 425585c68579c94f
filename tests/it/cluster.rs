//! A scheduler and workers as processes on loopback, and launchers. `tests/services` has S3, lost workers and MPI.

use std::io::{BufRead, BufReader};
use std::process::Child;

use crate::study::{BASELINE, NETWORKS, Study};

struct Server(Child, String);

impl Server {
    /// Starts in a folder of its own, so that a relative path would lead nowhere.
    fn start(elsewhere: &Study, arguments: &[&str]) -> Self {
        let (mut child, mut line) = (elsewhere.command(arguments).spawn().unwrap(), String::new());
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        Self(child, line)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // SAFETY: the process is this test's own child, and has not been waited for.
        unsafe { libc::kill(self.0.id() as i32, libc::SIGTERM) };
        self.0.wait().unwrap();
    }
}

#[test]
fn a_cluster_gives_the_tables_and_answers_of_one_process() {
    let (study, elsewhere) = (Study::new(12), Study::empty());
    study.write(
        "p.yaml",
        format!("{BASELINE}{NETWORKS}  vectors: {{kind: embeddings, model: e2mo}}\n"),
    );
    study.write("eeg/sub-099_eeg.edf", "not a recording");
    let scheduler = Server::start(&elsewhere, &["scheduler", "--bind", "127.0.0.1:0"]);
    let address = scheduler.1.split_whitespace().last().unwrap();
    let _workers = [(); 2]
        .map(|()| Server::start(&elsewhere, &["worker", "--scheduler", address, "--threads", "1"]));
    study.pass("run", &[]);
    study.pass("run", &["--lake", "shared", "--cluster", address]);
    study.write("eeg/sub-050_eeg.edf", study.stranger(0));
    assert_eq!(
        study.pass("score", &[]),
        study.pass("score", &["--lake", "shared", "--cluster", address])
    );
    assert_eq!(study.contents("shared"), study.contents("lake"));
    for query in [
        "SELECT label, channel, count(*), round(avg(de_alpha), 4) FROM features JOIN subjects USING (subject) GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT subject, fold, window_index, eeg_embedding[3] FROM vectors WHERE subject = (SELECT max(subject) FROM subjects WHERE label = 1) ORDER BY 2, 3",
        "SELECT subject, rank() OVER (ORDER BY probability) FROM subject_predictions WHERE model = 'baseline' ORDER BY 2 LIMIT 5",
        "SELECT * FROM subjects WHERE subject = 'nobody'",
        "SELECT subject FROM subjects, range(2) ORDER BY 1",
        "DESCRIBE metrics",
    ] {
        let answer = |options: &[&str]| {
            study
                .ok(&[&["sql", "shared", query, "--format", "csv"], options].concat())
                .replace("Utf8View", "Utf8")
        };
        assert_eq!(answer(&["--cluster", address]), answer(&[]));
    }
    study.fails(
        &["sql", "shared", "SELECT 1 / (label - label) FROM subjects", "--cluster", address],
        1,
        "ivide",
    );
}

#[test]
fn a_scheduler_that_is_absent_or_mute_is_named() {
    let (study, mute) = (Study::new(6), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let address = mute.local_addr().unwrap().to_string();
    study.fails(
        &["run", "p.yaml", "--cluster", &address],
        1,
        &format!("no scheduler answers at {address}"),
    );
    drop(mute);
    study.fails(&["run", "p.yaml", "--cluster", &address], 1, "refused");
    study.fails(&["worker", "--scheduler", &address], 1, "no scheduler answers");
    assert!(!study.path("lake").exists());
}

#[test]
fn copies_that_cannot_share_work_are_refused() {
    let study = Study::new(6);
    let mut cases = vec![("score", "SLURM_STEP_NUM_TASKS", "only `run` and `worker`")];
    if !cfg!(feature = "mpi") {
        cases.extend(
            ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"]
                .map(|name| ("run", name, "--features mpi")),
        );
    }
    for (command, variable, says) in cases {
        let output = crate::study::finish(
            study.command(&[command, "p.yaml"]).env(variable, "2").spawn().unwrap(),
        );
        assert!(output.code == Some(2) && output.err.contains(says), "{}", output.err);
    }
    if !cfg!(feature = "cuda") {
        study.fails(&["run", "p.yaml", "--device", "cuda:1"], 2, "--features cuda");
    }
    assert!(!study.path("lake").exists());
}
