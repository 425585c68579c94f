//! Helpers of the unit tests.

use proptest::test_runner::{Config, RngSeed};
use rand::RngExt;

use crate::error::Result;
use crate::formats::{self, Hints};
use crate::recording::Recording;

/// Property tests that are seeded and quick.
pub fn quick() -> Config {
    Config { cases: 48, rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Config::default() }
}

/// Uniform values from -1 to 1.
pub fn noise(length: usize, seed: u64) -> Vec<f32> {
    let mut random = crate::hash::random(&seed);
    (0..length).map(|_| random.random_range(-1.0..1.0)).collect()
}

/// No value differs by more than `tolerance` times the largest expected one.
#[track_caller]
pub fn assert_close(actual: &[f32], expected: &[f32], tolerance: f32) {
    assert_eq!(actual.len(), expected.len());
    let scale = expected.iter().fold(1e-3_f32, |top, value| top.max(value.abs()));
    for (index, (actual, expected)) in actual.iter().zip(expected).enumerate() {
        assert!((actual - expected).abs() <= tolerance * scale, "at {index}: {actual} is not {expected} (scale {scale})");
    }
}

pub fn open_text(path: &str, content: &str) -> Result<Recording> {
    formats::open_bytes(path, content.to_owned(), None, &Hints::default())
}

/// Each channel's samples as text, with `-` for a missing one.
pub fn columns(recording: &Recording) -> Vec<String> {
    let mut columns = vec![Vec::new(); recording.channels.len()];
    let show = |value: &f32| if value.is_nan() { "-".to_owned() } else { value.to_string() };
    recording.read_through(|channel, samples| columns[channel].extend(samples.iter().map(show))).unwrap();
    columns.into_iter().map(|column| column.join(" ")).collect()
}

/// Expected values from `tests/reference/generate.py`.
pub struct Reference(pub crate::nn::weights::Weights);

pub fn reference(name: &str) -> Reference {
    let path = format!("{}/tests/reference/{name}.safetensors", env!("CARGO_MANIFEST_DIR"));
    Reference(crate::nn::weights::Weights::from_bytes(&std::fs::read(path).unwrap()).unwrap())
}

impl Reference {
    pub fn floats(&self, name: &str) -> Vec<f32> {
        self.0.tensors.get(name).unwrap_or_else(|| panic!("no reference value `{name}`")).values.clone()
    }
}
