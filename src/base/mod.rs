//! What everything else stands on. Nothing here knows of recordings, tables or models.

pub mod error;
pub mod guard;
pub mod hash;
pub mod interrupt;
pub mod matrix;
pub mod progress;
pub mod ranges;
pub mod settings;
pub mod simd;
pub mod threads;
