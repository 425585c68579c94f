//! A window's EEG and sound as the images that the network cuts into patches (the paper's section
//! 3.2). Nothing here is fitted, so all folds share the images.

use super::config::{BANDS, CONTOURS, Config};
use crate::dsp::image::picture;
use crate::dsp::spectrum::Welch;
use crate::dsp::stft::Stft;
use crate::features::default_bands;
use crate::features::speech::Contours;
use crate::recording::Signal;

const SPECTRUM_WINDOW_S: f64 = 0.125;
/// The spectrogram ends here.
const TOP_HZ: f64 = 5000.0;
const PITCH_RANGE_HZ: [f32; 2] = [75.0, 265.0];

impl Config {
    /// `[channels, frames * BANDS]`: the log power of five bands in each frame. NaN where there is
    /// none.
    pub fn eeg_image(&self, eeg: &Signal) -> Vec<f32> {
        let length = (eeg.samples() / self.frames).max(1);
        let segment = length.min(eeg.rate_hz.round() as usize).max(1);
        let mut welch = Welch::new(eeg.rate_hz, segment, segment.max(eeg.rate_hz.round() as usize));
        let bands: Vec<_> =
            default_bands().values().map(|&[low, high]| welch.bins(low, high)).collect();

        let mut image = Vec::with_capacity(eeg.channels.len() * self.frames * BANDS);
        for samples in eeg.rows() {
            for frame in 0..self.frames {
                let power = welch.power(&samples[frame * samples.len() / self.frames..][..length]);
                for bins in &bands {
                    let in_band: f32 = power[bins.clone()].iter().sum();
                    image.push(if in_band > 0.0 { in_band.ln() } else { f32::NAN });
                }
            }
        }
        image
    }

    /// For each frame, its patches of the spectrogram from top to bottom, and then its contours.
    pub fn audio_patches(&self, sound: &Signal) -> Vec<f32> {
        let Self { patch, rows, frames, .. } = *self;
        let width = frames * patch;
        // The sample in the middle of each column of pixels.
        let centres: Vec<usize> =
            (0..width).map(|column| (2 * column + 1) * sound.values.len() / (2 * width)).collect();
        let image = spectrogram(sound, &centres, rows * patch);
        let contours = Contours::at(&sound.values, sound.rate_hz, &centres);

        let mut out = Vec::new();
        for frame in 0..frames {
            let columns = frame * patch..(frame + 1) * patch;
            for row in image.chunks_exact(width) {
                out.extend(row[columns.clone()].iter().map(|grey| 4.0 * (grey - 0.5)));
            }
            for column in columns {
                out.extend(scaled_contours(&contours, column));
            }
        }
        out
    }
}

/// A grey image with a column for each of `centres`.
fn spectrogram(sound: &Signal, centres: &[usize], height: usize) -> Vec<f32> {
    let length = ((SPECTRUM_WINDOW_S * sound.rate_hz / 2.0) as usize).max(2) * 2;
    let mut stft = Stft::new(length);
    let shown = ((TOP_HZ * length as f64 / sound.rate_hz) as usize).clamp(1, stft.bins());

    let power = stft.power(&sound.values, centres.iter().copied());
    picture(&power, stft.bins(), shown, [height, centres.len()])
}

/// The contours in one column, brought near zero by fixed scales. An undefined one is zero.
fn scaled_contours(contours: &Contours, column: usize) -> [f32; CONTOURS] {
    let [low, high] = PITCH_RANGE_HZ;
    let pitch_hz = contours.pitch_hz[column];
    let values = [
        4.0 * (pitch_hz.clamp(low, high) - (low + high) / 2.0) / (high - low),
        f32::from(pitch_hz.is_finite()),
        (contours.loudness_db[column].max(-80.0) + 35.0) / 15.0,
        (contours.centroid_hz[column] - 1500.0) / 1000.0,
    ];
    values.map(|value| if value.is_finite() { value } else { 0.0 })
}
