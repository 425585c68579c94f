//! How steadily two channels keep their phases from window to window, as mne-connectivity defines
//! it in its `fourier` mode.
//!
//! With `S` for a pair's cross-spectrum and `E` for the mean over windows, each bin has
//! - the coherence `|E S| / √(E Sxx · E Syy)`,
//! - the phase-locking value `|E (S / |S|)|`,
//! - the weighted phase lag index `|E Im S| / E |Im S|`,
//!
//! and a band has the mean of its bins.

use std::ops::Range;

use super::Bands;
use crate::base::simd::vectorised;
use crate::dsp::spectrum::{Transform, hann};
use crate::dsp::stats::Moments;
use crate::recording::Signal;

/// Bins are kept in groups of this many, which the compiler turns into vectors.
const LANES: usize = 16;
type Lanes = [f32; LANES];

/// Some bins of one channel in one window.
#[derive(Clone, Copy, Default)]
struct Bins {
    re: Lanes,
    im: Lanes,
    /// One over the magnitude.
    scale: Lanes,
}

/// Some bins of one pair, summed over windows.
#[derive(Clone, Copy, Default)]
struct Sums {
    re: Lanes,
    im: Lanes,
    im_size: Lanes,
    phase_re: Lanes,
    phase_im: Lanes,
}

impl Sums {
    #[inline(always)]
    fn add(&mut self, a: &Bins, b: &Bins) {
        let mut sums = *self;
        for lane in 0..LANES {
            let re = a.re[lane] * b.re[lane] + a.im[lane] * b.im[lane];
            let im = a.im[lane] * b.re[lane] - a.re[lane] * b.im[lane];
            let scale = a.scale[lane] * b.scale[lane];

            sums.re[lane] += re;
            sums.im[lane] += im;
            sums.im_size[lane] += im.abs();
            sums.phase_re[lane] += re * scale;
            sums.phase_im[lane] += im * scale;
        }
        *self = sums;
    }
}

/// One band of one pair. A value that is not finite is undefined.
pub struct Link {
    pub coherence: f32,
    pub plv: f32,
    pub wpli: f32,
}

/// The cross-spectra of all pairs, over the windows added so far.
pub struct CrossSpectra {
    transform: Transform,
    taper: Vec<f32>,
    /// The bins that any band has, and each band's among those.
    bins: Range<usize>,
    band_bins: Vec<Range<usize>>,
    /// For each channel, the latest window's bins, and their power summed over all windows.
    latest: Vec<Vec<Bins>>,
    powers: Vec<Vec<f32>>,
    /// In the order of [`pairs`].
    sums: Vec<Vec<Sums>>,
    windows: usize,
}

/// Each channel with each later one.
pub fn pairs(channels: usize) -> impl Iterator<Item = [usize; 2]> {
    (0..channels).flat_map(move |a| (a + 1..channels).map(move |b| [a, b]))
}

impl CrossSpectra {
    /// For windows with the channels, rate and length of `like`.
    pub fn new(bands: &Bands, like: &Signal) -> Self {
        let samples = like.samples();
        let channels = like.channels.len();

        // 0 Hz and half the rate have no phase.
        let bin = |hz: f64| {
            let bin = (hz * samples as f64 / like.rate_hz - 1e-9).ceil() as usize;
            bin.clamp(1, samples.div_ceil(2))
        };
        let first = bands.values().map(|band| bin(band[0])).min().unwrap_or(1);
        let end = bands.values().map(|band| bin(band[1])).max().unwrap_or(1);
        let own_bins = |&[low_hz, high_hz]: &[f64; 2]| bin(low_hz) - first..bin(high_hz) - first;

        let groups = (end - first).div_ceil(LANES);
        Self {
            transform: Transform::new(samples),
            taper: (0..samples).map(|index| hann(index, samples - 1)).collect(),
            bins: first..end,
            band_bins: bands.values().map(own_bins).collect(),
            latest: vec![vec![Bins::default(); groups]; channels],
            powers: vec![vec![0.0; end - first]; channels],
            sums: vec![vec![Sums::default(); groups]; pairs(channels).count()],
            windows: 0,
        }
    }

    pub fn add(&mut self, eeg: &Signal) {
        for ((samples, latest), powers) in eeg.rows().zip(&mut self.latest).zip(&mut self.powers) {
            let mean = Moments::of(samples).mean() as f32;
            for ((slot, sample), weight) in
                self.transform.input.iter_mut().zip(samples).zip(&self.taper)
            {
                *slot = (sample - mean) * weight;
            }

            for (at, bin) in self.transform.run()[self.bins.clone()].iter().enumerate() {
                let group = &mut latest[at / LANES];
                group.re[at % LANES] = bin.re;
                group.im[at % LANES] = bin.im;
                group.scale[at % LANES] = bin.norm_sqr().sqrt().recip();
                powers[at] += bin.norm_sqr();
            }
        }

        vectorised!(for ([a, b], sums) in pairs(self.latest.len()).zip(&mut self.sums) {
            for ((sums, a), b) in sums.iter_mut().zip(&self.latest[a]).zip(&self.latest[b]) {
                sums.add(a, b);
            }
        });
        self.windows += 1;
    }

    /// For each of the [`pairs`], a link for each band.
    pub fn links(&self) -> impl Iterator<Item = Vec<Link>> {
        pairs(self.latest.len()).zip(&self.sums).map(|(pair, sums)| {
            self.band_bins.iter().map(|bins| self.link(pair, sums, bins.clone())).collect()
        })
    }

    fn link(&self, [a, b]: [usize; 2], sums: &[Sums], bins: Range<usize>) -> Link {
        let size = |re: f32, im: f32| (f64::from(re).powi(2) + f64::from(im).powi(2)).sqrt() as f32;
        let share = 1.0 / bins.len() as f32;

        let mut totals = [0.0; 3];
        for bin in bins {
            let Sums { re, im, im_size, phase_re, phase_im } = &sums[bin / LANES];
            let lane = bin % LANES;
            let power = self.powers[a][bin].sqrt() * self.powers[b][bin].sqrt();

            totals[0] += size(re[lane], im[lane]) / power;
            totals[1] += size(phase_re[lane], phase_im[lane]) / self.windows as f32;
            totals[2] += im[lane].abs() / im_size[lane];
        }

        let [coherence, plv, wpli] = totals.map(|total| (total * share).clamp(0.0, 1.0));
        Link { coherence, plv, wpli }
    }
}
