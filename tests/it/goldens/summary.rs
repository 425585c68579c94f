//! A column of any length as one short line, which can be compared with a tolerance.
//!
//! Text and whole numbers become a digest. Floats `x` become their root mean square and a few
//! sums `Σ wᵢ xᵢ / √n`, with fixed random weights of mean 0 and variance 1. A change of the values
//! moves each sum by about the root mean square of that change. Unlike a mean, the sums also
//! notice a wrong order or sign.

use std::fmt;

use crate::compare::is_within;

const SUMS: usize = 3;

#[derive(Clone)]
pub struct Summary {
    /// What must be the same to the letter: how many values there are, and a digest of them or of
    /// where they are missing.
    exact: String,
    /// Of floats, the root mean square and then the sums.
    numbers: Vec<f64>,
}

impl Summary {
    pub fn of_cells(cells: &[String]) -> Self {
        let exact = format!("{} {}", cells.len(), digest(cells.join("\n").as_bytes()));
        Self { exact, numbers: Vec::new() }
    }

    pub fn of_numbers(values: &[Option<f64>]) -> Self {
        let mut exact = values.len().to_string();
        if values.contains(&None) {
            let present: Vec<u8> = values.iter().map(|value| u8::from(value.is_some())).collect();
            exact += &format!(" {}", digest(&present));
        }

        let mut random = blake3::Hasher::new().finalize_xof();
        let mut bytes = vec![0; SUMS * values.len()];
        random.fill(&mut bytes);

        let mut squares = 0.0;
        let mut sums = [0.0; SUMS];
        for (value, bytes) in values.iter().zip(bytes.chunks(SUMS)) {
            let value = value.unwrap_or(0.0);
            squares += value * value;
            for (sum, &byte) in sums.iter_mut().zip(bytes) {
                let weight = (f64::from(byte) / 127.5 - 1.0) * 3.0_f64.sqrt();
                *sum += weight * value;
            }
        }

        let root_count = (values.len().max(1) as f64).sqrt();
        let totals = [squares.sqrt()].into_iter().chain(sums);
        Self { exact, numbers: totals.map(|total| total / root_count).collect() }
    }

    pub fn parse(line: &str) -> Self {
        let (exact, numbers) = line.split_once('~').unwrap_or((line, ""));
        let numbers = numbers.split_whitespace().map(|number| number.parse().unwrap()).collect();
        Self { exact: exact.trim().to_owned(), numbers }
    }

    pub fn is_finite(&self) -> bool {
        self.numbers.iter().all(|number| number.is_finite())
    }

    /// `tolerance` is a share of the stored values' root mean square.
    pub fn agrees_with(&self, stored: &Self, tolerance: f64) -> bool {
        let is_near = |(&now, &then)| is_within(now, then, tolerance * stored.numbers[0]);
        self.exact == stored.exact
            && self.numbers.len() == stored.numbers.len()
            && self.numbers.iter().zip(&stored.numbers).all(is_near)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", self.exact)?;
        if !self.numbers.is_empty() {
            write!(out, " ~")?;
        }
        for number in &self.numbers {
            write!(out, " {number:.6e}")?;
        }
        Ok(())
    }
}

pub fn digest(bytes: &[u8]) -> String {
    blake3::hash(bytes).to_hex()[..8].to_owned()
}

#[test]
fn a_summary_notices_order_sign_gaps_and_one_wrong_value_but_not_rounding() {
    type Change = fn(&mut Vec<Option<f64>>);
    let values: Vec<Option<f64>> = (0..1000).map(|at| Some(f64::from(at).sin())).collect();
    let stored = Summary::parse(&Summary::of_numbers(&values).to_string());
    let agrees = |values: &[Option<f64>]| Summary::of_numbers(values).agrees_with(&stored, 1e-4);

    let rounded: Vec<Option<f64>> =
        values.iter().flatten().map(|&value| Some(f64::from(value as f32))).collect();
    assert!(agrees(&rounded));

    let changes: [Change; 6] = [
        |values| values.swap(1, 2),
        |values| values[7] = values[7].map(|value| -value),
        |values| values[7] = values[7].map(|value| value + 0.01),
        |values| values[7] = Some(f64::NAN),
        |values| values[0] = None,
        |values| values.push(Some(0.0)),
    ];
    for (case, change) in changes.iter().enumerate() {
        let mut changed = values.clone();
        change(&mut changed);
        assert!(!agrees(&changed), "case {case}");
    }
}
