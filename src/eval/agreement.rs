//! How well predicted scores agree with true ones. The errors and R² are scikit-learn's, and the
//! concordance is Lin's.

pub const NAMES: [&str; 6] = ["mae", "rmse", "r2", "ccc", "r", "r_within_folds"];

/// Weighted sums over pairs of a true and a predicted score. Means and co-moments are updated pair
/// by pair, so a constant has no variance at all.
#[derive(Clone, Copy, Default)]
pub struct Agreement {
    weight: f64,
    absolute_error: f64,
    squared_error: f64,
    /// Of the true scores and of the predicted ones, like the next.
    means: [f64; 2],
    squares: [f64; 2],
    products: f64,
}

impl Agreement {
    pub fn add(&mut self, truth: f64, predicted: f64, weight: f64) {
        if weight == 0.0 {
            return;
        }
        self.weight += weight;
        self.absolute_error += weight * (predicted - truth).abs();
        self.squared_error += weight * (predicted - truth).powi(2);

        let from_old_mean = truth - self.means[0];
        for (at, value) in [truth, predicted].into_iter().enumerate() {
            let step = value - self.means[at];
            self.means[at] += step * (weight / self.weight);
            self.squares[at] += weight * step * (value - self.means[at]);
        }
        self.products += weight * from_old_mean * (predicted - self.means[1]);
    }

    /// The values of [`NAMES`]. `folds` have the same pairs, fold by fold.
    pub fn values(&self, folds: &[Self]) -> [f64; NAMES.len()] {
        let [true_squares, predicted_squares] = self.squares;
        let shift = self.weight * (self.means[0] - self.means[1]).powi(2);
        [
            self.absolute_error / self.weight,
            (self.squared_error / self.weight).sqrt(),
            1.0 - self.squared_error / true_squares,
            2.0 * self.products / (true_squares + predicted_squares + shift),
            correlation(std::slice::from_ref(self)),
            correlation(folds),
        ]
    }
}

/// Pearson's, with each group around its own means.
fn correlation(groups: &[Agreement]) -> f64 {
    let sum = |term: fn(&Agreement) -> f64| groups.iter().map(term).sum::<f64>();
    sum(|own| own.products) / (sum(|own| own.squares[0]) * sum(|own| own.squares[1])).sqrt()
}
