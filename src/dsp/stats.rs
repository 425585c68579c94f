//! Means, spreads and medians that skip missing (NaN) samples.
//!
//! Moments are taken around a sample of each block, so a large offset costs no precision.

use crate::base::simd::{self, Simd, dispatch};

/// The count, mean and spread of the samples added so far.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    pub count: u64,
    /// Samples that are not finite. They are not in `count`.
    pub missing: u64,
    mean: f64,
    /// The sum of squared distances from the mean.
    squares: f64,
}

impl Moments {
    pub fn of(samples: &[f32]) -> Self {
        let mut moments = Self::default();
        moments.add(samples);
        moments
    }

    pub fn add(&mut self, samples: &[f32]) {
        let mut centred = [0.0; 512];
        for block in samples.chunks(centred.len()) {
            let (mean, squares) =
                dispatch!(s => block_moments(s, block, &mut centred[..block.len()]));
            if squares.is_finite() {
                self.merge(block.len() as u64, mean, squares);
                continue;
            }

            // A sample is missing, or the block's sums overflowed.
            for &sample in block {
                self.add_one(sample);
            }
        }
    }

    pub fn add_one(&mut self, sample: f32) {
        if sample.is_finite() { self.merge(1, f64::from(sample), 0.0) } else { self.missing += 1 }
    }

    /// Takes in the moments of further samples.
    fn merge(&mut self, count: u64, mean: f64, squares: f64) {
        let share = count as f64 / (self.count + count) as f64;
        let shift = mean - self.mean;
        self.squares += squares + shift * shift * self.count as f64 * share;
        self.mean += shift * share;
        self.count += count;
    }

    /// NaN without samples.
    pub fn mean(&self) -> f64 {
        if self.count == 0 { f64::NAN } else { self.mean }
    }

    /// The population variance; NaN without samples.
    pub fn variance(&self) -> f64 {
        self.squares / self.count as f64
    }

    pub fn sd(&self) -> f64 {
        self.variance().sqrt()
    }

    /// Subtracts the mean from `samples` and divides by the spread, if there is one.
    pub fn standardise(&self, samples: &mut [f32]) {
        let mean = self.mean() as f32;
        let factor = if self.sd() > 0.0 { 1.0 / self.sd() as f32 } else { 1.0 };
        for sample in samples {
            *sample = (*sample - mean) * factor;
        }
    }
}

/// The mean of `block`, and the sum of squared distances from it. `centred` is scratch space.
#[inline(always)]
fn block_moments<S: Simd>(s: S, block: &[f32], centred: &mut [f32]) -> (f64, f64) {
    for (slot, sample) in centred.iter_mut().zip(block) {
        *slot = sample - block[0];
    }

    let mean = simd::sum(s, centred) / block.len() as f32;
    for slot in centred.iter_mut() {
        *slot -= mean;
    }

    let squares = simd::dot(s, centred, centred);
    (f64::from(block[0]) + f64::from(mean), f64::from(squares))
}

/// Pearson's correlation; NaN if either is constant.
pub fn correlation(a: &[f32], b: &[f32]) -> f64 {
    let of_a = Moments::of(a);
    let of_b = Moments::of(b);
    let products =
        a.iter().zip(b).map(|(&a, &b)| (f64::from(a) - of_a.mean()) * (f64::from(b) - of_b.mean()));
    products.sum::<f64>() / (a.len() as f64 * of_a.sd() * of_b.sd())
}

/// The intercept and the slope of the least-squares line through some points.
pub fn line(x: &[f64], y: &[f64]) -> [f64; 2] {
    let [x_mean, y_mean] = [x, y].map(|values| values.iter().sum::<f64>() / values.len() as f64);
    let products: f64 = x.iter().zip(y).map(|(x, y)| (x - x_mean) * (y - y_mean)).sum();
    let slope = products / x.iter().map(|x| (x - x_mean).powi(2)).sum::<f64>();
    [y_mean - slope * x_mean, slope]
}

/// The quantile of the finite values, interpolated as in NumPy; NaN if there are none.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().filter(|value| value.is_finite()).collect();
    if values.is_empty() {
        return f64::NAN;
    }

    let position = share * (values.len() - 1) as f64;
    let (_, &mut low, above) = values.select_nth_unstable_by(position as usize, f64::total_cmp);
    let high = above.iter().copied().reduce(f64::min).unwrap_or(low);
    low + (high - low) * position.fract()
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_within;

    #[test]
    fn moments_skip_missing_samples_and_survive_a_large_offset() {
        let mut samples: Vec<f32> =
            (0..2000).map(|n| 200_000.0 + if n % 2 == 0 { 1.0 } else { -1.0 }).collect();
        samples[700..702].fill(f32::NAN);

        let moments = Moments::of(&samples);
        assert_eq!((moments.count, moments.missing), (1998, 2));
        assert_within(&[moments.mean(), moments.sd()], &[200_000.0, 1.0], 1e-6);
    }

    #[test]
    fn quantiles_interpolate() {
        assert_eq!(median([4.0, f64::NAN, 1.0, 2.0, 9.0]), 3.0);
        assert_eq!(quantile([0.0, 10.0], 0.25), 2.5);
        assert!(median([]).is_nan());
    }
}
