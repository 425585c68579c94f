//! Independent component analysis: symmetric FastICA with the log-cosh contrast (Hyvärinen 1999).

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::stats::Moments;
use crate::base::hash::random;
use crate::base::matrix::{Matrix, product, transposed_product};
use crate::base::simd::{Simd, V, dispatch};

/// A direction with less than this share of the largest variance is taken as absent, as an average reference leaves one.
const LEAST_VARIANCE: f64 = 1e-6;
const MAX_ROUNDS: usize = 200;
const TOLERANCE: f64 = 1e-4;

/// One independent component. Its source has unit variance.
pub struct Component {
    /// The weight of each channel in the source.
    pub filter: Vec<f32>,
    /// The weight of the source in each channel.
    pub pattern: Vec<f32>,
    pub source: Vec<f32>,
}

/// `aᵀ · b` over its rows' number, and the means of the columns of `b`.
fn mean_product(a: Matrix, b: Matrix) -> (DMatrix<f64>, Vec<f32>) {
    let (sums, column_sums) = transposed_product(a, b);
    (
        DMatrix::from_row_slice(a.columns, b.columns, &sums).cast() / a.rows as f64,
        column_sums.iter().map(|sum| sum / a.rows as f32).collect(),
    )
}

/// `rows · matrix`.
fn times(rows: Matrix, matrix: &DMatrix<f64>) -> Vec<f32> {
    product(rows, Matrix::new(matrix.transpose().cast::<f32>().as_slice(), matrix.ncols()))
}

/// The nearest orthogonal matrix.
fn orthogonal(matrix: DMatrix<f64>) -> DMatrix<f64> {
    let eigen = matrix.tr_mul(&matrix).symmetric_eigen();
    let roots =
        DMatrix::from_diagonal(&eigen.eigenvalues.map(|value| value.max(1e-30).sqrt().recip()));
    matrix * &eigen.eigenvectors * roots * eigen.eigenvectors.transpose()
}

/// Replaces each value by its tanh, and returns the sum of squares of each column.
#[inline(always)]
fn squash<S: Simd>(s: S, values: &mut [f32], columns: usize) -> Vec<f32> {
    // Sixteen rows are whole registers, whatever the number of columns.
    let mut squares = vec![0.0; 16 * columns];
    for rows in values.chunks_mut(squares.len()) {
        for (lanes, squares) in
            rows.chunks_mut(V::<S>::LANES).zip(squares.chunks_mut(V::<S>::LANES))
        {
            let value = V::load(s, lanes).tanh();
            value.store(lanes);
            value.mul_add(value, V::load(s, squares)).store(squares);
        }
    }
    (0..columns).map(|column| squares.iter().skip(column).step_by(columns).sum()).collect()
}

/// The rotation of white signals that makes them least Gaussian.
fn rotation(white: Matrix) -> DMatrix<f64> {
    let (count, mut random) = (white.columns, random(&"ica"));
    let mut rotation =
        orthogonal(DMatrix::from_fn(count, count, |_, _| random.sample(StandardNormal)));
    for _ in 0..MAX_ROUNDS {
        let mut sources = times(white, &rotation);
        let squares = dispatch!(s => squash(s, &mut sources, count));
        let (mut next, _) = mean_product(white, Matrix::new(&sources, count));
        for (column, squares) in squares.into_iter().enumerate() {
            next.column_mut(column).axpy(
                f64::from(squares) / white.rows as f64 - 1.0,
                &rotation.column(column),
                1.0,
            );
        }
        let before = std::mem::replace(&mut rotation, orthogonal(next));
        if before
            .column_iter()
            .zip(rotation.column_iter())
            .all(|(before, now)| 1.0 - before.dot(&now).abs() < TOLERANCE)
        {
            break;
        }
    }
    rotation
}

/// At most `limit` components of finite channels of one length, the strongest first. There are fewer
/// if the channels have a lower rank. A flat channel has no weight in any.
pub fn decompose(channels: &[Vec<f32>], limit: usize) -> Vec<Component> {
    let moments: Vec<Moments> = channels.iter().map(|samples| Moments::of(samples)).collect();
    let live: Vec<usize> = (0..channels.len()).filter(|&at| moments[at].sd() > 0.0).collect();
    if live.is_empty() || limit == 0 {
        return Vec::new();
    }
    let mut centred = vec![0.0; live.len() * channels[0].len()];
    for (column, &at) in live.iter().enumerate() {
        let mean = moments[at].mean() as f32;
        centred
            .chunks_exact_mut(live.len())
            .zip(&channels[at])
            .for_each(|(row, sample)| row[column] = sample - mean);
    }
    let centred = Matrix::new(&centred, live.len());
    let covariance = mean_product(centred, centred).0;
    if covariance.iter().any(|value| !value.is_finite()) {
        return Vec::new();
    }
    let eigen = covariance.clone().symmetric_eigen();
    let mut order: Vec<usize> = (0..live.len())
        .filter(|&at| eigen.eigenvalues[at] > LEAST_VARIANCE * eigen.eigenvalues.max())
        .collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    order.truncate(limit);
    if order.is_empty() {
        return Vec::new();
    }
    let whiten = DMatrix::from_fn(live.len(), order.len(), |row, at| {
        eigen.eigenvectors[(row, order[at])] / eigen.eigenvalues[order[at]].sqrt()
    });
    let filters = &whiten * rotation(Matrix::new(&times(centred, &whiten), order.len()));
    let (patterns, sources) = (covariance * &filters, times(centred, &filters));
    let component = |at: usize| {
        let spread = |weights: &DMatrix<f64>| {
            (0..channels.len())
                .map(|channel| {
                    live.binary_search(&channel).map_or(0.0, |row| weights[(row, at)] as f32)
                })
                .collect()
        };
        Component {
            filter: spread(&filters),
            pattern: spread(&patterns),
            source: sources.iter().skip(at).step_by(order.len()).copied().collect(),
        }
    };
    let mut components: Vec<Component> = (0..order.len()).map(component).collect();
    components.sort_by(|a, b| b.variance().total_cmp(&a.variance()));
    components
}

impl Component {
    /// Summed over the channels.
    pub fn variance(&self) -> f32 {
        self.pattern.iter().map(|weight| weight * weight).sum()
    }

    /// Takes this component out of other samples of the same channels.
    pub fn subtract(&self, channels: &mut [Vec<f32>]) {
        let mut source = vec![0.0; channels[0].len()];
        for (samples, weight) in channels.iter().zip(&self.filter) {
            source.iter_mut().zip(samples).for_each(|(source, sample)| *source += weight * sample);
        }
        for (samples, weight) in channels.iter_mut().zip(&self.pattern) {
            samples.iter_mut().zip(&source).for_each(|(sample, source)| *sample -= weight * source);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::stats::correlation;
    use crate::testing::noise;

    #[test]
    fn planted_sources_are_found_beside_a_flat_channel_and_under_an_average_reference() {
        let over_time =
            |value: fn(f32) -> f32| (0..8000).map(|at| value(at as f32)).collect::<Vec<f32>>();
        let sources = [
            over_time(|time| (0.21 * time).sin()),
            over_time(|time| (0.013 * time).fract()),
            noise(8000, 1),
            noise(8000, 2).into_iter().map(|value| value.powi(7)).collect(),
        ];
        let weights = noise(7 * 4, 3);
        let mix = |weights: &[f32]| {
            (0..8000)
                .map(|at| (0..4).map(|source| 30.0 * weights[source] * sources[source][at]).sum())
                .collect()
        };
        let mut channels: Vec<Vec<f32>> = weights.chunks(4).map(mix).collect();
        for at in 0..8000 {
            let mean = channels.iter().map(|samples| samples[at]).sum::<f32>() / 7.0;
            channels.iter_mut().for_each(|samples| samples[at] -= mean);
        }
        channels.insert(2, vec![5.0; 8000]);
        let components = decompose(&channels, 8);
        assert_eq!(components.len(), 4);
        for source in &sources {
            let best = crate::testing::largest(
                components.iter().map(|found| correlation(&found.source, source).abs()),
            );
            assert!(best > 0.99, "{best}");
        }
        components.iter().for_each(|component| component.subtract(&mut channels));
        assert!(
            channels[2] == [5.0; 8000] && channels.iter().all(|rest| Moments::of(rest).sd() < 1e-2)
        );
        assert!(decompose(&[vec![1.0; 100], vec![0.0; 100]], 8).is_empty());
    }
}
