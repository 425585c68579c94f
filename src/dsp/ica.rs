//! Independent component analysis: symmetric FastICA with the log-cosh contrast (Hyvärinen 1999).
//!
//! The channels are centred, whitened, and rotated until they are least Gaussian. The search starts
//! from a fixed random stream, so the same channels give the same components.

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::stats::Moments;
use crate::base::hash::random;
use crate::base::matrix::{Matrix, product, transposed_product};
use crate::base::simd::{Simd, V, dispatch};

/// A direction with less than this share of the largest variance is taken as absent, as an
/// average reference leaves one.
const LEAST_VARIANCE: f64 = 1e-6;
const MAX_ROUNDS: usize = 200;
/// The search ends when no direction turns further than this in a round, as 1 - |cosine|.
const TOLERANCE: f64 = 1e-4;

/// One independent component. Its source has unit variance.
pub struct Component {
    /// The weight of each channel in the source.
    pub filter: Vec<f32>,
    /// The weight of the source in each channel.
    pub pattern: Vec<f32>,
    pub source: Vec<f32>,
}

/// `aᵀ · b`, over the number of their rows.
fn mean_product(a: Matrix, b: Matrix) -> DMatrix<f64> {
    let (sums, _) = transposed_product(a, b);
    DMatrix::from_row_slice(a.columns, b.columns, &sums).cast() / a.rows as f64
}

/// `rows · matrix`.
fn times(rows: Matrix, matrix: &DMatrix<f64>) -> Vec<f32> {
    // nalgebra stores column after column.
    let row_major = matrix.transpose().cast::<f32>();
    product(rows, Matrix::new(row_major.as_slice(), matrix.ncols()))
}

/// The nearest orthogonal matrix: `M (MᵀM)^-½`.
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
    let count = white.columns;
    let mut random = random(&"ica");
    let start = DMatrix::from_fn(count, count, |_, _| random.sample(StandardNormal));

    let mut rotation = orthogonal(start);
    for _ in 0..MAX_ROUNDS {
        // Each direction w becomes mean(x tanh(wᵀx)) - mean(1 - tanh²(wᵀx)) w.
        let mut sources = times(white, &rotation);
        let squares = dispatch!(s => squash(s, &mut sources, count));
        let mut next = mean_product(white, Matrix::new(&sources, count));
        for (column, squares) in squares.into_iter().enumerate() {
            let factor = f64::from(squares) / white.rows as f64 - 1.0;
            next.column_mut(column).axpy(factor, &rotation.column(column), 1.0);
        }
        let next = orthogonal(next);

        let settled = rotation
            .column_iter()
            .zip(next.column_iter())
            .all(|(before, now)| 1.0 - before.dot(&now).abs() < TOLERANCE);
        rotation = next;
        if settled {
            break;
        }
    }
    rotation
}

/// A column for each of the strongest `limit` principal directions, scaled to give unit variance.
/// `None` if there is no direction, or the covariance is not finite.
fn whitening(covariance: &DMatrix<f64>, limit: usize) -> Option<DMatrix<f64>> {
    if covariance.iter().any(|value| !value.is_finite()) {
        return None;
    }
    let eigen = covariance.clone().symmetric_eigen();
    let variances = &eigen.eigenvalues;

    let least = LEAST_VARIANCE * variances.max();
    let mut kept: Vec<usize> = (0..variances.len()).filter(|&at| variances[at] > least).collect();
    kept.sort_by(|&a, &b| variances[b].total_cmp(&variances[a]));
    kept.truncate(limit);
    if kept.is_empty() {
        return None;
    }

    Some(DMatrix::from_fn(variances.len(), kept.len(), |row, column| {
        eigen.eigenvectors[(row, kept[column])] / variances[kept[column]].sqrt()
    }))
}

/// At most `limit` components of finite channels of one length, the strongest first. There are
/// fewer if the channels have a lower rank. A flat channel has no weight in any.
pub fn decompose(channels: &[Vec<f32>], limit: usize) -> Vec<Component> {
    let moments: Vec<Moments> = channels.iter().map(|samples| Moments::of(samples)).collect();
    let live: Vec<usize> = (0..channels.len()).filter(|&at| moments[at].sd() > 0.0).collect();
    if live.is_empty() || limit == 0 {
        return Vec::new();
    }

    // A row per sample, and a column per channel that is not flat.
    let mut centred = vec![0.0; live.len() * channels[0].len()];
    for (column, &channel) in live.iter().enumerate() {
        let mean = moments[channel].mean() as f32;
        for (row, sample) in centred.chunks_exact_mut(live.len()).zip(&channels[channel]) {
            row[column] = sample - mean;
        }
    }
    let centred = Matrix::new(&centred, live.len());

    let covariance = mean_product(centred, centred);
    let Some(whiten) = whitening(&covariance, limit) else { return Vec::new() };
    let count = whiten.ncols();
    let filters = &whiten * rotation(Matrix::new(&times(centred, &whiten), count));
    let patterns = covariance * &filters;
    let sources = times(centred, &filters);

    let for_all_channels = |weights: &DMatrix<f64>, column: usize| {
        let mut all = vec![0.0; channels.len()];
        for (row, &channel) in live.iter().enumerate() {
            all[channel] = weights[(row, column)] as f32;
        }
        all
    };
    let mut components: Vec<Component> = (0..count)
        .map(|column| Component {
            filter: for_all_channels(&filters, column),
            pattern: for_all_channels(&patterns, column),
            source: sources.iter().skip(column).step_by(count).copied().collect(),
        })
        .collect();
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
            for (source, sample) in source.iter_mut().zip(samples) {
                *source += weight * sample;
            }
        }

        for (samples, weight) in channels.iter_mut().zip(&self.pattern) {
            for (sample, source) in samples.iter_mut().zip(&source) {
                *sample -= weight * source;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::stats::correlation;
    use crate::testing::{largest, noise};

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
            for samples in &mut channels {
                samples[at] -= mean;
            }
        }
        channels.insert(2, vec![5.0; 8000]);

        let components = decompose(&channels, 8);
        assert_eq!(components.len(), 4);
        for source in &sources {
            let likeness = |found: &Component| correlation(&found.source, source).abs();
            let best = largest(components.iter().map(likeness));
            assert!(best > 0.99, "{best}");
        }

        for component in &components {
            component.subtract(&mut channels);
        }
        assert_eq!(channels[2], [5.0; 8000]);
        for rest in &channels {
            let moments = Moments::of(rest);
            assert_eq!(moments.missing, 0);
            assert!(moments.sd() < 1e-2);
        }
    }

    #[test]
    fn flat_channels_have_no_components() {
        assert!(decompose(&[vec![1.0; 100], vec![0.0; 100]], 8).is_empty());
    }
}
