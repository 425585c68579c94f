//! Mel-frequency cepstral coefficients, as librosa defines them: their mean and spread over frames.

use std::f32::consts::PI;

use crate::dsp::stats::Moments;
use crate::dsp::stft::{self, Mel, Stft};

const COEFFICIENTS: usize = 13;
const MELS: usize = 40;
const FRAME_S: f64 = 0.025;
const STEP_S: f64 = 0.01;
/// No level counts as further below the highest than this, nor any power as below the floor.
const RANGE_DB: f32 = 80.0;
const FLOOR: f32 = 1e-10;

pub(super) fn columns() -> Vec<String> {
    let of_one = |order: usize| [format!("mfcc_{order}_mean"), format!("mfcc_{order}_sd")];
    (0..COEFFICIENTS).flat_map(of_one).collect()
}

/// One row of the orthonormal cosine transform of type 2.
fn cosines(order: usize) -> [f32; MELS] {
    let scale = (if order == 0 { 1.0 } else { 2.0 } / MELS as f32).sqrt();
    std::array::from_fn(|mel| scale * (PI * order as f32 * (mel as f32 + 0.5) / MELS as f32).cos())
}

/// The values of [`columns`]; NaN in silence.
pub fn extract(samples: &[f32], rate_hz: f64) -> Vec<f32> {
    let length = ((FRAME_S * rate_hz / 2.0) as usize).max(2) * 2;
    let hop = ((STEP_S * rate_hz).round() as usize).max(1);
    let power = Stft::new(length).power(samples, stft::centres(samples.len(), hop));
    let mut levels = Mel::new(rate_hz, length, MELS).apply(&power);

    let highest = levels.iter().copied().fold(0.0, f32::max);
    if highest <= FLOOR {
        return vec![f32::NAN; 2 * COEFFICIENTS];
    }
    let lowest = (highest * 10_f32.powf(-RANGE_DB / 10.0)).max(FLOOR);
    for level in &mut levels {
        *level = 10.0 * level.max(lowest).log10();
    }

    let mut values = Vec::new();
    for weights in (0..COEFFICIENTS).map(cosines) {
        let coefficient = |frame: &[f32]| frame.iter().zip(&weights).map(|(a, b)| a * b).sum();
        let moments = Moments::of(&levels.chunks(MELS).map(coefficient).collect::<Vec<f32>>());
        values.extend([moments.mean() as f32, moments.sd() as f32]);
    }
    values
}
