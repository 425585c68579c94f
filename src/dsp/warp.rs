//! Dynamic time warping with absolute cost: the interview transformer's FTSM (its Algorithm 1).

use rayon::prelude::*;

use crate::base::simd::{MAX_LANES, vectorised};

type Lanes = [f32; MAX_LANES];

/// The columns of `row` that lie at most `band` from the diagonal.
fn within(row: usize, band: usize, length: usize) -> std::ops::Range<usize> {
    row.saturating_sub(band)..row.saturating_add(band).saturating_add(1).min(length)
}

#[inline(always)]
fn least(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

/// One pair in each lane.
#[inline(always)]
fn costs(x: &[Lanes], y: &[Lanes], band: usize) -> Lanes {
    let mut cells = vec![[f32::INFINITY; MAX_LANES]; y.len()];
    for (row, x) in x.iter().enumerate() {
        let columns = within(row, band, y.len());
        let mut left = [f32::INFINITY; MAX_LANES];
        let mut diagonal = columns
            .start
            .checked_sub(1)
            .map_or(if row == 0 { [0.0; MAX_LANES] } else { left }, |before| cells[before]);
        for (cell, y) in cells[columns.clone()].iter_mut().zip(&y[columns]) {
            let above = *cell;
            for lane in 0..MAX_LANES {
                left[lane] = (x[lane] - y[lane]).abs()
                    + least(least(above[lane], diagonal[lane]), left[lane]);
            }
            (diagonal, *cell) = (above, left);
        }
    }
    cells[y.len() - 1]
}

/// The distance of each of `pairs` of signals of one length. Matched samples are at most `band` apart.
pub fn distances(signals: &[&[f32]], pairs: &[[usize; 2]], band: usize) -> Vec<f32> {
    let some = |pairs: &[[usize; 2]]| {
        let side = |side: usize| {
            (0..signals[0].len())
                .map(|at| {
                    std::array::from_fn(|lane| {
                        pairs.get(lane).map_or(0.0, |pair| signals[pair[side]][at])
                    })
                })
                .collect()
        };
        let [x, y]: [Vec<Lanes>; 2] = [0, 1].map(side);
        vectorised!(costs(&x, &y, band))[..pairs.len()].to_vec()
    };
    pairs.par_chunks(MAX_LANES).flat_map_iter(some).collect()
}

/// The matched samples of the cheapest alignment, from the first of both to the last.
pub fn path(x: &[f32], y: &[f32], band: usize) -> Vec<[usize; 2]> {
    let steps = |[row, column]: [usize; 2]| {
        [
            [row.wrapping_sub(1), column.wrapping_sub(1)],
            [row.wrapping_sub(1), column],
            [row, column.wrapping_sub(1)],
        ]
    };
    let cost = |rows: &[Vec<f32>], [row, column]: [usize; 2]| {
        rows.get(row)
            .and_then(|cells| cells.get(column.checked_sub(row.saturating_sub(band))?))
            .copied()
            .unwrap_or(f32::INFINITY)
    };
    let mut rows: Vec<Vec<f32>> = Vec::new();
    for (row, x) in x.iter().enumerate() {
        rows.push(Vec::new());
        for column in within(row, band, y.len()) {
            let before = steps([row, column])
                .map(|cell| cost(&rows, cell))
                .into_iter()
                .fold(if row + column == 0 { 0.0 } else { f32::INFINITY }, least);
            rows[row].push((x - y[column]).abs() + before);
        }
    }
    let back = |&cell: &[usize; 2]| {
        steps(cell)
            .into_iter()
            .min_by(|&a, &b| cost(&rows, a).total_cmp(&cost(&rows, b)))
            .filter(|_| cell != [0, 0])
    };
    let mut path: Vec<[usize; 2]> =
        std::iter::successors(Some([x.len() - 1, y.len() - 1]), back).collect();
    path.reverse();
    path
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_close, noise, quick, reference};

    #[test]
    fn distances_and_paths_are_dtaidistances() {
        let expected = reference("speech");
        let values = expected.floats("warp_input");
        let signals: Vec<&[f32]> = values.chunks(90).collect();
        let pairs: Vec<[usize; 2]> = (0..7).flat_map(|a| (a + 1..7).map(move |b| [a, b])).collect();
        for (case, band) in [("free", usize::MAX), ("band", 4)] {
            assert_close(
                &distances(&signals, &pairs, band),
                &expected.floats(&format!("warp_{case}")),
                1e-5,
            );
            let found: Vec<f32> = path(signals[0], signals[1], band)
                .into_iter()
                .flatten()
                .map(|at| at as f32)
                .collect();
            assert_eq!(found, expected.floats(&format!("path_{case}")));
        }
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn a_path_keeps_to_its_band_and_costs_the_distance(length in 1usize..60, band in 0usize..70, seed: u64) {
            let (x, y) = (noise(length, seed), noise(length, !seed));
            let path = path(&x, &y, band);
            prop_assert!(path[0] == [0, 0] && path.iter().all(|[a, b]| a.abs_diff(*b) <= band));
            assert_close(&[path.iter().map(|&[a, b]| (x[a] - y[b]).abs()).sum()], &distances(&[&x, &y], &[[0, 1]], band), 1e-5);
        }
    }
}
