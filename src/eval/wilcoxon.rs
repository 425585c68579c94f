//! Wilcoxon's signed-rank test.

/// The smaller sum of ranks, and the two-sided p-value; `None` without a pair that differs.
///
/// Zeros are dropped, ties share their ranks, and the p-value is exact: the share of all ways to
/// give the differences signs that are at least as extreme.
pub fn signed_rank(differences: &[f64]) -> Option<(f64, f64)> {
    // Metrics are ratios of small counts, and equal differences must not be told apart by their rounding.
    let mut sorted: Vec<i64> = differences
        .iter()
        .map(|difference| (difference * 1e9).round() as i64)
        .filter(|&value| value != 0)
        .collect();
    sorted.sort_unstable_by_key(|value| value.abs());
    // Ranks are doubled, so that they are whole.
    let (mut ranks, mut positive) = (Vec::new(), 0);
    for tied in sorted.chunk_by(|a, b| a.abs() == b.abs()) {
        let rank = 2 * ranks.len() + tied.len() + 1;
        positive += rank * tied.iter().filter(|&&value| value > 0).count();
        ranks.extend(tied.iter().map(|_| rank));
    }
    let smaller = positive.min(ranks.iter().sum::<usize>() - positive);
    let mut chances = vec![0.0; smaller + 1];
    chances[0] = 1.0;
    for &rank in &ranks {
        (0..=smaller).rev().for_each(|sum| {
            chances[sum] =
                (chances[sum] + sum.checked_sub(rank).map_or(0.0, |rest| chances[rest])) / 2.0
        });
    }
    (!ranks.is_empty())
        .then(|| (smaller as f64 / 2.0, f64::min(2.0 * chances.iter().sum::<f64>(), 1.0)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    #[test]
    fn it_is_scipys_with_and_without_ties() {
        let expected = reference("metrics");
        for case in ["wilcoxon_distinct", "wilcoxon_tied"] {
            let differences: Vec<f64> =
                expected.floats(&format!("{case}_input")).into_iter().map(f64::from).collect();
            let (statistic, p) = signed_rank(&differences).unwrap();
            assert_close(&[statistic as f32], &expected.floats(case)[..1], 0.0);
            assert_close(&[p as f32], &expected.floats(case)[1..], 1e-6);
        }
        assert_eq!(signed_rank(&[0.0, 1e-17]), None);
    }
}
