//! What a release has promised still holds: its lakes open, and its names are all there.

mod commands;
mod keys;
pub mod lakes;
mod tables;

use std::collections::BTreeSet;

use crate::study::{in_repository, is_recording};

/// Names that users rely on, each as a line of a file in `tests/released`.
type Names = BTreeSet<String>;

/// Fails unless `today` has every line of a file in `tests/released`. `make freeze` then adds the
/// new ones to the file, so that nothing ever leaves it.
#[track_caller]
fn assert_still_there(file: &str, today: &Names) {
    let path = in_repository("tests/released").join(file);
    let released = std::fs::read_to_string(&path).unwrap();

    let gone: Vec<&str> = released.lines().filter(|line| !today.contains(*line)).collect();
    assert!(
        gone.is_empty(),
        "these lines of tests/released/{file} are released, and must stay true:\n{}",
        gone.join("\n")
    );

    if is_recording("freeze") {
        let lines: Vec<&str> = today.iter().map(String::as_str).collect();
        std::fs::write(&path, lines.join("\n") + "\n").unwrap();
    } else {
        assert!(!released.is_empty(), "tests/released/{file} is empty");
    }
}
