//! The stages that belong to no paper, one file or folder for each kind. Stages share nothing but
//! the lake: each has its settings, reads tables and writes tables.

pub mod calibrate;
pub mod compare;
pub mod eye_events;
pub mod features;
pub mod score;
pub mod spectrogram;
pub mod sql;
pub mod text_embeddings;
pub mod train;
pub mod windows;
