//! Waiting for the lake's lock, and failing to get it.

use std::fs::File;

use super::{Running, trained};

#[test]
fn a_scorer_that_waits_for_the_lock_stops_on_request() {
    let study = trained();
    let lock = File::open(study.path("lake/_lock")).unwrap();
    lock.lock().unwrap();

    let mut scorer = Running::start(&study, &["score", "p.yaml", "--every", "1s"]);
    scorer.next_with(&["waiting for another process"]);
    scorer.signal(libc::SIGTERM);
    scorer.assert_succeeds();
}

/// Makes `flock` fail in a child, as it does on NFS without a lock manager.
#[cfg(target_os = "linux")]
fn without_flock(command: &mut std::process::Command) -> &mut std::process::Command {
    use std::os::unix::process::CommandExt;

    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};

    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        // The number of the system call: `flock` fails, and any other goes ahead.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, libc::SYS_flock as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::ENOLCK as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];

    // SAFETY: `prctl` may be called between fork and exec, and the filter outlives the call.
    unsafe {
        command.pre_exec(move || {
            let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
            let failed = libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
                || libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) != 0;
            if failed { Err(std::io::Error::last_os_error()) } else { Ok(()) }
        })
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_lock_that_cannot_be_taken_is_not_held() {
    use crate::study::finish;

    let study = trained();
    let vacuum = ["vacuum", "lake"];
    for arguments in [["run", "p.yaml"], ["score", "p.yaml"], vacuum] {
        let output = finish(without_flock(&mut study.command(&arguments)).spawn().unwrap());
        output.assert_failed(1, "cannot lock");
    }

    let mut vouched = study.command(&vacuum);
    let output = finish(without_flock(vouched.env("NEUROLAKE_NO_LOCK", "1")).spawn().unwrap());
    assert_eq!(output.code, Some(0), "{}", output.err);
}
