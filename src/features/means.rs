//! The mean of each of a row of values over windows. An undefined value is left out of its mean.

#[derive(Clone, Default)]
pub struct Means {
    /// Each value's sum and count.
    totals: Vec<(f64, u32)>,
}

impl Means {
    pub fn add(&mut self, values: &[f32]) {
        // Adding to -0 changes no number, so the mean of one window is that window's value.
        self.totals.resize(values.len(), (-0.0, 0));
        for ((sum, count), &value) in self.totals.iter_mut().zip(values) {
            if value.is_finite() {
                *sum += f64::from(value);
                *count += 1;
            }
        }
    }

    pub fn values(&self) -> impl Iterator<Item = f32> {
        self.totals.iter().map(|&(sum, count)| (sum / f64::from(count)) as f32)
    }

    pub fn clear(&mut self) {
        self.totals.clear();
    }
}
