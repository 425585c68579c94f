//! Zero-phase FIR filtering by FFT (overlap-save), with plans and responses kept for reuse.
//!
//! A long signal can be filtered piece by piece: [`Filter::needs`] names the samples that a piece
//! depends on, and the piece equals that part of the whole, up to rounding.

use std::cell::RefCell;
use std::collections::HashMap;
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use rustfft::FftDirection::{Forward, Inverse};
use rustfft::num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};

use crate::base::simd::vectorised;

thread_local! {
    /// A block, its spectrum, and room for the transforms.
    static BUFFERS: RefCell<[Vec<f32>; 3]> = RefCell::default();
}

/// A symmetric filter of odd length.
pub struct Filter {
    taps: Vec<f64>,
    gain_at_zero: f32,
    /// By FFT size.
    plans: Mutex<HashMap<usize, Arc<Plan>>>,
}

/// A block of real samples is transformed as half as many complex ones, each of two neighbours.
struct Plan {
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    /// A filtered bin is a sum of the bin and of its mirror image with its parts swapped. These are
    /// the weights of the two, for each real and imaginary part.
    own: Vec<f32>,
    mirrored: Vec<f32>,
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
        let mirrored_end =
            samples[samples.len().saturating_sub(after + 1)..samples.len() - 1].iter().rev();

        let mut head = vec![0.0; before.saturating_sub(samples.len() - 1)];
        let mut tail = Vec::with_capacity(after);
        vectorised!({
            head.extend(mirrored_start.map(|sample| 2.0 * first - sample));
            tail.extend(mirrored_end.map(|sample| 2.0 * last - sample));
        });
        tail.resize(after, 0.0);

        self.convolve([&head, samples, &tail], first)
    }

    /// The outputs that `parts`, end to end, determine fully. `offset` is taken out before the FFT
    /// and put back after it, so that an amplifier's large offset does not use up the precision of
    /// `f32`.
    fn convolve(&self, parts: [&[f32]; 3], offset: f32) -> Vec<f32> {
        let reach = self.reach();
        let outputs = parts.iter().map(|part| part.len()).sum::<usize>() - 2 * reach;
        let plan = self.plan(outputs);
        let hop = plan.own.len() - 2 * reach;
        let level = offset * self.gain_at_zero;

        let mut out = Vec::with_capacity(outputs);
        BUFFERS.with_borrow_mut(|buffers| {
            for start in (0..outputs).step_by(hop) {
                let filtered = plan.run(buffers, |block| fill_block(block, parts, start, offset));
                let valid = &filtered[reach..][..hop.min(outputs - start)];
                vectorised!(out.extend(valid.iter().map(|sample| level + sample)));
            }
        });
        out
    }

    /// The plan of the FFT size that needs the least work for `outputs` samples.
    fn plan(&self, outputs: usize) -> Arc<Plan> {
        let overlap = 2 * self.reach();
        let work = |&size: &usize| {
            let blocks = outputs.div_ceil(size - overlap);
            blocks * size * (size.ilog2() as usize + 4)
        };
        // Sizes whose only factors are 2, 3, 5 and 7 transform fast.
        let size = (5..26)
            .flat_map(|power| [8, 9, 10, 12, 14].map(|factor| factor << power))
            .filter(|&size| size > overlap && size <= (8 * overlap).max(8192))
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

        // The response is real, since the taps are centred on sample 0.
        let half = size / 2;
        let mut own = Vec::with_capacity(size);
        let mut mirrored = Vec::with_capacity(size);
        for bin in 0..half {
            let [low, high] = [bin, bin + half].map(|bin| response[bin].re / size as f64);
            let (sine, cosine) = (TAU * bin as f64 / size as f64).sin_cos();
            own.extend([(low + high - (low - high) * sine) as f32; 2]);
            mirrored.extend([((low - high) * cosine) as f32; 2]);
        }

        let mut planner = FftPlanner::new();
        let [forward, inverse] = [Forward, Inverse].map(|way| planner.plan_fft(half, way));
        Self { forward, inverse, own, mirrored }
    }

    /// Filters the block that `fill` writes, as if it repeated for ever.
    fn run<'a>(&self, buffers: &'a mut [Vec<f32>; 3], fill: impl Fn(&mut [f32])) -> &'a [f32] {
        let [block, spectrum, scratch] = buffers;
        let transforms = [&self.forward, &self.inverse];
        let [one, other] = transforms.map(|fft| fft.get_outofplace_scratch_len());
        block.resize(self.own.len(), 0.0);
        spectrum.resize(self.own.len(), 0.0);
        scratch.resize(2 * one.max(other), 0.0);

        fill(block);
        self.forward.process_outofplace_with_scratch(
            complex(block),
            complex(spectrum),
            complex(scratch),
        );

        // The first bin is its own mirror image, and the others have theirs at the far end.
        for part in [0..2, 2..block.len()] {
            let weights = self.own[part.clone()].iter().zip(&self.mirrored[part.clone()]);
            let values = spectrum[part.clone()].iter().zip(spectrum[part.clone()].iter().rev());
            let terms = block[part].iter_mut().zip(weights.zip(values));
            vectorised!(for (slot, ((own, mirrored), (value, mirror))) in terms {
                *slot = own * value + mirrored * mirror;
            });
        }

        self.inverse.process_outofplace_with_scratch(
            complex(block),
            complex(spectrum),
            complex(scratch),
        );
        spectrum
    }
}

fn complex(pairs: &mut [f32]) -> &mut [Complex32] {
    bytemuck::cast_slice_mut(pairs)
}

/// Writes `parts`, end to end from `start` on and less `offset`, with zeros after their end.
fn fill_block(block: &mut [f32], parts: [&[f32]; 3], mut start: usize, offset: f32) {
    let mut filled = 0;
    for part in parts {
        let rest = part.get(start..).unwrap_or_default();
        start = start.saturating_sub(part.len());

        vectorised!(for (slot, sample) in block[filled..].iter_mut().zip(rest) {
            *slot = sample - offset;
        });
        filled = block.len().min(filled + rest.len());
    }
    block[filled..].fill(0.0);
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
