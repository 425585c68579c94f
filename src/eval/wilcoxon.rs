//! Wilcoxon's signed-rank test for paired values, exact for any number of pairs and with ties.

/// The smaller sum of ranks, and the two-sided p-value; `None` without a pair that differs.
///
/// Zeros are dropped, ties share their ranks, and the p-value is exact: the share of all ways to
/// give the differences signs that are at least as extreme.
pub fn signed_rank(differences: &[f64]) -> Option<(f64, f64)> {
    // Metrics are ratios of small counts, and equal differences must not be told apart by their
    // rounding.
    let mut sorted: Vec<i64> = differences
        .iter()
        .map(|difference| (difference * 1e9).round() as i64)
        .filter(|&value| value != 0)
        .collect();
    if sorted.is_empty() {
        return None;
    }
    sorted.sort_unstable_by_key(|value| value.abs());

    // Ranks are doubled, so that they are whole.
    let mut ranks = Vec::new();
    let mut positive_sum = 0;
    for tied in sorted.chunk_by(|a, b| a.abs() == b.abs()) {
        let rank = 2 * ranks.len() + tied.len() + 1;
        positive_sum += rank * tied.iter().filter(|&&value| value > 0).count();
        ranks.extend(std::iter::repeat_n(rank, tied.len()));
    }
    let negative_sum = ranks.iter().sum::<usize>() - positive_sum;

    let smaller_sum = positive_sum.min(negative_sum);
    let p_value = (2.0 * chance_of_at_most(smaller_sum, &ranks)).min(1.0);
    Some((smaller_sum as f64 / 2.0, p_value))
}

/// The chance that the ranks add up to `limit` or less, if a coin decides whether each counts.
fn chance_of_at_most(limit: usize, ranks: &[usize]) -> f64 {
    let mut chances = vec![0.0; limit + 1];
    chances[0] = 1.0;
    for &rank in ranks {
        // Downwards, so that the lower sums do not hold this rank yet.
        for sum in (0..=limit).rev() {
            let with_rank = if sum >= rank { chances[sum - rank] } else { 0.0 };
            chances[sum] = (chances[sum] + with_rank) / 2.0;
        }
    }
    chances.iter().sum()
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
