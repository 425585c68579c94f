//! Splits by person, and metrics with intervals.

pub mod metrics;
pub mod split;
