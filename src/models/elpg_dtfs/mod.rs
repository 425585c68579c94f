//! ELPG-DTFS.

mod learned;
mod model;
mod network;
mod priors;
mod sequences;

pub use self::model::ElpgDtfs;
