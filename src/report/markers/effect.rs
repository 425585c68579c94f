//! The difference between two groups of people: Hedges' g, Welch's test, and Holm's correction.

use std::f64::consts::FRAC_PI_2;

use serde::Serialize;

/// With fewer people in a group, nothing is compared.
const MIN_PEOPLE: f64 = 3.0;
/// The normal quantile of a 95 % interval.
const Z_95: f64 = 1.959_964;

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Group {
    pub people: f64,
    pub mean: f64,
    /// The sample variance.
    pub variance: f64,
}

/// Positive less negative.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Effect {
    pub negative: Group,
    pub positive: Group,
    /// Hedges' g, and its 95 % interval by the normal approximation.
    pub value: f64,
    pub ci_low: f64,
    pub ci_high: f64,
    /// Two-sided.
    pub p_value: f64,
}

impl Effect {
    /// `None` if a group is too small, or nobody differs from their group.
    pub fn new([negative, positive]: [Group; 2]) -> Option<Self> {
        let sum = |of: &dyn Fn(Group) -> f64| of(negative) + of(positive);
        let people = sum(&|group| group.people);
        let pooled = sum(&|group| (group.people - 1.0) * group.variance) / (people - 2.0);
        if negative.people.min(positive.people) < MIN_PEOPLE || !pooled.is_normal() {
            return None;
        }

        let difference = positive.mean - negative.mean;
        let value = difference / pooled.sqrt() * (1.0 - 3.0 / (4.0 * people - 9.0));
        let margin =
            Z_95 * (sum(&|group| 1.0 / group.people) + value * value / (2.0 * people)).sqrt();

        let of_mean = |group: Group| group.variance / group.people;
        let freedom =
            sum(&of_mean).powi(2) / sum(&|group| of_mean(group).powi(2) / (group.people - 1.0));
        let p_value = tails(difference / sum(&of_mean).sqrt(), freedom);
        Some(Self {
            negative,
            positive,
            value,
            ci_low: value - margin,
            ci_high: value + margin,
            p_value,
        })
    }
}

/// The chance that Student's distribution lies further from zero than `t`.
fn tails(t: f64, freedom: f64) -> f64 {
    const STEPS: u32 = 1024;

    // With t = √freedom · tan(angle), the density is a power of the cosine. Simpson's rule sums it.
    let beyond = |from: f64| {
        let step = (FRAC_PI_2 - from) / f64::from(STEPS);
        let weight = |at: u32| if at == 0 { 1.0 } else { f64::from(2 + 2 * (at % 2)) };
        let term = |at: u32| weight(at) * (from + f64::from(at) * step).cos().powf(freedom - 1.0);
        step * (0..STEPS).map(term).sum::<f64>()
    };
    (beyond((t.abs() / freedom.sqrt()).atan()) / beyond(0.0)).min(1.0)
}

/// Raises p-values so that the chance of any false finding among them is at most the level at which
/// they are read, however the tests depend on each other.
pub fn correct(mut p_values: Vec<&mut f64>) {
    p_values.sort_by(|a, b| a.total_cmp(b));

    let count = p_values.len();
    let mut highest = 0.0_f64;
    for (rank, p_value) in p_values.into_iter().enumerate() {
        highest = highest.max(*p_value * (count - rank) as f64).min(1.0);
        *p_value = highest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, reference};

    #[test]
    fn tests_agree_with_scipy() {
        let cases = reference("markers").floats("welch");
        let (cases, _) = cases.as_chunks::<7>();
        assert_eq!(cases.len(), 4);

        for case in cases {
            let case = case.map(f64::from);
            let group =
                |at: usize| Group { people: case[at], mean: case[at + 1], variance: case[at + 2] };
            let effect = Effect::new([group(0), group(3)]).unwrap();
            assert_within(&[effect.p_value / case[6]], &[1.0], 1e-3);
        }
    }

    #[test]
    fn one_deviation_between_groups_of_twenty_is_a_little_less_than_one() {
        let group = |people, mean| Group { people, mean, variance: 4.0 };
        let effect = Effect::new([group(20.0, 1.0), group(20.0, 3.0)]).unwrap();
        assert_within(&[effect.value, effect.ci_low, effect.ci_high], &[0.980, 0.324, 1.636], 1e-3);
        assert!(Effect::new([group(2.0, 1.0), group(20.0, 3.0)]).is_none());
    }

    #[test]
    fn holm_multiplies_by_the_tests_that_are_left_and_keeps_the_order() {
        let mut p_values = [0.04, 0.01, 0.03, 0.005, 0.6, 0.7];
        correct(p_values.iter_mut().collect());
        assert_within(&p_values, &[0.12, 0.05, 0.12, 0.03, 1.0, 1.0], 1e-12);
    }
}
