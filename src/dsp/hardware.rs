//! What an EEG's spectrum shows of its equipment: the mains, and where the amplifier's filter sets in.

use serde::{Deserialize, Serialize};

use super::spectrum::Welch;
use super::stats::median;

/// Of each channel, at most this much is looked at.
const SECONDS: f64 = 30.0;
/// Up to this many channels are looked at.
pub const CHANNELS: usize = 4;
const MAINS_HZ: [usize; 2] = [50, 60];
/// The spectrum beside a mains peak is taken this far from it.
const BESIDE_HZ: usize = 3;
/// The edge is where the spectrum first lies this far below its level in the band before.
const EDGE_DB: f64 = 10.0;
const LEVEL_HZ: std::ops::Range<usize> = 20..30;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Hardware {
    /// How far the higher of 50 and 60 Hz stands out; `None` if the rate is too low for both.
    pub mains_db: Option<f64>,
    /// Half the rate, if the spectrum never falls that far.
    pub edge_hz: f64,
}

/// The beginning of a signal that arrives in pieces.
pub struct Opening {
    rate_hz: f64,
    samples: Vec<f32>,
}

impl Opening {
    pub fn new(rate_hz: f64) -> Self {
        Self { rate_hz, samples: Vec::new() }
    }

    pub fn add(&mut self, samples: &[f32]) {
        let room = (SECONDS * self.rate_hz) as usize - self.samples.len();
        self.samples.extend(&samples[..room.min(samples.len())]);
    }

    /// At every hertz from 0; `None` for a signal that is short, slow, flat or has gaps.
    fn decibels(&self) -> Option<Vec<f64>> {
        let second = self.rate_hz.round() as usize;
        if second <= 2 * (LEVEL_HZ.end + BESIDE_HZ) || self.samples.len() < 2 * second {
            return None;
        }

        let mut welch = Welch::new(self.rate_hz, second, second);
        let power = welch.power(&self.samples);
        let level = |&power: &f32| 10.0 * f64::from(power.max(f32::MIN_POSITIVE)).log10();
        let is_sound = power[LEVEL_HZ].iter().all(|power| power.is_normal());
        is_sound.then(|| power.iter().map(level).collect())
    }
}

impl Hardware {
    /// From the mean of the channels' spectra in decibels.
    pub fn of<'a>(channels: impl Iterator<Item = &'a Opening>) -> Option<Self> {
        let spectra: Vec<Vec<f64>> = channels.filter_map(Opening::decibels).collect();
        let bins = spectra.iter().map(Vec::len).min()?;
        let mean =
            |hz: usize| spectra.iter().map(|own| own[hz]).sum::<f64>() / spectra.len() as f64;
        let db: Vec<f64> = (0..bins).map(mean).collect();

        let peak =
            |hz: usize| Some(db.get(hz)? - (db[hz - BESIDE_HZ] + db.get(hz + BESIDE_HZ)?) / 2.0);
        let mains_db = MAINS_HZ.into_iter().filter_map(peak).reduce(f64::max);

        // The median over 5 Hz passes over a notch.
        let limit = median(db[LEVEL_HZ].iter().copied()) - EDGE_DB;
        let is_below = |&hz: &usize| median(db[hz - 2..=hz + 2].iter().copied()) < limit;
        let edge_hz = (LEVEL_HZ.end..bins - 2).find(is_below).unwrap_or(bins - 1) as f64;
        let mains_db = mains_db.filter(|db| db.is_finite()).map(|db| (db * 10.0).round() / 10.0);
        Some(Self { mains_db, edge_hz })
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::testing::{assert_within, noise};

    /// A sine at every hertz up to `top_hz`, of which that at 50 Hz has this amplitude.
    fn measure(top_hz: usize, mains: f64) -> Hardware {
        let phases = noise(top_hz + 1, 0);
        let sample = |at: usize| {
            let sine = |hz: usize| {
                let turns = (hz * at) as f64 / 200.0 + f64::from(phases[hz]);
                (TAU * turns).sin() * if hz == 50 { mains } else { 1.0 }
            };
            (1..=top_hz).map(sine).sum::<f64>() as f32
        };
        let mut opening = Opening::new(200.0);
        opening.add(&(0..600).map(sample).collect::<Vec<_>>());
        Hardware::of([&opening].into_iter()).unwrap()
    }

    #[test]
    fn a_planted_edge_and_planted_mains_are_measured() {
        assert_within(&[35, 60].map(|hz| measure(hz, 1.0).edge_hz), &[36.5, 61.5], 1.0);
        assert_within(&[measure(99, 100.0).mains_db.unwrap()], &[38.5], 2.0);
        assert!(measure(99, 1.0).mains_db.unwrap() < 3.0);
        assert!(Hardware::of([&Opening::new(200.0)].into_iter()).is_none());
    }
}
