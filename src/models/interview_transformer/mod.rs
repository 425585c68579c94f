//! The interview transformer.

mod ftsm;
mod input;
mod model;
mod network;
mod samples;
mod scoring;
mod synchronise;
mod vocabulary;

pub use self::ftsm::Ftsm;
pub use self::model::Interview;
