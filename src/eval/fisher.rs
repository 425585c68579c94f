//! Fisher's exact test of a table of two rows and two columns.

/// Two-sided: the chance of all tables with these margins that are no likelier than this one.
pub fn p_value([[a, b], [c, d]]: [[usize; 2]; 2]) -> f64 {
    let mut ln_factorial = vec![0.0];
    for number in 1..=a + b + c + d {
        ln_factorial.push(ln_factorial[number - 1] + (number as f64).ln());
    }
    let ln_choose = |n: usize, k: usize| ln_factorial[n] - ln_factorial[k] - ln_factorial[n - k];
    let chance = |corner: usize| {
        let ways = ln_choose(a + b, corner) + ln_choose(c + d, a + c - corner);
        (ways - ln_choose(a + b + c + d, a + c)).exp()
    };

    // The margin keeps rounding from telling equally likely tables apart.
    let limit = chance(a) * (1.0 + 1e-9);
    let chances = (a.saturating_sub(d)..=a + b.min(c)).map(chance);
    chances.filter(|&own| own <= limit).sum::<f64>().min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_within, reference};

    #[test]
    fn it_is_scipys() {
        let expected = reference("designs");
        let tables = expected.floats("fisher_tables");
        for (cells, p) in tables.chunks(4).zip(expected.floats("fisher")) {
            let table = [[0, 1], [2, 3]].map(|row| row.map(|at| cells[at] as usize));
            assert_within(&[p_value(table) / f64::from(p)], &[1.0], 1e-6);
        }
    }
}
