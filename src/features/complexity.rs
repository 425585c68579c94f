//! How irregular a signal is, by five measures with antropy's definitions and defaults.
//!
//! Sample entropy and Lempel-Ziv compare every sample with every other. Both do so on sets of
//! bits, 64 samples at a time, in memory that grows only with the window's length.

use crate::base::simd::vectorised;
use crate::dsp::stats::{Moments, line};

pub(super) const NAMES: [&str; 5] =
    ["higuchi_dimension", "lempel_ziv", "sample_entropy", "permutation_entropy", "dfa_exponent"];

/// Fewer samples leave the fluctuation analysis without two sizes of box.
const MIN_SAMPLES: usize = 64;
const HIGUCHI_LAGS: usize = 10;
/// Two samples are alike if they differ by less than this many standard deviations.
const TOLERANCE_SD: f64 = 0.2;
/// The boxes of the fluctuation analysis grow by this factor, up to a tenth of the window.
const SMALLEST_BOX: f64 = 4.0;
const BOX_GROWTH: f64 = 1.2;

pub(super) fn measures(samples: &[f32], out: &mut Vec<f32>) {
    let moments = Moments::of(samples);
    if samples.len() < MIN_SAMPLES || moments.missing > 0 || moments.sd() == 0.0 {
        return out.extend([f32::NAN; NAMES.len()]);
    }

    let order = ascending(samples);
    // A sample is above the median if it is above the lower of the two in the middle.
    let middle = samples[order[(samples.len() - 1) / 2]];
    let values = [
        higuchi(samples),
        lempel_ziv(samples, middle),
        sample_entropy(samples, &order, TOLERANCE_SD * moments.sd()),
        permutation_entropy(samples),
        fluctuation_exponent(samples, moments.mean()),
    ];
    out.extend(values.map(|value| value as f32));
}

/// The samples' positions, from the lowest value to the highest.
fn ascending(samples: &[f32]) -> Vec<usize> {
    // Whole numbers sort faster. These bits rise with the value, and the position follows them.
    let key = |(at, sample): (usize, &f32)| {
        let bits = sample.to_bits();
        let rising = if sample.is_sign_negative() { !bits } else { bits | (1 << 31) };
        (u64::from(rising) << 32) | at as u64
    };

    let mut keys: Vec<u64> = samples.iter().enumerate().map(key).collect();
    keys.sort_unstable();
    keys.into_iter().map(|key| key as u32 as usize).collect()
}

/// How fast the curve's length falls as it is measured in longer steps, on log scales.
fn higuchi(samples: &[f32]) -> f64 {
    let last = samples.len() - 1;
    let log_length = |lag: usize| {
        let mut total = 0.0;
        for first in 0..lag {
            let steps = (last - first) / lag;
            let ends = (0..steps).map(|step| first + step * lag);
            let path: f32 = ends.map(|at| (samples[at + lag] - samples[at]).abs()).sum();
            total += f64::from(path) * last as f64 / steps as f64;
        }
        (total / lag.pow(3) as f64).ln()
    };

    let log_lags: [f64; HIGUCHI_LAGS] = std::array::from_fn(|at| ((at + 1) as f64).ln());
    let log_lengths: [f64; HIGUCHI_LAGS] = std::array::from_fn(|at| log_length(at + 1));
    -line(&log_lags, &log_lengths)[1]
}

/// The phrases of Lempel and Ziv's 1976 parsing of "above `middle` or not", over the `n / log2 n`
/// that chance gives.
fn lempel_ziv(samples: &[f32], middle: f32) -> f64 {
    let count = samples.len();
    let mut high = vec![0_u64; count.div_ceil(64)];
    for (at, &sample) in samples.iter().enumerate() {
        high[at / 64] |= u64::from(sample > middle) << (at % 64);
    }

    // The places at which an earlier copy of the phrase so far would go on.
    let mut copies = vec![0_u64; high.len() + 1];
    let mut phrases = 1;
    let mut at = 1;
    while at < count {
        phrases += 1;
        copies.fill(0);
        copies[..at / 64].fill(u64::MAX);
        copies[at / 64] = (1 << (at % 64)) - 1;

        let mut left = u64::MAX;
        while left != 0 && at < count {
            let flip = if samples[at] > middle { 0 } else { u64::MAX };
            let mut carry = 0;
            left = 0;
            for (copies, high) in copies.iter_mut().zip(&high[..=at / 64]) {
                let matching = *copies & (high ^ flip);
                *copies = (matching << 1) | carry;
                carry = matching >> 63;
                left |= matching;
            }
            at += 1;
        }
    }
    f64::from(phrases) * (count as f64).log2() / count as f64
}

/// For each sample, the ranks of those that are within `tolerance` of it.
fn like_ranks(samples: &[f32], order: &[usize], tolerance: f64) -> Vec<[usize; 2]> {
    let sorted: Vec<f64> = order.iter().map(|&at| samples[at].into()).collect();

    let mut ranks = vec![[0; 2]; samples.len()];
    let mut first = 0;
    let mut end = 0;
    for (&at, value) in order.iter().zip(&sorted) {
        while value - sorted[first] >= tolerance {
            first += 1;
        }
        while end < sorted.len() && sorted[end] - value < tolerance {
            end += 1;
        }
        ranks[at] = [first, end];
    }
    ranks
}

/// -ln of the share of like runs of two samples that are still alike at the third.
fn sample_entropy(samples: &[f32], order: &[usize], tolerance: f64) -> f64 {
    // A word has a bit for each of 64 samples, and so holds the runs that begin at its first 62.
    const RUNS: usize = 62;
    const WORDS: usize = 8;

    let runs = samples.len() - 2;
    let like = like_ranks(samples, order, tolerance);
    let mut rank_of = vec![0; samples.len()];
    for (rank, &at) in order.iter().enumerate() {
        rank_of[at] = rank;
    }

    let mut of_two = 0;
    let mut of_three = 0;
    // For each rank, which samples of one block lie below it.
    let mut below = vec![[0_u64; WORDS]; samples.len() + 1];
    vectorised!(for block in (0..runs).step_by(RUNS * WORDS) {
        let mut begins_run = [0_u64; WORDS];
        below.fill([0; WORDS]);
        for (word, first) in (block..runs).step_by(RUNS).take(WORDS).enumerate() {
            begins_run[word] = (1 << RUNS.min(runs - first)) - 1;
            for (bit, rank) in rank_of[first..].iter().take(64).enumerate() {
                below[rank + 1][word] = 1 << bit;
            }
        }

        let mut so_far = [0_u64; WORDS];
        for set in &mut below {
            for word in 0..WORDS {
                so_far[word] |= set[word];
            }
            *set = so_far;
        }

        // The block's runs that are like the last sample, and like the last two.
        let mut one = [0_u64; WORDS];
        let mut two = [0_u64; WORDS];
        let mut twos = [0_u64; WORDS];
        let mut threes = [0_u64; WORDS];
        for &[first, end] in &like {
            let [lower, upper] = [&below[first], &below[end]];
            for word in 0..WORDS {
                let alike = upper[word] ^ lower[word];
                twos[word] += u64::from(two[word].count_ones());
                threes[word] += u64::from((two[word] & (alike >> 2)).count_ones());
                two[word] = one[word] & (alike >> 1);
                one[word] = alike & begins_run[word];
            }
        }
        of_two += twos.iter().sum::<u64>();
        of_three += threes.iter().sum::<u64>();
    });

    // Every run is like itself.
    ((of_two - runs as u64) as f64 / (of_three - runs as u64) as f64).ln()
}

/// The entropy of the six orders that three samples can have, from 0 to 1.
fn permutation_entropy(samples: &[f32]) -> f64 {
    let mut counts = [0_u32; 8];
    for [a, b, c] in samples.array_windows() {
        counts[4 * usize::from(a <= b) + 2 * usize::from(a <= c) + usize::from(b <= c)] += 1;
    }

    let seen = counts.into_iter().filter(|&count| count > 0);
    let shares = seen.map(|count| f64::from(count) / (samples.len() - 2) as f64);
    shares.map(|share| -share * share.ln()).sum::<f64>() / 6_f64.ln()
}

/// The mean square of `walk` around a line in each box of `size` samples.
fn fluctuation(walk: &[f64], size: usize) -> f64 {
    let length = size as f64;
    let time_squares = length * (length * length - 1.0) / 12.0;

    let mut total = 0.0;
    for values in walk.chunks_exact(size) {
        let mut time = (1.0 - length) / 2.0;
        let mut sum = 0.0;
        let mut squares = 0.0;
        let mut moment = 0.0;
        for value in values {
            let value = value - values[0];
            sum += value;
            squares += value * value;
            moment += value * time;
            time += 1.0;
        }
        total += squares - sum * sum / length - moment * moment / time_squares;
    }
    total / (walk.len() / size * size) as f64
}

/// Detrended fluctuation analysis: 0.5 for white noise, and 1.5 for a random walk.
fn fluctuation_exponent(samples: &[f32], mean: f64) -> f64 {
    let mut place = 0.0;
    let step = |&sample: &f32| {
        place += f64::from(sample) - mean;
        place
    };
    let walk: Vec<f64> = samples.iter().map(step).collect();

    let sizes = (0..).map(|power| SMALLEST_BOX * BOX_GROWTH.powi(power));
    let sizes = sizes.take_while(|&size| size <= 0.1 * walk.len() as f64);
    let mut sizes: Vec<usize> = sizes.map(|size| size as usize).collect();
    sizes.dedup();

    let log_sizes: Vec<f64> = sizes.iter().map(|&size| (size as f64).ln()).collect();
    let log_roots: Vec<f64> =
        sizes.iter().map(|&size| fluctuation(&walk, size).ln() / 2.0).collect();
    line(&log_sizes, &log_roots)[1]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_within, noise, quick};

    fn plain_sample_entropy(samples: &[f32], tolerance: f32) -> f64 {
        let alike = |a: usize, b: usize| (samples[a] - samples[b]).abs() < tolerance;
        let mut counts = [0.0_f64; 2];
        for a in 0..samples.len() - 2 {
            for b in (0..a).filter(|&b| alike(a, b) && alike(a + 1, b + 1)) {
                counts[0] += 1.0;
                counts[1] += f64::from(alike(a + 2, b + 2));
            }
        }
        (counts[0] / counts[1]).ln()
    }

    fn plain_phrases(samples: &[f32]) -> f64 {
        let text: String = samples.iter().map(|&at| if at > 0.0 { '1' } else { '0' }).collect();
        let mut phrases = 0.0;
        let mut start = 0;
        while start < text.len() {
            let is_new = |&end: &usize| !text[..end - 1].contains(&text[start..end]);
            start = (start + 1..=text.len()).find(is_new).unwrap_or(text.len());
            phrases += 1.0;
        }
        phrases
    }

    proptest! {
        #![proptest_config(quick())]

        /// Whole numbers give ties, and the lengths cross the ends of words and blocks.
        #[test]
        fn sets_of_bits_count_what_the_definitions_do(length in 64..560_usize, seed in 0..99_u64) {
            let samples: Vec<f32> = noise(length, seed).iter().map(|at| (3.0 * at).round()).collect();

            let entropy = sample_entropy(&samples, &ascending(&samples), 2.0);
            assert_within(&[entropy], &[plain_sample_entropy(&samples, 2.0)], 1e-12);

            let phrases = lempel_ziv(&samples, 0.0) * length as f64 / (length as f64).log2();
            assert_within(&[phrases], &[plain_phrases(&samples)], 1e-9);
        }
    }
}
