//! Splits by person, and metrics with intervals.

pub mod calibration;
pub mod confounds;
pub mod metrics;
pub mod probe;
pub mod split;
pub mod wilcoxon;
