//! `training.precision` and `training.read_together`.

use crate::compare::assert_within;
use crate::study::{Study, assert_contains, finish};

const STAGE: &str = "
  codes: {kind: tokenizer, input: windows, codebook: 8, training: {epochs: 1, max_batches: 2, batch_size: 4}}
";
const LOSS: &str = "SELECT value FROM training_log WHERE measure = 'loss' ORDER BY fold";
const RUN: [&str; 6] = ["run", "p.yaml", "--until", "codes", "--set", "folds=2"];

fn study() -> Study {
    let study = Study::simulated(&["--subjects", "6", "--minutes", "0.2", "--unlabelled", "0"]);
    study.append("p.yaml", STAGE);
    study
}

fn has_bf16() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx512bf16");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

#[test]
fn their_defaults_refit_nothing_and_bf16_is_close_to_f32() {
    let study = study();
    study.ok(&RUN);
    let exact = study.numbers(LOSS);
    study.edit("p.yaml", "batch_size: 4", "batch_size: 4, precision: f32, read_together: 1");
    assert_eq!(study.pass("run", &RUN[2..]), "");

    study.edit("p.yaml", "precision: f32", "precision: bf16");
    assert_eq!(study.pass("run", &RUN[2..]), "codes 1");
    let rounded = study.numbers(LOSS);
    assert_eq!(rounded.len(), exact.len());
    for (&rounded, &exact) in rounded.iter().zip(&exact) {
        assert_within(rounded, exact, 0.01 * exact);
    }
    assert_eq!(rounded != exact, has_bf16());

    study.edit("p.yaml", "read_together: 1", "read_together: 0");
    study.fails(&RUN, 2, "must be from 1 to 64");
    study.edit("p.yaml", "read_together: 0", "read_together: 2");
    assert_eq!(study.pass("run", &RUN[2..]), "codes 1");
    assert_ne!(study.numbers(LOSS), rounded);
}

#[test]
fn a_processor_without_bf16_says_so_and_trains_in_f32() {
    let study = study();
    let run = || finish(study.command(&RUN).env("NEUROLAKE_SIMD", "avx2").spawn().unwrap());
    assert!(!run().err.contains("bf16"));
    let exact = study.numbers(LOSS);

    study.edit("p.yaml", "batch_size: 4", "batch_size: 4, precision: bf16");
    assert_contains(&run().err, "this process trains in f32");
    assert_eq!(study.numbers(LOSS), exact);
}
