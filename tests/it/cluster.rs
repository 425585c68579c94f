//! A scheduler and workers as processes on loopback, and launchers. `tests/services` has S3, lost
//! workers and MPI.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::Child;

use crate::study::{NETWORKS, Study, finish};
use crate::texts::{ANSWERS, answers};

/// A process that is stopped when its test ends.
struct Server {
    child: Child,
    first_line: String,
}

impl Server {
    /// Starts in a folder of its own, so that a relative path would lead nowhere.
    fn start(elsewhere: &Study, arguments: &[&str]) -> Self {
        let child = elsewhere.command(arguments).spawn().unwrap();
        let mut server = Self { child, first_line: String::new() };

        let mut log = BufReader::new(server.child.stderr.as_mut().unwrap());
        log.read_line(&mut server.first_line).unwrap();
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // SAFETY: the process is this test's own child, and has not been waited for.
        unsafe { libc::kill(self.child.id() as i32, libc::SIGTERM) };
        self.child.wait().unwrap();
    }
}

#[test]
fn a_cluster_gives_the_tables_and_answers_of_one_process() {
    let study = Study::new(12);
    study.append("p.yaml", NETWORKS);
    study.append("p.yaml", "  vectors: {kind: embeddings, model: e2mo}\n");
    study.write("eeg/sub-099_eeg.edf", "not a recording");

    let elsewhere = Study::empty();
    let scheduler = Server::start(&elsewhere, &["scheduler", "--bind", "127.0.0.1:0"]);
    let address = scheduler.first_line.split_whitespace().last().unwrap();
    let worker = ["worker", "--scheduler", address, "--threads", "1"];
    let _workers = [Server::start(&elsewhere, &worker), Server::start(&elsewhere, &worker)];

    let on_cluster = ["--lake", "shared", "--cluster", address];
    study.pass("run", &[]);
    study.pass("run", &on_cluster);
    study.write("eeg/sub-050_eeg.edf", study.stranger(0));
    assert_eq!(study.pass("score", &[]), study.pass("score", &on_cluster));
    assert_eq!(study.contents("shared"), study.contents("lake"));

    for query in [
        "SELECT label, channel, count(*), round(avg(de_alpha), 4) \
         FROM features JOIN subjects USING (subject) GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT subject, fold, window_index, eeg_embedding[3] FROM vectors \
         WHERE subject = (SELECT max(subject) FROM subjects WHERE label = 1) ORDER BY 2, 3",
        "SELECT subject, rank() OVER (ORDER BY probability) FROM subject_predictions \
         WHERE model = 'baseline' ORDER BY 2 LIMIT 5",
        "SELECT * FROM subjects WHERE subject = 'nobody'",
        "SELECT subject FROM subjects, range(2) ORDER BY 1",
        "DESCRIBE metrics",
    ] {
        let answer = |options: &[&str]| {
            let csv = study.csv(&[&["shared", query], options].concat());
            csv.replace("Utf8View", "Utf8")
        };
        assert_eq!(answer(&["--cluster", address]), answer(&[]));
    }

    let by_zero = "SELECT 1 / (label - label) FROM subjects";
    study.fails(&["sql", "shared", by_zero, "--cluster", address], 1, "ivide");
}

#[test]
fn a_scheduler_that_is_absent_or_mute_is_named() {
    let study = Study::new(6);
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = mute.local_addr().unwrap().to_string();
    let run = ["run", "p.yaml", "--cluster", &address];
    study.fails(&run, 1, &format!("no scheduler answers at {address}"));

    drop(mute);
    study.fails(&run, 1, "refused");
    study.fails(&["worker", "--scheduler", &address], 1, "no scheduler answers");
    assert!(!study.path("lake").exists());
}

#[test]
fn copies_that_cannot_share_work_are_refused() {
    let study = Study::new(6);
    // A launcher says in a variable how many copies it has started.
    let as_one_of_two = |command: &str, variable: &str| {
        finish(study.command(&[command, "p.yaml"]).env(variable, "2").spawn().unwrap())
    };

    as_one_of_two("score", "SLURM_STEP_NUM_TASKS").assert_failed(2, "only `run` and `worker`");
    if !cfg!(feature = "mpi") {
        for variable in ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"] {
            as_one_of_two("run", variable).assert_failed(2, "--features mpi");
        }
    }
    if !cfg!(feature = "cuda") {
        study.fails(&["run", "p.yaml", "--device", "cuda:1"], 2, "--features cuda");
    }
    assert!(!study.path("lake").exists());
}

#[test]
fn workers_get_the_drivers_pretrained_weights_through_the_lake() {
    const VECTORS: &str = "SELECT subject, text_embedding FROM vectors ORDER BY 1";
    let study = answers(8, ANSWERS);
    let elsewhere = Study::empty();
    let scheduler = Server::start(&elsewhere, &["scheduler", "--bind", "127.0.0.1:0"]);
    let address = scheduler.first_line.split_whitespace().last().unwrap();
    let _worker = Server::start(&elsewhere, &["worker", "--scheduler", address, "--threads", "1"]);

    study.pass("run", &[]);
    study.pass("run", &["--lake", "shared", "--cluster", address]);
    assert_eq!(study.sql_in("shared", VECTORS), study.sql(VECTORS));

    let tensors = study.read("tiny-bert/model.safetensors");
    assert_eq!(study.read(&format!("shared/_pretrained/{}", blake3::hash(&tensors))), tensors);
    assert!(!study.path("lake/_pretrained").exists());
}
