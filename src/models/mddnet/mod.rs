//! MDDNet (Liu et al.): a temporal transformer beside a squeeze-and-excitation spatial transformer,
//! trained against a classifier of the training people. Equation numbers are the paper's.
//!
//! - A temporal token is `patch` samples of all channels; the paper's has one.
//! - A spatial token is one channel: the mean over time of learned filters' rectified outputs. The
//!   mean of the raw signal, which equation 5 would take, is zero after a high-pass filter.
//! - The reversal rises as `2 / (1 + e^(-10p)) - 1` over the progress `p`, since the printed
//!   schedule looks garbled.
//!
//! | File | Holds |
//! |---|---|
//! | `network` | both encoders, the label predictor and the domain classifier |
//! | `model` | the settings; `training::classifier::raw_eeg` trains and scores |

mod model;
mod network;

pub use self::model::Mddnet;
