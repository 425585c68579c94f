//! A fingerprint of a signal that outlasts cutting, a gain, an offset and another file format.
//!
//! A landmark is a rise from one sample to the next that no later one beats for a while. The
//! distances between a few landmarks in a row make a mark, and two copies come to the same
//! landmarks wherever they start.

use std::collections::{BTreeMap, BTreeSet, HashMap};

/// A rise is a landmark once it has stood for more than this many samples.
const QUIET_SAMPLES: u32 = 128;
/// A later rise has to be steeper by this factor: equal rises of whole numbers must stay equal,
/// however another format rounds them.
const MARGIN: f32 = 1.001;
/// The distances in one mark.
const DISTANCES: usize = 5;
/// A recording keeps the marks with the lowest hashes.
pub const KEPT: usize = 32;
/// Two recordings overlap if they share this many marks at one offset.
const SHARED_MARKS: usize = 2;
/// A mark that more recordings have is of something that they all hold, like a calibration signal.
const MAX_HOLDERS: usize = 16;

/// A hash, and the sample at which it ends.
pub type Mark = (u32, u32);

#[derive(Clone, Copy, Default)]
struct Rise {
    /// Its height, times [`MARGIN`].
    to_beat: f32,
    position: u32,
}

/// Finds the marks of a signal that arrives in pieces of any length.
#[derive(Clone, Default)]
pub struct Landmarks {
    /// Of the next sample.
    position: u32,
    previous_sample: f32,
    /// Since the last landmark.
    steepest: Rise,
    /// The positions of the last few landmarks.
    recent: Vec<u32>,
    pub marks: BTreeSet<Mark>,
}

impl Landmarks {
    pub fn add(&mut self, samples: &[f32]) {
        // Local copies can stay in registers.
        let mut position = self.position;
        let mut previous_sample = self.previous_sample;
        let mut steepest = self.steepest;

        for &sample in samples {
            let height = sample - previous_sample;
            let age = position.wrapping_sub(steepest.position);
            if height > steepest.to_beat {
                steepest = Rise { to_beat: height * MARGIN, position };
            } else if age > QUIET_SAMPLES && steepest.to_beat > 0.0 {
                self.add_landmark(steepest.position);
                steepest = Rise::default();
            }
            position = position.wrapping_add(1);
            previous_sample = sample;
        }

        self.position = position;
        self.previous_sample = previous_sample;
        self.steepest = steepest;
    }

    fn add_landmark(&mut self, position: u32) {
        self.recent.push(position);
        if self.recent.len() <= DISTANCES {
            return;
        }
        let distances: Vec<u32> =
            self.recent.array_windows().map(|[a, b]| b.wrapping_sub(*a)).collect();
        self.recent.remove(0);

        // Even distances make no mark: a test signal or the mains has them in every recording.
        let distinct: BTreeSet<&u32> = distances.iter().collect();
        if distinct.len() >= DISTANCES - 1 {
            self.marks.insert((hash(&distances), position));
        }
        if self.marks.len() > KEPT {
            self.marks.pop_last();
        }
    }
}

fn hash(distances: &[u32]) -> u32 {
    let mut state = 0_u64;
    for &distance in distances {
        state = (state.rotate_left(29) ^ u64::from(distance)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }
    (state >> 32) as u32
}

/// Each overlapping pair's positions, and by how many samples the shared part comes later in the
/// second.
pub fn overlaps(recordings: &[Vec<Mark>]) -> BTreeMap<[usize; 2], i64> {
    let mut holders_of_mark: HashMap<u32, Vec<(usize, u32)>> = HashMap::new();
    for (at, marks) in recordings.iter().enumerate() {
        for &(hash, sample) in marks {
            holders_of_mark.entry(hash).or_default().push((at, sample));
        }
    }

    let mut shared: BTreeMap<([usize; 2], i64), usize> = BTreeMap::new();
    for holders in holders_of_mark.values().filter(|holders| holders.len() <= MAX_HOLDERS) {
        for &(first, first_sample) in holders {
            for &(second, second_sample) in holders.iter().filter(|(second, _)| first < *second) {
                let offset = i64::from(second_sample) - i64::from(first_sample);
                *shared.entry(([first, second], offset)).or_default() += 1;
            }
        }
    }

    shared.retain(|_, count| *count >= SHARED_MARKS);
    shared.into_keys().collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, quick};

    fn marks(samples: &[f32], piece_length: usize) -> BTreeSet<Mark> {
        let mut landmarks = Landmarks::default();
        for piece in samples.chunks(piece_length) {
            landmarks.add(piece);
        }
        landmarks.marks
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn a_cut_scaled_and_rounded_copy_shares_marks_and_another_signal_none(
            cut in 0_usize..8000,
            piece_length in 1_usize..999,
            seed: u64,
        ) {
            let signal = noise(20_000, seed);
            let whole = marks(&signal, piece_length);

            let copy: Vec<f32> =
                signal[cut..].iter().map(|sample| (9e3 * sample).round() + 77.0).collect();
            let shared = marks(&copy, piece_length)
                .into_iter()
                .filter(|&(hash, position)| whole.contains(&(hash, position + cut as u32)));
            prop_assert!(shared.count() > 5);

            let unrelated = marks(&noise(20_000, !seed), piece_length);
            prop_assert!(!unrelated.is_empty());
            for (hash, _) in &unrelated {
                prop_assert!(whole.iter().all(|(other, _)| other != hash));
            }
        }
    }
}
