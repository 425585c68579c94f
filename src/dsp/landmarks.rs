//! A fingerprint of a signal that outlasts cutting, a gain, an offset and another file format.
//!
//! A landmark is a rise from one sample to the next that no later one beats for a while. The distances between a few
//! landmarks in a row make a mark, and two copies come to the same landmarks wherever they start.

use std::collections::BTreeSet;

const QUIET_SAMPLES: u32 = 128;
const DISTANCES: usize = 5;
/// A recording keeps the marks with the lowest hashes.
pub const KEPT: usize = 32;

/// A hash, and the sample at which it ends.
pub type Mark = (u32, u32);

#[derive(Clone, Default)]
pub struct Landmarks {
    at: u32,
    before: f32,
    /// The steepest rise since the last landmark, and its place.
    best: (f32, u32),
    places: Vec<u32>,
    pub marks: BTreeSet<Mark>,
}

impl Landmarks {
    pub fn add(&mut self, samples: &[f32]) {
        let (mut at, mut before, mut best) = (self.at, self.before, self.best);
        for &sample in samples {
            // Equal rises of whole numbers must stay equal, however another format rounds them.
            if sample - before > best.0 {
                best = ((sample - before) * 1.001, at);
            } else if at.wrapping_sub(best.1) > QUIET_SAMPLES && best.0 > 0.0 {
                self.found(std::mem::take(&mut best).1);
            }
            (at, before) = (at.wrapping_add(1), sample);
        }
        (self.at, self.before, self.best) = (at, before, best);
    }

    fn found(&mut self, place: u32) {
        self.places.push(place);
        if self.places.len() > DISTANCES {
            let distances =
                Vec::from_iter(self.places.array_windows().map(|[a, b]| b.wrapping_sub(*a)));
            // A test signal or the mains repeats itself in every recording.
            if BTreeSet::from_iter(&distances).len() >= DISTANCES - 1 {
                let mix = |hash: u64, &distance: &u32| {
                    (hash.rotate_left(29) ^ u64::from(distance)).wrapping_mul(0x9E37_79B9_7F4A_7C15)
                };
                self.marks.insert(((distances.iter().fold(0, mix) >> 32) as u32, place));
            }
            if self.marks.len() > KEPT {
                self.marks.pop_last();
            }
            self.places.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, quick};

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn a_cut_scaled_and_rounded_copy_shares_marks_and_another_signal_none(cut in 0_usize..8000, piece in 1_usize..999, seed: u64) {
            let marks = |samples: Vec<f32>| {
                let mut landmarks = Landmarks::default();
                samples.chunks(piece).for_each(|piece| landmarks.add(piece));
                landmarks.marks
            };
            let (whole, copy) = (marks(noise(20_000, seed)), marks(noise(20_000, seed)[cut..].iter().map(|sample| (9e3 * sample).round() + 77.0).collect()));
            prop_assert!(copy.iter().filter(|(hash, place)| whole.contains(&(*hash, place + cut as u32))).count() > 5);
            prop_assert!(marks(noise(20_000, !seed)).iter().all(|(hash, _)| whole.iter().all(|(other, _)| other != hash)));
        }
    }
}
