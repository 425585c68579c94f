//! The one way in which these tests compare numbers. NaN, infinity and an empty list never pass.
//!
//! SQL is no place to compare: its aggregates skip nulls, and NaN sorts above every number. So a
//! test fetches the values with `Study::numbers`, and compares them here.

pub fn is_within(actual: f64, expected: f64, tolerance: f64) -> bool {
    let difference = (actual - expected).abs();
    difference.is_finite() && difference <= tolerance
}

#[track_caller]
pub fn assert_within(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        is_within(actual, expected, tolerance),
        "{actual} is not within {tolerance:e} of {expected}"
    );
}

#[track_caller]
pub fn assert_all_within(values: &[f64], expected: f64, tolerance: f64) {
    for &value in checked(values) {
        assert_within(value, expected, tolerance);
    }
}

#[track_caller]
pub fn smallest(values: &[f64]) -> f64 {
    checked(values).iter().copied().fold(f64::INFINITY, f64::min)
}

#[track_caller]
pub fn largest(values: &[f64]) -> f64 {
    checked(values).iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

/// How many different values there are.
#[track_caller]
pub fn distinct(values: &[f64]) -> usize {
    let mut values = checked(values).to_vec();
    values.sort_by(f64::total_cmp);
    values.dedup();
    values.len()
}

/// The values, once it is sure that there are some and that all are finite.
#[track_caller]
pub fn checked(values: &[f64]) -> &[f64] {
    assert!(!values.is_empty(), "there is nothing to compare");
    assert!(values.iter().all(|value| value.is_finite()), "not all are finite: {values:?}");
    values
}

#[test]
fn no_comparison_passes_on_what_is_not_a_number() {
    assert!(is_within(1.0, 1.05, 0.1) && !is_within(1.0, 1.2, 0.1));

    for odd in [f64::NAN, f64::INFINITY] {
        for (actual, expected) in [(odd, 1.0), (1.0, odd), (odd, odd)] {
            assert!(!is_within(actual, expected, f64::INFINITY));
        }
    }
    for values in [&[1.0, f64::NAN][..], &[f64::INFINITY, 1.0], &[]] {
        assert!(std::panic::catch_unwind(|| smallest(values)).is_err());
        assert!(std::panic::catch_unwind(|| largest(values)).is_err());
        assert!(std::panic::catch_unwind(|| distinct(values)).is_err());
        assert!(std::panic::catch_unwind(|| assert_all_within(values, 1.0, 1.0)).is_err());
    }
}
