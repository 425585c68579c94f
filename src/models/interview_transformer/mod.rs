//! The interview transformer (Esmi et al. 2026): an EEG image, a spectrogram and words, each
//! through its own attention, then through cross-attention in both directions, then self-attention
//! over all. It reads any of the three.
//!
//! - A window that lacks a modality borrows it from another window of its subject.
//! - Each EEG channel is weighed by attention before the image is resized, which gives the
//!   channels' weights.
//! - Synchronisation learns from offsets that training plants. The printed smoothed labels do not
//!   sum to one, so the two neighbours of the true offset share ε.
//! - Training withholds modalities at random, so that each set of them can be scored. With three,
//!   the Shapley values are exact.
//!
//! | File | Holds |
//! |---|---|
//! | `config` | the sizes of the images and of the network |
//! | `input`, `vocabulary` | a window's signals as images, and its text as numbers |
//! | `words` | a window's words as a fixed number of tokens |
//! | `network`, `synchronise` | the transformer, and its synchronisation module |
//! | `samples` | a windows table as the network's input |
//! | `settings` | the keys of `model: interview_transformer` |
//! | `fitting`, `scoring` | one fold's training; its scores, and what explains them |
//! | `model` | what the `train` and `score` stages call |
//! | `ftsm/` | `kind: ftsm`, the paper's ranking of EEG channels |

mod config;
mod fitting;
mod ftsm;
mod input;
mod model;
mod network;
mod samples;
mod scoring;
mod settings;
mod synchronise;
mod vocabulary;
mod words;

pub use self::ftsm::Ftsm;
pub use self::settings::Interview;
