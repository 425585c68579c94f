//! Splits by person, metrics with intervals, and tests, on plain numbers.
//!
//! Whatever is drawn at random comes from a seed, and is the same on any number of threads.

pub mod agreement;
pub mod bootstrap;
pub mod calibration;
pub mod chance;
pub mod confounds;
pub mod endpoint;
pub mod evaluation;
pub mod fisher;
pub mod metrics;
pub mod probe;
pub mod split;
pub mod wilcoxon;
