//! MDDNet.

mod model;
mod network;

pub use self::model::Mddnet;
