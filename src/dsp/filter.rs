//! Zero-phase FIR filtering by FFT (overlap-save), with plans and responses kept for reuse.
//!
//! A long signal can be filtered piece by piece: [`Filter::needs`] names the samples that a piece
//! depends on, and the piece equals that part of the whole, up to rounding.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use rustfft::num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};

use crate::base::simd::vectorised;

/// A symmetric filter of odd length.
pub struct Filter {
    taps: Vec<f64>,
    gain_at_zero: f32,
    /// By FFT size.
    plans: Mutex<HashMap<usize, Arc<Plan>>>,
}

struct Plan {
    fft: Arc<dyn Fft<f32>>,
    /// The frequency response over the FFT size, which is real since the taps are centred on
    /// sample 0. Each gain is followed by its negative, so that one product also conjugates a bin.
    response: Vec<f32>,
}

impl Filter {
    pub fn new(taps: Vec<f64>) -> Self {
        Self { gain_at_zero: taps.iter().sum::<f64>() as f32, taps, plans: Mutex::default() }
    }

    /// How many samples on each side an output sample depends on.
    pub fn reach(&self) -> usize {
        self.taps.len() / 2
    }

    /// The samples of a signal of `length` that outputs `wanted` depend on.
    pub fn needs(&self, wanted: &Range<usize>, length: usize) -> Range<usize> {
        wanted.start.saturating_sub(self.reach())..(wanted.end + self.reach()).min(length)
    }

    /// Outputs `wanted`, given the samples that [`Self::needs`] names. Beyond its ends the signal
    /// is mirrored about its end points, and zero beyond that, as in MNE.
    pub fn apply(&self, samples: &[f32], wanted: &Range<usize>, length: usize) -> Vec<f32> {
        let (Some(&first), Some(&last)) = (samples.first(), samples.last()) else {
            return Vec::new();
        };

        let before = self.reach().saturating_sub(wanted.start);
        let after = (wanted.end + self.reach()).saturating_sub(length);
        let mirrored_start = samples[1..samples.len().min(before + 1)].iter().rev();
        let mirrored_end = samples.iter().rev().skip(1).take(after);

        let padded_length = before + samples.len() + after;
        let mut padded = Vec::with_capacity(padded_length);
        padded.resize(before.saturating_sub(samples.len() - 1), 0.0);
        padded.extend(mirrored_start.map(|sample| 2.0 * first - sample));
        padded.extend_from_slice(samples);
        padded.extend(mirrored_end.map(|sample| 2.0 * last - sample));
        padded.resize(padded_length, 0.0);

        self.convolve(&padded, first)
    }

    /// The outputs that `padded` determines fully. `offset` is taken out before the FFT and put
    /// back after it, so that an amplifier's large offset does not use up the precision of `f32`.
    fn convolve(&self, padded: &[f32], offset: f32) -> Vec<f32> {
        let reach = self.reach();
        let outputs = padded.len() - 2 * reach;
        let plan = self.plan(outputs);
        let size = plan.fft.len();
        let hop = size - 2 * reach;
        let level = offset * self.gain_at_zero;

        let mut out = Vec::with_capacity(outputs);
        let mut block = vec![Complex32::ZERO; size];
        let mut scratch = vec![Complex32::ZERO; plan.fft.get_inplace_scratch_len()];
        // One complex transform carries two consecutive blocks, as its real and imaginary parts.
        for start in (0..outputs).step_by(2 * hop) {
            let part =
                |from: usize| &padded[from.min(padded.len())..(from + size).min(padded.len())];
            fill_block(&mut block, part(start), part(start + hop), offset);
            plan.fft.process_with_scratch(&mut block, &mut scratch);

            // Conjugating here and below turns the second forward transform into the inverse.
            vectorised!(for (bin, gain) in block.iter_mut().zip(plan.response.chunks_exact(2)) {
                *bin = Complex32::new(bin.re * gain[0], bin.im * gain[1]);
            });
            plan.fft.process_with_scratch(&mut block, &mut scratch);

            let valid = &block[reach..reach + hop];
            out.extend(valid[..hop.min(outputs - out.len())].iter().map(|x| level + x.re));
            out.extend(valid[..hop.min(outputs - out.len())].iter().map(|x| level - x.im));
        }
        out
    }

    /// The plan of the FFT size that needs the least work for `outputs` samples.
    fn plan(&self, outputs: usize) -> Arc<Plan> {
        let overlap = 2 * self.reach();
        let work = |&size: &usize| {
            let blocks = outputs.div_ceil(2 * (size - overlap));
            blocks * size * (size.ilog2() as usize + 4)
        };
        // Sizes whose only factors are 2, 3 and 5 transform fast.
        let size = (5..26)
            .flat_map(|power| [8, 9, 10, 12].map(|factor| factor << power))
            .filter(|&size| size > overlap && size <= (8 * overlap).max(4096))
            .min_by_key(work)
            .expect("the design limits a filter's length");

        let mut plans = self.plans.lock().unwrap_or_else(PoisonError::into_inner);
        plans.entry(size).or_insert_with(|| Arc::new(Plan::new(&self.taps, size))).clone()
    }
}

impl Plan {
    fn new(taps: &[f64], size: usize) -> Self {
        let mut response: Vec<Complex64> = taps.iter().map(Complex64::from).collect();
        response.resize(size, Complex64::ZERO);
        response.rotate_left(taps.len() / 2);
        FftPlanner::new().plan_fft_forward(size).process(&mut response);

        let gains = response.iter().map(|bin| (bin.re / size as f64) as f32);
        Self {
            fft: FftPlanner::new().plan_fft_forward(size),
            response: gains.flat_map(|gain| [gain, -gain]).collect(),
        }
    }
}

/// Writes two stretches of samples, less `offset`, as the two parts of `block`, with zeros after
/// their ends. `imaginary` is no longer than `real`.
fn fill_block(block: &mut [Complex32], real: &[f32], imaginary: &[f32], offset: f32) {
    let paired = imaginary.len();
    vectorised!({
        for ((slot, re), im) in block.iter_mut().zip(real).zip(imaginary) {
            *slot = Complex32::new(re - offset, im - offset);
        }
        for (slot, re) in block[paired..].iter_mut().zip(&real[paired..]) {
            *slot = Complex32::new(re - offset, 0.0);
        }
    });
    block[real.len()..].fill(Complex32::ZERO);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_close, noise, quick};

    /// A sample of the signal, mirrored about its end points and zero beyond that.
    fn extended(signal: &[f32], index: isize) -> f64 {
        let last = signal.len() as isize - 1;
        let get = |index: isize| f64::from(signal[index as usize]);
        match index {
            _ if index < -last || index > 2 * last => 0.0,
            _ if index < 0 => 2.0 * get(0) - get(-index),
            _ if index > last => 2.0 * get(last) - get(2 * last - index),
            _ => get(index),
        }
    }

    fn direct_convolution(signal: &[f32], taps: &[f64], at: usize) -> f32 {
        let first = at as isize - (taps.len() / 2) as isize;
        let terms = taps.iter().zip(first..).map(|(tap, index)| tap * extended(signal, index));
        terms.sum::<f64>() as f32
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn any_piece_equals_direct_convolution(
            length in 1usize..3000,
            reach in 0usize..300,
            from in 0.0..1.0,
            share in 0.0..1.0,
        ) {
            let signal = noise(length, 1);
            let taps = crate::dsp::fir::lowpass(2 * reach + 1, 0.1, |_| 1.0);
            let start = (from * length as f64) as usize;
            let wanted = start..start + 1 + (share * (length - start) as f64) as usize;
            let expected: Vec<f32> =
                wanted.clone().map(|at| direct_convolution(&signal, &taps, at)).collect();

            let filter = Filter::new(taps);
            let found = filter.apply(&signal[filter.needs(&wanted, length)], &wanted, length);
            assert_close(&found, &expected, 1e-4);
        }
    }
}
