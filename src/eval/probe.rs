//! How well a linear probe tells people apart by a network's features.

use nalgebra::{DMatrix, DVector};

/// The share of the within-person covariance that is replaced by its mean variance.
const SHRINKAGE: f64 = 0.01;

/// The accuracy on the later half of each person's rows of a linear discriminant fitted on the earlier half.
pub fn accuracy(people: &[Vec<f32>], width: usize) -> Option<f64> {
    let people: Vec<DMatrix<f64>> = people
        .iter()
        .filter(|rows| rows.len() >= 4 * width)
        .map(|rows| DMatrix::from_column_slice(width, rows.len() / width, rows).cast())
        .collect();
    let (mut scatter, mut means) =
        (DMatrix::<f64>::zeros(width, width), Vec::<DVector<f64>>::new());
    for rows in &people {
        let mut earlier = rows.columns(0, rows.ncols() / 2).into_owned();
        let mean = earlier.column_mean();
        earlier.column_iter_mut().for_each(|mut row| row -= &mean);
        scatter += &earlier * earlier.transpose();
        means.push(mean);
    }
    let ridge = DMatrix::identity(width, width) * (SHRINKAGE * scatter.trace() / width as f64);
    let whiten = (scatter * (1.0 - SHRINKAGE) + ridge).cholesky()?.l().try_inverse()?;
    let means: Vec<DVector<f64>> = means.iter().map(|mean| &whiten * mean).collect();
    let (mut right, mut tried) = (0, 0);
    for (person, rows) in people.iter().enumerate() {
        for row in (&whiten * rows).column_iter().skip(rows.ncols() / 2) {
            let distances: Vec<f64> = means.iter().map(|mean| row.metric_distance(mean)).collect();
            right += usize::from(
                (0..means.len()).min_by(|&a, &b| distances[a].total_cmp(&distances[b]))
                    == Some(person),
            );
            tried += 1;
        }
    }
    Some(right as f64 / f64::from(tried))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn a_faint_mark_is_found_under_loud_noise_and_no_mark_is_not() {
        let people = |mark: f32| {
            let rows = |person: u64| {
                noise(600, person)
                    .chunks(3)
                    .flat_map(|row| [3.0 * row[0], row[1], 0.1 * row[2] + mark * person as f32])
                    .collect()
            };
            (0..10).map(rows).collect::<Vec<Vec<f32>>>()
        };
        assert!(accuracy(&people(0.4), 3).unwrap() > 0.95);
        assert!(accuracy(&people(0.0), 3).unwrap() < 0.15);
    }
}
