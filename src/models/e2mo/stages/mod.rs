//! E²Mo's stages and its `model:`: settings, reading and storing.

pub mod embeddings;
pub mod model;
pub mod pretrain;
mod start;
pub mod tokenizer;
