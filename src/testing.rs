//! Helpers of the unit tests.

use proptest::test_runner::{Config, RngSeed};
use rand::RngExt;

use crate::base::error::Result;
use crate::formats::{self, Hints};
use crate::recording::Recording;

/// Property tests that are seeded and quick.
pub fn quick() -> Config {
    Config {
        cases: 48,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Uniform values from -1 to 1.
pub fn noise(length: usize, seed: u64) -> Vec<f32> {
    let mut random = crate::base::hash::random(&seed);
    (0..length).map(|_| random.random_range(-1.0..1.0)).collect()
}

/// The largest of some errors, or NaN if any is NaN. `f32::max` would drop a NaN, and let its test pass.
pub fn largest<T: Into<f64>>(errors: impl IntoIterator<Item = T>) -> f64 {
    let larger = |most: f64, error: f64| if error > most || error.is_nan() { error } else { most };
    errors.into_iter().map(Into::into).reduce(larger).expect("there is something to compare")
}

/// No value differs by more than `tolerance`. A NaN or an infinity on either side fails.
#[track_caller]
pub fn assert_within<T: Copy + Into<f64>>(actual: &[T], expected: &[T], tolerance: f64) {
    assert_eq!(actual.len(), expected.len());
    for (index, (&actual, &expected)) in actual.iter().zip(expected).enumerate() {
        let actual: f64 = actual.into();
        let expected: f64 = expected.into();
        let difference = (actual - expected).abs();
        assert!(
            difference.is_finite() && difference <= tolerance,
            "at {index}: {actual} is not within {tolerance:e} of {expected}"
        );
    }
}

/// [`assert_within`] `tolerance` times the largest expected value.
#[track_caller]
pub fn assert_close(actual: &[f32], expected: &[f32], tolerance: f32) {
    let scale = largest(expected.iter().map(|value| value.abs()).chain([1e-3]));
    assert_within(actual, expected, f64::from(tolerance) * scale);
}

pub fn open_text(path: &str, content: &str) -> Result<Recording> {
    formats::open_bytes(path, content.to_owned(), None, &Hints::default())
}

/// Each channel's samples as text, with `-` for a missing one.
pub fn columns(recording: &Recording) -> Vec<String> {
    let mut columns = vec![Vec::new(); recording.channels.len()];
    let show = |value: &f32| if value.is_nan() { "-".to_owned() } else { value.to_string() };
    recording
        .read_through(|channel, samples| columns[channel].extend(samples.iter().map(show)))
        .unwrap();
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
        self.0
            .tensors
            .get(name)
            .unwrap_or_else(|| panic!("no reference value `{name}`"))
            .values
            .clone()
    }
}

mod tests {
    use super::*;

    #[test]
    fn comparisons_fail_on_what_is_not_a_number() {
        for odd in [f32::NAN, f32::INFINITY] {
            for (actual, expected) in
                [([odd, 1.0], [1.0; 2]), ([1.0; 2], [odd, 1.0]), ([odd; 2], [odd; 2])]
            {
                assert!(
                    std::panic::catch_unwind(|| assert_close(&actual, &expected, 0.1)).is_err()
                );
            }
        }
        assert!(largest([0.0, f64::NAN, 1.0]).is_nan());
    }
}
