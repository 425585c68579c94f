//! Spectra as grey images, stored row after row.
//!
//! Resizing averages by area, so every cell of the original counts, however small the result.

use crate::base::matrix::{Matrix, product};

/// What lies further below an image's strongest value is black.
const RANGE_DB: f32 = 80.0;

/// `[to, from]`: each new cell is the mean of the old ones that it covers, by area.
pub fn stretch(from: usize, to: usize) -> Vec<f32> {
    // On a common scale of `from * to`, a new cell is `from` long and an old one `to`.
    let overlap = |new: usize, old: usize| {
        let start = (new * from).max(old * to);
        let end = ((new + 1) * from).min((old + 1) * to);
        end.saturating_sub(start)
    };
    (0..to * from).map(|at| overlap(at / from, at % from) as f32 / from as f32).collect()
}

pub fn resize(image: Matrix, [height, width]: [usize; 2]) -> Vec<f32> {
    let column_weights = stretch(image.columns, width);
    let row_weights = stretch(image.rows, height);

    let wide = product(image, Matrix::new(&column_weights, image.columns).t());
    product(Matrix::new(&row_weights, image.rows), Matrix::new(&wide, width))
}

/// Power, a row of `bins` per frame, as decibels from 0 (black) to 1 (the strongest). The first
/// `shown` bins go up the image, and time goes to the right.
pub fn picture(power: &[f32], bins: usize, shown: usize, size: [usize; 2]) -> Vec<f32> {
    let visible = power.chunks_exact(bins).flat_map(|frame| &frame[..shown]);
    let strongest = visible.fold(1e-30_f32, |strongest, &power| strongest.max(power));
    let grey = |&power: &f32| (1.0 + 10.0 * (power / strongest).log10() / RANGE_DB).max(0.0);

    let frames = power.len() / bins;
    let mut image = Vec::with_capacity(shown * frames);
    for bin in (0..shown).rev() {
        image.extend(power[bin..].iter().step_by(bins).map(grey));
    }
    resize(Matrix::new(&image, frames), size)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn low_frequencies_are_at_the_bottom_and_cells_are_averaged_by_area() {
        let power = [1.0, 1e-4, 7.0, 1e-2, 1e-9, 7.0, 1e-6, 0.0, 7.0];
        assert_close(&picture(&power, 3, 2, [2, 3]), &[0.5, 0.0, 0.0, 1.0, 0.75, 0.25], 1e-6);

        let resized = resize(Matrix::new(&[3.0, 6.0, 0.0], 3), [2, 2]);
        assert_close(&resized, &[4.0, 2.0, 4.0, 2.0], 1e-6);
    }
}
