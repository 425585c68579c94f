//! How well a linear probe tells people apart by a network's features.
//!
//! The probe is never tested on rows that it was fitted on.

use nalgebra::{DMatrix, DVector};

/// The share of the within-person covariance that is replaced by its mean variance.
const SHRINKAGE: f64 = 0.01;
/// A person with fewer rows is left out.
const MIN_ROWS: usize = 4;

/// The accuracy on the later half of each person's rows of a linear discriminant fitted on the
/// earlier half. `None` if the rows do not vary within people.
pub fn accuracy(people: &[Vec<f32>], width: usize) -> Option<f64> {
    // Each row of features becomes a column.
    let people: Vec<DMatrix<f64>> = people
        .iter()
        .filter(|rows| rows.len() >= MIN_ROWS * width)
        .map(|rows| DMatrix::from_column_slice(width, rows.len() / width, rows).cast())
        .collect();

    let mut scatter = DMatrix::<f64>::zeros(width, width);
    let mut means = Vec::<DVector<f64>>::new();
    for features in &people {
        let mut earlier = features.columns(0, features.ncols() / 2).into_owned();
        let mean = earlier.column_mean();
        for mut column in earlier.column_iter_mut() {
            column -= &mean;
        }
        scatter += &earlier * earlier.transpose();
        means.push(mean);
    }

    // Once the scatter within people is white, the discriminant picks the nearest mean.
    let ridge = DMatrix::identity(width, width) * (SHRINKAGE * scatter.trace() / width as f64);
    let whiten = (scatter * (1.0 - SHRINKAGE) + ridge).cholesky()?.l().try_inverse()?;
    let means: Vec<DVector<f64>> = means.iter().map(|mean| &whiten * mean).collect();

    let mut right = 0;
    let mut tried = 0;
    for (person, features) in people.iter().enumerate() {
        for column in (&whiten * features).column_iter().skip(features.ncols() / 2) {
            let distances = means.iter().map(|mean| column.metric_distance(mean));
            let (nearest, _) = distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?;
            right += u32::from(nearest == person);
            tried += 1;
        }
    }
    Some(f64::from(right) / f64::from(tried))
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
