//! Spectra of short real signals: the FFT, and Welch's estimate of power.
//!
//! Both keep their buffers, so that one value serves many windows without allocating.

use std::cell::RefCell;
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use realfft::num_complex::Complex32;
use realfft::{RealFftPlanner, RealToComplex};
use rustfft::{Fft, FftPlanner};

use crate::base::simd::{self, Simd, dispatch};

thread_local! {
    static PLANNER: RefCell<RealFftPlanner<f32>> = RefCell::new(RealFftPlanner::new());
    static COMPLEX_PLANNER: RefCell<FftPlanner<f32>> = RefCell::new(FftPlanner::new());
}

/// One weight of a Hann window that is zero at 0 and at `period`.
pub fn hann(index: usize, period: usize) -> f32 {
    (0.5 - 0.5 * (TAU * index as f64 / period as f64).cos()) as f32
}

/// A real FFT of one length, with its buffers.
pub struct Transform {
    plan: Arc<dyn RealToComplex<f32>>,
    /// What [`Self::run`] transforms, and overwrites.
    pub input: Vec<f32>,
    bins: Vec<Complex32>,
    scratch: Vec<Complex32>,
}

impl Transform {
    pub fn new(length: usize) -> Self {
        let plan = PLANNER.with_borrow_mut(|planner| planner.plan_fft_forward(length));
        Self {
            input: plan.make_input_vec(),
            bins: plan.make_output_vec(),
            scratch: plan.make_scratch_vec(),
            plan,
        }
    }

    /// The bins from 0 Hz to half the rate, not scaled.
    pub fn run(&mut self) -> &[Complex32] {
        self.plan
            .process_with_scratch(&mut self.input, &mut self.bins, &mut self.scratch)
            .expect("the plan made the buffers");
        &self.bins
    }
}

/// Welch's one-sided power spectrum: Hann segments that overlap by half, each without its mean.
pub struct Welch {
    fft: Arc<dyn Fft<f32>>,
    /// Two segments, which one transform carries as its real and imaginary parts.
    pair: [Vec<f32>; 2],
    block: Vec<Complex32>,
    bins: Vec<Complex32>,
    scratch: Vec<Complex32>,
    /// The power at positive and then at negative frequencies.
    two_sided: Vec<f32>,
    window: Vec<f32>,
    window_energy: f32,
    bin_hz: f64,
    power: Vec<f32>,
}

impl Welch {
    /// Segments of `segment` samples, zero-padded to `padded`.
    pub fn new(rate_hz: f64, segment: usize, padded: usize) -> Self {
        let window: Vec<f32> = (0..segment).map(|index| hann(index, segment)).collect();
        let fft = COMPLEX_PLANNER.with_borrow_mut(|planner| planner.plan_fft_forward(padded));
        Self {
            pair: [vec![0.0; segment], vec![0.0; segment]],
            block: vec![Complex32::ZERO; padded],
            bins: vec![Complex32::ZERO; padded],
            scratch: vec![Complex32::ZERO; fft.get_outofplace_scratch_len()],
            two_sided: vec![0.0; padded],
            fft,
            window_energy: window.iter().map(|weight| weight * weight).sum(),
            window,
            bin_hz: rate_hz / padded as f64,
            power: vec![0.0; padded / 2 + 1],
        }
    }

    /// The bins with `low_hz <= f < high_hz`.
    pub fn bins(&self, low_hz: f64, high_hz: f64) -> Range<usize> {
        // The margin keeps a bin that lies on an edge from being moved across it by rounding.
        let first_from =
            |hz: f64| ((hz / self.bin_hz - 1e-9).ceil() as usize).min(self.power.len());
        first_from(low_hz)..first_from(high_hz)
    }

    /// The power in each bin: the density times the bin width.
    pub fn power(&mut self, signal: &[f32]) -> &[f32] {
        let length = self.window.len();
        let padded = self.block.len();
        let mut segments = signal.windows(length).step_by(length - length / 2);
        let scale = (self.window_energy * padded as f32 * segments.len() as f32).recip();

        self.two_sided.fill(0.0);
        dispatch!(s => {
            while let Some(first) = segments.next() {
                let [real, imaginary] = &mut self.pair;
                taper(s, first, &self.window, real);
                match segments.next() {
                    Some(second) => taper(s, second, &self.window, imaginary),
                    None => imaginary.fill(0.0),
                }
                for (slot, (&re, &im)) in self.block.iter_mut().zip(real.iter().zip(&*imaginary)) {
                    *slot = Complex32::new(re, im);
                }
                self.block[length..].fill(Complex32::ZERO);

                self.fft.process_outofplace_with_scratch(&mut self.block, &mut self.bins, &mut self.scratch);
                for (power, bin) in self.two_sided.iter_mut().zip(&self.bins) {
                    *power += bin.norm_sqr() * scale;
                }
            }

            // In the sum of a frequency and its negative twin, the two segments do not mix.
            let twins = self.two_sided[1..].iter().zip(self.two_sided.iter().rev());
            for (power, (positive, negative)) in self.power[1..].iter_mut().zip(twins) {
                *power = positive + negative;
            }
        });

        // 0 Hz and half the rate have no twin.
        self.power[0] = self.two_sided[0];
        if padded.is_multiple_of(2) {
            self.power[padded / 2] = self.two_sided[padded / 2];
        }
        &self.power
    }
}

/// Writes a segment without its mean, times the window.
#[inline(always)]
fn taper<S: Simd>(s: S, segment: &[f32], window: &[f32], out: &mut [f32]) {
    // Centring on a sample first keeps a flat signal at exactly zero, and a large offset out of
    // the sum.
    for (slot, sample) in out.iter_mut().zip(segment) {
        *slot = sample - segment[0];
    }

    let mean = simd::sum(s, out) / segment.len() as f32;
    for (slot, weight) in out.iter_mut().zip(window) {
        *slot = (*slot - mean) * weight;
    }
}
