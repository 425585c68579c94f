//! Dynamic time warping with absolute cost: the interview transformer's FTSM (its Algorithm 1).
//!
//! `cost[i, j] = |x[i] - y[j]| + min(cost[i-1, j-1], cost[i-1, j], cost[i, j-1])`, within a band
//! around the diagonal. The distance is the last cell's cost.

use rayon::prelude::*;

use crate::base::simd::{MAX_LANES, vectorised};

type Lanes = [f32; MAX_LANES];
/// A row and a column of the table of costs: a sample of each signal.
type Cell = [usize; 2];

/// The columns of `row` that lie at most `band` from the diagonal.
fn within(row: usize, band: usize, length: usize) -> std::ops::Range<usize> {
    row.saturating_sub(band)..row.saturating_add(band).saturating_add(1).min(length)
}

/// `f32::min` without its care for NaN, which would cost further instructions.
#[inline(always)]
fn least(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

/// The distances of as many pairs as there are lanes. Only one row of costs is kept.
#[inline(always)]
fn lane_distances(x: &[Lanes], y: &[Lanes], band: usize) -> Lanes {
    const UNREACHABLE: Lanes = [f32::INFINITY; MAX_LANES];

    let mut cells = vec![UNREACHABLE; y.len()];
    for (row, x) in x.iter().enumerate() {
        let columns = within(row, band, y.len());
        let mut left = UNREACHABLE;
        let mut diagonal = match columns.start.checked_sub(1) {
            Some(before) => cells[before],
            None if row == 0 => [0.0; MAX_LANES],
            None => UNREACHABLE,
        };

        for (cell, y) in cells[columns.clone()].iter_mut().zip(&y[columns]) {
            let above = *cell;
            for lane in 0..MAX_LANES {
                let cheapest = least(least(above[lane], diagonal[lane]), left[lane]);
                left[lane] = (x[lane] - y[lane]).abs() + cheapest;
            }
            diagonal = above;
            *cell = left;
        }
    }
    cells[y.len() - 1]
}

/// The first (`side` 0) or second signal of each pair, one in each lane. Spare lanes are zero.
fn interleave(signals: &[&[f32]], pairs: &[[usize; 2]], side: usize) -> Vec<Lanes> {
    let sample =
        |lane: usize, at: usize| pairs.get(lane).map_or(0.0, |pair| signals[pair[side]][at]);
    (0..signals[0].len()).map(|at| std::array::from_fn(|lane| sample(lane, at))).collect()
}

/// The distance of each of `pairs` of signals of one length. Matched samples are at most `band`
/// apart.
pub fn distances(signals: &[&[f32]], pairs: &[[usize; 2]], band: usize) -> Vec<f32> {
    let of_batch = |pairs: &[[usize; 2]]| {
        let x = interleave(signals, pairs, 0);
        let y = interleave(signals, pairs, 1);
        vectorised!(lane_distances(&x, &y, band))[..pairs.len()].to_vec()
    };
    pairs.par_chunks(MAX_LANES).flat_map_iter(of_batch).collect()
}

/// The cells that lead to this one, the diagonal first so that it wins a tie. An index before the
/// first wraps around, and so lies outside the table.
fn predecessors([row, column]: Cell) -> [Cell; 3] {
    let above = row.wrapping_sub(1);
    let left = column.wrapping_sub(1);
    [[above, left], [above, column], [row, left]]
}

/// The cost of the cheapest way to each cell inside the band.
struct Costs {
    rows: Vec<Vec<f32>>,
    band: usize,
}

impl Costs {
    fn new(x: &[f32], y: &[f32], band: usize) -> Self {
        let mut costs = Self { rows: vec![Vec::new(); x.len()], band };
        for (row, x) in x.iter().enumerate() {
            for column in within(row, band, y.len()) {
                let mut cheapest = if row + column == 0 { 0.0 } else { f32::INFINITY };
                for cell in predecessors([row, column]) {
                    cheapest = least(cheapest, costs.get(cell).unwrap_or(f32::INFINITY));
                }
                costs.rows[row].push((x - y[column]).abs() + cheapest);
            }
        }
        costs
    }

    /// `None` outside the band or the table.
    fn get(&self, [row, column]: Cell) -> Option<f32> {
        let first_column = row.saturating_sub(self.band);
        self.rows.get(row)?.get(column.checked_sub(first_column)?).copied()
    }
}

/// The matched samples of the cheapest alignment, from the first of both to the last.
pub fn path(x: &[f32], y: &[f32], band: usize) -> Vec<[usize; 2]> {
    let costs = Costs::new(x, y, band);
    let cost = |cell: Cell| costs.get(cell).unwrap_or(f32::INFINITY);
    let step_back = |&cell: &Cell| {
        if cell == [0, 0] {
            return None;
        }
        predecessors(cell).into_iter().min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
    };

    let last = [x.len() - 1, y.len() - 1];
    let mut path: Vec<Cell> = std::iter::successors(Some(last), step_back).collect();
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
            let found = distances(&signals, &pairs, band);
            assert_close(&found, &expected.floats(&format!("warp_{case}")), 1e-5);

            let cells = path(signals[0], signals[1], band);
            let found: Vec<f32> = cells.into_iter().flatten().map(|at| at as f32).collect();
            assert_eq!(found, expected.floats(&format!("path_{case}")));
        }
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn a_path_keeps_to_its_band_and_costs_the_distance(
            length in 1usize..60,
            band in 0usize..70,
            seed: u64,
        ) {
            let x = noise(length, seed);
            let y = noise(length, !seed);
            let path = path(&x, &y, band);
            prop_assert_eq!(path[0], [0, 0]);
            prop_assert!(path.iter().all(|[a, b]| a.abs_diff(*b) <= band));

            let cost = path.iter().map(|&[a, b]| (x[a] - y[b]).abs()).sum();
            assert_close(&[cost], &distances(&[&x, &y], &[[0, 1]], band), 1e-5);
        }
    }
}
