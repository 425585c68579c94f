//! The sizes that the images and the network must agree on. They are stored with the weights.

use serde::{Deserialize, Serialize};

/// The frequency bands of the EEG image.
pub const BANDS: usize = 5;
/// Pitch, whether there is any, loudness and centroid.
pub const CONTOURS: usize = 4;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Config {
    /// An image has `rows` × `frames` patches, of `patch` × `patch` pixels.
    pub patch: usize,
    pub rows: usize,
    pub frames: usize,
    /// The text tokens of a window.
    pub tokens: usize,
    pub width: usize,
    pub heads: usize,
    /// Of self-attention; 0 leaves it out.
    pub blocks: usize,
    pub cross_attention: bool,
    /// The largest offset in frames; 0 leaves synchronisation out.
    pub reach: usize,
    pub dropout: f32,
    /// The EEG channels, whether there is sound, and the size of the vocabulary. 0 stands for an
    /// absent modality.
    pub channels: usize,
    pub audio: bool,
    pub vocabulary: usize,
    /// The length of a sentence encoder's vectors, where those stand for the words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sentence: Option<usize>,
}
