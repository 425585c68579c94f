//! Channels of sound that would cancel each other in their mean, as those of a balanced microphone
//! in a stereo jack do.

use crate::base::error::Result;
use crate::dsp::stats::Moments;
use crate::recording::{Finding, Recording, pieces};

/// The judgement rests on this many excerpts from all over the file, each this many samples long.
const EXCERPTS: usize = 16;
const EXCERPT_SAMPLES: usize = 8192;
/// In fewer, channels may cancel by chance.
const MIN_SAMPLES: usize = 256;
/// The variance of two unrelated channels' sum is that of both. Below this share of it they cancel.
const CANCELLING_SHARE: f64 = 0.5;

/// Leaves out each channel that is the first one inverted, with a warning.
pub fn leave_out_inverted(recording: &mut Recording) -> Result<()> {
    let all: Vec<usize> = (0..recording.channels.len()).collect();
    let length = recording.segments[0].samples(recording.channels[0].rate_hz);
    if all.len() < 2 || length < MIN_SAMPLES {
        return Ok(());
    }

    let step = length.div_ceil(EXCERPT_SAMPLES * EXCERPTS).max(1);
    let mut alone = vec![Moments::default(); all.len()];
    let mut with_first = alone.clone();
    for range in pieces(length, EXCERPT_SAMPLES).step_by(step) {
        let signals = recording.samples.read(0, &all, range)?;
        for (at, samples) in signals.iter().enumerate() {
            let sums: Vec<f32> = samples.iter().zip(&signals[0]).map(|(a, b)| a + b).collect();
            alone[at].add(samples);
            with_first[at].add(&sums);
        }
    }

    let variance = |moments: &Moments| moments.sd().powi(2);
    for (at, channel) in recording.channels.iter_mut().enumerate().skip(1) {
        let unrelated = variance(&alone[0]) + variance(&alone[at]);
        if variance(&with_first[at]) < CANCELLING_SHARE * unrelated {
            channel.primary = false;
            let message = format!(
                "`{}` is its first channel inverted, and is left out, since they would cancel",
                channel.name
            );
            recording.findings.push(Finding::warning("inverted_channel", message));
        }
    }
    Ok(())
}
