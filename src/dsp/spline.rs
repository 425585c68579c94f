//! Spherical splines (Perrin et al. 1989), with MNE's stiffness, terms and regularisation.
//!
//! They estimate the potential at one place on the head as a weighted sum of those at others.

use nalgebra::DMatrix;

const TERMS: i32 = 50;
const STIFFNESS: i32 = 4;
const REGULARISATION: f64 = 1e-5;

/// `Σ (2n + 1) / (n (n + 1))⁴ · Pₙ(a · b) / 4π`, where `Pₙ` are the Legendre polynomials.
fn kernel(a: [f32; 3], b: [f32; 3]) -> f64 {
    let cosine: f64 = a.into_iter().zip(b).map(|(a, b)| f64::from(a) * f64::from(b)).sum();

    let mut previous = 1.0;
    let mut legendre = cosine;
    let mut sum = 0.0;
    for n in (1..=TERMS).map(f64::from) {
        sum += (2.0 * n + 1.0) / (n * (n + 1.0)).powi(STIFFNESS) * legendre;
        let next = ((2.0 * n + 1.0) * cosine * legendre - n * previous) / (n + 1.0);
        previous = legendre;
        legendre = next;
    }
    sum / (4.0 * std::f64::consts::PI)
}

/// For each of the unit vectors `to`, the weight of the value at each of `from`. `None` if `from`
/// is empty.
pub fn weights(from: &[[f32; 3]], to: &[[f32; 3]]) -> Option<Vec<Vec<f32>>> {
    // A last row and column of ones, with zero where they meet, make the weights add up to 1.
    let count = from.len();
    let system = DMatrix::from_fn(count + 1, count + 1, |row, column| {
        match (from.get(row), from.get(column)) {
            (Some(&a), Some(&b)) => kernel(a, b) + if row == column { REGULARISATION } else { 0.0 },
            _ => f64::from(row != column),
        }
    });
    let targets = DMatrix::from_fn(count + 1, to.len(), |row, column| {
        from.get(row).map_or(1.0, |&a| kernel(a, to[column]))
    });

    let solved = system.lu().solve(&targets)?;
    let weights = solved
        .column_iter()
        .map(|column| column.iter().take(count).map(|&weight| weight as f32).collect());
    Some(weights.collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    #[test]
    fn weights_are_mnes() {
        let expected = reference("signals");
        let places = expected.floats("spline_places");
        let (from, to) = places.as_chunks().0.split_at(12);

        let found = weights(from, to).unwrap().concat();
        assert_close(&found, &expected.floats("spline_weights"), 1e-3);
    }
}
