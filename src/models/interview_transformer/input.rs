//! A window's EEG and sound as the images that the network cuts into patches (the paper's section 3.2).

use super::network::Config;
use crate::dsp::image::picture;
use crate::dsp::spectrum::Welch;
use crate::dsp::stft::Stft;
use crate::features::default_bands;
use crate::features::speech::Contours;
use crate::recording::Signal;

pub const BANDS: usize = 5;
/// Pitch, whether there is any, loudness and centroid.
pub const CONTOURS: usize = 4;
const SPECTRUM_WINDOW_S: f64 = 0.125;
const TOP_HZ: f64 = 5000.0;
const PITCH_RANGE_HZ: [f32; 2] = [75.0, 265.0];

impl Config {
    /// `[channels, frames * BANDS]`: the log power of five bands in each frame. NaN where there is none.
    pub fn eeg_image(&self, eeg: &Signal) -> Vec<f32> {
        let length = (eeg.samples() / self.frames).max(1);
        let segment = length.min(eeg.rate_hz.round() as usize).max(1);
        let mut welch = Welch::new(eeg.rate_hz, segment, segment.max(eeg.rate_hz.round() as usize));
        let bands: Vec<_> =
            default_bands().values().map(|&[low, high]| welch.bins(low, high)).collect();
        let mut image = Vec::with_capacity(eeg.channels.len() * self.frames * BANDS);
        for (samples, frame) in
            eeg.rows().flat_map(|samples| (0..self.frames).map(move |frame| (samples, frame)))
        {
            let power = welch.power(&samples[frame * samples.len() / self.frames..][..length]);
            image.extend(
                bands
                    .iter()
                    .map(|bins| power[bins.clone()].iter().sum::<f32>())
                    .map(|power| if power > 0.0 { power.ln() } else { f32::NAN }),
            );
        }
        image
    }

    /// For each frame, its patches of the spectrogram from top to bottom, and then its contours.
    pub fn audio_patches(&self, sound: &Signal) -> Vec<f32> {
        let (Self { patch, rows, frames, .. }, samples) = (*self, &sound.values);
        let centres: Vec<usize> = (0..frames * patch)
            .map(|column| (2 * column + 1) * samples.len() / (2 * frames * patch))
            .collect();
        let length = ((SPECTRUM_WINDOW_S * sound.rate_hz / 2.0) as usize).max(2) * 2;
        let mut stft = Stft::new(length);
        let shown = ((TOP_HZ * length as f64 / sound.rate_hz) as usize).clamp(1, stft.bins());
        let image = picture(
            &stft.power(samples, centres.iter().copied()),
            stft.bins(),
            shown,
            [rows * patch, frames * patch],
        );
        let (contours, [low, high], mut out) =
            (Contours::at(samples, sound.rate_hz, &centres), PITCH_RANGE_HZ, Vec::new());
        for columns in (0..frames).map(|frame| frame * patch..(frame + 1) * patch) {
            out.extend(
                image
                    .chunks_exact(frames * patch)
                    .flat_map(|row| &row[columns.clone()])
                    .map(|grey| 4.0 * (grey - 0.5)),
            );
            for column in columns {
                let (pitch, loudness, centroid) = (
                    contours.pitch_hz[column],
                    contours.loudness_db[column],
                    contours.centroid_hz[column],
                );
                let values = [
                    4.0 * (pitch.clamp(low, high) - (low + high) / 2.0) / (high - low),
                    f32::from(pitch.is_finite()),
                    (loudness.max(-80.0) + 35.0) / 15.0,
                    (centroid - 1500.0) / 1000.0,
                ];
                out.extend(values.map(|value| if value.is_finite() { value } else { 0.0 }));
            }
        }
        out
    }
}
