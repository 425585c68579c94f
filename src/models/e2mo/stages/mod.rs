//! E²Mo's stages and its `model:`: settings, reading and storing.
//!
//! [`tokenizer`], [`pretrain`] and [`model`] each fit a network. They share the settings in
//! [`network`], and begin each fold with [`start`]. [`inference`] runs a stored network, for
//! scoring and for [`embeddings`]. [`codes`] keeps what pretraining predicts.

mod codes;
pub mod embeddings;
mod inference;
pub mod model;
mod network;
pub mod pretrain;
mod start;
pub mod tokenizer;
