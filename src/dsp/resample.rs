//! Polyphase resampling, equal to SciPy's `resample_poly` with its default Kaiser window.

use std::ops::Range;

use super::fir;
use crate::base::simd::{MAX_LANES, Simd, V, dispatch};

/// Periods computed together, which keeps enough multiplications in flight.
const PERIODS: usize = 8;
const MAX_TERM: usize = 50_000;

/// Turns every `down` input samples into `up` output samples.
pub struct Resampler {
    /// Both are multiplied until a period fills the vector registers.
    up: usize,
    down: usize,
    /// Inputs before a period's first that its outputs depend on.
    reach: usize,
    tiles: Vec<Tile>,
}

/// The weights of up to `MAX_LANES` neighbouring outputs, one row per input.
struct Tile {
    first_input: usize,
    weights: Vec<[f32; MAX_LANES]>,
}

/// The fraction with the smallest terms within one part in 10⁹ of `ratio`, or the nearest allowed.
fn fraction(ratio: f64) -> Option<(usize, usize)> {
    let (mut previous, mut best, mut rest) = ((0.0, 1.0), (1.0, 0.0), ratio);
    let error = |(up, down): (f64, f64)| (up / down / ratio - 1.0).abs();
    while best.1 == 0.0 || error(best) > 1e-9 {
        let next = (rest.floor() * best.0 + previous.0, rest.floor() * best.1 + previous.1);
        if next.0.max(next.1) > MAX_TERM as f64 {
            break;
        }
        (previous, best, rest) = (best, next, 1.0 / rest.fract());
    }
    (error(best) < 1e-6).then_some((best.0 as usize, best.1 as usize))
}

fn bessel_i0(x: f64) -> f64 {
    let terms = (1..30).scan(1.0, |term, k| {
        *term *= (x / (2.0 * f64::from(k))).powi(2);
        Some(*term)
    });
    1.0 + terms.sum::<f64>()
}

impl Resampler {
    pub fn new(from_hz: f64, to_hz: f64) -> Result<Self, String> {
        let (up, down) = fraction(to_hz / from_hz).ok_or_else(|| {
            format!("{from_hz} Hz and {to_hz} Hz are in no ratio of whole numbers up to {MAX_TERM}")
        })?;
        let half = 10 * up.max(down);
        let kaiser = |x: f64| bessel_i0(5.0 * (1.0 - x * x).max(0.0).sqrt());
        let taps = fir::lowpass(2 * half + 1, 0.5 / up.max(down) as f64, kaiser);
        let reach = half / up;
        let repeat = if up < MAX_LANES { MAX_LANES / up } else { 1 };
        let tile = |first: usize| {
            let last = (first + MAX_LANES).min(up * repeat) - 1;
            // Output m takes input k, counted from `reach` before the period, with this tap.
            let tap = |m: usize, k: usize| {
                (m * down + half + reach * up).checked_sub(k * up).and_then(|at| taps.get(at))
            };
            let inputs = (first * down + reach * up).saturating_sub(half) / up
                ..=(last * down + half) / up + reach;
            let row = |k| {
                std::array::from_fn(|lane| {
                    tap(first + lane, k).map_or(0.0, |tap| (tap * up as f64) as f32)
                })
            };
            Tile { first_input: *inputs.start(), weights: inputs.map(row).collect() }
        };
        let tiles = (0..up * repeat).step_by(MAX_LANES).map(tile).collect();
        Ok(Self { up: up * repeat, down: down * repeat, reach, tiles })
    }

    pub fn output_length(&self, length: usize) -> usize {
        (length * self.up).div_ceil(self.down)
    }

    /// The samples of a signal of `length` that outputs `wanted` depend on.
    pub fn needs(&self, wanted: &Range<usize>, length: usize) -> Range<usize> {
        let start = (wanted.start / self.up * self.down).saturating_sub(self.reach);
        start.min(length)..(wanted.end.div_ceil(self.up) * self.down + self.reach + 1).min(length)
    }

    /// Outputs `wanted`, given the samples that [`Self::needs`] names. Beyond its ends the signal is zero.
    pub fn apply(&self, samples: &[f32], wanted: &Range<usize>) -> Vec<f32> {
        let first = wanted.start / self.up;
        let periods = (wanted.end.div_ceil(self.up) - first).next_multiple_of(PERIODS);
        let padded_length = periods * self.down + 2 * self.reach + 2;
        let mut padded = Vec::with_capacity(padded_length);
        padded.resize(self.reach.saturating_sub(first * self.down), 0.0);
        padded.extend_from_slice(samples);
        padded.resize(padded_length, 0.0);
        let mut out = vec![0.0; periods * self.up];
        dispatch!(s => self.run(s, &padded, &mut out));
        out.drain(..wanted.start - first * self.up);
        out.truncate(wanted.len());
        out
    }

    #[inline(always)]
    fn run<S: Simd>(&self, s: S, padded: &[f32], out: &mut [f32]) {
        for (group, out) in out.chunks_mut(PERIODS * self.up).enumerate() {
            for first in (0..self.up).step_by(V::<S>::LANES) {
                let tile = &self.tiles[first / MAX_LANES];
                let rows = tile.weights.len();
                let mut inputs = [&padded[..0]; PERIODS];
                for (period, input) in inputs.iter_mut().enumerate() {
                    *input = &padded[(group * PERIODS + period) * self.down + tile.first_input..]
                        [..rows];
                }
                let mut sums = [V::splat(s, 0.0); PERIODS];
                for (row, weights) in tile.weights.iter().enumerate() {
                    let weights = V::load(s, &weights[first % MAX_LANES..]);
                    for (sum, input) in sums.iter_mut().zip(inputs) {
                        *sum = weights.mul_add(V::splat(s, input[row]), *sum);
                    }
                }
                for (sum, period) in sums.into_iter().zip(out.chunks_mut(self.up)) {
                    sum.store(&mut period[first..]);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_close, noise, quick};

    #[test]
    fn ratios_are_reduced() {
        assert_eq!(fraction(200.0 / 256.0), Some((25, 32)));
        assert_eq!(fraction(16_000.0 / 44_100.0), Some((160, 441)));
        assert_eq!(fraction(3.0), Some((3, 1)));
        assert_eq!(fraction(1e-7), None);
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn a_piece_equals_that_part_of_the_whole(from in 1u32..60, to in 1u32..60, length in 1usize..900, cut in 0.0..1.0) {
            let resampler = Resampler::new(f64::from(from), f64::from(to)).unwrap();
            let signal = noise(length, 2);
            let all = 0..resampler.output_length(length);
            prop_assert_eq!(all.end, (length * to as usize).div_ceil(from as usize));
            let whole = resampler.apply(&signal, &all);
            let cut = (cut * all.end as f64) as usize;
            for piece in [0..cut, cut..all.end] {
                let part = resampler.apply(&signal[resampler.needs(&piece, length)], &piece);
                assert_close(&part, &whole[piece], 1e-6);
            }
        }
    }
}
