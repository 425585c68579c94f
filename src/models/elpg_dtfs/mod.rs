//! ELPG-DTFS (Qiu et al.): a BiLSTM over each electrode's band features, then a graph network over
//! electrodes and regions. A sample is a sequence of windows. Equation numbers are the paper's.
//!
//! - The Bernoulli mask enters by its mean, so training draws nothing for it.
//! - Distances are in centimetres; in millimetres the prior `6 / d²` would be constant.
//! - The paper does not list its nine regions. Ours go by position, so any cap works.
//! - The global adjacency is the mean over heads, of which each node keeps its strongest quarter.
//!
//! | File | Holds |
//! |---|---|
//! | `priors` | distances, regions and positional encodings |
//! | `network` | the mask, the BiLSTM and the graph layers |
//! | `sequences` | a features table as the network's input |
//! | `settings` | the keys of `model: elpg_dtfs` |
//! | `fitting`, `scoring` | one fold's training, and its scores |
//! | `learned` | the tables `<stage>_weights` and `<stage>_adjacency` |
//! | `model` | what the `train` and `score` stages call |

mod fitting;
mod learned;
mod model;
mod network;
mod priors;
mod scoring;
mod sequences;
mod settings;

pub use self::settings::ElpgDtfs;
