//! Polyphase resampling, equal to SciPy's `resample_poly` with its default Kaiser window.
//!
//! The pattern of weights repeats after a *period* of `down` inputs and `up` outputs. A signal can
//! be resampled piece by piece: [`Resampler::needs`] names the samples that a piece depends on.

use std::ops::Range;

use super::fir;
use crate::base::simd::{MAX_LANES, Simd, V, dispatch};

/// Periods computed together, which keeps enough multiplications in flight.
const PERIODS: usize = 8;
/// The largest numerator or denominator of a ratio of rates. The filter grows with it.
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
    let error = |[up, down]: [f64; 2]| (up / down / ratio - 1.0).abs();

    // The convergents of the continued fraction, each as numerator and denominator.
    let mut previous = [0.0, 1.0];
    let mut best = [1.0, 0.0];
    let mut rest = ratio;
    while best[1] == 0.0 || error(best) > 1e-9 {
        let whole = rest.floor();
        let next = [whole * best[0] + previous[0], whole * best[1] + previous[1]];
        if next[0].max(next[1]) > MAX_TERM as f64 {
            break;
        }
        previous = best;
        best = next;
        rest = 1.0 / rest.fract();
    }
    (error(best) < 1e-6).then_some((best[0] as usize, best[1] as usize))
}

/// The modified Bessel function I₀, by its power series.
fn bessel_i0(x: f64) -> f64 {
    let mut term = 1.0;
    let mut sum = 0.0;
    for k in 1..30 {
        term *= (x / (2.0 * f64::from(k))).powi(2);
        sum += term;
    }
    1.0 + sum
}

/// The Kaiser window with β = 5, on -1 to 1. It is not scaled, since the taps are.
fn kaiser(x: f64) -> f64 {
    bessel_i0(5.0 * (1.0 - x * x).max(0.0).sqrt())
}

impl Tile {
    /// The weights of these outputs of a period, from a low-pass at `up` times the input's rate.
    /// Inputs are counted from `reach` before the period.
    fn new(outputs: Range<usize>, taps: &[f64], up: usize, down: usize, reach: usize) -> Self {
        let half = taps.len() / 2;
        let weight = |output: usize, input: usize| {
            let index = (output * down + half + reach * up).checked_sub(input * up);
            let tap = index.and_then(|index| taps.get(index));
            tap.map_or(0.0, |tap| (tap * up as f64) as f32)
        };
        let row = |input| std::array::from_fn(|lane| weight(outputs.start + lane, input));

        let first_input = (outputs.start * down + reach * up).saturating_sub(half) / up;
        let last_input = ((outputs.end - 1) * down + half) / up + reach;
        Self { first_input, weights: (first_input..=last_input).map(row).collect() }
    }
}

impl Resampler {
    pub fn new(from_hz: f64, to_hz: f64) -> Result<Self, String> {
        let (up, down) = fraction(to_hz / from_hz).ok_or_else(|| {
            format!("{from_hz} Hz and {to_hz} Hz are in no ratio of whole numbers up to {MAX_TERM}")
        })?;
        let half = 10 * up.max(down);
        let taps = fir::lowpass(2 * half + 1, 0.5 / up.max(down) as f64, kaiser);
        let reach = half / up;

        let repeat = if up < MAX_LANES { MAX_LANES / up } else { 1 };
        let outputs = up * repeat;
        let tiles = (0..outputs)
            .step_by(MAX_LANES)
            .map(|first| Tile::new(first..(first + MAX_LANES).min(outputs), &taps, up, down, reach))
            .collect();
        Ok(Self { up: outputs, down: down * repeat, reach, tiles })
    }

    pub fn output_length(&self, length: usize) -> usize {
        (length * self.up).div_ceil(self.down)
    }

    /// The samples of a signal of `length` that outputs `wanted` depend on.
    pub fn needs(&self, wanted: &Range<usize>, length: usize) -> Range<usize> {
        let start = (wanted.start / self.up * self.down).saturating_sub(self.reach);
        let end = wanted.end.div_ceil(self.up) * self.down + self.reach + 1;
        start.min(length)..end.min(length)
    }

    /// Outputs `wanted`, given the samples that [`Self::needs`] names. Beyond its ends the signal
    /// is zero.
    pub fn apply(&self, samples: &[f32], wanted: &Range<usize>) -> Vec<f32> {
        let first_period = wanted.start / self.up;
        let periods = (wanted.end.div_ceil(self.up) - first_period).next_multiple_of(PERIODS);

        let padded_length = periods * self.down + 2 * self.reach + 2;
        let mut padded = Vec::with_capacity(padded_length);
        padded.resize(self.reach.saturating_sub(first_period * self.down), 0.0);
        padded.extend_from_slice(samples);
        padded.resize(padded_length, 0.0);

        let mut out = vec![0.0; periods * self.up];
        dispatch!(s => self.run(s, &padded, &mut out));

        // The kernel computes whole periods, which overhang `wanted` at both ends.
        out.drain(..wanted.start - first_period * self.up);
        out.truncate(wanted.len());
        out
    }

    /// Fills `out`, which holds a multiple of [`PERIODS`] periods.
    #[inline(always)]
    fn run<S: Simd>(&self, s: S, padded: &[f32], out: &mut [f32]) {
        for (group, out) in out.chunks_mut(PERIODS * self.up).enumerate() {
            for first in (0..self.up).step_by(V::<S>::LANES) {
                let tile = &self.tiles[first / MAX_LANES];
                let rows = tile.weights.len();
                let mut inputs = [&padded[..0]; PERIODS];
                for (period, input) in inputs.iter_mut().enumerate() {
                    let start = (group * PERIODS + period) * self.down + tile.first_input;
                    *input = &padded[start..][..rows];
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
        fn a_piece_equals_that_part_of_the_whole(
            from in 1u32..60,
            to in 1u32..60,
            length in 1usize..900,
            cut in 0.0..1.0,
        ) {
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
