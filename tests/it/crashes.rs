//! After a kill or a full disk, the next run gives the tables of an undisturbed one.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use rand::{RngExt, SeedableRng};

use crate::study::{NETWORKS, Study, assert_contains, finish};

fn study() -> Study {
    let study = Study::new(12);
    study.append("p.yaml", NETWORKS);
    study.edit("p.yaml", "folds: 3", "folds: 2");
    study
}

/// A run that writes a checkpoint after every update.
fn run(study: &Study, lake: &str) -> Command {
    let mut command = study.command(&["run", "p.yaml", "--lake", lake]);
    command.env("NEUROLAKE_CHECKPOINT_SECONDS", "0");
    command
}

/// `NEUROLAKE_TEST_KILLS=50` gives the full version.
#[test]
fn killed_at_seeded_moments() {
    let study = study();
    let kills = std::env::var("NEUROLAKE_TEST_KILLS").map_or(6, |kills| kills.parse().unwrap());

    let clock = Instant::now();
    assert_eq!(finish(run(&study, "calm").spawn().unwrap()).code, Some(0));
    let whole_run = clock.elapsed();
    let expected = study.contents("calm");

    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(0);
    for kill in 0..kills {
        // Each kill falls in its own stretch of the run.
        let share = (f64::from(kill) + random.random::<f64>()) / f64::from(kills);
        let lake = format!("killed-{kill}");
        let mut child = run(&study, &lake).spawn().unwrap();
        std::thread::sleep(whole_run.mul_f64(share));
        child.kill().unwrap();

        let stopped = finish(child);
        let last_line = stopped.err.lines().last().unwrap_or("the start");
        println!("kill {kill}: status {:?} after `{last_line}`", stopped.code);

        study.pass("run", &["--lake", &lake]);
        assert_eq!(study.contents(&lake), expected, "kill {kill}");
    }
}

#[test]
fn training_goes_on_from_its_checkpoint() {
    let study = study();
    study.edit("p.yaml", "epochs: 3, batch_size: 16", "epochs: 12, batch_size: 4, patience: 12");
    study.pass("run", &["--lake", "calm"]);
    let has_checkpoint = || {
        let files = study.files("lake/_weights/e2mo");
        files.iter().any(|path| path.ends_with("fold-0.checkpoint.safetensors"))
    };

    let mut child = run(&study, "lake").spawn().unwrap();
    while !has_checkpoint() {
        assert!(child.try_wait().unwrap().is_none(), "the run ended without a checkpoint");
    }
    child.kill().unwrap();
    child.wait().unwrap();

    assert_contains(&study.call(&["run", "p.yaml"]).err, "e2mo, fold 0: resuming in epoch");
    assert_eq!(study.contents("lake"), study.contents("calm"));
    assert!(!has_checkpoint());
}

#[test]
fn a_full_disk_is_an_error_and_loses_nothing() {
    let study = study();
    study.pass("run", &["--lake", "calm"]);

    // A limit on the size of files fails writes as a full disk does: in a commit, a data file, a
    // checkpoint.
    for limit_bytes in [10, 4_000, 100_000, 1_500_000] {
        let limit = libc::rlimit { rlim_cur: limit_bytes, rlim_max: limit_bytes };
        let mut command = run(&study, "lake");
        // SAFETY: both calls may be made between fork and exec.
        unsafe {
            command.pre_exec(move || {
                libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
                libc::setrlimit(libc::RLIMIT_FSIZE, &limit);
                Ok(())
            })
        };

        println!("with files of at most {limit_bytes} bytes");
        finish(command.spawn().unwrap()).assert_failed(1, "File too large");
    }

    study.pass("run", &[]);
    assert_eq!(study.contents("lake"), study.contents("calm"));
}
