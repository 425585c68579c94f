//! Filters, resampling, spectra and statistics on plain slices.

pub mod clock;
pub mod filter;
pub mod fir;
pub mod gaps;
pub mod hardware;
pub mod ica;
pub mod image;
pub mod landmarks;
pub mod pitch;
pub mod pulses;
pub mod resample;
pub mod spectral_model;
pub mod spectrum;
pub mod spline;
pub mod stats;
pub mod stft;
pub mod warp;
