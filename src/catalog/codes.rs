//! Numbers in a column of scores that stand for "no value", like the 999 of SPSS users.
//!
//! A number counts as such a code only if it looks like one and the other scores leave it far
//! behind, so the 63 of a BDI and the -1 of a column of z-scores stay scores.

/// The distinct numbers of a column that are in doubt, in rising order.
#[derive(Debug, Default, PartialEq)]
pub struct Suspects {
    /// They look like codes, and lie apart from the scores.
    pub codes: Vec<f64>,
    /// They lie far above all others or alone below zero, and look like no usual code.
    pub outliers: Vec<f64>,
}

/// Like 77, 99, 888, 998 or 9999, with either sign. Questionnaires end below 77.
fn is_long_code(number: f64) -> bool {
    let digits = number.abs().to_string();
    let Some((last, first)) = digits.as_bytes().split_last() else { return false };
    let repeats = first.iter().all(|digit| digit == last);
    let counts_down = first.iter().all(|&digit| digit == b'9') && *last >= b'6';
    number.abs() >= 77.0 && (repeats || counts_down)
}

/// `threshold` tells the scale where the column has too few scores to.
pub fn suspects(scores: impl IntoIterator<Item = f64>, threshold: f64) -> Suspects {
    let mut numbers: Vec<f64> = scores.into_iter().collect();
    numbers.sort_by(f64::total_cmp);
    numbers.dedup();

    let is_negative_code = |number: f64| [-1.0, -2.0, -7.0, -8.0, -9.0].contains(&number);
    let plain = numbers.iter().copied().filter(|&number| !is_long_code(number));
    let has_negative_scores = threshold <= 0.0
        || plain.clone().any(|number| number < 0.0 && !is_negative_code(number))
        || plain.clone().any(|number| number.fract() != 0.0 && number.abs() < 1.0);
    let reach = plain.clone().map(f64::abs).fold(threshold.abs(), f64::max);
    // Beside answers of 0, 1 and 2, a 9 is no answer.
    let are_answers =
        threshold <= 2.0 && plain.clone().all(|number| number <= 2.0 || number == 9.0);

    let is_code = |&number: &f64| {
        let is_apart = number.abs() >= 1.5 * reach || (number < 0.0 && !has_negative_scores);
        (is_long_code(number) && is_apart)
            || (is_negative_code(number) && !has_negative_scores)
            || (number == 9.0 && are_answers)
    };
    let (codes, scores): (Vec<f64>, Vec<f64>) = numbers.iter().copied().partition(is_code);

    let leaps =
        |&at: &usize| scores[at] >= 70.0 && scores[at] > 3.0 * scores[at - 1].max(threshold);
    let first_outlier = (1..scores.len()).find(leaps).unwrap_or(scores.len());

    // A few negative numbers among many whole scores are likely a study's own codes, like -3.
    let negatives = scores.partition_point(|&score| score < 0.0);
    let are_few = negatives <= 3 && 3 * negatives <= scores.len();
    let are_strays = are_few && threshold > 0.0 && scores.iter().all(|score| score.fract() == 0.0);
    let strays = if are_strays { &scores[..negatives] } else { &[] };
    Suspects { codes, outliers: [strays, &scores[first_outlier..]].concat() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PHQ: [f64; 6] = [2.0, 14.0, 5.0, 21.0, 0.0, 17.0];

    #[test]
    fn the_usual_codes_are_no_scores() {
        for code in [999.0, 99.0, 88.0, 98.0, 777.0, 997.0, 9999.0, -1.0, -9.0, -99.0, -999.0] {
            let found = suspects(PHQ.into_iter().chain([code, code]), 10.0);
            assert_eq!(found, Suspects { codes: vec![code], outliers: Vec::new() });
        }

        assert_eq!(suspects([3.0, 63.0, 99.0, 888.0, -8.0], 14.0).codes, [-8.0, 99.0, 888.0]);
        assert_eq!(suspects([0.0, 1.0, 9.0], 1.0).codes, [9.0]);
    }

    #[test]
    fn scores_that_look_like_codes_stay_where_the_others_bear_them_out() {
        for (scores, threshold) in [
            (&[2.0, 14.0, 5.0, 63.0][..], 10.0),
            (&[0.0, 1.0, 9.0, 11.0, 22.0], 10.0),
            (&[20.0, 45.0, 71.0, 77.0, 88.0, 99.0], 50.0),
            (&[-1.0, -0.4, 0.3, 1.7], 1.0),
            (&[-12.0, -9.0, -1.0, 4.0], 3.0),
        ] {
            assert_eq!(suspects(scores.iter().copied(), threshold), Suspects::default());
        }
    }

    #[test]
    fn a_few_negative_numbers_among_whole_scores_are_in_doubt() {
        let found = suspects(PHQ.into_iter().chain([-3.0, -1.0, -818.0]), 10.0);
        assert_eq!(found, Suspects { codes: Vec::new(), outliers: vec![-818.0, -3.0, -1.0] });
    }

    #[test]
    fn a_number_far_above_the_others_is_in_doubt() {
        let found = suspects(PHQ.into_iter().chain([140.0, 1000.0]), 10.0);
        assert_eq!(found, Suspects { codes: Vec::new(), outliers: vec![140.0, 1000.0] });
    }
}
